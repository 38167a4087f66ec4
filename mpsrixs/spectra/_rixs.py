"""RIXS and XAS: F(q) = N^-1/2 sum_j exp(i q.r_j) A_j |G>.

The core hole gives H'_j = H - Uc n_j + core_coupling (b_j + b+_j).
"""

from dataclasses import replace

from mpsrixs.model._elementary import b, bdag, c, cdag, n
from mpsrixs.model._operator import IDENTITY
from mpsrixs.model._sites import SPIN_NAMES
from mpsrixs.spectra._linear import ultrashort
from mpsrixs.spectra._polarization import absorption_weights, scattering_weights
from mpsrixs.spectra._process import Channel, ScatteringPath, Setup

# The weights of c_ju R c+_ju and of c_jd R c+_jd.
DIRECT = {"spin-conserved": (1, 1), "spin-flip": (1, -1)}
CHANNELS = ("spin-flip", "spin-conserved", "indirect")


def rixs(setup: Setup, channel: str) -> Channel:
    cluster = setup.cluster
    root = len(cluster.core_sites) ** -0.5

    def steps(weights: tuple[complex, complex] | None) -> list[ScatteringPath]:
        found = []
        for j in cluster.core_sites:
            pairs = [(IDENTITY, IDENTITY)]
            if weights:
                pairs = [
                    (cdag(j, s), w * c(j, s)) for s, w in zip(SPIN_NAMES, weights, strict=True)
                ]
            for absorb, emit in pairs:
                step = ScatteringPath(
                    absorb,
                    root * emit,
                    -setup.core_potential * n(j) + setup.core_coupling * (b(j) + bdag(j)),
                    tuple(cluster.positions[j]),
                )
                found += (
                    ultrashort(step, j, setup.hamiltonian) if setup.ultrashort_lifetime else [step]
                )
        return found

    def absorbing(weights: tuple[float, float] | None) -> list[ScatteringPath]:
        spins = [None] if weights is None else [(1, 0), (0, 1)]
        return [
            replace(step, absorb=root * weight**0.5 * step.absorb)
            for spin, weight in zip(spins, weights or (1.0,), strict=True)
            for step in steps(spin)
            if step.emit
        ]

    if channel == "indirect":
        return Channel([steps(None)], absorbing(None))
    if channel in DIRECT:
        return Channel([steps(DIRECT[channel])], absorbing((1, 1)))
    assert setup.geometry
    amplitudes = [steps(weights) for weights in scattering_weights(setup.geometry, channel)]
    return Channel(amplitudes, absorbing(absorption_weights(setup.geometry, channel)))
