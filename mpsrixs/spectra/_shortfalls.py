"""Why a result cannot be trusted, as typed values. `results/_messages.py` puts them into words."""

from dataclasses import dataclass
from enum import StrEnum, auto

from mpsrixs.runtime._codec import record


class Cause(StrEnum):
    """The names are stored in checkpoints."""

    # A stage has missed its equation, in a way that the error estimate does not cover.
    GROUND_RESIDUAL = auto()
    THERMAL_RESIDUAL = auto()
    DMRG_UNSETTLED = auto()
    DMRG_FINDS_LOWER = auto()
    UNRESOLVED_GAP = auto()
    NO_PARTNER = auto()
    NOT_LOWEST = auto()
    NO_FIXED_POINT = auto()
    NO_UNIT_CELL = auto()
    CORRELATIONS_TOO_LONG = auto()
    SOLVE_RESIDUAL = auto()
    LOCAL_RESIDUAL = auto()
    UNEXPLAINED_RESIDUAL = auto()
    WHOLE_STATE_RESIDUAL = auto()
    UNFINISHED = auto()
    # A refinement can go no further.
    REFUSED = auto()
    TOLERANCE_STALLED = auto()
    TOLERANCE_GIVEN = auto()
    SAMPLE_TOO_SMALL = auto()
    ROUNDING = auto()
    BOND_AT_CAP = auto()
    BOND_STALLED = auto()
    ENERGY_AT_CAP = auto()
    CUTOFF_AT_CAP = auto()
    CUTOFF_STALLED = auto()
    CUTOFF_HIDES_A_WELL = auto()
    DOPING_NOT_HELD = auto()


@record("Shortfall")
@dataclass(frozen=True)
class Shortfall:
    cause: Cause
    found: float = 0.0  # the figure that was measured, such as a residual or a gap
    limit: float = 0.0  # what it was compared with
    size: int = 0  # the bond dimension, phonon cutoff or unit cell at which that happened
    detail: str = ""  # the message of a solver or of a refusal
