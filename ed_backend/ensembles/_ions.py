"""The thermal ensemble of ions: their lowest levels, and a bound on the weight of the others."""

import numpy as np

from ed_backend.eigenbasis._levels import Levels
from mpsrixs.runtime._task import Context
from mpsrixs.spectra._ensemble import (
    NEGLIGIBLE,
    Ensemble,
    EnsembleStates,
    InitialStates,
    Thermal,
    boltzmann,
)
from mpsrixs.spectra._shortfalls import Cause, Shortfall


def thermal_states(
    context: Context, levels: Levels, temperature: float, negligible: float, accuracy: float
) -> EnsembleStates:
    """Take whole levels until the weight that is left is negligible. They make one batch."""
    lowest = float(levels.energies[0])
    weights, above = (
        boltzmann(e - lowest, temperature, levels.tie) for e in (levels.energies, levels.above)
    )
    unseen = len(levels.vectors) - len(weights) - len(above)
    beyond = above.sum() + unseen * above[-1:].sum()
    tails = np.append(np.cumsum(weights[::-1])[::-1], 0) / weights.sum()
    ends = np.flatnonzero(np.diff(levels.energies, append=np.inf) > levels.tie) + 1
    count = int(ends[np.argmax(tails[ends] <= negligible)])
    left_out = float(tails[count] + beyond / weights.sum())
    residual, shares = levels.residuals[:count].max(), weights[:count] / weights[:count].sum()
    uncertain = residual > 1e-9 * (levels.top - lowest) + levels.tie
    shortfalls = [Shortfall(Cause.THERMAL_RESIDUAL, residual)] if uncertain else []
    span = float(levels.energies[count - 1] - lowest)
    thermal = Thermal(
        count, 0, accuracy, accuracy, left_out if left_out > NEGLIGIBLE else 0.0, span=span
    )
    mean = float(shares @ levels.energies[:count])
    batch = InitialStates(1.0, mean, (), {}, levels=(np.arange(count), shares))
    ensemble = Ensemble([batch], lowest, int(ends[0]), shortfalls, {}, levels.tie, thermal)
    return EnsembleStates(ensemble, [])
