"""Dense answers for jobs on unit cells, and random such jobs. This imports nothing of the package.

Python itself evaluates an operator's text, on matrices.
"""

import itertools
from functools import reduce

import numpy as np
import scipy.sparse as sp
from oracle import fock

H = 3**0.5 / 2
CELLS = {
    "chain": ([[1]], [[0]]),
    "ladder": ([[1, 0]], [[0, 0], [0, 1]]),
    "square": ([[1, 0], [0, 1]], [[0, 0]]),
    "triangular": ([[1, 0], [0.5, H]], [[0, 0]]),
    "honeycomb": ([[1, 0], [0.5, H]], [[0, 0], [0.5, 0.5 / 3**0.5]]),
    "kagome": ([[1, 0], [0.5, H]], [[0, 0], [0.5, 0], [0.25, H / 2]]),
}
# The distances of nearest and next-nearest neighbours.
SHELLS = {"chain": (1, 2), "ladder": (1, 2**0.5), "square": (1, 2**0.5), "cell": ()}
SHELLS |= {"triangular": (1, 2 * H), "honeycomb": (3**-0.5, 1), "kagome": (0.5, H)}


class Sites:
    def __init__(self, lattice):
        own = lattice.get("axes"), lattice.get("positions")
        self.axes, self.basis = (np.array(x, float) for x in CELLS.get(lattice["kind"], own))
        shape = lattice.get("shape") or [lattice.get("sites") or lattice.get("rungs")]
        if "vectors" in lattice:
            self.periods = np.array(lattice["vectors"])
            around = np.array(list(itertools.product(range(-8, 9), repeat=2)))
            turns = around @ np.linalg.inv(self.periods) + 1e-9
            self.cells = around[np.all((turns >= 0) & (turns < 1), axis=1)]
        else:
            self.periods = np.diag(shape)[
                np.broadcast_to(lattice.get("periodic", False), len(shape))
            ]
            self.cells = np.array(list(itertools.product(*map(range, shape))))
        self.positions = np.array([c @ self.axes + r for c in self.cells for r in self.basis])

    def site(self, cell, k):
        steps = self.cells - cell
        if len(self.periods):
            steps = steps - np.round(steps @ np.linalg.pinv(self.periods)) @ self.periods
        return next(
            (found * len(self.basis) + k for found in np.flatnonzero(~steps.any(axis=1))), None
        )

    def placed(self, addresses):
        """Yield each cell's origin, the sites, and their positions before any wrapping."""
        count = len(self.axes)
        full = [(np.array(a[:count]), a[count] if len(a) > count else 0) for a in addresses]
        for cell in self.cells:
            if None not in (sites := [self.site(cell + offset, k) for offset, k in full]):
                points = [(cell + offset) @ self.axes + self.basis[k] for offset, k in full]
                yield cell @ self.axes, sites, points

    def bonds(self, distance):
        """Yield every bond twice, once in each direction."""
        offsets, basis = itertools.product(range(-2, 3), repeat=len(self.axes)), self.basis
        for offset, i, j in itertools.product(offsets, range(len(basis)), range(len(basis))):
            if np.isclose(np.linalg.norm(offset @ self.axes + basis[j] - basis[i]), distance):
                yield [[*[0] * len(offset), i], [*offset, j]]


def spin_matrices(spins):
    found = []
    for k, s in enumerate(spins):
        m = np.arange(-s, s + 0.5)
        plus = np.diag(np.sqrt(s * (s + 1) - m[:-1] * (m[:-1] + 1)), -1)
        own = {"z": np.diag(m), "+": plus, "-": plus.T}
        own |= {"x": (plus + plus.T) / 2, "y": (plus - plus.T) / 2j}
        ones = [sp.eye_array(round(2 * other + 1)) for other in spins]
        found.append({a: reduce(sp.kron, [*ones[:k], o, *ones[k + 1 :]]) for a, o in own.items()})
    return found


class CellOracle:
    def __init__(self, job):
        self.job, self.lattice, model = job, Sites(job["lattice"]), job["model"]
        count, self.of_spins = len(self.lattice.positions), model.get("kind") == "spin"
        if self.of_spins:
            self.spins = spin_matrices(np.resize(model["spin"], count))
            self.numbers = np.zeros(self.spins[0]["z"].shape[0])
        else:
            self.f = f = fock(count)
            self.numbers = np.where((f.doubles > 0) & (model["kind"] == "t-J"), -1, f.up + f.down)
        self.terms = [(t["sites"], t["operator"], t.get("plus_hc")) for t in model.get("terms", [])]
        for distance, prime in zip(SHELLS[job["lattice"]["kind"]], ("", "_prime"), strict=False):
            t, J = model.get("t" + prime, 0), model.get("J" + prime, 0)
            text = f"{J / 2}*(S(0,x)*S(1,x) + S(0,y)*S(1,y) + S(0,z)*S(1,z))"
            if not self.of_spins:
                text += f" - {J / 8}*n(0)*n(1) - {t}*(cdag(0,up)*c(1,up) + cdag(0,down)*c(1,down))"
            self.terms += [(bond, text, False) for bond in self.lattice.bonds(distance)]
        self.twist = np.pi * np.array(model.get("twist_over_pi", 0 * self.lattice.positions[0]))
        self.h = self.hamiltonian(self.twist)
        self.energies, self.states = self.levels(self.h, [model.get("electrons", 0)])
        self.ground = self.states[:, self.energies < self.energies[0] + 1e-8]

    def hamiltonian(self, twist):
        h, U = 0, self.job["model"].get("U", 0)
        for addresses, text, plus_hc in self.terms:
            for _, sites, points in self.lattice.placed(addresses):
                term = self.matrix(text, sites, np.exp(1j * np.array(points) @ twist))
                h = h + term + (term.conj().T if plus_hc else 0)
        return h + U * sp.diags_array(self.f.doubles) if U else h

    def matrix(self, text, sites, phases=(1,) * 99):
        names = (
            {axis: axis for axis in "xyz"} | {"up": 0, "down": 1} | self.job.get("parameters", {})
        )
        if self.of_spins:
            names["S"] = lambda k, axis: sp.csr_matrix(self.spins[sites[k]][axis])
        else:
            names["S"] = lambda k, axis: sp.csr_matrix(self.f.spin(sites[k], axis))
            names["n"] = lambda k, spin=None: sp.csr_matrix(self.f.n(sites[k], spin))
            names["c"] = lambda k, spin: sp.csr_matrix(self.f.c(sites[k], spin) / phases[k])
            names["cdag"] = lambda k, spin: names["c"](k, spin).conj().T
        return eval(text, names)

    def levels(self, h, numbers):
        keep = np.flatnonzero(np.isin(self.numbers, numbers))
        energies, vectors = np.linalg.eigh(sp.csr_array(h)[keep][:, keep].toarray())
        states = np.zeros((len(self.numbers), len(keep)), dtype=complex)
        states[keep] = vectors
        return energies, states

    def mean(self, matrix):
        return np.trace(self.ground.conj().T @ (matrix @ self.ground)) / self.ground.shape[1]

    def _spanning(self, h, vectors):
        weights = np.abs(vectors).reshape(len(self.numbers), -1).max(axis=1) * (self.numbers >= 0)
        return self.levels(h, self.numbers[weights > 0])

    def _resolved(self, h, b):
        """Return x[state, member, omega_in]."""
        spectrum, (energies, states) = self.job["spectrum"], self._spanning(h, b)
        z = np.array(spectrum["omega_in"]) + 1j * spectrum["gamma"]
        poles = 1 / (energies[:, None] - self.energies[0] - z)
        return np.einsum("sn,ng,nz->sgz", states, states.conj().T @ b, poles, optimize=True)

    def _paths(self, channel):
        """Yield each path's position, its O1 R O2 |G>, and its share of the XAS."""
        spectrum, ground = self.job["spectrum"], self.ground
        if spectrum["kind"] == "structure-factor":
            for j, position in enumerate(positions := self.lattice.positions):
                image = self.matrix(f"S(0,{channel[0]})", [j]) @ ground
                yield position, image[..., None] / len(positions) ** 0.5, 0
        for path in spectrum.get("paths", []):
            for origin, sites, _ in self.lattice.placed(path["sites"]):
                b = self.matrix(path["absorb"], sites) @ ground / len(self.lattice.cells) ** 0.5
                x = self._resolved(self.h + self.matrix(path["potential"], sites), b)
                image = self.matrix(path["emit"], sites) @ x.reshape(len(x), -1)
                xas = np.einsum("sg,sgz->z", b.conj(), x).imag / np.pi / ground.shape[1]
                yield origin + path["position"], image.reshape(x.shape), xas

    def intensity(self, final):
        """Return I[omega_in, omega] of F[state, member, omega_in]."""
        spectrum, (energies, states) = self.job["spectrum"], self._spanning(self.h, final)
        weights = (np.abs(np.tensordot(states.conj().T, final, 1)) ** 2).mean(axis=1)
        gaps, eta = energies[:, None] - self.energies[0] - spectrum["omega"], spectrum["eta"]
        return weights.T @ (eta / np.pi / (gaps**2 + eta**2))

    def spectra(self):
        """Return the maps [channel, q, omega_in, omega], and the XAS [channel, omega_in]."""
        maps, xas = [], []
        for channel in self.job["spectrum"].get("channels", ["custom"]):
            paths, momenta = list(self._paths(channel)), np.array(self.job["spectrum"]["q_over_pi"])
            finals = (sum(np.exp(1j * np.pi * q @ r) * x for r, x, _ in paths) for q in momenta)
            maps.append(list(map(self.intensity, finals)))
            xas.append(sum(share for *_, share in paths))
        return np.array(maps), np.array(xas)


def _random_lattice(rng, most):
    while True:
        kind = str(rng.choice([*CELLS, "cell", "cell", "cell"]))
        lattice, axes = {"kind": kind}, len(CELLS[kind][0]) if kind in CELLS else rng.integers(1, 3)
        if kind == "cell":
            dimension = int(rng.integers(axes, 4))
            vectors = np.eye(axes, dimension) + rng.choice([0, 0, 0.3], (axes, dimension))
            positions = rng.choice([0, 0, 0.5, 0.37], (rng.integers(1, 4), dimension))
            lattice |= {"axes": vectors.tolist(), "positions": positions.tolist()}
        if kind in ("chain", "ladder"):
            lattice["sites" if kind == "chain" else "rungs"] = int(rng.integers(2, 9))
            lattice["periodic"] = bool(rng.random() < 0.5)
        elif axes == 2 and rng.random() < 0.35:
            lattice["vectors"] = rng.integers(-2, 4, (2, 2)).tolist()
            if abs(np.linalg.det(lattice["vectors"])) < 0.5:
                continue
        else:
            lattice["shape"] = rng.integers(1, 4 if axes == 2 else 6, axes).tolist()
            lattice["periodic"] = (rng.random(axes) < 0.5).tolist()
        sites = Sites(lattice)
        loops = (s for d in SHELLS[kind] for b in sites.bonds(d) for _, s, _ in sites.placed(b))
        if 3 <= len(sites.positions) <= most and all(i != j for i, j in loops):
            return lattice, sites


def _random_addresses(rng, sites, count):
    """Return addresses of different sites, which fit on the lattice."""
    for _ in range(200):
        offsets = rng.integers(0, 2, (count, len(sites.axes))) * rng.choice(
            [1, -1], len(sites.axes)
        )
        within = rng.integers(len(sites.basis), size=(count, int(len(sites.basis) > 1)))
        addresses = np.hstack([offsets - offsets[0], within]).tolist()
        if (found := list(sites.placed(addresses))) and len(set(found[0][1])) == count:
            return addresses
    return None


HOP = "(cdag(0,up)*c(1,up) + cdag(0,down)*c(1,down))"
OF_SPINS = [
    (2, "S(0,z)*S(1,z)", False),
    (2, "S(0,x)*S(1,x)", False),
    (2, "(S(0,x)*S(1,y) - S(0,y)*S(1,x))", False),
    (2, "(S(0,x)*S(1,x) + S(0,y)*S(1,y) + S(0,z)*S(1,z))**2", False),
    (2, "S(0,'+')*S(1,'-')", True),
    (3, "S(0,z)*S(1,'+')*S(2,'-')", True),
    (1, "S(0,z)**2", False),
    (1, "S(0,z)", False),
    (1, "S(0,'+')**2", True),
]
OF_ELECTRONS = [
    (2, HOP, True),
    (2, f"1j*{HOP}", True),
    (2, "(cdag(0,up)*c(1,down) - cdag(0,down)*c(1,up))", True),
    (2, "n(0)*n(1)", False),
    (2, "S(0,z)*S(1,z)", False),
    (3, "cdag(0,up)*n(1)*c(2,up)", True),
    (1, "n(0)", False),
]
SPIN_PATHS = [("S(0,'+')", "S(0,z)*S(1,z)", "S(1,'-')"), ("S(0,z)*S(1,x)", "S(0,z)", "S(1,z)")]
ELECTRON_PATHS = [
    ("(c(0,up) - c(1,up))", "n(0)", "cdag(1,up)"),
    ("c(0,down)", "(n(0) + n(1))", "(cdag(0,up) + cdag(1,down))"),
]


def random_cell_job(seed):
    rng = np.random.default_rng(seed)
    kind = ["spin", "spin", "hubbard", "t-J"][seed % 4]
    lattice, sites = _random_lattice(rng, 9 if kind == "spin" else 5)
    count, model, bonded = len(sites.positions), {"kind": kind}, lattice["kind"] != "cell"
    if kind == "spin":
        choices = [s for s in (0.5, 1, 1.5) if (2 * s + 1) ** count <= 1100]
        model["spin"] = rng.choice(choices, len(sites.basis)).tolist()
    else:
        model["electrons"] = int(rng.integers(2, count + 1))
        model |= {"U": 4.0} if kind == "hubbard" else {}
        model |= {"t": 1.0, "t_prime": float(rng.choice([0, -0.3]))} if bonded else {}
        if rng.random() < 0.3:
            model["twist_over_pi"] = rng.uniform(0, 0.3, sites.basis.shape[1]).tolist()
    if bonded and kind != "hubbard":
        model |= {"J": float(rng.choice([1, 1, -0.6])), "J_prime": float(rng.choice([0, 0.3]))}
    choices, terms, parameters = OF_SPINS if kind == "spin" else OF_ELECTRONS, [], {}
    wanted = [choices[k] for k in rng.integers(len(choices), size=rng.integers(0, 3))]
    wanted += [] if bonded else [(2, "S(0,'+')*S(1,'-')" if kind == "spin" else HOP, True)] * 5
    for k, (size, text, plus_hc) in enumerate(wanted):
        if addresses := _random_addresses(rng, sites, size):
            parameters[f"g{k}"] = round(rng.uniform(0.3, 1) * rng.choice([-1, 1]), 3).item()
            terms.append({"sites": addresses, "operator": f"g{k}*{text}", "plus_hc": plus_hc})
    # Any momentum will do, but for its phases along the periods.
    q, periods = rng.uniform(-1, 1, sites.basis.shape[1]), sites.periods @ sites.axes
    if len(periods):
        q += np.linalg.pinv(periods) @ (2 * rng.integers(0, 3, len(periods)) - periods @ q)
    spectrum = {"q_over_pi": [q.tolist()], "eta": 0.3, "omega": np.linspace(-1, 7, 17).tolist()}
    if rng.random() < 0.5 and (addresses := _random_addresses(rng, sites, 2)):
        chosen = (SPIN_PATHS if kind == "spin" else ELECTRON_PATHS)[rng.integers(2)]
        path = dict(zip(["absorb", "potential", "emit"], chosen, strict=True))
        path |= {"sites": addresses, "position": rng.uniform(0, 1, len(q)).tolist()}
        spectrum |= {"kind": "custom", "paths": [path], "gamma": 0.8, "omega_in": [-1.0, 1.5]}
    else:
        spectrum |= {"kind": "structure-factor", "channels": ["xx", "yy", "zz"]}
    model |= {"terms": terms} if terms else {}
    return {"parameters": parameters, "lattice": lattice, "model": model, "spectrum": spectrum}
