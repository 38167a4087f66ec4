"""MSBiCG for a Hermitian A: the same Krylov space and iterates, at a cost flat in the shifts.

The seed recurrence is Lanczos, in the arithmetic of A, and the shifts are only scalars. The
solutions vary smoothly with the shift, so a few vectors span them all.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Generic

import numpy as np
import scipy.linalg

from mpsrixs.krylov._family import LOOSER, Family, principal
from mpsrixs.krylov._lanczos import Lanczos, Sum, assemble, begin, extend
from mpsrixs.krylov._solution import SILENT, Failure, Monitor, verdict
from mpsrixs.krylov._space import Apply, Array, V, VectorSpace, combine, norm

# Shares of rtol: the iteration stops at the first, and the rank may raise it to the second.
_ITERATION, _WITH_RANK = 0.6, 0.85
BATCH, LEAN_BATCH = 10, 3  # the Krylov vectors that the second pass holds at once


@dataclass(frozen=True)
class LowRankSolution(Generic[V]):
    family: Family[Any]  # of x, or of keep(x)
    # True at the slowest shift. At the others, the recurrence's plus the gap found there.
    residuals: Array
    matvecs: int
    failure: Failure | None

    @property
    def converged(self) -> bool:
        return self.failure is None


class _Residuals:
    """Follow 1 / |zeta|, each shift's residual, through the pivots of T - s."""

    def __init__(self, shifts: Array) -> None:
        self.shifts, self.feedback = shifts, np.zeros_like(shifts)
        self.current = np.ones(len(shifts))
        self.worst: list[float] = []

    def catch_up(self, run: Lanczos[Any]) -> float:
        for k in range(len(self.worst), len(run.alphas)):
            pivots = run.alphas[k] - self.shifts - self.feedback
            # A real shift can meet a Ritz value; the next step then undoes this tiny pivot.
            pivots[pivots == 0] = 1e-30 * (run.betas[k] or 1)
            self.current = self.current * run.betas[k] / np.abs(pivots)
            self.feedback = run.betas[k] ** 2 / pivots
            self.worst.append(float(self.current.max()))
        return self.worst[-1] if self.worst else 1.0


def _iterates(alphas: Array, betas: Array, shifts: Array) -> Array:
    """Return (T - s)^-1 e_1 as [Krylov vector, shift]."""
    y = np.zeros((len(alphas), len(shifts)), dtype=complex)
    safe = np.abs(shifts.imag) > 1e-6 * (np.abs(alphas).max() + betas.max())
    ratios = np.zeros((len(alphas), int(safe.sum())), dtype=complex)
    below: Any = 0.0
    for k in range(len(alphas) - 1, -1, -1):
        inverse = 1 / (alphas[k] - shifts[safe] - below)
        ratios[k], below = inverse * (-betas[k - 1] if k else 1), inverse * betas[k - 1] ** 2
    y[:, safe] = np.cumprod(ratios, axis=0)
    for j in np.flatnonzero(~safe):  # near the real axis, elimination needs pivoting
        bands = np.array([np.roll(betas, 1), alphas - shifts[j], betas])
        try:
            with np.errstate(all="ignore"):
                column = scipy.linalg.solve_banded(
                    (1, 1), bands, np.eye(len(alphas), 1, dtype=complex)
                )
        except np.linalg.LinAlgError:
            continue  # x = 0 stands, and its residual of 1 says so
        y[:, j] = column[:, 0] if np.all(np.isfinite(column)) else 0
    return y


def _krylov_residuals(alphas: Array, betas: Array, shifts: Array, y: Array) -> Array:
    r = np.zeros((len(y) + 1, len(shifts)), dtype=complex)
    r[:-1] = (alphas[:, None] - shifts) * y
    r[1:] += betas[:, None] * y
    r[:-2] += betas[:-1, None] * y[1:]
    r[0] -= 1
    return np.asarray(np.linalg.norm(r, axis=0))


def _low_rank(
    run: Lanczos[Any], shifts: Array, worst: list[float], rtol: float
) -> tuple[Array, Array, Array, Array]:
    """Return real weights [Krylov vector, rank], coefficients, their twins, and residuals."""
    alphas, betas = np.array(run.alphas[: len(worst)]), np.array(run.betas[: len(worst)])
    y = _iterates(alphas, betas, shifts)
    lengths = np.linalg.norm(y, axis=0)
    directions, _ = principal(y / np.where(lengths > 0, lengths, 1), real=True)
    coefficients = directions.T @ y

    def residuals(rank: int) -> Array:
        return _krylov_residuals(alphas, betas, shifts, directions[:, :rank] @ coefficients[:rank])

    def smallest_rank(limit: float) -> int:
        allowed = np.maximum(limit, 1.1 * untruncated)
        low, high = 1, directions.shape[1]
        while low < high:
            middle = (low + high) // 2
            low, high = (
                (low, middle) if np.all(residuals(middle) <= allowed) else (middle + 1, high)
            )
        return low

    untruncated = _krylov_residuals(alphas, betas, shifts, y)
    rank = smallest_rank(_WITH_RANK * rtol)
    early = 1 + int(np.argmax(np.array(worst) <= LOOSER * max(worst[-1], _ITERATION * rtol)))
    twins = directions[:early, :rank].T @ _iterates(alphas[:early], betas[:early], shifts)
    twins[smallest_rank(LOOSER * _WITH_RANK * rtol) :] = 0
    return directions[:, :rank], coefficients[:rank], twins, residuals(rank)


def hermitian_msbicg(
    space: VectorSpace[V],
    apply: Apply[V],
    b: V,
    shifts: Sequence[complex] | Array,
    *,
    rtol: float = 1e-8,
    max_matvecs: int = 10_000,
    capacity: int = 10_000,
    keep: Callable[[V], Any] | None = None,
    monitor: Monitor = SILENT,
) -> LowRankSolution[V]:
    """Solve (A - s I) x = b for every shift s, for a Hermitian A.

    At most `capacity` Krylov vectors are stored; a second pass recomputes the others, on top
    of max_matvecs. With a linear map `keep`, only the images of the basis are held.
    """
    values = np.asarray(shifts, dtype=complex)
    solve = partial(_solve, space, apply, b, values, rtol, max_matvecs, keep, monitor)
    spent = 0
    if restored := monitor.restore():
        solution = solve(restored)
        if solution.failure is not Failure.STAGNATION:
            return solution
        # Another version or machine rounds differently, and its first pass cannot be repeated.
        spent = solution.matvecs
        del solution
    solution = solve(begin(space, b, capacity))
    return replace(solution, matvecs=spent + solution.matvecs)


def _solve(
    space: VectorSpace[V],
    apply: Apply[V],
    b: V,
    values: Array,
    rtol: float,
    max_matvecs: int,
    keep: Callable[[V], Any] | None,
    monitor: Monitor,
    run: Lanczos[V],
) -> LowRankSolution[V]:
    tracker = _Residuals(values)
    cause: Failure | None = None
    while run.size and (worst := tracker.catch_up(run)) > _ITERATION * rtol and not cause:
        if run.exhausted:
            cause = Failure.BREAKDOWN
        elif len(run.alphas) >= max_matvecs:
            cause = Failure.MAX_MATVECS
        else:
            monitor.step(run.matvecs, worst, run)
            extend(space, apply, run)
    if not np.all(np.isfinite([run.size, *run.alphas, *run.betas])):
        cause, tracker.worst = Failure.NOT_FINITE, []
    if not tracker.worst:
        nothing, residuals = np.zeros((0, len(values))), np.full(len(values), float(run.size != 0))
        family: Family[V] = Family([], nothing, nothing)
        return LowRankSolution(family, residuals, run.matvecs, verdict(residuals, rtol, cause))

    weights, coefficients, twins, residuals = _low_rank(run, values, tracker.worst, rtol)
    slowest = int(np.argmax(tracker.current))
    witness = run.size * coefficients[:, slowest]
    witness = np.column_stack([witness.real, witness.imag])
    sums: list[Sum] = [(weights, keep), (weights @ witness, None)] if keep else [(weights, None)]
    batch = LEAN_BATCH if keep else BATCH
    basis, *others = assemble(
        space, apply, run, sums, lambda _: monitor.step(run.matvecs, worst, run), batch
    )
    parts = others[0] if keep else combine(space, basis, witness)
    run.sums = []
    true = _split_residual(space, apply, b, complex(values[slowest]), *parts) / run.size
    gap = np.sqrt(np.maximum(true**2 - residuals[slowest] ** 2, 0))
    residuals = np.hypot(residuals, gap)
    residuals[slowest] = true
    family = Family(basis, run.size * coefficients, run.size * twins)
    return LowRankSolution(family, residuals, run.matvecs + 2, verdict(residuals, rtol, cause))


def _split_residual(
    space: VectorSpace[V], apply: Apply[V], b: V, shift: complex, u: V, w: V
) -> float:
    """Return |b - (A - shift)(u + i w)| with no complex vector, if A and b are real."""
    first = space.axpy(shift.imag, w, space.axpy(-shift.real, u, apply(u)))
    first = space.axpy(-1.0, b, first)
    second = space.axpy(-shift.imag, u, space.axpy(-shift.real, w, apply(w)))
    cross = 2 * complex(space.inner(first, second)).imag
    return float(np.sqrt(abs(norm(space, first) ** 2 + norm(space, second) ** 2 - cross)))
