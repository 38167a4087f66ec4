"""The choice of the time step, and of the imaginary-time filter that allows a longer one."""

import math

from mpsrixs.krylov._space import Array
from mpsrixs.mps._budget import Budget
from mpsrixs.mps.chains._chain import Chain
from mpsrixs.mps.evolution._fourier import Band, choose_band, focused_band
from mpsrixs.mps.evolution._tdvp import SEGMENT, Tdvp

_MOST_FILTER_SUBSTEPS = 3
_FILTERED_STEP_GAIN = 5  # a filtered state allows time steps so many times as long
_SHORTEST_TO_FILTER = 3  # segments within 1 / eta; a shorter evolution does not repay the filter
_FILTER_STEP = 1.5  # imaginary step * largest term of H; longer ones magnify truncation errors


def filter_for(band: Band, budget: Budget, chain: Chain, sides: int) -> Tdvp:
    """Return the imaginary-time TDVP integrator that applies the filter exp(-band.tilt (H - E_G)).

    The filter damps high energies, which allows a longer real time step. It takes one segment of
    steps on the ket if `sides` is 1, or one on each of the bra and the ket if it is 2.
    """
    step = band.tilt / SEGMENT / sides
    substeps = math.ceil(step * chain.scale / _FILTER_STEP)
    return Tdvp.within(budget, chain.hopping, -1j * step, substeps)


def band_for(
    levels: Array, frequencies: Array, budget: Budget, chain: Chain, sides: int, positive: bool
) -> tuple[Band, float]:
    """Choose the time step, and an imaginary-time filter if that allows a much longer step.

    Return them as a Nyquist band, with its aliasing error. `levels` has the final state's
    approximate energies and their weights as two rows, and `frequencies` are the omega + i eta
    asked for. `sides` is 2 if a filter would act on both the bra and the ket, and else 1. A filter
    needs all energies to be `positive`, which they need not be in a sector with no ground state.
    """
    (energies, weights), eta = levels, float(frequencies.imag.min())
    tolerance, longest = budget.correlation_tolerance / 2, budget.longest_step(chain.hopping, eta)
    whole = choose_band(energies, weights, tolerance, longest, budget.refinement)
    if 1 / (eta * SEGMENT * whole[0].step * sides) < _SHORTEST_TO_FILTER or not positive:
        return whole
    steps = whole[0].step, budget.longest_step(chain.hopping / _FILTERED_STEP_GAIN, eta)
    focused = focused_band(energies, weights, frequencies, tolerance, steps, budget.refinement)
    if focused and filter_for(focused[0], budget, chain, sides).substeps <= _MOST_FILTER_SUBSTEPS:
        return focused
    return whole
