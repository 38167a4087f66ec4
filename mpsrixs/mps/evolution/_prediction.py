"""Linear prediction of a correlation function (White and Affleck, PRB 77, 134437).

Each sample is written as a fixed sum of those before it, c_n = sum_k a_k c_(n-k), which is to say
that c is a sum of damped waves. The a_k are fitted to the samples known, with c_(-n) = c_n*.
A prediction is used only if the same fit to the first part of a series foretells its last part.
"""

import math

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from mpsrixs.krylov._space import Array, RealArray
from mpsrixs.krylov._svd import svd

_HELD_OUT = 0.25  # the share of a series that tests the prediction
_PROVEN = 0.5  # the most that it may miss there, over the size of the series itself
_FEWEST_SAMPLES, _HIGHEST_ORDER = 8, 100
_NOISE = 1e-3  # singular values below this share are left out of the fit


def _coefficients(series: Array) -> Array:
    """Fit one set of a_k to all the rows of series[row, time]. None of its waves may grow."""
    samples = series.shape[1]
    _, sizes, rows = svd(np.hstack([series.real, series.imag]))
    rows = (sizes[:, None] * rows)[sizes > _NOISE * sizes[0]]
    rows = rows[:, :samples] + 1j * rows[:, samples:]
    order, both = min(samples // 2, _HIGHEST_ORDER), np.hstack([rows[:, :0:-1].conj(), rows])
    # Near t = 0 the series is not yet a sum of few waves, and is largest. So that part is left out.
    known = sliding_window_view(both[:, samples - 1 - order // 2 :], order + 1, axis=1)
    known = known.reshape(-1, order + 1)
    weights = np.linalg.lstsq(known[:, :-1], known[:, -1], rcond=_NOISE)[0]
    roots = np.roots([1, *-weights[::-1]])
    return np.asarray(-np.poly(roots / np.maximum(1, np.abs(roots)))[:0:-1])


def predicted(series: Array, length: int) -> Array:
    """Return series[row, time] continued to some length."""
    weights, samples = _coefficients(series), series.shape[1]
    longer = np.pad(series, [(0, 0), (0, length - samples)])
    for n in range(samples, length):
        longer[:, n] = longer[:, n - len(weights) : n] @ weights
    return longer


@np.errstate(over="ignore", invalid="ignore")  # rounding can let a wave grow, which fails the test
def transformed(series: Array, fourier: Array, decay: RealArray) -> tuple[RealArray, RealArray]:
    """Return the spectra 2 Re sum_n fourier[omega, n] series[row, n], and their errors.

    The error is what the unknown times add. `decay[n]` is the envelope of the line shape.
    """
    samples, length = series.shape[1], fourier.shape[1]
    fitted = math.floor((1 - _HELD_OUT) * samples)
    spectra = 2 * (series @ fourier[:, :samples].T).real
    last = np.abs(series[:, fitted:])
    errors = 2 * np.outer(last.max(axis=1), np.abs(fourier[:, samples:]).sum(axis=1))
    if fitted < _FEWEST_SAMPLES or not last.any():
        return spectra, errors
    # Each row counts alike, as each may be held to its own peak.
    sizes = np.linalg.norm(series, axis=1, keepdims=True)
    sizes = np.maximum(sizes, 0.01 * sizes.max())
    whole, tested = (sizes * predicted(series[:, :n] / sizes, length) for n in (samples, fitted))
    missed = np.linalg.norm(tested[:, fitted:samples] - series[:, fitted:], axis=1)
    # The test's prediction begins earlier, where the envelope is higher.
    doubts = 2 * np.abs((whole - tested) @ fourier.T) * decay[samples] / decay[fitted]
    proven = (missed < _PROVEN * np.linalg.norm(last, axis=1)) & (doubts.max(1) < errors.max(1))
    spectra[proven], errors[proven] = 2 * (whole[proven] @ fourier.T).real, doubts[proven]
    return spectra, errors
