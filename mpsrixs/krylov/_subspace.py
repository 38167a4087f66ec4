"""All eigenpairs below an energy, by subspace iteration with a Chebyshev filter.

A block finds every copy of a degenerate level, which a single Lanczos vector cannot.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.linalg

from mpsrixs.krylov._solution import SILENT, Monitor
from mpsrixs.krylov._space import Array, RealArray

Product = Callable[[Array], Array]  # on the columns of a matrix
_GAIN = 18  # e-folds of one filter at the lowest level; more would drown the others in rounding
_MOST_DEGREE, _MOST_ROUNDS = 300, 60
_SPARE, _LEAST_SPARE = 0.3, 12  # vectors above those that are wanted
COLUMNS = 32  # in one product, so that they stay in the cache


@dataclass(frozen=True)
class Eigenpairs:
    energies: RealArray  # ascending
    vectors: Array  # columns
    residuals: RealArray
    above: RealArray  # the rest of the block: Ritz values, each less its residual
    matvecs: int


def _filtered(product: Product, x: Array, low: float, top: float, degree: int) -> Array:
    """Apply the Chebyshev polynomial that is small from `low` to `top`."""
    centre, scale = (top + low) / 2, 4 / (top - low)
    before, x = x, (product(x) - centre * x) * (scale / 2)
    for _ in range(degree - 1):
        after = product(x)
        after -= centre * x
        after *= scale
        after -= before
        before, x = x, after
    return np.asarray(x / np.linalg.norm(x, axis=0))


def lowest_eigenpairs(
    product: Product,
    size: int,
    dtype: np.dtype,
    *,
    top: float,
    span: float,
    least: int,
    most: int,
    guess: int,
    atol: float,
    share_out: Callable[[int, Callable[[int, int], None]], object] = lambda n, work: work(0, n),
    monitor: Monitor = SILENT,
) -> Eigenpairs:
    """Find the levels within `span` of the lowest: from `least` to `most`, and about `guess`.

    `top` lies above all levels. The residuals are true ones, and reach `atol` unless that fails.
    """

    def width(wanted: int) -> int:
        return min(size, wanted + max(_LEAST_SPARE, math.ceil(_SPARE * wanted)))

    def by_columns(work: Product, x: Array) -> Array:
        out = np.empty_like(x)

        def some(first: int, last: int) -> None:
            for start in range(first * COLUMNS, last * COLUMNS, COLUMNS):
                out[:, start : start + COLUMNS] = work(x[:, start : start + COLUMNS].copy())

        share_out(-(-x.shape[1] // COLUMNS), some)
        return out

    x, matvecs, rounds = monitor.restore() or (np.zeros((size, 0), dtype), 0, 0)
    columns, before = max(x.shape[1], width(min(max(guess, least), most))), math.inf
    while True:
        noise = np.random.default_rng(rounds).standard_normal((size, columns - x.shape[1]))
        x = scipy.linalg.qr(np.hstack([x, noise]), mode="economic", overwrite_a=True)[0]
        hx = by_columns(product, x := np.ascontiguousarray(x))
        energies, rotation = np.linalg.eigh(x.conj().T @ hx)
        x, hx, matvecs, rounds = x @ rotation, hx @ rotation, matvecs + columns, rounds + 1
        residuals = np.linalg.norm(hx - energies * x, axis=0)
        del hx
        count = int(np.clip(np.sum(energies - residuals <= energies[0] + span), least, most))
        # Ritz values come from above, so what they say of the count holds only once they settle.
        settled = residuals[0] < 1e-2 * (energies[-1] - energies[0]) + atol
        worst = float(residuals[:count].max())
        next_clear = count in (most, size) or (
            count < columns and residuals[count] <= 1e-2 * (energies[-1] - energies[0]) + atol
        )
        if (worst <= atol and next_clear) or rounds >= _MOST_ROUNDS:
            above = np.sort((energies - residuals)[count:])
            return Eigenpairs(
                energies[:count], x[:, :count].copy(), residuals[:count], above, matvecs
            )
        low = min(energies[-1], (top + energies[0]) / 2)
        rate = math.acosh(1 + 2 * (low - energies[0]) / (top - low))
        degree = math.ceil(min(_GAIN / max(rate, 1e-9), _MOST_DEGREE))
        active = np.flatnonzero((residuals > atol / 3) | (np.arange(columns) >= count))
        x[:, active] = by_columns(
            lambda v: _filtered(product, v, low, top, degree),  # noqa: B023
            x[:, active],
        )
        matvecs += degree * len(active)
        if settled:
            certain = int(np.clip(np.sum(energies <= energies[0] + span), least, most))
            # A level that reaches past the block's end leaves no gap to converge by.
            stuck = rounds > 4 and before / 3 < worst
            columns = max(columns, width(width(certain) if certain >= columns else certain))
            columns = min(width(columns) if stuck else columns, width(width(most)))
        before = worst
        monitor.step(matvecs, worst, (x, matvecs, rounds))
