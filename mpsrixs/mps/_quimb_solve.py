"""The solvers, offered for a quimb MPO and MPS."""

from functools import partial
from typing import Any

import numpy as np
from quimb.tensor import MatrixProductOperator, MatrixProductState

from mpsrixs._errors import InputError
from mpsrixs.krylov._baselines import bicgstab, minres, one_by_one
from mpsrixs.krylov._hermitian import hermitian_msbicg
from mpsrixs.krylov._msbicg import msbicg
from mpsrixs.krylov._solution import Counted, ShiftedSolution, verdict
from mpsrixs.krylov._space import Matrix, combine
from mpsrixs.mps._quimb_space import QuimbSpace, State

_MAX_MATVECS = 1000
_CUTOFF = 1e-4  # of rtol: each of some hundred compressions adds its error


def _entries(network: Any) -> Matrix:
    blocks = (
        block
        for array in network.arrays
        for block in (array.blocks.values() if hasattr(array, "blocks") else [array])
    )
    return np.concatenate([np.zeros(0), *map(np.ravel, blocks)])


def _checked(A: Any, b: Any, max_bond: int | None) -> tuple[Any, Any]:
    """Return copies in double precision."""
    if not (isinstance(A, MatrixProductOperator) and isinstance(b, MatrixProductState)):
        raise InputError(
            f"A is a {type(A).__name__} and b a {type(b).__name__}. With quimb, they must be a "
            "MatrixProductOperator and a MatrixProductState."
        )
    if A.L != b.L or b.L < 2:
        raise InputError(f"A has {A.L} sites and b has {b.L}. They need the same, two at least.")
    if A.backend != b.backend:
        raise InputError(f"A is on {A.backend} arrays and b on {b.backend}. Use one kind for both.")
    if A.cyclic or b.cyclic:
        raise InputError("A or b is cyclic. Give them open ends, with any closing bond inside A.")
    if getattr(b[0].data, "fermionic", False):
        raise InputError("b is on fermionic arrays. Use abelian ones, with Jordan-Wigner strings.")
    for site in range(b.L):
        if b.backend != "symmray" and A.phys_dim(site) != b.phys_dim(site):
            raise InputError(
                f"Site {site} has {A.phys_dim(site)} states in A and {b.phys_dim(site)} in b."
            )
    if max_bond is not None and not (isinstance(max_bond, int | np.integer) and max_bond > 0):
        raise InputError(f"max_bond = {max_bond} must be a positive whole number, or None.")
    copies = []
    for name, network in (("A", A), ("b", b)):
        if not np.all(np.isfinite(entries := _entries(network))):
            raise InputError(f"{name} holds NaN or infinity. Every entry must be finite.")
        copies.append(network.astype(np.result_type(entries, float).name))
        copies[-1].distribute_exponent()
    return copies[0], copies[1]


def _length(state: State) -> float:
    """Return the norm by QR, which keeps the digits that an overlap loses when terms cancel."""
    return float(state.right_canonicalize()[0].norm())


def true_residual(A: Any, b: State, shift: complex, x: State) -> float:
    """Return |b - (A - shift) x|, with nothing truncated."""
    return _length(b - A.apply(x) + shift * x if x else b)


def _is_hermitian(A: Any, b: State, space: QuimbSpace) -> bool:
    """Test <u|A v> = <A u|v> on the first Krylov vectors. True residuals back this up."""
    vectors = [b]
    while len(vectors) < 3 and (following := space.apply(A, vectors[-1])):
        vectors.append(following / _length(following))
    matrix = np.array([[A.apply(v).overlap(u) for v in vectors] for u in vectors])
    return bool(np.abs(matrix - matrix.conj().T).max() <= 1e-12 * np.abs(matrix).max())


def solve_on_states(
    A: Any,
    b: Any,
    shifts: Matrix,
    rtol: float,
    method: str,
    max_matvecs: int | None,
    max_bond: int | None,
) -> ShiftedSolution[State]:
    """Solve (A - s I) x = b for every shift s, with whole states as the solver's vectors."""
    A, b = _checked(A, b, max_bond)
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
            dual = None if hermitian and np.isrealobj(_entries(A)) else adjoint
            # A new seed mends rounding, but not truncation.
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
