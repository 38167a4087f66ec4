"""The solver on its own, for arrays and for quimb's states."""

import sys
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mpsrixs._errors import InputError, suggest
from mpsrixs.krylov._arrays import solve_on_arrays
from mpsrixs.krylov._solution import ShiftedSolution

_METHODS = ("msbicg", "msbicg-paper", "bicgstab", "minres")


def solve_shifted(
    A: Any,
    b: Any,
    shifts: ArrayLike,
    rtol: float = 1e-8,
    max_bond: int | None = None,
    *,
    method: str = "msbicg",
    max_matvecs: int | None = None,
) -> ShiftedSolution[Any]:
    """Solve (A - s I) x = b for every shift s, in one Krylov space.

    A is an array, a sparse matrix or a LinearOperator. Two probing products choose the form:
    Hermitian (up to a multiple of I), complex symmetric, or general, which needs A^+ too.
    A general LinearOperator without rmatvec is solved one shift at a time.

    Or A and b are a quimb MatrixProductOperator and MatrixProductState, on NumPy or symmray
    arrays. Every sum and product is then compressed, to `max_bond` at most.

    `method` may be "msbicg-paper", which never takes the Hermitian form, or one of the
    baselines "bicgstab" and "minres". `max_matvecs` bounds the iteration (for the baselines,
    that of each shift); the default is 20 times the size and 10,000 at least, or 1000 with quimb.

    Returns `.x` (one row, or one state, for each shift), `.residuals` (true, relative),
    `.matvecs` (checks included), `.converged`, and `.failure`, which names the cause if it did
    not converge.
    """
    if method not in _METHODS:
        raise InputError(f"method = {method!r} is unknown. {suggest(method, _METHODS)}")
    if not 0 < rtol < np.inf:
        raise InputError(f"rtol = {rtol} must be a positive number.")
    values = np.atleast_1d(np.asarray(shifts, dtype=complex))
    if values.ndim != 1:
        raise InputError(f"shifts has shape {values.shape}, but must be a flat list.")
    if not np.all(np.isfinite(values)):
        raise InputError("shifts holds NaN or infinity. Every entry must be finite.")
    quimb = sys.modules.get("quimb.tensor")  # slow to import, and loaded if the caller uses it
    if quimb and any(isinstance(operand, quimb.TensorNetwork) for operand in (A, b)):
        from mpsrixs.mps.on_quimb._solve import solve_on_states

        return solve_on_states(A, b, values, rtol, method, max_matvecs, max_bond)
    if max_bond is not None:
        raise InputError("max_bond applies only to a quimb MPO and MPS. Leave it out.")
    return solve_on_arrays(A, b, values, rtol, method, max_matvecs)
