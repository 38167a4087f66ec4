"""Detailed balance, S(-w) = exp(-w / T) S(w), as a check of a broadened structure factor.

Broadening spoils that relation point by point. But the spectrum must still be a positive sum of
lines, each of which has its mirror image on the gain side. What no such sum can give is an error,
and is found from the map alone.
"""

import numpy as np

from mpsrixs.krylov._space import IndexArray, RealArray
from mpsrixs.spectra._line_shape import LineShape

_LINES_IN_A_WIDTH = 20
# What a line that lies between two of those can differ by from their mean, over its height.
RESOLUTION = 1 / (2 * _LINES_IN_A_WIDTH) ** 2 * 2
_GAIN_REACH = 8  # in units of T and of eta; no weight lies further out on the gain side


def thinned(line: LineShape, farthest: float = np.inf) -> IndexArray:
    """Return the losses within `farthest` of 0 that lie a third of a line's half width apart."""
    omega, width = line.frequencies.real, line.frequencies.imag.min()
    _, chosen = np.unique(np.round(3 * omega / width), return_index=True)
    return chosen[np.abs(omega[chosen]) <= farthest]


def line_energies(line: LineShape) -> RealArray:
    """Return energies from 0 up, close enough that lines at them can stand for any other."""
    width = line.frequencies.imag.min()
    top = np.abs(line.frequencies.real).max() + 3 * line.frequencies.imag.max()
    beyond = top + width / _LINES_IN_A_WIDTH * (1.1 ** np.arange(150) - 1) / 0.1
    return np.concatenate([np.arange(0, top, width / _LINES_IN_A_WIDTH), beyond])


def balanced_lines(line: LineShape, energies: RealArray, temperature: float) -> RealArray:
    """Return the spectra [omega, energy] of a line and its image, with unit weight together."""
    image = np.exp(-energies / temperature)[:, None]
    return np.asarray(((line.at(energies) + image * line.at(-energies)) / (1 + image)).T)


def nearest_sum(lines: RealArray, values: RealArray) -> RealArray:
    """Return the weights >= 0 with which some `lines` fit the `values` best."""
    from scipy.optimize import nnls

    return np.asarray(nnls(lines, values, maxiter=50 * lines.shape[1])[0])


def imbalance(maps: RealArray, line: LineShape, temperature: float) -> RealArray | None:
    """Return how far each point of maps[..., omega] lies from a spectrum in detailed balance.

    It is None if the losses do not have both signs.
    """
    omega, width = line.frequencies.real, line.frequencies.imag.max()
    farthest = min(-omega.min(), omega.max(), _GAIN_REACH * (temperature + width))
    found = np.zeros_like(maps)
    if len(chosen := thinned(line, farthest)) < 3:
        return None
    lines = balanced_lines(part := line.part(chosen), line_energies(part), temperature)
    for index in np.ndindex(maps.shape[:-1]):
        if peak := np.abs(values := maps[index][chosen]).max():
            missed = np.abs(lines @ nearest_sum(lines, values / peak) - values / peak)
            found[(*index, chosen)] = peak * np.maximum(missed - RESOLUTION, 0)
    return found
