"""Every method for a Hermitian A behind one call, for the backends."""

from collections.abc import Callable
from typing import Any

import numpy as np

from mpsrixs.krylov._baselines import bicgstab, minres, one_by_one
from mpsrixs.krylov._family import Family
from mpsrixs.krylov._hermitian import LowRankSolution, hermitian_msbicg
from mpsrixs.krylov._msbicg import msbicg
from mpsrixs.krylov._solution import SILENT, Monitor
from mpsrixs.krylov._space import Apply, Array, V, VectorSpace

_MAX_MATVECS = 100_000


def solve_family(
    method: str,
    space: VectorSpace[V],
    apply: Apply[V],
    b: V,
    shifts: Array,
    *,
    rtol: float,
    symmetric: bool,
    capacity: int = _MAX_MATVECS,
    keep: Callable[[V], Any] | None = None,
    monitor: Monitor = SILENT,
) -> LowRankSolution[V]:
    """Solve (A - s I) x = b. Set `symmetric` if A is real too, so that it needs no dual vectors."""
    options: dict[str, Any] = {"rtol": rtol, "max_matvecs": _MAX_MATVECS, "monitor": monitor}
    if method == "msbicg":
        return hermitian_msbicg(space, apply, b, shifts, capacity=capacity, keep=keep, **options)
    keep = keep or (lambda x: x)
    if method == "msbicg-paper":
        solution = msbicg(
            space, apply, b, list(shifts), adjoint=None if symmetric else apply, **options
        )
        kept = [keep(x) for x in solution.x]
    else:
        baseline = {"bicgstab": bicgstab, "minres": minres}[method]
        solution = one_by_one(baseline, space, apply, b, list(shifts), keep=keep, **options)
        kept = list(solution.x)
    # These forms have no low-accuracy twins; their error is taken to be the residual itself.
    family = Family(kept, np.eye(len(shifts)), np.diag(1 + solution.residuals))
    return LowRankSolution(family, solution.residuals, solution.matvecs, solution.failure)
