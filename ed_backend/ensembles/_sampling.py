"""How many states to draw, how to draw them, and the error of those that are not counted."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from mpsrixs.krylov._space import Array, IndexArray, RealArray
from mpsrixs.model._operator import Operator
from mpsrixs.spectra._scattering import Grids, Pole, Scattering
from mpsrixs.spectra._spectra import Spectra

SAMPLES = 12  # independent samples, whose scatter is the error
NEGLIGIBLE = 1e-18  # of the weight; what such states add is below rounding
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


def with_omitted_states(
    spectra: Spectra,
    scattering: Scattering,
    grids: Grids,
    weight: float,
    norm: Callable[[Operator], float],
) -> Spectra:
    """Add to the errors the most that states of this weight could give, which were left out.

    Each has |F| <= sum_paths |w| |O1| |O2| / Gamma, and `norm` bounds an operator's norm.
    """
    if not weight:
        return spectra
    paths, gamma = scattering.excitations, grids.shifts.imag
    absorbed = np.array([norm(path.absorb) for path in paths])

    def gain(e: int, k: int) -> RealArray:
        pole = paths[e].potential
        resolvent = np.abs(pole.at(grids.shifts)) if isinstance(pole, Pole) else 1 / gamma
        return np.asarray(absorbed[e] * resolvent * norm(paths[e].emissions[k]))

    error = spectra.error.copy()
    for own, amplitude in zip(error, scattering.amplitudes, strict=True):
        gains = np.array([gain(*image) for image in amplitude.images])
        bra = amplitude.weights if amplitude.bra is None else amplitude.bra
        brightest = np.prod(
            [np.abs(w).sum(axis=1) @ gains for w in (amplitude.weights, bra)], axis=0
        )
        own += weight * np.outer(brightest, 1 / (np.pi * grids.frequencies.imag))
    strengths = np.array([absorbed[e] * absorbed[f] for e, f in scattering.absorptions])
    xas_error = spectra.absorption_error + weight * np.outer(strengths, 1 / gamma)
    return replace(spectra, error=error, absorption_error=xas_error)
