"""Closed forms on infinite lattices, which import nothing of the package.

Free fermions in any cell come from their Bloch states, and uncoupled clusters from dense matrices.
"""

import numpy as np


def _axes(spectrum):
    def values(axis):
        return np.linspace(*axis.values()) if isinstance(axis, dict) else np.array(axis, float)

    width = np.pi * spectrum.get("q_resolution_over_pi", 0.05) / np.sqrt(8 * np.log(2))
    shifts = values(spectrum.get("omega_in", [0.0])) + 1j * spectrum.get("gamma", 1.0)
    return np.pi * np.array(spectrum["q_over_pi"])[:, 0], shifts, values(spectrum["omega"]), width


def _lorentzian(energies, omega, eta):
    return eta / np.pi / ((energies[..., None] - omega) ** 2 + eta**2)


def _binned(energies, weights, omega, eta):
    """Sum many lines, through a fine histogram."""
    step = eta / 40
    places = (energies.ravel() - energies.min()) / step
    low, size = places.astype(int), int(places.max()) + 2
    heights = np.bincount(low, weights.ravel() * (1 - places + low), size)
    heights += np.bincount(low + 1, weights.ravel() * (places - low), size)
    return heights @ _lorentzian(energies.min() + step * np.arange(size), omega, eta)


class FreeFermions:
    """H = sum t c+_(0, i) c_(n, j) + h.c. over the `hops` (n, i, j, t), for each spin.

    The cell has the `length`, and its sites the `positions` and the energies `onsite`.
    """

    def __init__(self, length, positions, onsite, hops, electrons, points=720, temperature=0):
        self.length, self.positions = length, np.array(positions, float)
        self.k = 2 * np.pi * (np.arange(points) + 0.5) / points / length
        h = np.zeros((points, len(positions), len(positions)), complex)
        for cells, i, j, t in hops:
            h[:, i, j] += t * np.exp(1j * self.k * cells * length)
        self.bands, self.waves = np.linalg.eigh(h + h.conj().mT + np.diag(onsite))
        ranks = np.argsort(np.argsort(self.bands, axis=None)).reshape(self.bands.shape)
        self.filled = np.clip(electrons / 2 * points - ranks, 0, 1)
        if temperature:
            low, high = self.bands.min() - 40 * temperature, self.bands.max() + 40 * temperature
            for _ in range(60):
                mu = (low + high) / 2
                self.filled = (1 - np.tanh((self.bands - mu) / (2 * temperature))) / 2
                low, high = (mu, high) if 2 * self.filled.sum() < electrons * points else (low, mu)
        self.energy = 2 * np.sum(self.filled * self.bands) / points / len(positions)

    def _transfers(self, q, width, transfers):
        """Yield each image p of some momenta within the resolution about q, and its weight."""
        zone = 2 * np.pi / self.length
        nearest = transfers + zone * np.round((q - transfers) / zone)
        for turns in range(-int(5 * width / zone + 0.5), int(5 * width / zone + 0.5) + 1):
            p = nearest + zone * turns
            yield p, zone * np.exp(-(((p - q) / width) ** 2) / 2) / np.sqrt(2 * np.pi) / width

    def pairs(self, spectrum, resonant):
        """Return the inelastic map [q, z, omega] of n_up - n_down or of n, and the XAS.

        If `resonant` it is RIXS with no core potential, and else the structure factor.
        """
        momenta, shifts, omega, width = _axes(spectrum)
        sites, points = len(self.positions), len(self.k)
        resonance = np.abs(self.bands[..., None] - shifts) ** -2 if resonant else np.ones((1, 1, 1))
        empty = (1 - self.filled)[..., None] * resonance
        losses = self.bands[:, None, :, None] - self.bands[None, :, None, :]
        maps = np.zeros((len(momenta), empty.shape[-1], len(omega)))
        for q, row in zip(momenta, maps, strict=True):
            weights = 0
            for p, gaussian in self._transfers(q, width, self.k[:, None] - self.k):
                phases = np.exp(1j * p[..., None] * self.positions)
                element = np.einsum("pjm,phj,hjn->phmn", self.waves.conj(), phases, self.waves)
                weights += np.abs(element) ** 2 * gaussian[..., None, None] * self.filled[:, None]
            for z in range(len(row)):
                lines = weights * empty[:, None, :, None, z]
                row[z] = _binned(losses, lines, omega, spectrum["eta"]) * 2 / points**2 / sites
        return maps, 2 * shifts.imag / np.pi * empty.sum(axis=(0, 1)) / points / sites

    def photoemission(self, spectrum, channel):
        momenta, _, omega, width = _axes(spectrum)
        share = self.filled if channel == "removal" else 1 - self.filled
        maps = np.zeros((len(momenta), 1, len(omega)))
        for q, row in zip(momenta, maps, strict=True):
            for p, gaussian in self._transfers(q, width, self.k):
                element = np.einsum(
                    "kj,kjm->km", np.exp(-1j * np.outer(p, self.positions)), self.waves
                )
                weights = np.abs(element) ** 2 * share * gaussian[:, None]
                row[0] += _binned(self.bands, weights, omega, spectrum["eta"])
        return maps * 2 / len(self.k) / len(self.positions)


def spin_matrices(spins):
    """Return S[site][axis] on the product space of some spins."""
    sizes, found = [round(2 * s + 1) for s in spins], []
    for k, s in enumerate(spins):
        m = np.arange(s, -s - 1, -1)
        up = np.diag(np.sqrt(s * (s + 1) - m[1:] * (m[1:] + 1)), 1)
        before, after = np.eye(int(np.prod(sizes[:k]))), np.eye(int(np.prod(sizes[k + 1 :])))
        own = (up + up.T) / 2, (up - up.T) / 2j, np.diag(m)
        found.append([np.kron(np.kron(before, each), after) for each in own])
    return found


def uncoupled(spectrum, h, probes, positions, temperature=0):
    """Return the structure factor [q, 1, omega] of separate clusters, without its Bragg peaks."""
    momenta, _, omega, width = _axes(spectrum)
    energies, states = np.linalg.eigh(h)
    p = np.exp((energies[0] - energies) / (temperature or 1e-9))
    p /= p.sum()
    elements = np.array([states.conj().T @ probe @ states for probe in probes])
    elements -= np.einsum("igg,g->i", elements, p)[:, None, None] * np.eye(len(p))
    apart = np.subtract.outer(positions, positions)
    phases = np.exp(-1j * momenta[:, None, None] * apart - (width * apart) ** 2 / 2)
    weights = np.einsum("ifg,qij,jfg->qfg", elements.conj(), phases, elements).real * p
    lines = _lorentzian(energies[:, None] - energies, omega, spectrum["eta"])
    return np.tensordot(weights, lines, 2)[:, None] / len(positions)


def _heisenberg_free_energy(beta, field):
    """Solve the two integral equations of the quantum transfer matrix's Bethe ansatz."""
    x = np.fft.fftfreq(2**13) * 400
    k = 2 * np.pi * np.fft.fftfreq(len(x), step := x[1])
    kernel, up, down = (np.exp(shift * k - np.logaddexp(0, abs(k))) for shift in (0, 1, -1))
    source = 1 / np.cosh(np.clip(np.pi * x, -300, 300))
    logs = np.full((2, len(x)), np.log(2), complex)
    for _ in range(120):
        a, b = np.fft.fft(logs)
        coupled = np.fft.ifft([kernel * a - up * b, kernel * b - down * a])
        logs = np.log1p(np.exp(beta * ([[field / 2], [-field / 2]] - np.pi / 2 * source) + coupled))
    return 0.25 - np.log(2) - step * (logs.sum(axis=0) @ source).real / (2 * beta)


def heisenberg_thermodynamics(temperature):
    """Return the energy and the susceptibility of a site of the spin-1/2 chain with J = 1."""
    beta, small, f = 1 / temperature, 5e-3, _heisenberg_free_energy
    energy = ((beta + small) * f(beta + small, 0) - (beta - small) * f(beta - small, 0)) / (
        2 * small
    )
    return energy, 2 * (f(beta, 0) - f(beta, small)) / small**2
