"""What every kind of file is read with, and into."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from mpsrixs._errors import InputError
from mpsrixs.krylov._space import RealArray

Column = int | str | None


@dataclass(frozen=True)
class Choices:
    """The arguments of `read_measured` that say where the numbers are."""

    path: Path
    energy: Column
    intensity: Column
    error: Column
    incident: Column
    scan: int | str | None
    sheet: int | str | None
    layout: str | None
    transpose: bool | None
    along: str | None
    values: Sequence[float] | None
    first_line: int | None
    skip_missing: bool
    decimal: str | None
    strict: bool
    select: Mapping[str, float | str] | None
    edges: bool | None
    omega_in: float | None
    calibration: Sequence[float] | None

    @property
    def columns_given(self) -> bool:
        return (self.energy, self.intensity, self.incident) != (None, None, None)

    def doubt(self, cause: str, guess: str, remedy: str) -> None:
        """Warn of a guess that existing scripts rely on. Only a strict reader refuses it."""
        if self.strict:
            raise InputError(f"{self.path} {cause}. {remedy}")
        warnings.warn(f"{self.path} {cause}. {guess}. {remedy}", stacklevel=1)


@dataclass(frozen=True)
class Points:
    """One entry for each measured value, in the file's own units."""

    energy: RealArray
    intensity: RealArray
    error: RealArray | None = None
    energy_name: str = ""  # with its unit, if the file gives one
    intensity_name: str = ""
    # The second axis of a map.
    position: RealArray | None = None
    along: str = "omega_in"
    position_name: str = ""
    read_back: bool = False  # if so, the positions of one spectrum may differ a little
    skipped: int = 0  # for missing values
    conditions: dict[str, tuple[float, str]] = field(default_factory=dict)  # each with its name
    # The units that the file states apart from the names, as they are written.
    energy_unit: str = ""
    position_unit: str = ""


def absolute(values: RealArray) -> bool:
    """Tell photon energies from losses and angles: they lie far from zero, or past any angle."""
    low, high = np.nanmin(values), np.nanmax(values)
    return bool(low > 360 and high < 1.5 * low) or bool(low > 2 and 0 < high - low < low / 200)


def ordered(values: RealArray) -> bool:
    steps = np.diff(values[np.isfinite(values)])
    return len(steps) > 0 and bool(np.all(steps > 0) or np.all(steps < 0))
