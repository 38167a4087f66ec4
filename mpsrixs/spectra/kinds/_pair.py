"""Pair photoemission: F = c_(k2, down) R c_(k1, up) |G>, with H' = H."""

import numpy as np

from mpsrixs.model._elementary import c
from mpsrixs.model._operator import Operator, total
from mpsrixs.spectra.paths._process import Channel, ScatteringPath, Setup


def pair_photoemission(setup: Setup, channel: str) -> Channel:
    positions = setup.cluster.positions

    def removal(k_over_pi: list[float], spin: str) -> Operator:
        phases = np.round(np.exp(-1j * np.pi * positions @ k_over_pi), 15) / len(positions) ** 0.5
        return total(phase * c(j, spin) for j, phase in enumerate(phases))

    assert setup.k_over_pi
    first, second = setup.k_over_pi
    return Channel([[ScatteringPath(removal(first, "up"), removal(second, "down"))]])
