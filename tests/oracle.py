"""Dense Fock-space answers, from the definitions alone. This imports nothing of the package."""

import itertools
from functools import cache, reduce

import numpy as np
import scipy.sparse as sp


class Fock:
    """Jordan-Wigner matrices. Orbitals go site by site, unlike those of the exact backend."""

    def __init__(self, sites, quanta=0):
        self.sites, modes = sites, 2 * sites
        lower, parity = sp.csr_array([[0.0, 1], [0, 0]]), sp.diags_array([1.0, -1])
        ladder = sp.csr_array(np.diag(np.sqrt(np.arange(1.0, quanta + 1)), 1))
        ones = [sp.eye_array(2)] * modes + [sp.eye_array(quanta + 1)] * (sites * bool(quanta))

        def product(start, factors):
            factors = ones[:start] + factors + ones[start + len(factors) :]
            return reduce(lambda a, b: sp.kron(a, b, "csr"), factors)

        self._c = [product(0, [parity] * k + [lower]) for k in range(modes)]
        self.b = [product(modes + j, [ladder]) for j in range(sites)]
        self.one = sp.eye_array(self._c[0].shape[0], format="csr")
        self.up, self.down = (sum(self.n(i, s) for i in range(sites)).diagonal() for s in (0, 1))
        self.doubles = sum(self.n(i, 0) @ self.n(i, 1) for i in range(sites)).diagonal()

    def c(self, site, spin):
        return self._c[2 * site + spin]

    def cdag(self, site, spin):
        return self.c(site, spin).T

    def n(self, site, spin=None):
        return sum(
            self.cdag(site, s) @ self.c(site, s) for s in ((0, 1) if spin is None else (spin,))
        )

    def spin(self, site, axis):
        pauli = {"x": [[0, 1], [1, 0]], "y": [[0, -1j], [1j, 0]], "z": [[1, 0], [0, -1]]}[axis]
        return sum(
            pauli[a][b] / 2 * self.cdag(site, a) @ self.c(site, b) for a in (0, 1) for b in (0, 1)
        )


fock = cache(Fock)


def geometry(lattice, t, t_prime, t_rung):
    """Return positions, and bonds as (i, j, displacement, hopping, is a t bond)."""
    if lattice["kind"] == "custom":
        points = np.array(lattice["positions"], dtype=float)
        return points, [(i, j, points[j] - points[i], hop, True) for i, j, hop in lattice["bonds"]]
    periodic = lattice.get("periodic", False)
    if lattice["kind"] == "ladder":
        shape, periodic = [lattice["rungs"], 2], [periodic, False]
    else:
        shape = lattice.get("shape") or [lattice["sites"]]
    points = list(itertools.product(*map(range, shape)))
    steps = [((1,), t, True), ((2,), t_prime, False)]
    if len(shape) == 2:
        steps = [
            ((1, 0), t, True),
            ((0, 1), t_rung, True),
            ((1, 1), t_prime, False),
            ((1, -1), t_prime, False),
        ]
    bonds = []
    for (i, point), (d, hop, nearest) in itertools.product(enumerate(points), steps):
        end = np.add(point, d)
        end = tuple(np.where(periodic, end % shape, end))
        if end in points:
            bonds.append((i, points.index(end), np.array(d), hop, nearest))
    return np.array(points, dtype=float), bonds


class Oracle:
    def __init__(self, job, extra=0):
        self.job, model = job, job["model"]
        t = model.get("t", 1.0)
        self.positions, self.bonds = geometry(
            job["lattice"], t, model.get("t_prime", 0.0), model.get("t_rung", t)
        )
        phonons = model.get("phonons", {})
        self.f = f = fock(len(self.positions), phonons.get("max_quanta", 0))
        self.allowed = (f.doubles == 0) | (model.get("kind") != "t-J")
        self.twist = np.pi * np.array(model.get("twist_over_pi", [0.0] * self.positions.shape[1]))
        U, onsite = (np.broadcast_to(model.get(key, 0.0), f.sites) for key in ("U", "onsite"))
        self.h = self.bond_sum(lambda d: -1) + extra
        self.h += sum(U[i] * f.n(i, 0) @ f.n(i, 1) + onsite[i] * f.n(i) for i in range(f.sites))
        self.h += sum(
            model.get("V", 0) * f.n(i) @ f.n(j) for i, j, _, _, nearest in self.bonds if nearest
        )
        for i, j, d, _, nearest in self.bonds if "J" in model else []:
            rung = job["lattice"]["kind"] == "ladder" and not d[0]
            J = (
                model.get("J_rung" if rung else "J", model["J"])
                if nearest
                else model.get("J_prime", 0)
            )
            self.h += J * (sum(f.spin(i, a) @ f.spin(j, a) for a in "xyz") - f.n(i) @ f.n(j) / 4)
        for j, b in enumerate(f.b if phonons else []):
            self.h += phonons["frequency"] * b.T @ b
            self.h += phonons.get("coupling", 0) * (f.n(j) - f.one) @ (b + b.T)
        electrons = model["electrons"]
        inside = f.up + f.down == np.sum(electrons)
        inside &= f.up == electrons[0] if isinstance(electrons, list) else True
        energies, states = self.diagonalize(self.h, inside)
        scale = max(*np.abs([*U, *onsite, model.get("V", 0)]), *(abs(b[3]) for b in self.bonds), 0)
        self.tie = 1e-9 * (max(scale, abs(model.get("J", 0))) or 1)
        self.energy, excess = energies[0], energies - energies[0]
        self.degeneracy, T = np.sum(excess < self.tie), model.get("temperature")
        weights = np.exp(-excess / T) if T else 1.0 * (excess < self.tie)
        kept = weights > 1e-12
        self.ground, self.weights = states[:, kept], weights[kept] / weights.sum()
        self.excess, self.levels = excess[kept] * bool(T), (excess, states)
        spectrum = job["spectrum"]
        self.shifts = (
            np.array(spectrum.get("omega_in", [0]))
            - spectrum.get("edge", 0)
            + 1j * spectrum.get("gamma", 1)
        )

    def bond_sum(self, factor):
        f = self.f
        forward = 0 * f.one + sum(
            factor(d) * hop * np.exp(1j * self.twist @ d) * f.cdag(j, s) @ f.c(i, s)
            for i, j, d, hop, _ in self.bonds
            for s in (0, 1)
        )
        return forward + forward.conj().T

    def diagonalize(self, h, inside):
        keep = np.flatnonzero(inside & self.allowed)
        block = sp.csr_array(h)[keep][:, keep].toarray()
        energies, vectors = np.linalg.eigh(block if block.imag.any() else block.real)
        states = np.zeros((len(inside), len(keep)), dtype=complex)
        states[keep] = vectors
        return energies, states

    def levels_of(self, h, vectors):
        """Diagonalize in the particle numbers that some vectors occupy."""
        count = self.f.up + self.f.down
        rows, columns = h.nonzero()
        if np.all(self.f.up[rows] == self.f.up[columns]):
            count = count + 100 * self.f.up
        energies, states = self.diagonalize(
            h, np.isin(count, count[np.abs(vectors).reshape(len(count), -1).any(axis=1)])
        )
        return energies - self.energy, states

    def step(self, absorb, potential, emit):
        """Return emit R absorb |G> as [state, member, omega_in]."""
        b = absorb @ self.ground
        energies, states = self.levels_of(self.h + potential, b)
        x = (states.conj().T @ b)[:, :, None] / (
            energies[:, None, None] - self.excess[:, None] - self.shifts
        )
        return np.tensordot(emit @ states, x, 1)

    def intensity(self, final, bra=None, sign=1):
        spectrum, (excess, states) = self.job["spectrum"], self.levels
        if not spectrum.get("elastic", True):
            final = final.copy()
            for g, own in enumerate(self.excess):
                level = states[:, np.abs(excess - own) < self.tie]
                final[:, g] -= level @ (level.conj().T @ final[:, g])
        energies, states = self.levels_of(self.h, final)
        ket, bra = (
            np.tensordot(states.conj().T, v, 1) for v in (final, final if bra is None else bra)
        )
        losses, eta = sign * (energies[:, None] - self.excess), spectrum["eta"]
        lines = eta / np.pi / ((losses[..., None] - spectrum["omega"]) ** 2 + eta**2)
        return np.tensordot(
            (bra.conj() * ket).real * self.weights[:, None], lines, ([0, 1], [0, 1])
        )

    def site_amplitudes(self):
        """Return {channel: [A_j |G> for each core site]}, and the sites."""
        f, cores = self.f, self.job["lattice"].get("core_sites", range(self.f.sites))
        hole = [-self.job["spectrum"].get("core_potential", 0) * f.n(j) for j in cores]
        if pull := self.job["model"].get("phonons", {}).get("core_coupling"):
            hole = [v + pull * (f.b[j] + f.b[j].T) for j, v in zip(cores, hole, strict=True)]
        up, down = (
            np.array(
                [self.step(f.cdag(j, s), v, f.c(j, s)) for j, v in zip(cores, hole, strict=True)]
            )
            for s in (0, 1)
        )
        indirect = np.array([self.step(f.one, v, f.one) for v in hole])
        return {"spin-conserved": up + down, "spin-flip": up - down, "indirect": indirect}, list(
            cores
        )

    def at_momentum(self, local, q, sites=slice(None)):
        return (
            np.tensordot(np.exp(1j * np.pi * self.positions[sites] @ q), local, 1)
            / len(local) ** 0.5
        )

    def rixs(self):
        """Return the intensity and the XAS."""
        spectrum, (local, cores) = self.job["spectrum"], self.site_amplitudes()
        maps = [
            [self.intensity(self.at_momentum(local[c], q, cores)) for q in spectrum["q_over_pi"]]
            for c in spectrum["channels"]
        ]
        absorbing = [
            local[c.replace("flip", "conserved")].mean(axis=0) for c in spectrum["channels"]
        ]
        xas = [
            np.einsum("sm,smz->z", self.ground.conj() * self.weights, a).imag / np.pi
            for a in absorbing
        ]
        return np.array(maps), np.array(xas)

    def structure_factor(self):
        spectrum, f = self.job["spectrum"], self.f
        local = {
            "spin": [f.spin(j, "z") @ self.ground for j in range(f.sites)],
            "charge": [f.n(j) @ self.ground for j in range(f.sites)],
        }
        return np.array(
            [
                [
                    self.intensity(self.at_momentum(np.array(local[c])[..., None], q))
                    for q in spectrum["q_over_pi"]
                ]
                for c in spectrum["channels"]
            ]
        )

    def photoemission(self):
        spectrum, f = self.job["spectrum"], self.f

        def one_spin(channel, q, spin):
            sign, move = (-1, f.c) if channel == "removal" else (1, f.cdag)
            local = np.array([move(j, spin) @ self.ground for j in range(f.sites)])
            final = self.at_momentum(local[..., None], sign * np.array(q))
            return self.intensity(final, sign=sign)

        return np.array(
            [
                [one_spin(c, q, 0) + one_spin(c, q, 1) for q in spectrum["q_over_pi"]]
                for c in spectrum["channels"]
            ]
        )

    def raman(self, currents):
        """Return the channels "ab", from the currents along x and y."""
        J = dict(zip("xy", currents, strict=False))
        return np.array(
            [
                [self.intensity(self.step(J[a], 0, J[b]) / self.f.sites**0.5)]
                for a, b in self.job["spectrum"]["channels"]
            ]
        )
