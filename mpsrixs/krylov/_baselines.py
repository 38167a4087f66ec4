"""BiCGStab and MINRES, which solve one shift at a time."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, Generic

import numpy as np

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
from mpsrixs.krylov._space import Apply, V, VectorSpace, norm

# (space, apply, shift, right-hand side, absolute tolerance, most products) -> correction, cause
Method = Callable[..., tuple[Any, Failure | None]]
_TINY = 1e-14
_RESTARTS = 8


def bicgstab(
    space: VectorSpace[V], apply: Apply[V], shift: complex, b: V, atol: float, budget: int
) -> tuple[V, Failure | None]:
    """Run van der Vorst's BiCGStab from zero, for any A."""
    product = partial(shifted_product, space, apply, shift)
    x, r, p = space.scale(0.0, b), space.scale(1.0, b), space.scale(1.0, b)
    reach = size = norm(space, b)
    shadow, rho = b, space.inner(b, b)
    for _ in range(budget // 2):
        v = product(p)
        sigma = space.inner(shadow, v)
        if min(abs(sigma) / (norm(space, v) or 1), abs(rho) / size) < 1e-15 * reach:
            # The shadow has become orthogonal to the iterates. Start again from here, with one
            # that leans towards both r and A r.
            p, v = space.scale(1.0, r), product(r)
            tilt = size / (norm(space, v) or 1)
            shadow = space.axpy(0.5 * tilt, v, space.scale(1.0, r))
            reach, rho, sigma = norm(space, shadow), space.inner(shadow, r), space.inner(shadow, v)
        if not np.isfinite(sigma):
            return x, Failure.NOT_FINITE
        if sigma == 0 or rho == 0:
            return x, Failure.BREAKDOWN
        alpha = rho / sigma
        x, r = space.axpy(alpha, p, x), space.axpy(-alpha, v, r)
        if (size := norm(space, r)) <= atol:
            return x, None
        t = product(r)
        length, overlap = norm(space, t), space.inner(t, r)
        if not 0 < length < math.inf:
            return x, Failure.BREAKDOWN if length == 0 else Failure.NOT_FINITE
        # The minimizing omega vanishes for a skew A; any other value keeps the recurrence alive.
        omega = overlap / length**2 if abs(overlap) > 1e-8 * length * size else size / length
        x, r = space.axpy(omega, r, x), space.axpy(-omega, t, r)
        if (size := norm(space, r)) <= atol:
            return x, None
        rho, before = space.inner(shadow, r), rho
        p = space.axpy(1.0, r, space.scale(rho / before * alpha / omega, space.axpy(-omega, v, p)))
    return x, Failure.MAX_MATVECS


def minres(
    space: VectorSpace[V], apply: Apply[V], shift: complex, b: V, atol: float, budget: int
) -> tuple[V, Failure | None]:
    """Run MINRES from zero, for a Hermitian A and a complex shift."""
    left: complex = norm(space, b)
    v, beta = space.scale(1 / left, b), 0.0
    x, v_old, d, d_old = (space.scale(0.0, b) for _ in range(4))
    # The last two Givens rotations of the QR factors of T - shift.
    cos, cos_old, sin, sin_old = 1 + 0j, 1 + 0j, 0.0, 0.0
    for _ in range(budget):
        w = space.axpy(-beta, v_old, apply(v))
        alpha = space.inner(v, w).real
        w = space.axpy(-alpha, v, w)
        beta_new = norm(space, w)
        if not math.isfinite(beta_new):
            return x, Failure.NOT_FINITE
        far, lifted = sin_old * beta, cos_old * beta
        near = cos.conjugate() * lifted + sin * (alpha - shift)
        diagonal = cos * (alpha - shift) - sin * lifted
        pivot = math.hypot(abs(diagonal), beta_new)
        if pivot <= _TINY * (abs(alpha) + beta):
            return x, Failure.BREAKDOWN
        cos, cos_old, sin, sin_old = diagonal / pivot, cos, beta_new / pivot, sin
        direction = space.axpy(-near / pivot, d, space.scale(1 / pivot, v))
        d, d_old = space.axpy(-far / pivot, d_old, direction), d
        x = space.axpy(cos.conjugate() * left, d, x)
        left *= -sin
        if abs(left) <= atol:
            return x, None
        v, v_old, beta = space.scale(1 / beta_new, w), v, beta_new
    return x, Failure.MAX_MATVECS


def refine(
    method: Method,
    space: VectorSpace[V],
    apply: Counted[V],
    b: V,
    shift: complex,
    start: V | None,
    rtol: float,
    max_matvecs: int,
) -> tuple[V, float, Failure | None]:
    """Restart a method from the true residual until that is small, or stops falling."""
    size = norm(space, b)
    x = space.scale(0.0, b) if start is None else start
    residual, length = (b, size) if start is None else true_residual(space, apply, b, shift, x)
    cause = None
    for _ in range(_RESTARTS):
        if length <= rtol * size:
            break
        budget = max_matvecs - apply.count - 1
        step, cause = method(space, apply, shift, residual, 0.9 * rtol * size, budget)
        trial = space.axpy(1.0, x, step)
        residual, new_length = true_residual(space, apply, b, shift, trial)
        if not new_length < length:
            break
        x, length = trial, new_length
        if cause in (Failure.MAX_MATVECS, Failure.NOT_FINITE):
            break
    return x, length / size if size else 0.0, cause


@dataclass
class OneByOneState(Generic[V]):
    x: list[V] = field(default_factory=list)
    residuals: list[float] = field(default_factory=list)
    matvecs: int = 0


def one_by_one(
    method: Method,
    space: VectorSpace[V],
    apply: Apply[V],
    b: V,
    shifts: Sequence[complex],
    *,
    rtol: float = 1e-8,
    max_matvecs: int = 10_000,
    keep: Callable[[V], Any] = lambda x: x,
    monitor: Monitor = SILENT,
) -> ShiftedSolution[Any]:
    """Solve (A - s I) x = b with a new Krylov space, and max_matvecs products, for each shift."""
    state: OneByOneState[Any] = monitor.restore() or OneByOneState()
    failure = None
    for shift in shifts[len(state.x) :]:
        counted = Counted(apply)
        x, residual, cause = refine(
            method, space, counted, b, complex(shift), None, rtol, max_matvecs
        )
        failure = failure or verdict(np.array([residual]), rtol, cause)
        state.x.append(keep(x))
        state.residuals.append(residual)
        state.matvecs += counted.count
        monitor.step(state.matvecs, residual, state)
    residuals = np.array(state.residuals)
    return ShiftedSolution(state.x, residuals, state.matvecs, verdict(residuals, rtol, failure))
