"""Maps with one column, or one group of columns, for each incident energy or angle."""

import re
from dataclasses import replace
from typing import NoReturn

import numpy as np

from mpsrixs._errors import InputError
from mpsrixs.krylov._space import RealArray
from mpsrixs.measured._names import AXES, ENERGIES, Role, role_of, roles_of, value_in
from mpsrixs.measured._numbers import is_number
from mpsrixs.measured._points import Points, absolute, ordered
from mpsrixs.measured._rows import MISSING, Rows

_IF_PLAIN = "If it is one spectrum, choose its columns (--energy-column and --intensity-column)."


def _ask(rows: Rows, found: str, remedy: str) -> NoReturn:
    shown = "".join(
        f"\n    {rows.table.lines[k].strip()[:100]}" for k in [*rows.above[-1:], *rows.rows[:2]]
    )
    raise InputError(f"{rows.path} {found}. {remedy} {_IF_PLAIN} It begins:{shown}")


def _positions(labels: list[str]) -> RealArray | None:
    values = list(map(value_in, labels))
    return None if None in values or len({*values}) < len(values) else np.array(values, dtype=float)


def _axis(labels: list[str], positions: RealArray) -> str | None:
    """Return what the labels of the columns stand for, if they say so."""
    role = role_of(re.sub(r"[\d.,]+|(?i:intensity|counts|signal|loss|^i(?![a-z]))", " ", labels[0]))
    if role in AXES:
        return AXES[role]
    return (
        "omega_in"
        if absolute(positions) or (role is Role.ENERGY and positions.min() > 20)
        else None
    )


def _given(rows: Rows, count: int) -> RealArray | None:
    if (values := rows.choices.values) is not None and len(values) != count:
        raise InputError(
            f"{rows.path} holds {count} spectra, but {len(values)} values were given for them."
        )
    return None if values is None else np.array(values, dtype=float)


def _points(
    rows: Rows,
    groups: list[tuple[int, ...]],
    positions: RealArray,
    along: str,
    names: tuple[str, str],
) -> Points:
    """A group is the columns of an energy, an intensity and perhaps an error."""
    places = {
        k: role
        for group in groups
        for role, k in zip(("energy", "intensity", "error"), group, strict=False)
    }
    columns = dict(
        zip(
            places,
            rows.numbers([(role, k) for k, role in places.items()], ragged=True),
            strict=True,
        )
    )
    energy, intensity, *error = np.array(
        [[columns[k] for k in group] for group in groups]
    ).transpose(1, 0, 2)
    if (
        orphans := np.isnan(energy) & np.isfinite(intensity)
    ).any() and not rows.choices.skip_missing:
        line = rows.rows[int(np.argmax(orphans.any(axis=0)))]
        rows.fail(
            line,
            "an intensity has no energy. Mend it, or give --skip-missing or skip_missing=True.",
        )
    kept = np.isfinite(energy) & np.isfinite(intensity)
    if not kept.any():
        raise InputError(f"{rows.path} has no intensity with an energy. Check the layout.")
    position = np.broadcast_to(positions[:, None], energy.shape)[kept]
    return Points(
        energy[kept],
        intensity[kept],
        error[0][kept] if error else None,
        names[0],
        "",
        position,
        along,
        names[1],
        energy_unit=rows.unit(0),
    )


def _pairs(rows: Rows) -> Points | None:
    choices, width = rows.choices, rows.width
    roles = roles_of(rows.names_among(width))
    size = 3 if roles[2:3] == [Role.ERROR] else 2
    named = width > size and width % size == 0 and roles[:1] in ([role] for role in ENERGIES)
    named = named and roles[::size] == roles[:1] * (width // size) and roles[1] != roles[0]
    if not named and choices.layout != "pairs":
        cells = rows.head[:, ::2]
        if (
            {*roles[::2]} <= {Role.UNKNOWN, *ENERGIES}
            and width >= 4
            and width % 2 == 0
            and len(cells) > 3
            and cells.shape[1] > 1
        ):
            alike = np.ptp(np.nan_to_num(cells[0])) < np.ptp(np.nan_to_num(cells[:, 0])) / 2
            if alike and all(map(ordered, cells.T)):
                _ask(
                    rows,
                    "may hold one pair of columns for each spectrum",
                    "If so, give --layout pairs, and their incident energies as --values.",
                )
        return None
    if width % size:
        _ask(rows, f"has {width} columns, which make no pairs", "Check the layout.")
    count = width // size
    headings = [fields for _, fields in rows.headings([width, width - 1, width - 2])]
    candidates = [fields[k::size] for fields in headings for k in range(size)]
    candidates += [fields for _, fields in rows.headings([count])]
    labels = next((c for c in candidates if len(c) == count and _positions(c) is not None), None)
    given, listed = _given(rows, count), labels and _positions(labels)
    if (positions := listed if given is None else given) is None or isinstance(positions, list):
        _ask(
            rows,
            f"holds {count} spectra side by side",
            "Give their incident energies (--values, or values=).",
        )
    along = choices.along or (_axis(labels, positions) if labels and given is None else "omega_in")
    if along is None:
        _ask(
            rows,
            f"holds spectra at {positions.tolist()}",
            "Say what those are (--along omega_in, angle or q).",
        )
    groups = [tuple(range(start, start + size)) for start in range(0, width, size)]
    return _points(
        rows, groups, positions, along, (rows.title(0, width), labels[0] if labels else "")
    )


def _labels(rows: Rows) -> list[str] | None:
    """Return the corner and the label of each column, from a line above the rows or the first."""
    width, choices, table = rows.width, rows.choices, rows.table
    first, told = table.fields(rows.rows[0]), choices.layout == "matrix"
    if table.separator == " " and len(first) == width - 1 and width > 2 and len(rows.rows) > 2:
        found = _positions(first)
        if found is not None and (told or (ordered(found) and not rows.names)):
            rows.rows.pop(0)
            return ["", *first]
    for line, fields in rows.headings([width, *[width - 1] * (table.separator == " ")])[::-1]:
        fields = [""] * (width - len(fields)) + fields
        values = [label for label in fields[1:] if role_of(label) is not Role.ERROR]
        if len(values) < 2 - told or (found := _positions(values)) is None or is_number(fields[0]):
            continue
        # A first row with no energy also looks like this.
        damaged = (
            MISSING.fullmatch(fields[0]) and line in rows.above and all(map(is_number, values))
        )
        # So does a damaged one, below a header that gives the columns different roles.
        damaged = damaged or (all(map(is_number, values)) and len({*roles_of(rows.names)[1:]}) > 1)
        counted = np.all(np.diff(np.sort(found)) == 1) and found.min() in (0, 1)
        if told or not (counted or (damaged and (rows.names or not ordered(found)))):
            return fields
    if told and choices.values is None:
        rows.rows.pop(0)
        return ["", *first[1:]]
    return None


def _check_unlabelled(rows: Rows) -> None:
    if rows.names or rows.width < 4:
        return
    cells = rows.head
    if rows.table.separator == "," and rows.width == 4 and not np.any(cells % 1):
        return  # more likely these are decimal commas, which are reported later
    if len(rows.rows) <= 3 and rows.width > 4 - (len(rows.rows) == 2):
        _ask(
            rows,
            f"has {len(rows.rows)} rows of {rows.width} numbers",
            "If the spectrum runs along the rows, give --transpose or transpose=True.",
        )
    if ordered(cells[0, 1:]) and ordered(cells[1:, 0]) and not all(map(ordered, cells[1:4, 1:])):
        _ask(
            rows,
            "may be a matrix, with its axes in the first row and column",
            "If so, give --layout matrix, and --transpose if each row is a spectrum.",
        )


def _matrix(rows: Rows) -> Points | None:
    choices, labels = rows.choices, _labels(rows)
    if labels is None and choices.layout != "matrix" and choices.values is None:
        _check_unlabelled(rows)
        return None
    width = rows.width
    labels = labels or rows.names_among(width) or [""] * width
    errors = [k for k, role in enumerate(roles_of(labels)) if role is Role.ERROR]
    columns = [k for k in range(1, width) if k not in errors]
    errors = errors if len(errors) == len(columns) else []
    groups = [(0, k, *errors[j : j + 1]) for j, k in enumerate(columns)]
    own, given = [labels[k] for k in columns], _given(rows, len(columns))
    if (positions := _positions(own) if given is None else given) is None:
        _ask(
            rows,
            "has a first row with no distinct value for each column",
            "Give those (--values, or values=).",
        )
    corner = re.split(r"\\|/(?!\s*(?:[mk]?eV|cm))", labels[0])
    told = choices.layout or choices.along or given is not None or choices.transpose is not None
    if told and corner[1:] and role_of(corner[0]) in AXES:
        corner = corner[::-1]
    name, across = corner[0] or rows.title(0, width), " ".join([*corner[1:], own[0]])
    points = _points(rows, groups, positions, "omega_in", (name, across))
    first = role_of(name or "?")
    stated = _axis(own, positions) or AXES.get(role_of(corner[-1]) if corner[1:] else Role.UNKNOWN)
    against = first in AXES and absolute(positions) and not absolute(points.energy)
    if (
        not told
        and not against
        and (
            first in AXES
            or (first not in ENERGIES[:2] and absolute(points.energy) and not absolute(positions))
        )
    ):
        # Each row is a spectrum.
        assert points.position is not None
        axis = AXES.get(first, "omega_in")
        return Points(
            points.position, points.intensity, points.error, across, "", points.energy, axis, name
        )
    unsure = against or not stated or absolute(points.energy)
    # As under the corner "loss / Ein", if the rows hold the photon energies after all.
    crossed = first is Role.LOSS and absolute(points.energy) and not absolute(positions)
    if not told and (crossed or (first not in ENERGIES[:2] and unsure)):
        _ask(
            rows,
            "is a matrix, but does not say which axis is the loss",
            "Give --layout matrix, and --transpose too if each row is a spectrum.",
        )
    if not (along := choices.along or stated or ("omega_in" if told else None)):
        _ask(
            rows,
            f"holds spectra at {positions[:6].tolist()}",
            "Say what those are (--along omega_in, angle or q).",
        )
    return replace(points, along=along)


def wide_points(rows: Rows) -> Points | None:
    """Return None if the table is no such map."""
    choices = rows.choices
    if choices.columns_given or choices.error is not None:
        if choices.layout or choices.values is not None:
            raise InputError("A layout takes every column. Leave out the layout, or the columns.")
        return None
    if rows.width < 3 and not choices.layout and choices.values is None:
        return None
    return (choices.layout != "matrix" and _pairs(rows)) or _matrix(rows)
