"""An entry that stands for a series: a pattern of files, a table of their conditions, or both."""

import difflib
import glob
import os
import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from mpsrixs._errors import InputError, suggest
from mpsrixs.fitting._log import read_log, value_of
from mpsrixs.job._fields import plain
from mpsrixs.measured._curves import MOMENTA
from mpsrixs.measured._names import unit_in

Row = dict[str, Any]
KEYS = ("files", "table", "columns")
_CONDITIONS = (
    *("file", "channel", "omega_in", "q_over_pi", "incidence", "two_theta", "azimuth"),
    *("H", "K", "L", "temperature_kelvin", "resolution", "omega_offset"),
)
_KNOWN = {name.lower(): name for name in (*_CONDITIONS, *MOMENTA)}
_TABLES_OF_A_JOB = ("model", "lattice", "spectrum", "parameters")
_FIELD, _UNIT = (
    re.compile(r"(\{[^{}]+\}|\*|\?)"),
    re.compile(r"\s*[(\[]([^()\[\]]*[^\d()\[\]][^()\[\]]*)[)\]]$"),
)
_UNITS = {  # those that a header may state, beside none
    "incidence two_theta azimuth": ("deg", "deg.", "degree", "degrees", "°"),
    "H K L": ("rlu", "r.l.u.", "r.l.u"),
    "temperature_kelvin": ("k", "kelvin"),
}
_MOST_MEMBERS = 2000


def _rows(where: str, table: Any) -> list[Row]:
    if isinstance(table, str | os.PathLike):
        return read_log(Path(table))
    columns = {name: plain(x) for name, x in table.items()} if isinstance(table, Mapping) else {}
    lengths = {len(x) if isinstance(x, list) else 0 for x in columns.values()}
    if len(lengths) != 1 or 0 in lengths:
        raise InputError(
            f"{where}table must be a file, or lists of one length, as {{ incidence = [20, 30] }}."
        )
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]


def _check_unit(where: str, written: str, name: str, stated: str, unit: str | None) -> None:
    """Nothing is converted, so a header must not state another unit than the job's."""
    of_key = "temperature_kelvin" if name.endswith("kelvin") else name.rpartition(".")[2]
    if allowed := next((units for keys, units in _UNITS.items() if of_key in keys.split()), None):
        wrong = stated.lower() not in allowed
    elif name in _KNOWN.values() or name.partition(".")[0].lower() in _TABLES_OF_A_JOB:
        wrong = unit is not None and unit_in(stated) not in (None, unit)
    else:
        return
    if wrong:
        raise InputError(
            f"{where}table gives {name} in {stated}, which is not converted. Give it in "
            f"{allowed[0] if allowed else unit}; or if it is, take the unit out of '{written}'."
        )


def _name(where: str, written: str, columns: Mapping[str, str], unit: str | None = None) -> str:
    """Return the key that a column or a field of the pattern stands for, or else its plain name."""
    found = _UNIT.search(written)
    bare, stated = written[: found.start() if found else None].strip(), found and found[1].strip()
    name = columns.get(written) or columns.get(bare) or bare
    spelt, (table, dot, key) = name.lower().replace(" ", "_").replace("-", "_"), name.partition(".")
    if spelt in ("t", "temperature") and (stated or "").lower() in _UNITS["temperature_kelvin"]:
        spelt = "temperature_kelvin"
    if dot and table.lower() in (*_TABLES_OF_A_JOB, "read"):
        name = f"{table.lower()}.{key}"
    elif spelt in _KNOWN:
        name = _KNOWN[spelt]
    elif name == bare and (close := difflib.get_close_matches(spelt, _KNOWN, 1, 0.75)):
        raise InputError(
            f"{where}names '{written}', which is no key. Did you mean '{_KNOWN[close[0]]}'? Rename "
            f'it, in the file or as columns = {{ "{written}" = "{_KNOWN[close[0]]}" }}.'
        )
    if stated:
        _check_unit(where, written, name, stated, unit)
    return name


def _by_numbers(paths: list[str]) -> list[str]:
    """Sort names by the numbers in them. A dash is a minus only if some names lack it."""
    common = len(os.path.commonprefix(paths).rstrip("0123456789.,p"))  # noqa: RUF071

    def key(path: str) -> list[Any]:
        parts = re.split(r"(^-?\d+(?:[.,p]\d+)?|\d+(?:[.,p]\d+)?)", path[common:])
        return [value_of(part) if k % 2 else part for k, part in enumerate(parts)]

    return sorted(paths, key=key)


def _matches(where: str, pattern: str, columns: Mapping[str, str]) -> list[Row]:
    """Return the files of a pattern, each with the values of its fields, and sorted by those."""
    parts = _FIELD.split(os.path.normpath(pattern))
    wild = "".join(
        glob.escape(x) if k % 2 == 0 else x if x == "?" else "*" for k, x in enumerate(parts)
    )
    groups = {"*": ".*?", "?": "."}
    regex = "".join(groups.get(x, "(.+?)") if k % 2 else re.escape(x) for k, x in enumerate(parts))
    fields = [_name(f"{where}files ", x[1:-1], columns) for x in parts[1::2] if x not in groups]
    found = (re.fullmatch(regex, path) for path in _by_numbers(glob.glob(wild)))
    rows = [
        dict(zip(fields, map(value_of, x.groups()), strict=True)) | {"file": x[0]}
        for x in found
        if x and os.path.isfile(x[0])
    ]
    if not rows:
        raise InputError(f"{where}files = '{pattern}' matches no file. Check it, and its folder.")
    return sorted(rows, key=lambda row: [(isinstance(row[x], str), row[x]) for x in fields])


def _joined(where: str, files: list[Row], rows: list[Row], notes: list[str]) -> list[Row]:
    """Pair files with rows by the names that both have; with none, in their order."""
    if not (shared := [name for name in files[0] if name in rows[0]]):
        if len(files) != len(rows):
            raise InputError(
                f"{where}files matches {len(files)} files, and its table has {len(rows)} rows. "
                "Give one for each, or a column that the pattern has as a {field}."
            )
        pairs = list(zip(files, rows, strict=True))
        told = (f"{os.path.basename(file['file'])} with {[*row.values()]}" for file, row in pairs)
        notes.append(f"{where}table is paired with the files in order: {'; '.join(told)}.")
        return [file | row for file, row in pairs]

    def same(file: Row, row: Row) -> bool:
        own = file | {"file": os.path.basename(file["file"])}
        other = row | {"file": os.path.basename(str(row.get("file")))}
        return all(own[name] == other[name] for name in shared)

    for file in files:
        if not any(same(file, row) for row in rows):
            raise InputError(
                f"{where}table has no row for {file['file']}. Add one, or narrow files."
            )
    if unused := sum(not any(same(file, row) for file in files) for row in rows):
        notes.append(f"{where}table has {unused} row(s) that match no file.")
    joined = (row | file for row in rows for file in files if same(file, row))
    return list({repr(row): row for row in joined}.values())


def _entry(where: str, base: Row, row: Row) -> Row:
    entry, labels = dict(base), {}
    if momentum := [row[name] for name in MOMENTA if name in row]:
        if lacking := [name for name in MOMENTA[: len(momentum)] if name not in row]:
            raise InputError(f"{where[:-1]} gives only some of q. Add {lacking[0]} to its table.")
        entry["q_over_pi"] = momentum
    for name, value in row.items():
        table, _, inner = name.partition(".")
        if table in _TABLES_OF_A_JOB and inner:
            entry["set"], labels[name] = entry.get("set", {}) | {name: value}, value
        elif table == "read" and inner:
            entry["read"] = entry.get("read", {}) | {inner: value}
        elif name in _CONDITIONS:
            entry = {key: x for key, x in entry.items() if key.lower() != name.lower()}
            entry[name] = value
        elif name not in MOMENTA:
            labels[name] = value
    return entry | {"labels": entry.get("labels", {}) | labels}


def members(where: str, item: Row, notes: list[str], unit: str | None = None) -> Iterator[Row]:
    """Yield the plain entries that an entry stands for. `where` begins the names of its keys."""
    keys = {str(key).lower(): key for key in item}
    pattern, table, columns = (item.get(keys.get(key, key)) for key in KEYS)
    base = {key: value for key, value in item.items() if str(key).lower() not in KEYS}
    if pattern is None and table is None:
        yield base
        return
    if not isinstance(columns := columns or {}, Mapping) or not isinstance(
        pattern or "", str | os.PathLike
    ):
        raise InputError(f"{where}files must be one pattern, and {where}columns a table of names.")
    if pattern and "file" in keys:
        raise InputError(f"{where[:-1]} has both file and files. Keep one.")
    rows: Sequence[Row] = [] if table is None else _rows(where, table)
    for name in columns if rows else ():
        if all(name not in (x, _UNIT.sub("", x)) for x in rows[0]) and f"{{{name}}}" not in str(
            pattern
        ):
            raise InputError(f"{where}columns names '{name}'. {suggest(name, rows[0])}")
    names = {x: _name(where, x, columns, unit) for x in (rows[0] if rows else ())}
    rows = [
        {names[x]: v if names[x] == "file" else value_of(v) for x, v in row.items()} for row in rows
    ]
    if pattern:
        files = _matches(where, os.fspath(pattern), columns)
        rows = _joined(where, files, rows, notes) if rows else files
    elif isinstance(table, str | os.PathLike):  # its files lie beside it
        rows = [
            row | ({"file": str(Path(table).parent / row["file"])} if "file" in row else {})
            for row in rows
        ]
    if not 0 < len(rows) <= _MOST_MEMBERS:
        raise InputError(f"{where[:-1]} has {len(rows)} member(s). Give from 1 to {_MOST_MEMBERS}.")
    acting = (*_CONDITIONS, *MOMENTA, *_TABLES_OF_A_JOB, "read")
    joining = set(files[0]) & set(names.values()) if pattern else set()
    if idle := [
        name for name in rows[0] if name.partition(".")[0] not in acting and name not in joining
    ]:
        notes.append(f"In {where[:-1]}, these only label the spectra: {', '.join(idle)}.")
    yield from (_entry(where, base, row) for row in rows)
