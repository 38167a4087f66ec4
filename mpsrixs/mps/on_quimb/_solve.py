"""Solve shifted linear systems whose matrix is a quimb MPO and whose vectors are MPS."""

from functools import partial
from typing import Any

import numpy as np

from mpsrixs._errors import InputError
from mpsrixs.krylov._baselines import bicgstab, minres, one_by_one
from mpsrixs.krylov._hermitian import hermitian_msbicg
from mpsrixs.krylov._msbicg import msbicg
from mpsrixs.krylov._solution import Counted, ShiftedSolution, verdict
from mpsrixs.krylov._space import Array, combine
from mpsrixs.mps.on_quimb._foreign import checked, entries
from mpsrixs.mps.on_quimb._space import QuimbSpace, State, despite_bad_cache

_MAX_MATVECS = 1000
_CUTOFF = 1e-4  # a fraction of rtol, since the errors of some hundred compressions add


def _length(state: State) -> float:
    """Return the norm by QR, which keeps the digits that an overlap loses when terms cancel."""
    return float(despite_bad_cache(state.right_canonicalize)[0].norm())


def true_residual(A: Any, b: State, shift: complex, x: State) -> float:
    """Return |b - (A - shift) x|, with nothing truncated."""
    return _length(b - A.apply(x) + shift * x if x else b)


def _is_hermitian(A: Any, b: State, space: QuimbSpace) -> bool:
    """Test whether A is Hermitian, by <u|A v> = <A u|v> on three Krylov vectors of b.

    If the test passes by accident, the solver's true residuals will be large, and are reported.
    """
    vectors = [b]
    while len(vectors) < 3 and (following := space.apply(A, vectors[-1])):
        vectors.append(following / _length(following))
    matrix = np.array([[A.apply(v).overlap(u) for v in vectors] for u in vectors])
    return bool(np.abs(matrix - matrix.conj().T).max() <= 1e-12 * np.abs(matrix).max())


def solve_on_states(
    A: Any,
    b: Any,
    shifts: Array,
    rtol: float,
    method: str,
    max_matvecs: int | None,
    max_bond: int | None,
) -> ShiftedSolution[State]:
    """Solve (A - s I) x = b for every shift s by a Krylov method, for a quimb MPO A and MPS b.

    Each Krylov vector is an MPS, truncated to `max_bond`. The reported residuals are recomputed
    with no truncation.
    """
    A = checked("A", A)
    b = checked("b", b, ("A", A), state=True)
    A.site_tag_id = b.site_tag_id
    if max_bond is not None and not (isinstance(max_bond, int | np.integer) and max_bond > 0):
        raise InputError(f"max_bond = {max_bond} must be a positive whole number, or None.")
    if not (size := _length(b)) or not len(shifts):
        return ShiftedSolution([b.copy() for _ in shifts], np.zeros(len(shifts)), 0)
    space, b = QuimbSpace(max_bond, max(_CUTOFF * rtol, 1e-15)), b / size
    apply, adjoint = (Counted(partial(f, A)) for f in (space.apply, space.apply_adjoint))
    hermitian, start = _is_hermitian(A, b, space), space.compressed(b)
    limits: dict[str, Any] = {
        "rtol": rtol,
        "max_matvecs": _MAX_MATVECS if max_matvecs is None else max_matvecs,
    }
    if method == "minres" and not hermitian:
        raise InputError("method = 'minres' needs a Hermitian A. Use 'msbicg' or 'bicgstab'.")
    if method == "msbicg" and hermitian:
        low_rank = hermitian_msbicg(space, apply, start, shifts, **limits)
        family, cause = low_rank.family, low_rank.failure
        xs = combine(space, family.basis, family.coefficients) or [None] * len(shifts)
    else:
        if method in ("bicgstab", "minres"):
            baseline = minres if method == "minres" else bicgstab
            found = one_by_one(baseline, space, apply, start, list(shifts), **limits)
        else:
            dual = None if hermitian and np.isrealobj(entries(A)) else adjoint
            # Restarting from a new seed shift removes rounding errors, but not truncation errors.
            reseed = max_bond is None
            found = msbicg(space, apply, start, list(shifts), adjoint=dual, reseed=reseed, **limits)
        xs, cause = found.x, found.failure
    residuals = np.array(
        [true_residual(A, b, shift, x) for shift, x in zip(shifts.tolist(), xs, strict=True)]
    )
    return ShiftedSolution(
        [(x or b).multiply(size if x else 0.0, spread_over=1) for x in xs],
        residuals,
        apply.count + adjoint.count + len(shifts),
        verdict(residuals, rtol, cause),
    )
