"""The solvers, offered for arrays, sparse matrices and LinearOperators."""

from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from mpsrixs._errors import InputError
from mpsrixs.krylov._baselines import bicgstab, minres, one_by_one
from mpsrixs.krylov._hermitian import hermitian_msbicg
from mpsrixs.krylov._msbicg import msbicg
from mpsrixs.krylov._solution import Counted, Failure, ShiftedSolution, verdict
from mpsrixs.krylov._space import Array, ArraySpace

_STORED_BYTES = 2**30


def solve_on_arrays(
    A: Any, b: ArrayLike, values: Array, rtol: float, method: str, max_matvecs: int | None
) -> ShiftedSolution[Array]:
    """Solve (A - s I) x = b for each s in `values`, by the form that two probing products allow."""
    operator, rhs = _checked(A, b)
    limit = max(10_000, 20 * len(rhs)) if max_matvecs is None else max_matvecs
    scale = np.abs(rhs).max(initial=0)
    if scale == 0 or len(values) == 0:
        zeros: Any = np.zeros((len(values), len(rhs)), dtype=complex)
        return ShiftedSolution(zeros, np.zeros(len(values)), 0)
    rhs = rhs / scale
    # A copy, because an operator such as the identity may hand its argument back.
    apply = Counted(lambda x: np.array(operator.matvec(x), dtype=np.result_type(operator.dtype, x)))
    adjoint = Counted(lambda x: np.array(operator.rmatvec(x), dtype=complex))
    space = ArraySpace()
    with np.errstate(all="ignore"):
        damping, symmetric = _probe(apply, len(rhs))
        if method == "minres" and damping is None:
            raise InputError("method = 'minres' needs a Hermitian A. Use 'msbicg' or 'bicgstab'.")
        offset = 1j * damping if damping else 0

        def hermitian(x: Array) -> Array:
            return apply(x) - offset * x if offset else apply(x)

        def general(shifts: Array) -> ShiftedSolution[Array]:
            if method == "bicgstab" or not (symmetric or _has_adjoint(adjoint, rhs)):
                return one_by_one(
                    bicgstab, space, apply, rhs, list(shifts), rtol=rtol, max_matvecs=limit
                )
            dual = None if symmetric else adjoint
            return msbicg(
                space, apply, rhs, list(shifts), adjoint=dual, rtol=rtol, max_matvecs=limit
            )

        if method == "minres":
            moved = list(values - offset)
            solution = one_by_one(
                minres, space, hermitian, rhs, moved, rtol=rtol, max_matvecs=limit
            )
        elif method == "msbicg" and damping is not None:
            solution = _low_rank(hermitian, rhs, values - offset, rtol, limit)
            missed = ~(solution.residuals <= rtol)
            if solution.failure in (Failure.STAGNATION, Failure.BREAKDOWN):
                solution = _merged(solution, general(values[missed]), missed, rtol)
        else:
            solution = general(values)
    x: Any = scale * np.array(solution.x, dtype=complex)
    return replace(solution, x=x, matvecs=apply.count + adjoint.count)


def _checked(A: Any, b: ArrayLike) -> tuple[LinearOperator, Array]:
    entries = np.zeros(0)
    if scipy.sparse.issparse(A):
        A = A.tocsr()
        entries = A.data
    elif not hasattr(A, "matvec"):
        A = entries = np.asarray(A)
    if len(A.shape) != 2 or A.shape[0] != A.shape[1]:
        raise InputError(f"A has shape {A.shape}, but must be a square matrix.")
    rhs = np.asarray(b)
    if rhs.shape not in ((A.shape[0],), (A.shape[0], 1)):
        raise InputError(f"b has shape {rhs.shape}, but A needs a vector of length {A.shape[0]}.")
    for name, array in (("A", entries), ("b", rhs)):
        if not np.all(np.isfinite(array)):
            raise InputError(f"{name} holds NaN or infinity. Every entry must be finite.")
    return aslinearoperator(A), rhs.ravel().astype(np.result_type(rhs, float))


def _probe(apply: Counted[Array], size: int) -> tuple[float | None, bool]:
    """Return g if A - i g I is Hermitian, and whether A^T = A. True residuals back this up."""
    u, v = np.random.default_rng(0).normal(size=(2, size))
    au, av = apply(u), apply(v)
    limit = 1e-13 * (
        np.linalg.norm(au) * np.linalg.norm(v) + np.linalg.norm(av) * np.linalg.norm(u)
    )
    damping = float((u @ au).imag / (u @ u))
    damping = damping if abs(damping) * (u @ u) > limit else 0.0
    defects = (u @ av - np.vdot(au, v) - 2j * damping * (u @ v), (v @ av).imag - damping * (v @ v))
    hermitian = max(map(abs, defects)) <= 4 * limit
    return damping if hermitian else None, not abs(u @ av - v @ au) > limit


def _has_adjoint(adjoint: Counted[Array], x: Array) -> bool:
    try:
        adjoint(x)
    except NotImplementedError:
        adjoint.count -= 1
        return False
    return True


def _low_rank(
    apply: Any, b: Array, shifts: Array, rtol: float, limit: int
) -> ShiftedSolution[Array]:
    """Run the Hermitian form, and check every shift with one product for each basis vector."""
    solution = hermitian_msbicg(
        ArraySpace(),
        apply,
        b,
        shifts,
        rtol=rtol,
        max_matvecs=limit,
        capacity=_STORED_BYTES // (16 * len(b)),
    )
    basis = np.reshape(solution.family.basis, (-1, len(b)))
    products = np.reshape([apply(vector) for vector in basis], basis.shape)
    x: Any = solution.family.coefficients.T @ basis
    residuals = np.array(
        [
            np.linalg.norm(b - weights @ products + shift * row) / np.linalg.norm(b)
            for weights, shift, row in zip(solution.family.coefficients.T, shifts, x, strict=True)
        ]
    )
    return ShiftedSolution(x, residuals, 0, verdict(residuals, rtol, solution.failure))


def _merged(
    first: ShiftedSolution[Array], second: ShiftedSolution[Array], missed: Array, rtol: float
) -> ShiftedSolution[Array]:
    x, residuals = list(first.x), first.residuals.copy()
    for k, vector, residual in zip(np.flatnonzero(missed), second.x, second.residuals, strict=True):
        if not residual >= residuals[k]:
            x[k], residuals[k] = vector, residual
    return ShiftedSolution(x, residuals, 0, verdict(residuals, rtol, first.failure), second.seeds)
