"""What solvers return, and how they report on the way."""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import StrEnum
from typing import Any, Generic

import numpy as np
from numpy.typing import NDArray

from mpsrixs.krylov._space import Apply, V, VectorSpace, norm


class Failure(StrEnum):
    MAX_MATVECS = (
        "max_matvecs: the products ran out. Allow more, or move the shifts off the spectrum."
    )
    BREAKDOWN = "breakdown: the recurrence divided by zero. A shift may be an eigenvalue."
    OVERFLOW = "overflow: zeta left the range of floats. Solve distant shifts separately."
    NOT_FINITE = "not finite: a product gave NaN or infinity. Check the operator."
    STAGNATION = "stagnation: rounding or truncation holds the true residual above the tolerance."


@dataclass(frozen=True)
class ShiftedSolution(Generic[V]):
    """The solutions of (A - s I) x = b, with their evidence."""

    x: Sequence[V]  # one for each shift
    residuals: NDArray[np.float64]  # |b - (A - s I) x| / |b|, recomputed from x
    matvecs: int  # every product, those of the checks included
    failure: Failure | None = None
    seeds: tuple[complex, ...] = ()  # the shift on which each run of the recurrence began

    @property
    def converged(self) -> bool:
        return self.failure is None


class Monitor:
    """Watches an iteration. This one does nothing; subclasses draw and save."""

    def restore(self) -> Any:
        """Return the state that an earlier run passed to `step`, or None."""
        return None

    def step(self, count: int, residual: float, state: Any = None) -> None:
        """Note one step. `state` is all that the iteration needs to go on from here."""


SILENT = Monitor()


class Counted(Generic[V]):
    """An operator that counts its products."""

    def __init__(self, apply: Apply[V]) -> None:
        self._apply = apply
        self.count = 0

    def __call__(self, x: V) -> V:
        self.count += 1
        return self._apply(x)


def shifted_product(space: VectorSpace[V], apply: Apply[V], shift: complex, x: V) -> V:
    return space.axpy(-shift, x, apply(x))


def true_residual(
    space: VectorSpace[V], apply: Apply[V], b: V, shift: complex, x: V
) -> tuple[V, float]:
    """Return b - (A - shift) x, and its norm."""
    residual = space.scale(-1.0, space.axpy(-1.0, b, shifted_product(space, apply, shift, x)))
    return residual, norm(space, residual)


def verdict(residuals: NDArray[np.float64], rtol: float, cause: Failure | None) -> Failure | None:
    """Let the true residuals decide; `cause` only explains a miss."""
    if np.all(residuals <= rtol):
        return None
    return cause or (Failure.STAGNATION if np.all(np.isfinite(residuals)) else Failure.NOT_FINITE)
