"""Multi-shift BiCG as in arXiv:2506.09551, with two vectors for each shift.

The paper's Algorithm 1 is misprinted; docs/methods.md lists the corrections made here.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Generic

import numpy as np

from mpsrixs.krylov._baselines import bicgstab, refine
from mpsrixs.krylov._solution import (
    SILENT,
    Counted,
    Failure,
    Monitor,
    ShiftedSolution,
    shifted_product,
    true_residual,
    verdict,
)
from mpsrixs.krylov._space import Apply, Array, V, VectorSpace, norm

_BREAKDOWN = 1e-14
_SMALLEST = 1e-140  # squares of residuals and of zeta must stay representable


@dataclass
class Recurrence(Generic[V]):
    """One run from x = 0. The residual of shift k is r / zeta[k]."""

    shifts: Array
    seed: int
    x: list[V]
    p: list[V]
    r: V
    duals: list[V]  # the dual residual and the one before; empty for a symmetric A
    zeta: Array
    zeta_old: Array
    active: Array
    alpha_old: complex = 1
    rho_old: complex = 0


@dataclass
class ReseedingState(Generic[V]):
    x: list[V]
    residuals: Array
    seeds: list[complex] = field(default_factory=list)
    matvecs: int = 0
    run: Recurrence[V] | None = None


def start(space: VectorSpace[V], b: V, shifts: Array, seed: int, dual: bool) -> Recurrence[V]:
    zero = space.scale(0.0, b)
    ones = np.ones(len(shifts), dtype=complex)
    x = [space.scale(1.0, zero) for _ in shifts]
    duals = [space.scale(1.0, b), zero] if dual else []
    p, active = [zero] * len(shifts), np.ones(len(shifts), dtype=bool)
    return Recurrence(shifts, seed, x, p, space.scale(1.0, b), duals, ones, ones, active)


def advance(
    space: VectorSpace[V], apply: Apply[V], adjoint: Apply[V] | None, run: Recurrence[V]
) -> Failure | None:
    """Take one BiCG step on the seed, and carry it over to every active shift."""
    pair, dual = (space.inner, run.duals[0]) if adjoint else (space.bilinear, run.r)
    rho, size = pair(dual, run.r), norm(space, run.r)
    if not _SMALLEST < size < 1 / _SMALLEST:
        return Failure.OVERFLOW if np.isfinite(size) else Failure.NOT_FINITE
    if abs(rho) <= _BREAKDOWN * size * (norm(space, dual) if adjoint else size):
        return Failure.BREAKDOWN
    beta = rho / run.rho_old if run.rho_old else 0
    active = np.flatnonzero(run.active)
    for k in {*active, run.seed}:
        kept = space.scale(complex(beta * (run.zeta_old[k] / run.zeta[k]) ** 2), run.p[k])
        run.p[k] = space.axpy(complex(1 / run.zeta[k]), run.r, kept)

    seed = complex(run.shifts[run.seed])
    v = shifted_product(space, apply, seed, run.p[run.seed])
    sigma = pair(dual, v)
    if not np.isfinite(sigma):
        return Failure.NOT_FINITE
    if abs(sigma) <= _BREAKDOWN * abs(rho) * norm(space, v) / size:
        return Failure.BREAKDOWN
    alpha = rho / sigma
    memory = alpha * beta / run.alpha_old
    zeta = run.zeta.copy()
    zeta[active] = (1 - alpha * (run.shifts[active] - seed)) * run.zeta[active] + memory * (
        run.zeta - run.zeta_old
    )[active]
    if not np.all((np.abs(zeta[active]) > _SMALLEST) & (np.abs(zeta[active]) < 1 / _SMALLEST)):
        return Failure.OVERFLOW if np.all(zeta[active]) else Failure.BREAKDOWN
    for k in active:
        run.x[k] = space.axpy(complex(alpha * run.zeta[k] / zeta[k]), run.p[k], run.x[k])
    run.r = space.axpy(-alpha, v, run.r)
    if adjoint:
        # The three-term form needs no dual search direction, so any shift can become the seed.
        new = space.scale(
            -alpha.conjugate(), shifted_product(space, adjoint, seed.conjugate(), dual)
        )
        new = space.axpy((1 + memory).conjugate(), dual, new)
        run.duals = [space.axpy(-memory.conjugate(), run.duals[1], new), dual]
    run.zeta, run.zeta_old, run.alpha_old, run.rho_old = zeta, run.zeta, alpha, rho
    return None


def switch_seed(space: VectorSpace[V], run: Recurrence[V], seed: int) -> None:
    """Rescale the recurrence as if `seed` had led from the start. Costs no product."""
    now, before = complex(run.zeta[seed]), complex(run.zeta_old[seed])
    run.r = space.scale(1 / now, run.r)
    factors = (1 / now.conjugate(), 1 / before.conjugate())
    run.duals = [space.scale(a, dual) for a, dual in zip(factors, run.duals, strict=False)]
    run.zeta = np.where(run.active, run.zeta / now, 1)
    run.zeta_old = np.where(run.active, run.zeta_old / before, 1)
    run.alpha_old *= before / now
    run.rho_old /= before**2
    run.seed = seed


def msbicg(
    space: VectorSpace[V],
    apply: Apply[V],
    b: V,
    shifts: Sequence[complex],
    *,
    adjoint: Apply[V] | None = None,
    rtol: float = 1e-8,
    max_matvecs: int = 10_000,
    seed: int = 0,
    switch: bool = True,
    reseed: bool = True,
    monitor: Monitor = SILENT,
) -> ShiftedSolution[V]:
    """Solve (A - s I) x = b for every shift s in one Krylov space.

    Without `adjoint` this needs A^T = A, and uses no dual vectors. With `switch`, the slowest
    shift takes over when the seed has converged. With `reseed`, the shifts whose true residual
    misses rtol start again, with the worst of them as the seed (the paper's last appendix).
    The final check of each shift may go beyond max_matvecs.
    """
    values, size = np.asarray(shifts, dtype=complex), norm(space, b)
    state: ReseedingState[V] = monitor.restore() or ReseedingState(
        [space.scale(0.0, b)] * len(values), np.full(len(values), 1.0 if size else 0.0)
    )
    forward, backward = Counted(apply), Counted(adjoint) if adjoint else None
    forward.count, cause = state.matvecs, None

    def spent() -> int:
        return forward.count + (backward.count if backward else 0)

    while len(missed := np.flatnonzero(~(state.residuals <= rtol))) and spent() < max_matvecs:
        if state.run is None:
            first = int(np.argmax(state.residuals[missed])) if state.seeds else seed
            state.run = start(space, b, values[missed], first, adjoint is not None)
            state.seeds.append(complex(values[missed[first]]))
        run = state.run
        while not (cause := advance(space, forward, backward, run)):
            estimates = np.where(run.active, norm(space, run.r) / size / np.abs(run.zeta), 0)
            run.active = ~(estimates <= 0.9 * rtol)
            if not run.active.any():
                break
            if switch and not run.active[run.seed]:
                switch_seed(space, run, int(np.argmax(estimates)))
            state.matvecs = spent()
            monitor.step(spent(), float(estimates.max()), state)
            if spent() >= max_matvecs:
                cause = Failure.MAX_MATVECS
                break
        for k, x in zip(missed, run.x, strict=True):
            residual = true_residual(space, forward, b, complex(values[k]), x)[1] / size
            if residual < state.residuals[k] or (len(state.seeds) == 1 and np.isfinite(residual)):
                state.x[k], state.residuals[k] = x, residual
        state.run = None
        stuck = not np.any(state.residuals[missed] <= rtol)
        if not reseed or cause in (Failure.NOT_FINITE, Failure.MAX_MATVECS):
            break
        if stuck and (len(state.seeds) > 1 or len(missed) == 1):
            # No seed helps: the residuals are no longer collinear, so each goes on alone.
            for k in missed:
                warm = state.x[k] if state.residuals[k] < 1 else None
                state.x[k], state.residuals[k], why = refine(
                    bicgstab,
                    space,
                    forward,
                    b,
                    complex(values[k]),
                    warm,
                    rtol,
                    max_matvecs - spent() + forward.count,
                )
                cause = why or cause
            break
    else:
        cause = Failure.MAX_MATVECS
    failure = verdict(state.residuals, rtol, cause)
    return ShiftedSolution(state.x, state.residuals, spent(), failure, tuple(state.seeds))
