"""Spectral functions of many vectors at once, each from a Lanczos recurrence of its own."""

from collections.abc import Callable, Iterator

import numpy as np
import scipy.linalg

from mpsrixs.krylov._poles import PoleSum
from mpsrixs.krylov._space import Array, RealArray

_MOST_STEPS, _CHECK_EVERY = 20_000, 2


def _real_inner(x: Array, y: Array) -> RealArray:
    sums = np.einsum("ij,ij->j", x.view(float), y.view(float))
    return np.asarray(sums.reshape(x.shape[1], -1).sum(axis=1))


def _recurrences(product: Callable[[Array], Array], v: Array) -> Iterator[tuple[Array, Array]]:
    """Yield each column's length with no alpha, and then its alpha and beta at each step."""
    w, before = np.array(v, order="C"), None
    alpha, scale = np.zeros(0), np.zeros(1)
    while True:
        beta = np.sqrt(_real_inner(w, w))
        scale = np.maximum(scale, np.abs(alpha)) if alpha.size else scale
        beta[beta <= 1e-13 * scale] = 0  # the space has closed
        yield alpha, beta
        w *= np.divide(1, beta, out=0 * beta, where=beta > 0)
        v, w = w, product(w)
        if before is not None:
            before *= beta
            w -= before
        alpha = _real_inner(v, w)
        w -= alpha * v
        before = v


def spectral_functions(
    product: Callable[[Array], Array],
    columns: Array,
    poles: PoleSum,
    lowest: float,
    *,
    rtol: float,
    atol: RealArray,
    note: Callable[[int], None],
) -> tuple[RealArray, RealArray, int]:
    """Return <v|f_w(A)|v> as [column, w], a bound on its error, and the steps.

    The columns hold no level below `lowest`. With the residual r of the shifted system, the
    quadrature is wrong by <r|(A - z)^-1|r> at a node z, and so by |r|^2 / distance at most.
    Each column is held to its own `atol`, or to `rtol` of its own peak.
    """
    frequencies = poles.nodes
    distances = np.hypot(np.maximum(lowest - frequencies.real, 0), frequencies.imag)
    recurrences = _recurrences(product, columns)
    green = np.zeros((columns.shape[1], len(frequencies)), dtype=complex)
    squares, feedback = next(recurrences)[1][:, None] ** 2 + green, green.copy()
    for steps in range(_MOST_STEPS):
        if steps % _CHECK_EVERY == 0:
            bound, peaks = poles.bound(squares / distances), poles.values(green).max(axis=1)
            if not np.any(bound.max(axis=1) > np.maximum(atol, rtol * peaks)):
                break
        note(steps)
        alpha, beta = next(recurrences)
        inverse = 1 / (alpha[:, None] - frequencies - feedback)
        green += squares * inverse
        feedback = beta[:, None] ** 2 * inverse
        squares *= feedback * inverse
    return poles.values(green), poles.bound(squares / distances), steps


def gauss_lines(
    product: Callable[[Array], Array], columns: Array, steps: int
) -> tuple[RealArray, RealArray]:
    """Return the energies and weights of the lines that stand for the columns' summed spectra."""
    recurrences = _recurrences(product, columns)
    lengths = next(recurrences)[1]
    alphas, betas = np.transpose([next(recurrences) for _ in range(steps)], (1, 2, 0))
    energies, weights = [], []
    for length, alpha, beta in zip(lengths, alphas, betas, strict=True):
        end = 1 + int(np.argmax(np.append(beta[:-1], 0) == 0))
        nodes, vectors = scipy.linalg.eigh_tridiagonal(alpha[:end], beta[: end - 1])
        energies.append(nodes)
        weights.append((length * vectors[0]) ** 2)
    return np.concatenate(energies), np.concatenate(weights)
