"""A table with one row for each point: a spectrum, or a map in long form."""

import itertools
from typing import NoReturn

import numpy as np

from mpsrixs._errors import InputError
from mpsrixs.krylov._space import Array, RealArray
from mpsrixs.measured._grid import groupings
from mpsrixs.measured._names import AXES, ENERGIES, Role, angle_named, roles_of, words_of
from mpsrixs.measured._points import Points, ordered
from mpsrixs.measured._rows import Rows
from mpsrixs.measured._sections import listed

_CHOOSE = "Choose the columns (--energy-column and --intensity-column, or energy= and intensity=)"
_IF_A_MAP = "for a map, also that of the incident energy (--incident-column, or incident=)"


def _is_a_long_map(cells: RealArray) -> bool:
    """Tell whether two columns form a grid, or the first has a few values with a spectrum each."""
    cells = cells[np.isfinite(cells[:, :2]).all(axis=1)]
    if cells.shape[1] < 3 or (count := len(cells)) < 4:
        return False
    if count > 6 and ordered(cells[:, 0]):
        return False
    for first, second in itertools.product(*(groupings(cells[:, k], 0.15) for k in (0, 1))):
        rows, columns = first.max() + 1, second.max() + 1
        distinct = len(np.unique(first * columns + second)) == count
        if distinct and min(rows, columns) > 1 and rows * columns < 1.3 * count:
            return True
        spectra = np.sum(np.bincount(first) >= 4) > max(1, rows / 2)
        if distinct and spectra and rows * max(rows, 3) <= count and rows < columns:
            return True
    return False


def _starts_again(energy: RealArray, other: Array) -> bool:
    """Tell whether the energies all repeat, or sweep anew just where another column jumps."""
    if 1 < len(np.unique(energy)) <= len(energy) / 2:
        return True
    steps, jumps = np.diff(energy), np.abs(np.diff(other))
    resets = steps * np.nanmedian(steps) < 0
    sweeps = np.diff([-1, *np.flatnonzero(resets), len(steps)])
    return bool(resets.any() and sweeps.min() > 3 and jumps[resets].min() > jumps[~resets].max())


class _Chooser:
    def __init__(self, rows: Rows) -> None:
        self.rows, self.choices, self.names = rows, rows.choices, rows.names
        self.roles = roles_of(self.names) or [Role.UNKNOWN] * rows.table.width
        given = {"energy": self.choices.energy, "intensity": self.choices.intensity}
        given |= {"error": self.choices.error, "incident energy": self.choices.incident}
        self.chosen = {role: rows.column(k, role) for role, k in given.items() if k is not None}
        if len({*self.chosen.values()}) < len(self.chosen):
            raise InputError(f"The columns {self.chosen} must differ. Choose each one.")

    def free(self, *roles: Role) -> list[int]:
        return [
            k
            for k, role in enumerate(self.roles)
            if role in roles and k not in self.chosen.values()
        ]

    def found(self) -> str:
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
            f"{self.rows.path}: {cause}. {_CHOOSE}; {_IF_A_MAP}. It has:{self.found()}"
        )

    def _first_is_the_energy(self) -> bool:
        """A name elsewhere, as in "Sample A, energy scan", counts only if the numbers agree."""
        cells, pair = self.rows.glance(200), len(self.roles) == 2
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
            if len(found := self.free(role)) == 1 or (
                found and found[0] == 0 and role is Role.LOSS
            ):
                return found[0]
            if found:
                self.ask("several columns could be the energy")
        rest, cells = self.free(*Role), self.rows.glance(200)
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
            pair = ordered(self.rows.glance(200)[:, self.chosen["energy"]])  # or it is a bare grid
        if not possible and rest and (pair or rest == self.free(Role.ERROR)):
            return rest[0]  # "sigma" may be a polarization
        if {*self.roles} == {Role.UNKNOWN} and len(
            possible
        ) == 2:  # the usual third column is an error
            return possible[0]
        # Plain tables were always read by their second column, and programs rely on that.
        plain = not self.rows.section.is_scan and "incident energy" not in self.chosen
        if possible[:1] != [1] or not plain or (named and 1 not in named):
            self.ask("it does not say which column is the intensity")
        self.rows.warn(
            f"{self.rows.path} has several columns that could be the intensity, and the second was "
            f"taken. Choose one (--intensity-column, or intensity=):{self.found()}"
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

    def second_axis(self, cells: RealArray) -> int | None:
        """A column that is named like one counts, unless it runs along with the energy."""
        energy = self.chosen["energy"]
        named = self.free(*AXES)
        if self.roles[energy] in (Role.LOSS, Role.EMITTED) and not self.free(Role.INCIDENT):
            named += self.free(Role.ENERGY)
        if self.roles[energy] not in ENERGIES and self.roles[energy] is not Role.UNKNOWN:
            return None
        varying = []
        for k in (k for k in named if max(k, energy) < cells.shape[1]):
            pairs = cells[:, [k, energy, energy]]
            pairs = pairs[np.isfinite(pairs).all(axis=1)]
            if len(pairs) and np.ptp(pairs[:, 0]) and _is_a_long_map(pairs):
                varying.append(k)
        if len(varying) > 1 and not self.choices.columns_given:
            self.ask("several columns could be the second axis of a map")
        fixed = self.roles[energy] is not Role.ENERGY and len(self.roles) > 2
        return next(iter(varying or self.free(Role.INCIDENT)[:1] * fixed), None)

    def check_repeats(self, cells: RealArray) -> None:
        """Energies that repeat for each value of some other column are no single spectrum."""
        energy, rows = self.chosen["energy"], self.rows
        if cells.shape[1] <= max(energy, 2) or ordered(own := cells[:, energy]):
            return
        for k in (k for k in self.free(*Role) if k < cells.shape[1]):
            values: Array = cells[:, k]
            if self.roles[k] in (Role.INTENSITY, Role.ERROR):
                continue
            if np.isnan(values).all():  # text, as LH and LV
                texts = [rows.table.fields(line)[k : k + 1] or [""] for line in rows.rows]
                values = np.unique(texts[: len(cells)], return_inverse=True)[1].ravel() + 0.0
            # The first that may be the intensity has few values only if it is none.
            first = k == min(self.free(Role.INTENSITY, Role.UNKNOWN), default=k)
            repeats = first or _starts_again(own, values)
            if repeats and np.ptp(values) and _is_a_long_map(np.c_[values, own, own]):
                cause = f"its energies repeat for each value of column {k}, as in a map"
                if self.choices.energy is None:
                    self.ask(cause)
                rows.warn(f"{rows.path}: {cause}, and were merged. If it is one, give incident=.")
                return

    def conditions(self, cells: RealArray) -> dict[str, tuple[float, str]]:
        """Return the incident energy and the angle, with their titles, if columns hold just one."""
        found: dict[str, tuple[float, str]] = {}
        for k in (k for k in self.free(Role.INCIDENT, Role.ANGLE) if k < cells.shape[1]):
            values, title = cells[:, k], self.rows.title(k)
            steady = 1e-4 * abs(values[0]) if self.roles[k] is Role.INCIDENT else 0.1
            if np.ptp(values) <= steady and angle_named(title) == "incidence":
                found.setdefault(AXES[self.roles[k]], (float(np.median(values)), title))
        return found


def _one_scan(rows: Rows, energy: RealArray) -> slice:
    """Blocks that cover the same energies are scans, which must not be merged unasked."""
    wanted, starts = rows.choices.scan, np.flatnonzero(np.diff(rows.rows, prepend=-2) > 1)
    if wanted == "all" or rows.section.is_scan:
        return slice(None)
    blocks = list(map(slice, starts, [*starts[1:], len(energy)]))
    if wanted is not None and str(wanted).isdecimal() and 1 <= int(wanted) <= len(blocks):
        return blocks[int(wanted) - 1]
    if wanted is None:
        if np.diff([*starts, len(energy)]).min() < 2:
            return slice(None)
        lows, highs = np.fmin.reduceat(energy, starts), np.fmax.reduceat(energy, starts)
        if np.sum(highs - lows) <= 1.3 * (highs.max() - lows.min()):
            return slice(None)
    entries = [
        f"{k}: from {rows.section.unit_of_place} {rows.rows[b.start] + 1}, {b.stop - b.start} rows"
        for k, b in enumerate(blocks, 1)
    ]
    raise InputError(
        f"{rows.path} has {len(blocks)} block(s) of rows. Choose one scan (--scan, or scan=), or "
        f"'all' to merge them:{listed(entries)}"
    )


def points_of(rows: Rows) -> Points:
    chooser, choices = _Chooser(rows), rows.choices
    chosen, cells = chooser.chosen, rows.glance() if rows.table.width > 2 else np.zeros((0, 2))
    if "energy" not in chosen:
        chosen["energy"] = chooser.energy()
    if "incident energy" not in chosen and (found := chooser.second_axis(cells)) is not None:
        chosen["incident energy"] = found
    second = chosen.get("incident energy")
    single = second is None or (second < cells.shape[1] > 2 and not np.ptp(cells[:, second]))
    if single and choices.scan is None:
        chooser.check_repeats(cells)
    if "intensity" not in chosen:
        chosen["intensity"] = chooser.intensity()
    if "error" not in chosen and (found := chooser.error()) is not None:
        chosen["error"] = found
    roles = [
        (r, chosen[r]) for r in ("energy", "intensity", "error", "incident energy") if r in chosen
    ]
    columns = np.array(rows.numbers(roles))
    if second is None or choices.scan is not None:
        columns = columns[:, _one_scan(rows, columns[0])]
    if not (whole := np.isfinite(columns).all(axis=0)).any():
        raise InputError(f"{rows.path} has a missing value in every row. Choose other columns.")
    values = dict(zip((role for role, _ in roles), columns[:, whole], strict=True))
    return Points(
        values["energy"],
        values["intensity"],
        values.get("error"),
        rows.title(chosen["energy"]),
        rows.names[chosen["intensity"]] if rows.names else "",
        values.get("incident energy"),
        choices.along
        or ("omega_in" if second is None else AXES.get(chooser.roles[second], "omega_in")),
        "" if second is None else rows.title(second),
        read_back=True,
        conditions=chooser.conditions(cells) if len(cells) else {},
        skipped=int(np.sum(~whole)),
    )
