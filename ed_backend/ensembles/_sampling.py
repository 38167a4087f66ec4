"""How many states to draw, and how to draw them."""

import numpy as np

from mpsrixs.krylov._space import Array, IndexArray, RealArray

SAMPLES = 12  # independent samples, whose scatter is the error
_LEAST_DRAWS = 2 * SAMPLES
_SCATTER = 1.0  # a first guess at the error that one draw would leave, as a share of the peak


def draws_needed(weight: RealArray | float, target: float) -> Array:
    """Return how many draws stand for states of this weight, to an error of about `target`."""
    return np.maximum((_SCATTER * weight / target) ** 2, _LEAST_DRAWS)


def evenly(weights: RealArray, count: int, rng: np.random.Generator) -> IndexArray:
    """Draw in proportion to the weights, at even steps through their running sum.

    This is systematic resampling. Where like states are neighbours in the list, it scatters less
    than independent draws would.
    """
    sums = np.cumsum(weights)
    return np.searchsorted(sums, sums[-1] * (np.arange(count) + rng.random()) / count)
