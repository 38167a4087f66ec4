"""Named arrays with axes, as HDF5, NeXus, netCDF and Igor files hold them."""

import posixpath
import re
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NoReturn

from mpsrixs._errors import InputError
from mpsrixs.krylov._space import Array
from mpsrixs.measured._names import Role, role_of, roles_of, unit_in, without_conditions
from mpsrixs.measured._points import Choices
from mpsrixs.measured._sections import listed
from mpsrixs.measured._units import RADIANS, in_ev


@dataclass(frozen=True, eq=False)
class Field:
    """One array of a file, with what the file states about it. Missing numbers are NaN."""

    path: str
    values: Array  # floats, text labels, or the records of a table
    unit: str = ""
    long_name: str = ""
    identity: object = None  # equal for all links to one array
    # The remaining entries describe an axis.
    dims: tuple[int, ...] | None = None  # the dimensions of the signal that it spans, if stated
    default: bool = True  # False for an alternative to the default axis of its dimension
    histogram: bool = False  # True if one value more than the signal means bin edges
    good: tuple[float, float] = (0, float("inf"))  # the first and last index that are valid

    @property
    def name(self) -> str:
        return posixpath.basename(self.path)

    @property
    def is_numeric(self) -> bool:
        return self.values.dtype.kind == "f"

    @property
    def is_pixel(self) -> bool:
        return bool(re.match(r"(?i)(pixel|pix|px|channel)s?\b", self.unit or self.name))

    @property
    def label(self) -> str:
        """Return the name, or the long name where the name says little."""
        vague = role_of(self.name) in (Role.UNKNOWN, Role.ENERGY)
        return (vague and self.long_name) or self.name

    @property
    def title(self) -> str:
        """Return the label with the unit, which only the long name may give."""
        unused = "" if self.label == self.long_name else without_conditions(self.long_name)
        radians = RADIANS.search(unused)
        unit = self.unit or unit_in(unused) or (radians and radians[0])
        return f"{self.label} ({unit})" if unit else self.label

    @cached_property
    def role(self) -> Role:
        return role_of(f"{self.label} (eV)" if in_ev(self.unit) else self.title)


@dataclass(frozen=True)
class Signal:
    """The intensity, with the axes and the standard deviations that the file gives it."""

    intensity: Field
    axes: Sequence[Field] = ()
    error: Field | None = None
    default_slice: Sequence[str] = ()  # an index, a label or "." for each dimension
    declared: bool = False  # True if the file calls it a signal, so that it is no table


class Source(ABC):
    """An open file of named arrays."""

    choices: Choices

    @abstractmethod
    def signal(self, name: int | str | None) -> Signal:
        """Return the array of this name, or the file's default, with its axes and its errors."""

    @abstractmethod
    def field(self, name: int | str) -> Field:
        """Return the array of this name."""

    @abstractmethod
    def contents(self) -> list[str]:
        """Return a line for each array, for a message."""

    def ask(self, cause: str, remedy: str = "") -> NoReturn:
        """Refuse the file, with the options that choose its arrays and a list of those."""
        raise InputError(
            f"{self.choices.path}: {cause}. Choose its arrays by name (--energy-column and "
            "--intensity-column, or energy= and intensity=; for a map also --incident-column, or "
            f"incident=). {remedy + ' ' if remedy else ''}It has:{listed(self.contents())}"
        )


def only_intensity(names: Sequence[str]) -> int | None:
    """Return the place of the only name that can be the intensity, if there is just one."""
    roles = roles_of([posixpath.basename(name) for name in names])
    found = [k for k, role in enumerate(roles) if role is not Role.ERROR]
    if len(found) > 1 and Role.UNKNOWN not in roles:
        found = [k for k in found if roles[k] is Role.INTENSITY]
    return found[0] if len(found) == 1 else None
