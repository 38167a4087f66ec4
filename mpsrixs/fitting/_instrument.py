"""From a simulation on its own grids to a spectrum at the measured energies."""

import math

import numpy as np
import scipy.fft
from scipy.interpolate import make_interp_spline

from mpsrixs._errors import InputError
from mpsrixs.job._fields import MAX_POINTS
from mpsrixs.job._tables import Spectrum, Widths
from mpsrixs.job._tables import energies as axis_of
from mpsrixs.job._widths import eta_at, narrowest
from mpsrixs.krylov._space import RealArray
from mpsrixs.spectra._line_shape import SIGMA, profile

_DEGREE, _PADDING = 5, 6
_STEP = 0.25  # of the half width; a quintic spline is then right to about 1e-5
_GAUSSIAN_REACH = 5.5 * SIGMA
_KINKED = 3  # the corners of a table of widths show in the spectrum, and need steps this much finer


def width_to_resolve(light: Spectrum) -> float:
    """Return the half width that a grid of losses must resolve."""
    return narrowest(light) / (_KINKED if isinstance(light.eta, Widths) else 1)


def _step(width: float) -> float:
    """In rough stages, so that a width can vary on one grid."""
    return float(1.25 ** math.floor(math.log(_STEP * width, 1.25)))


def whole_grid(
    energies: RealArray, width: float, shift: float, resolutions: tuple[float, float]
) -> RealArray:
    """Return even steps that resolve lines of this half width, with room to move and broaden.

    `resolutions` are the least and the largest.
    """
    step = _step(width * (1.7 if SIGMA * resolutions[0] > 2 * width else 1))
    margin = shift + _GAUSSIAN_REACH * resolutions[1] + _PADDING * step
    first = math.floor((energies.min() - margin) / step)
    last = math.ceil((energies.max() + margin) / step)
    if last - first >= MAX_POINTS:
        raise InputError(
            f"Lines of half width {width:.3g} cannot be resolved from {energies.min():g} to "
            f"{energies.max():g}. Check the unit of the data, or raise spectrum.eta or gamma."
        )
    return step * np.arange(first, last + 1)


def grid_around(energies: RealArray, width: float, shift: float) -> RealArray:
    """Likewise, but only near some energies."""
    step = _step(width)
    around = np.arange(-(reach := math.ceil(shift / step) + 3), reach + 1)
    return np.asarray(step * np.unique(np.rint(energies / step)[:, None] + around))


def at(grid: RealArray, values: RealArray, energies: RealArray) -> RealArray:
    """Return values along the first axis, exactly where the grid holds the energies."""
    places = np.minimum(np.searchsorted(grid, energies), len(grid) - 1)
    if np.array_equal(grid[places], energies):
        return values[places]
    near = slice(max(0, places.min() - 12), places.max() + 12)
    return np.asarray(make_interp_spline(grid[near], values[near], _DEGREE)(energies))


def broadened(grid: RealArray, values: RealArray, resolution: float) -> RealArray:
    """Convolve with a Gaussian, which may be narrower than the grid's steps."""
    if not resolution:
        return values
    waves = np.pi * np.arange(len(grid)) / (grid[-1] - grid[0])
    damping = np.exp(-((SIGMA * resolution * waves) ** 2) / 2)
    return np.asarray(scipy.fft.idct(scipy.fft.dct(values, 1) * damping, 1))


def elastic_shape(losses: RealArray, resolution: float, light: Spectrum) -> RealArray:
    """Return a line of unit area: like the simulation's own, or else as the instrument gives it."""
    own = light.omega_resolution or 0.0
    if light.elastic and resolution and isinstance(light.eta, Widths):  # it has no closed form
        grid = axis_of(light.omega)
        line = profile(grid, eta_at(light, grid), SIGMA * own)
        return at(grid, broadened(grid, line, resolution), losses)
    gaussian = math.hypot(resolution, own)
    eta = eta_at(light, losses) if light.elastic or not gaussian else 0.0
    return profile(losses, eta, SIGMA * gaussian)
