"""Check each key of a job on its own, and word every complaint for a physicist."""

import types
from collections.abc import Iterator, Sequence
from functools import cache
from typing import Any, Literal, get_args, get_origin

from pydantic import ValidationError

from mpsrixs._errors import suggest
from mpsrixs.job._fields import OTHER_NAMES, Table, folded
from mpsrixs.job._formulas import Scope
from mpsrixs.job._tables import CoreHole, CrystalField, Job, Lattice, Spectrum

_EXPECTED = {
    "U": "a number, a list with one for each site, or a table such as { Cu = 8, O = 4 }",
    "electrons": "a whole number from 0, or [up, down]; for ions, a total or one for each",
    "ion": 'a name such as "Ni2+", or a list with one for each ion',
    "frames": "the local x, y and z axes as three rows, or a list with those of each ion",
    "domains": "a list with the x, y and z axes of each domain, as three rows",
    "core_sites": 'a list of sites counted from 0, or an element such as "O"',
    "omega": "a list of energies, or { start, stop, points }",
    "eta": "a number, or { omega = [...], width = [...] }",
    "q_over_pi": 'a list of momenta such as [[1.0, 1.0]], { start, stop, points }, or "all"',
    "k_over_pi": "two momenta, such as [[0.5], [-0.5]]",
    "vectors": "two whole vectors, such as [[3, 0], [0, 2]]",
    "shape": "a whole number for each axis, such as [16, 2]",
    "periodic": "true, false, or one of those for each axis",
    "bonds": "a list of [i, j, t], with sites counted from 0, and t a real number or a matrix",
    "matrix": "a square matrix as a list of rows, or a list with one for each site",
    "spin": "a number such as 0.5, or a list with one for each site of the cell",
    "orbitals": "a list for each site of its Wannier functions, counted from 1",
}
_EXPECTED |= dict.fromkeys(["sites", "rungs", "cells"], 'a whole number, or "infinite"')
_EXPECTED |= dict.fromkeys(["exchange_field", "magnetic_field", "normal", "along"], "[x, y, z]")
_EXPECTED |= dict.fromkeys(
    ["max_electrons", "max_holes"], "a table of whole numbers, as { eg = 1 }"
)
_EXPECTED |= dict.fromkeys(["wybourne", "stevens"], "a table of real numbers, as { B40 = 0.01 }")
_EXPECTED |= dict.fromkeys(
    ["incidence", "two_theta", "azimuth"],
    "in degrees: a number, a list, or { start, stop, points }",
)
_EXPECTED |= {
    "onsite": _EXPECTED["U"],
    "omega_in": f'{_EXPECTED["omega"]}; or for a multiplet model an edge, as "L3", or "both"',
}
_NO_NAMES = Scope()
_LISTS_OF_TABLES = ("paths", "terms", "slater_koster")
_FIXED_LENGTH = ("electrons", "vectors", "shape", "bonds", "periodic", "cells", "frames", "between")
_RANGES = {
    "greater_than": "must be greater than {gt}",
    "greater_than_equal": "must be {ge:g} or more",
    "less_than": "must be less than {lt}",
    "less_than_equal": "is over the limit of {le:g}",
    "finite_number": "must be a finite number",
    "too_short": "has too few entries; give at least {min_length}",
    "too_long": "has too many entries; the limit is {max_length}",
    "value_error": "{error}",
}


def shown(value: Any) -> str:
    text = (
        str(value).lower()
        if isinstance(value, bool)
        else repr(list(value) if isinstance(value, tuple) else value)
    )
    return text if len(text) <= 70 else f"{text[:66]} ..."


def _within(annotation: Any) -> Iterator[Any]:
    yield annotation
    if get_origin(annotation) is not Literal:
        for argument in get_args(annotation):
            yield from _within(argument)


@cache
def _table_of(table: type[Table], key: str) -> type[Table] | None:
    """Return the table that a key can hold, if any."""
    tables = (
        a
        for a in _within(table.model_fields[key].annotation)
        if isinstance(a, type) and not isinstance(a, types.GenericAlias)
    )
    return next((inner for inner in tables if issubclass(inner, Table)), None)


def canonical(table: type[Table], key: object) -> str | None:
    """Return the key that a spelling in any letter case stands for."""
    wanted = folded(key)
    return next((name for name in table.model_fields if folded(name) == wanted), None)


def _as_named(name: str, key: object) -> str:
    """Return the one of a key's names that the user has chosen."""
    spelt = str(key).strip().lower().replace("-", "_")
    return next((other for other in OTHER_NAMES if other.lower() == spelt), name)


def unknown_key(table: type[Table], prefix: str, key: object) -> str:
    homes: dict[str, type[Table]] = {"the top of the file, above every table": Job}
    homes |= {f"[{name}]": t for name in Job.model_fields if (t := _table_of(Job, name))}
    homes |= {"[model.core_hole]": CoreHole, "[model.crystal_field]": CrystalField}
    places = (place for place, other in homes.items() if canonical(other, key))
    home = next(places, None) if table.__module__ == Job.__module__ else None
    others = [other for other, name in OTHER_NAMES.items() if name in table.model_fields]
    return f"{prefix}{key} is not a known key. " + (
        f"It belongs in {home}." if home else suggest(key, [*table.model_fields, *others])
    )


def resolve_key(dotted: str) -> list[str] | str:
    """Return the parts of a key such as "solver.max_bond", or a complaint."""
    table: type[Table] | None = Job
    parts: list[str] = []
    for word in dotted.split("."):
        name = canonical(table, word) if table else word.strip()
        if name is None:
            assert table
            return unknown_key(table, "".join(f"{part}." for part in parts), word.strip())
        parts.append(_as_named(name, word) if table else name)
        table = _table_of(table, name) if table else None
    return parts


def _complaint(table: type[Table], name: str, value: Any, errors: list[Any]) -> str:
    if name == "sites" and table is not Lattice:
        return (
            "must be a list of addresses, such as [[0], [1]]: each has a cell's offset along every "
            "axis, and then the site within the cell if that has several."
        )
    names = [
        choice
        for a in _within(table.model_fields[name].annotation)
        if get_origin(a) is Literal
        for choice in get_args(a)
    ]
    for error in errors:
        if error["type"] in _RANGES and not (
            error["type"].startswith("too_")
            and (name in _FIXED_LENGTH or _EXPECTED.get(name) == "[x, y, z]")
        ):
            remedy = _RANGES[error["type"]].format(**error.get("ctx", {})).rstrip(".")
            if isinstance(value, str) and name in _EXPECTED:
                return f"must be {_EXPECTED[name]}. As a formula, it {remedy}."
            if isinstance(value, str) and names:
                return f"is no number, and is unknown. {suggest(value, names)}"
            inner = isinstance(value, list) and shown(error["input"]) != shown(value)
            return (
                f"has the entry {shown(error['input'])}, which {remedy}." if inner else f"{remedy}."
            )
    if name in _LISTS_OF_TABLES:
        return (
            f"must be a list of tables. Begin each with the name in double brackets, [[...{name}]]."
        )
    if examples := table.model_fields[name].description:
        return f"must be {examples}."
    if name in _EXPECTED:
        return f"must be {_EXPECTED[name]}."
    if name == "kind" and "t-J" in names and str(value).lower() == "heisenberg":
        return "is kind = 'spin' with spin = 0.5, or kind = 't-J' with hole_doping = 0."
    if names:
        return f"is unknown. {suggest(value, names)}"
    expected = errors[0]["msg"].replace("Input should be", "must be")
    expected = expected.replace("a valid integer", "a whole number").replace("a valid", "a")
    quoted = isinstance(value, str) and "number" in expected
    return f"{expected}; remove the quotes." if quoted else f"{expected}."


class Partial(types.SimpleNamespace):
    """A table with faults. Reading a faulty key raises AttributeError, so checks can skip it."""


def read_table(
    table: type[Table], data: Any, prefix: str, problems: list[str], scope: Scope = _NO_NAMES
) -> Any:
    """Return the typed table; or, with complaints added to `problems`, its sound keys."""
    if not isinstance(data, dict):
        problems.append(
            f"{prefix[:-1]} = {shown(data)} must be a table, with the keys "
            f"{', '.join(table.model_fields)}."
        )
        return Partial()
    before = len(problems)
    given: dict[str, Any] = {}
    named: dict[str, str] = {}
    for key, value in data.items():
        name = canonical(table, key)
        if name is None:
            problems.append(unknown_key(table, prefix, key))
        elif name in given:
            problems.append(
                f"{prefix}{name} is given twice, in different letter case or names. Keep one."
            )
        elif value is not None:
            given[name], named[name] = value, _as_named(name, key)
    sound: dict[str, Any] = {}
    blank = table.model_construct()
    for name, field in table.model_fields.items():
        inner, value, count = _table_of(table, name), given.get(name), len(problems)
        if name not in given:
            if field.is_required():
                problems.append(f"{prefix}{name} is missing. Add it.")
            else:
                sound[name] = field.get_default(call_default_factory=True)
        elif inner and name in _LISTS_OF_TABLES and isinstance(value, list) and value:
            entries = [
                read_table(inner, item, f"{prefix}{name}[{k}].", problems, scope)
                for k, item in enumerate(value)
            ]
            sound |= {name: entries} if len(problems) == count else {}
        elif (
            inner
            and name not in _LISTS_OF_TABLES
            and (isinstance(value, dict) or name not in _EXPECTED)
        ):
            part = read_table(inner, value, f"{prefix}{name}.", problems, scope)
            sound |= {name: part} if len(problems) == count or table is Job else {}
        else:
            try:
                table.__pydantic_validator__.validate_assignment(blank, name, value, context=scope)
                sound[name] = getattr(blank, name)
            except ValidationError as error:
                problems.append(
                    f"{prefix}{named[name]} = {shown(value)} "
                    f"{_complaint(table, name, value, error.errors())}"
                )
    return (
        table.model_construct(set(given), **sound) if len(problems) == before else Partial(**sound)
    )


def key_faults(
    spectrum: Spectrum, required: Sequence[str], optional: Sequence[str], foreign: Sequence[str]
) -> Iterator[str]:
    """Yield the keys that a spectrum lacks, or does not have. The `foreign` are another model's."""
    for key, field in Spectrum.model_fields.items():
        if not hasattr(spectrum, key) or key in ("kind", "elastic"):
            continue
        value = getattr(spectrum, key)
        if key in required and value is None:
            yield f"spectrum.{key} is missing. Add it: kind = '{spectrum.kind}' needs it."
        elif key not in (*required, *optional) and value != field.default:
            owner = "this model.kind" if key in foreign else f"kind = '{spectrum.kind}'"
            yield f"spectrum.{key} = {shown(value)} has no meaning for {owner}. Remove it."
