"""A table with one row for each point: a spectrum, or a map in long form."""

import numpy as np

from mpsrixs._errors import InputError
from mpsrixs.krylov._space import RealArray
from mpsrixs.measured._columns import Columns
from mpsrixs.measured._names import AXES, ENERGIES, Role, angle_named, roles_of
from mpsrixs.measured._points import Points, ordered
from mpsrixs.measured._repeats import is_a_long_map, one_scan, runs_in_each, starts_again
from mpsrixs.measured._rows import Rows

_ORDER = ("energy", "intensity", "error", "incident energy")
_STEADY = {Role.ANGLE: 0.1, Role.MOMENTUM: 1e-3}  # the jitter of one value; energies go by ratio


def _check_empty_intensity(rows: Rows) -> None:
    """The two axes of a map would be left, and pass for a spectrum."""
    if rows.table.width != 2 or rows.names:
        return
    roles = roles_of(names := rows.names_among(3))
    empty = [name for name, role in zip(names, roles, strict=True) if role is Role.INTENSITY]
    if not empty or sum(role in (*ENERGIES, *AXES) for role in roles) != 2:
        return
    first, second = rows.sample.T
    if is_a_long_map(first, second) or is_a_long_map(second, first):
        raise InputError(f"{rows.path}: its column '{empty[0]}' is empty. Export the map again.")


def _is_steady(values: RealArray, role: Role) -> bool:
    return bool(np.ptp(values) <= _STEADY.get(role, 1e-4 * abs(values[0])))


def _is_an_axis(values: RealArray, energy: RealArray, role: Role) -> bool:
    """Under an axis's name it is enough to move by itself, while the energies repeat."""
    if is_a_long_map(values, energy):
        return True
    if not np.isfinite(values + energy).all() or _is_steady(values, role) or not np.ptp(energy):
        return False
    repeats = len(np.unique(energy)) <= len(energy) / 2 or runs_in_each(values, energy)
    return repeats and abs(np.corrcoef(values, energy)[0, 1]) < 0.9


def _second_axis(columns: Columns) -> int | None:
    """A column that is named like one counts, unless it runs along with the energy."""
    energy, cells = columns.chosen["energy"], columns.rows.sample
    if (role := columns.roles[energy]) not in (*ENERGIES, Role.UNKNOWN):
        return None
    named = columns.free(*AXES)
    if role in (Role.LOSS, Role.EMITTED) and not columns.free(Role.INCIDENT):
        named += columns.free(Role.ENERGY)
    varying = [
        k
        for k in named
        if max(k, energy) < cells.shape[1]
        and _is_an_axis(cells[:, k], cells[:, energy], columns.roles[k])
    ]
    if len(varying) > 1 and not columns.rows.choices.columns_given:
        columns.ask("several columns could be the second axis of a map")
    fixed = [] if role is Role.ENERGY else columns.free(Role.INCIDENT)
    return next(iter(varying or fixed), None)


def _first_possible(columns: Columns) -> int | None:
    return min(columns.free(Role.INTENSITY, Role.UNKNOWN), default=None)


def _follows(values: RealArray, other: RealArray) -> bool:
    """Tell whether one column is fixed by the other, which repeats."""
    return len(np.unique(np.c_[values, other], axis=0)) == len(np.unique(other)) < len(other)


def _unnamed_axis(columns: Columns) -> int | None:
    """Return a column for each of whose values the energies repeat."""
    energy, rows, cells = columns.chosen["energy"], columns.rows, columns.rows.sample
    if energy >= cells.shape[1] or ordered(own := cells[:, energy]):
        return None
    for k in columns.free(*{*Role} - {Role.INTENSITY, Role.ERROR}):
        if k >= cells.shape[1]:
            break
        values = cells[:, k]
        if np.isnan(values).all():  # text, as LH and LV
            texts = [rows.table.fields(line)[k : k + 1] or [""] for line in rows.rows[: len(cells)]]
            values = np.unique(texts, return_inverse=True)[1].ravel().astype(float)
        # The first that may be the intensity has few values only if it is none.
        first = _first_possible(columns) in (k, None)
        if first and cells.shape[1] == 3 and _follows(cells[:, 3 - k - energy], values):
            continue  # counts and their errors
        if (first or starts_again(own, values)) and is_a_long_map(values, own):
            return k
        # Or what passes for the energy is the other axis.
        if first and (is_a_long_map(own, values) or runs_in_each(own, values)):
            return k
    return None


def _moves(columns: Columns) -> bool:
    """Tell whether there is a second axis, with more than one value."""
    second, cells = columns.chosen.get("incident energy"), columns.rows.sample
    if second is None or second >= cells.shape[1]:
        return second is not None
    return bool(np.ptp(cells[:, second]) != 0)


def _merges_a_map(columns: Columns) -> bool:
    """Refuse to read a map as one spectrum, or warn if the user has chosen its columns."""
    rows = columns.rows
    if _moves(columns) or (k := _unnamed_axis(columns)) is None:
        return False
    cause = f"repeat for each value of column {k}, as in a map"
    as_intensity = "intensity" not in columns.chosen and k == _first_possible(columns)
    if (as_intensity and not columns.free(Role.INTENSITY)) or (
        rows.choices.energy is None and rows.choices.scan is None
    ):
        columns.ask(f"its energies {cause}")
    if rows.choices.scan is not None:
        return False
    remedy = "If it is one, give that column (--incident-column, or incident=); else --scan all."
    rows.choices.doubt(f"has energies that {cause}", "They were merged", remedy)
    return True


def _conditions(columns: Columns) -> dict[str, tuple[float, str]]:
    """Return the incident energy and the angle, with their titles, if columns hold just one."""
    found, cells = dict[str, tuple[float, str]](), columns.rows.sample
    for k in (k for k in columns.free(Role.INCIDENT, Role.ANGLE) if k < cells.shape[1]):
        values, title, role = cells[:, k], columns.rows.title(k), columns.roles[k]
        if _is_steady(values, role) and angle_named(title) == "incidence":
            found.setdefault(AXES[role], (float(np.median(values)), title))
    return found


def long_points(rows: Rows) -> Points:
    _check_empty_intensity(rows)
    columns, choices, several = Columns(rows), rows.choices, rows.table.width > 2
    columns.choose("energy", columns.energy)
    if several:
        columns.choose("incident energy", lambda: _second_axis(columns))
    merged = several and _merges_a_map(columns)
    columns.choose("intensity", columns.intensity)
    columns.choose("error", columns.error)
    chosen, second = columns.chosen, columns.chosen.get("incident energy")
    roles = [role for role in _ORDER if role in chosen]
    numbers = np.array(rows.numbers([(role, chosen[role]) for role in roles]))
    single = second is None or (choices.incident is None and np.ptp(numbers[-1]) == 0)
    if choices.scan is not None or (single and not merged):
        numbers = numbers[:, one_scan(rows, numbers[0])]
    if not (whole := np.isfinite(numbers).all(axis=0)).any():
        raise InputError(f"{rows.path} has a missing value in every row. Choose other columns.")
    values = dict(zip(roles, numbers[:, whole], strict=True))
    named = "omega_in" if second is None else AXES.get(columns.roles[second], "omega_in")
    return Points(
        values["energy"],
        values["intensity"],
        values.get("error"),
        rows.title(chosen["energy"]),
        rows.names[chosen["intensity"]] if rows.names else "",
        values.get("incident energy"),
        choices.along or named,
        "" if second is None else rows.title(second),
        read_back=True,
        conditions=_conditions(columns) if several else {},
        skipped=int(np.sum(~whole)),
        energy_unit=rows.unit(chosen["energy"]),
        position_unit="" if second is None else rows.unit(second),
    )
