"""Choose the columns of the energy, the intensity and its error."""

from collections.abc import Callable
from typing import NoReturn

import numpy as np

from mpsrixs._errors import InputError
from mpsrixs.measured._names import ENERGIES, Role, roles_of, words_of
from mpsrixs.measured._points import ordered
from mpsrixs.measured._rows import Rows
from mpsrixs.measured._sections import listed

_CHOOSE = "Choose the columns (--energy-column and --intensity-column, or energy= and intensity=)"
_IF_A_MAP = "for a map, also that of the incident energy (--incident-column, or incident=)"


class Columns:
    def __init__(self, rows: Rows) -> None:
        self.rows, self.names, choices = rows, rows.names, rows.choices
        self.roles = roles_of(self.names) or [Role.UNKNOWN] * rows.table.width
        given = {"energy": choices.energy, "intensity": choices.intensity}
        given |= {"error": choices.error, "incident energy": choices.incident}
        self.chosen = {role: rows.column(k, role) for role, k in given.items() if k is not None}
        if len({*self.chosen.values()}) < len(self.chosen):
            raise InputError(f"The columns {self.chosen} must differ. Choose each one.")

    def choose(self, role: str, find: Callable[[], int | None]) -> None:
        """The user's own choice stands."""
        if role not in self.chosen and (found := find()) is not None:
            self.chosen[role] = found

    def free(self, *roles: Role) -> list[int]:
        return [
            k
            for k, role in enumerate(self.roles)
            if role in roles and k not in self.chosen.values()
        ]

    def _listing(self) -> str:
        first = self.rows.table.fields(self.rows.rows[0])
        names = self.names or [""] * len(first)
        return listed(
            [
                f"{k}: {name} {value}, ..."
                for k, (name, value) in enumerate(zip(names, first, strict=False))
            ]
        )

    def ask(self, cause: str) -> NoReturn:
        raise InputError(
            f"{self.rows.path}: {cause}. {_CHOOSE}; {_IF_A_MAP}. It has:{self._listing()}"
        )

    def _first_is_the_energy(self) -> bool:
        """A name elsewhere, as in "Sample A, energy scan", counts only if the numbers agree."""
        cells, pair = self.rows.head, len(self.roles) == 2
        rivals = [k for k in self.free(*ENERGIES, Role.INCIDENT) if 0 < k < cells.shape[1]]
        if self.roles[0] not in (Role.UNKNOWN, *ENERGIES) or not rivals:
            return False
        if pair:
            weak = self.roles == [Role.UNKNOWN, Role.ENERGY]
            first, second = map(ordered, cells.T[:2])
            return (first or not second) if weak else (first and not second)
        doubtful = all(self.roles[k] is Role.ENERGY and not ordered(cells[:, k]) for k in rivals)
        return doubtful and ordered(cells[:, 0])

    def energy(self) -> int:
        if not self.chosen and self._first_is_the_energy():
            return 0
        for role in (*ENERGIES, Role.INCIDENT):
            found = self.free(role)
            if len(found) == 1 or (role is Role.LOSS and 0 in found):
                return found[0]
            if found:
                self.ask("several columns could be the energy")
        rest, cells = self.free(*Role), self.rows.head
        if not self.names and not self.chosen and len(cells) > 8 and cells.shape[1] > 2:
            counts = cells[0, 0] in (0, 1) and np.all(np.diff(cells[:, 0]) == 1)
            if counts and ordered(cells[:, 1]) and not ordered(cells[:, 2]):
                self.ask("the first column seems to count the rows")
        if not rest or self.roles[rest[0]] is not Role.UNKNOWN:
            name = self.names[rest[0]] if self.names and rest else ""
            self.ask(f"the first column, '{name}', does not seem to be the energy loss")
        return rest[0]

    def intensity(self) -> int:
        named, possible = self.free(Role.INTENSITY), self.free(Role.INTENSITY, Role.UNKNOWN)
        if len(named) == 1 or len(possible) == 1:
            return (named or possible)[0]
        rest, pair = self.free(*Role), len(self.roles) == 2
        if pair and {*self.roles} == {Role.INCIDENT, Role.LOSS}:
            pair = ordered(self.rows.head[:, self.chosen["energy"]])  # or it is a bare grid
        if not possible and rest and (pair or rest == self.free(Role.ERROR)):
            return rest[0]  # "sigma" may be a polarization
        if {*self.roles} == {Role.UNKNOWN} and len(possible) == 2:
            return possible[0]  # the intensity; the column after it is usually its error
        plain = not self.rows.section.is_scan and "incident energy" not in self.chosen
        if possible[:1] != [1] or not plain or (named and 1 not in named):
            self.ask("it does not say which column is the intensity")
        self.rows.choices.doubt(
            "has several columns that could be the intensity",
            "The second was taken",
            "Choose one (--intensity-column, or intensity=); or if each is a spectrum of a map, "
            f"give their incident energies (--values, or values=):{self._listing()}",
        )
        return 1

    def error(self) -> int | None:
        """Take the one that bears the intensity's name, or else stands beside it or alone."""
        errors, own = self.free(Role.ERROR), self.chosen["intensity"]
        words = [{*words_of(name).split()} for name in self.names]

        def owner(k: int) -> int | None:
            owners = [
                j
                for j, role in enumerate(self.roles)
                if role is not Role.ERROR and words[j] and words[j] <= words[k]
            ]
            return max(owners, key=lambda j: (len(words[j]), -abs(k - j - 1)), default=None)

        if mine := [k for k in errors if owner(k) == own]:
            return mine[0]
        unowned = [k for k in errors if owner(k) is None]
        alone = len(errors) == 1 and not self.free(Role.INTENSITY, Role.UNKNOWN)
        return own + 1 if own + 1 in unowned else unowned[0] if unowned and alone else None
