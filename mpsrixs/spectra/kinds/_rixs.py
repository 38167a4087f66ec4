"""RIXS and XAS: F(q) = N^-1/2 sum_j exp(i q.r_j) A_j |G>.

The core hole gives H'_j = H - Uc n_j + core_coupling (b_j + b+_j).
"""

from collections.abc import Sequence
from dataclasses import replace

from mpsrixs.model._elementary import b, bdag, c, cdag, n
from mpsrixs.model._operator import IDENTITY
from mpsrixs.model._sites import SPIN_NAMES
from mpsrixs.spectra.kinds._linear import ultrashort
from mpsrixs.spectra.paths._polarization import SpinWeights, absorption_weights, scattering_weights
from mpsrixs.spectra.paths._process import Channel, ScatteringPath, Setup

DIRECT = {"spin-conserved": (1, 1), "spin-flip": (1, -1)}
CHANNELS = ("spin-flip", "spin-conserved", "indirect")


def rixs(setup: Setup, channel: str) -> Channel:
    cluster, cores = setup.cluster, setup.cluster.core_sites
    root = len(cores) ** -0.5

    def at_site(j: int, weights: SpinWeights | None) -> list[ScatteringPath]:
        """Return the paths of A_j. With no weights, it is the indirect channel's."""
        pairs = [(IDENTITY, IDENTITY)]
        if weights:
            pairs = [(cdag(j, s), w * c(j, s)) for s, w in zip(SPIN_NAMES, weights, strict=True)]
        potential = -setup.core_potential * n(j) + setup.core_coupling * (b(j) + bdag(j))
        position = tuple(cluster.positions[j])
        paths = [ScatteringPath(absorb, root * emit, potential, position) for absorb, emit in pairs]
        if setup.ultrashort_lifetime:
            return [pole for path in paths for pole in ultrashort(path, j, setup.hamiltonian)]
        return paths

    def summed(weights: Sequence[SpinWeights | None]) -> list[ScatteringPath]:
        return [path for j, own in zip(cores, weights, strict=True) for path in at_site(j, own)]

    def absorbing(weights: Sequence[tuple[float, float]]) -> list[ScatteringPath]:
        return [
            replace(path, absorb=root * own[spin] ** 0.5 * path.absorb)
            for spin, alone in enumerate([(1, 0), (0, 1)])
            for j, own in zip(cores, weights, strict=True)
            for path in at_site(j, alone)
            if path.emit
        ]

    if channel == "indirect":
        paths = summed([None] * len(cores))
        return Channel([paths], [replace(path, absorb=root * path.absorb) for path in paths])
    if channel in DIRECT:
        return Channel([summed([DIRECT[channel]] * len(cores))], absorbing([(1, 1)] * len(cores)))
    assert setup.geometry
    orbitals = list(map(cluster.p_orbital, cores))
    by_site = [scattering_weights(setup.geometry, channel, orbital) for orbital in orbitals]
    return Channel(
        [summed(weights) for weights in zip(*by_site, strict=True)],
        absorbing([absorption_weights(setup.geometry, channel, orbital) for orbital in orbitals]),
    )
