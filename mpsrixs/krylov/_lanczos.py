"""The Hermitian three-term recurrence, which can give its vectors a second time."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, Generic

import scipy.linalg

from mpsrixs.krylov._solution import SILENT, Monitor
from mpsrixs.krylov._space import Apply, Array, V, VectorSpace, combine, norm

_MOST_STEPS = 5000
_EXHAUSTED, _CLOSING = 1e-14, 1e-2


@dataclass
class Lanczos(Generic[V]):
    """A V = V T + beta v e_m^T, with T tridiagonal, in the arithmetic of A and b."""

    size: float  # |b|
    stored: list[V]  # the first Krylov vectors; the others are computed again when needed
    capacity: int
    tail: list[V]  # the last two
    alphas: list[float] = field(default_factory=list)
    betas: list[float] = field(default_factory=list)
    matvecs: int = 0
    # The second pass: how many vectors it has summed, and the sums so far.
    summed: int = 0
    sums: list[Any] = field(default_factory=list)

    @property
    def exhausted(self) -> bool:
        """Tell whether the Krylov space has closed, or a product was not finite."""
        scale = max(map(abs, self.alphas[-2:] + self.betas[-2:-1]), default=0)
        return bool(self.betas) and not _EXHAUSTED * scale < self.betas[-1] < math.inf


def begin(space: VectorSpace[V], b: V, capacity: int) -> Lanczos[V]:
    size = norm(space, b)
    first = space.scale(1 / size if size else 0.0, b)
    return Lanczos(size, [first], max(capacity, 1), [first])


def _step(space: VectorSpace[V], apply: Apply[V], run: Lanczos[V], k: int) -> None:
    """Go from vector k to k + 1. A second pass repeats the first, if it rounds the same way."""
    v = run.tail[-1]
    w = apply(v)
    run.matvecs += 1
    if k:
        w = space.axpy(-run.betas[k - 1], run.tail[0], w)
    run.tail = [v]
    if k == len(run.alphas):
        run.alphas.append(float(space.inner(v, w).real))
    w = space.axpy(-run.alphas[k], v, w)
    if k == len(run.betas):
        run.betas.append(norm(space, w))
    run.tail.append(space.scale(1 / run.betas[k], w) if run.betas[k] > 0 else w)


def extend(space: VectorSpace[V], apply: Apply[V], run: Lanczos[V]) -> None:
    _step(space, apply, run, len(run.alphas))
    if len(run.stored) < run.capacity:
        run.stored.append(run.tail[-1])


Sum = tuple[Array, Callable[[Any], Any] | None]  # weights [Krylov vector, sum], and a linear map


def assemble(
    space: VectorSpace[V],
    apply: Apply[V],
    run: Lanczos[V],
    sums: Sequence[Sum],
    note: Callable[[int], None],
    batch: int,
) -> list[Sequence[V]]:
    """Return map(V weights) for each sum. This uses up the run."""
    steps = len(sums[0][0])
    if not run.summed:
        count = min(steps, len(run.stored))
        for weights, keep in sums:
            if keep and count < weights.shape[1]:  # the sums would outnumber the vectors
                head = combine(space, [keep(x) for x in run.stored[:count]], weights[:count])
            else:
                head = combine(space, run.stored[:count], weights[:count])
                head = [keep(x) for x in head] if keep else head
            run.sums.append(head)
        run.summed, run.tail, run.stored = count, run.stored[max(count - 2, 0) : count], []
    while run.summed < steps:
        vectors = []
        for k in range(run.summed, min(run.summed + batch, steps)):
            _step(space, apply, run, k - 1)
            vectors.append(run.tail[-1])
        rows = slice(run.summed, run.summed + len(vectors))
        for i, (weights, keep) in enumerate(sums):
            kept = [keep(x) for x in vectors] if keep else vectors
            run.sums[i] = combine(space, kept, weights[rows], add_to=run.sums[i])
            del kept  # or this batch would stay alive beside the next
        run.summed = rows.stop
        note(run.summed)
    run.tail = []
    return run.sums


def lowest_ritz(run: Lanczos[V]) -> tuple[float, Array, float]:
    """Return the lowest Ritz value, its coefficients, and the recurrence's residual."""
    values, vectors = scipy.linalg.eigh_tridiagonal(
        run.alphas, run.betas[:-1], select="i", select_range=(0, 0)
    )
    return float(values[0]), vectors, float(abs(run.betas[-1] * vectors[-1, 0]))


def weight_below(run: Lanczos[V], energy: float) -> float:
    """Bound the guess's weight on levels below an energy that lies under every Ritz value.

    The bound is 1 / sum_k p_k(energy)^2, over the Lanczos polynomials.
    """
    total, now, before = 1.0, 1.0, 0.0
    for alpha, beta, previous in zip(run.alphas, run.betas, [0.0, *run.betas], strict=False):
        if beta == 0 or total > 1e100:
            return 0.0
        now, before = ((energy - alpha) * now - previous * before) / beta, now
        total += now * now
    return 1 / total


def lanczos_lowest(
    space: VectorSpace[V],
    apply: Apply[V],
    guess: V,
    *,
    atol: float,
    capacity: int = 5000,
    ceiling: float = math.inf,
    unseen: float = 0.0,
    loose_atol: float = 0.0,
    noise: float = 0.0,
    monitor: Monitor = SILENT,
) -> tuple[float, Lanczos[V]]:
    """Iterate until the lowest Ritz value has a residual of atol; return it, and the run.

    The value is infinite if the guess proves to have less weight than `unseen` below `ceiling`.
    A value at or below the ceiling needs only the residual `loose_atol`. The space counts as closed
    once the next vector is no longer than `noise`.
    """
    run: Lanczos[V] = monitor.restore() or begin(space, guess, capacity)
    while True:
        steps = len(run.alphas)
        # A step past a space that has nearly closed would blow up its rounding.
        closing = steps > 1 and run.betas[-1] < _CLOSING * run.betas[-2]
        closed = steps and (run.exhausted or run.betas[-1] <= noise)
        due = steps % 4 == 0 or steps >= _MOST_STEPS or steps < 16
        if steps and (due or closing or closed):
            value, _, residual = lowest_ritz(run)
            if value > ceiling and weight_below(run, ceiling) < unseen:
                return math.inf, run
            enough = max(atol, loose_atol if value - residual <= ceiling else 0)
            if residual <= enough or closed or steps >= _MOST_STEPS:
                return value, run
            monitor.step(run.matvecs, residual, run)
        extend(space, apply, run)


def ritz_vector(
    space: VectorSpace[V], apply: Apply[V], run: Lanczos[V], monitor: Monitor = SILENT
) -> V:
    """Return the lowest Ritz vector, normalized, with a positive overlap with the guess."""
    _, weights, residual = lowest_ritz(run)
    sums = [(weights * math.copysign(1, weights[0, 0]), None)]
    vector = assemble(
        space, apply, run, sums, lambda _: monitor.step(run.matvecs, residual, run), 2
    )[0][0]
    return space.scale(1 / norm(space, vector), vector)
