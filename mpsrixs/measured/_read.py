"""A measured spectrum from a text file."""

from __future__ import annotations

import os
import re
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, NoReturn

import numpy as np

from mpsrixs._errors import InputError, suggest
from mpsrixs._text import read_text
from mpsrixs.measured._numbers import decimal_evidence, is_number, to_number
from mpsrixs.measured._table import TextTable, read_table

if TYPE_CHECKING:
    import xarray

MAX_DATA_BYTES = 512 * 2**20
_ERROR_NAME = re.compile(r"err|sigma|std|unc|\u00b1|\u03c3|^d[iy]$", re.IGNORECASE)
_NOT_ENERGY = re.compile(r"$|index|point|pt$|row|no\.?$|err|sigma|count|intens", re.IGNORECASE)
_MISSING = re.compile(r"[-+]?(nan|inf(inity)?|n/?a|null|none|-*|\*+)", re.IGNORECASE)
_IF_NOT_DATA = "Mend it, or start the line with # if it is not data."


class _Reader:
    def __init__(self, path: Path) -> None:
        self.path = path
        self.table: TextTable = read_table(read_text(path, "measured spectrum", MAX_DATA_BYTES))
        table = self.table
        start = next(
            (k for k, line in enumerate(table.rows) if self._is_data(table.fields(line))), None
        )
        if start is None:
            raise InputError(
                f"{path} has no rows with two numbers. It needs a column of energy losses and one "
                "of intensities."
            )
        self.above, self.rows = table.rows[:start], table.rows[start:]
        while (
            len(last := table.fields(self.rows[-1])) != table.width
            and not re.search(r"\d", "".join(last))
            and not _MISSING.fullmatch(last[0] if last else "")
        ):
            warnings.warn(
                f"{path}, line {self.rows.pop() + 1}: skipped a closing line without numbers.",
                stacklevel=3,
            )
        self.names = table.names(self.rows[0])

    def _is_data(self, fields: list[str]) -> bool:
        """A title such as "scan 12 at 931.5 eV" holds numbers, but does not look like the rows."""
        numbers = [is_number(field) for field in fields]
        if numbers[:2] == [True, True]:
            return True
        last = [is_number(field) for field in self.table.fields(self.table.rows[-1])]
        return sum(numbers) >= 2 and numbers == last

    def fail(self, line: int, cause: str) -> NoReturn:
        raise InputError(
            f"{self.path}, line {line + 1}: {cause}\n    {self.table.lines[line].strip()[:100]}"
        )

    def column(self, choice: int | str, role: str) -> int:
        if isinstance(choice, str):
            lowered = [name.lower() for name in self.names]
            if lowered.count(choice.lower()) != 1:
                remedy = (
                    suggest(choice, self.names)
                    if self.names
                    else "It has no header; give a number, from 0."
                )
                raise InputError(
                    f"{self.path} has no single column named '{choice}' for the {role}. {remedy}"
                )
            return lowered.index(choice.lower())
        if not 0 <= choice < self.table.width:
            raise InputError(
                f"{self.path} has no column {choice} for the {role}. Columns count from 0 to "
                f"{self.table.width - 1}."
            )
        return choice

    def check_first_column(self) -> None:
        """By default it is the energy, unless its name says otherwise."""
        name = self.names[0] if self.names else "energy"
        if _NOT_ENERGY.match(name) and not re.search("energy|loss|ev", name, re.IGNORECASE):
            self.fail(
                self.rows[0],
                f"the first column, '{name}', does not seem to be the energy loss. Choose the "
                "columns (--energy-column and --intensity-column, or energy= and intensity=).",
            )

    def check_line_above(self, energy: int, intensity: int) -> None:
        """A damaged first row must not pass for a title."""
        if not self.above:
            return
        fields = self.table.fields(self.above[-1])
        if fields == [str(len(self.rows))] or len(fields) > self.table.width:
            return  # a count of the rows, or a sentence
        x, y = (fields[k] if k < len(fields) else "" for k in (energy, intensity))
        titled = (
            x.isalpha() and not _MISSING.fullmatch(x) and self.table.separator == " "
        )  # "Scan 12"
        if is_number(x) or (is_number(y) and not titled):
            self.fail(
                self.above[-1],
                f"this looks like a row with a missing or damaged number. {_IF_NOT_DATA}",
            )

    def fields(self, columns: list[int]) -> list[list[str]]:
        table = self.table
        chosen: list[list[str]] = [[] for _ in columns]
        for line in self.rows:
            fields = table.fields(line)
            # With white space a missing field shifts the others; with commas, an extra one does.
            shifted = (
                len(fields) != table.width
                if table.separator == " "
                else table.separator == ","
                and len(fields) > table.width
                and all(map(is_number, fields))
            )
            if shifted or len(fields) <= max(columns):
                self.fail(
                    line,
                    f"this row has {len(fields)} field(s) where the others have {table.width}. "
                    f"{_IF_NOT_DATA}",
                )
            for values, k in zip(chosen, columns, strict=True):
                values.append(fields[k])
        return chosen

    def decimal_mark(self, columns: list[list[str]]) -> str:
        mark, doubtful = decimal_evidence(
            pair for values in columns for pair in zip(self.rows, values, strict=True)
        )
        if mark is None and "," in doubtful and (self.table.separator != ";" or "." in doubtful):
            line, field = doubtful[","]
            self.fail(
                line,
                f"the comma in {field} may be a decimal mark or a thousands separator. Say which "
                "mark is the decimal one (--decimal, or decimal=).",
            )
        return mark or ("," if "," in doubtful else ".")

    def check_commas(self, columns: list[list[str]]) -> None:
        """Decimal commas between commas read as twice as many whole numbers."""
        if self.table.separator != "," or not all(
            re.fullmatch(r"[-+]?\d+", field) for values in columns for field in values
        ):
            return
        header = len(self.table.fields(self.above[-1])) if self.above else 0
        seen: set[str] = set()
        for line, x, y in zip(self.rows, *columns[:2], strict=False):
            if x in seen or re.match(r"-0$|0\d", y) or x == "-0" or 1 < header < self.table.width:
                self.fail(
                    line,
                    "commas seem to be both the separator and the decimal mark. Save the file "
                    "with semicolons or tabs, or pass decimal='.' (--decimal .) if these are "
                    "whole numbers.",
                )
            seen.add(x)

    def numbers(self, fields: list[str], decimal: str, role: str) -> np.ndarray:
        values = np.empty(len(fields))
        for k, field in enumerate(fields):
            value = to_number(field, decimal)
            if value is None:
                cause = (
                    f"does not use the file's decimal mark '{decimal}'"
                    if is_number(field) and to_number(field, ",."[decimal == ","]) is not None
                    else "is not a finite number"
                )
                self.fail(self.rows[k], f"the {role} '{field[:40]}' {cause}. {_IF_NOT_DATA}")
            values[k] = value
        return values


def read_measured(
    path: str | os.PathLike[str],
    *,
    energy: int | str | None = None,
    intensity: int | str = 1,
    error: int | str | None = None,
    mev: bool = False,
    negative_loss: bool = False,
    decimal: str | None = None,
) -> xarray.DataArray:
    """Read a measured spectrum, as intensity over ascending `omega`.

    `energy` (default 0), `intensity` and `error` choose columns, by header name or by number
    from 0. A third column whose name says so is the error, and becomes the coordinate `error`.
    `mev` divides the energies by 1000, and `negative_loss` reverses their sign. `decimal` is
    "." or ",", for a file that does not show which it uses.

    A row that cannot be read raises InputError with its line. None is dropped.
    """
    import xarray

    if decimal not in (None, ".", ","):
        raise InputError(f"decimal = {decimal!r} must be '.' or ','.")
    reader = _Reader(Path(path))
    names = reader.names
    if energy is None:
        reader.check_first_column()
    roles = {
        "energy": reader.column(energy or 0, "energy"),
        "intensity": reader.column(intensity, "intensity"),
    }
    beside = roles["intensity"] + 1
    if error is not None:
        roles["error"] = reader.column(error, "error")
    elif beside < len(names) and beside != roles["energy"] and _ERROR_NAME.search(names[beside]):
        roles["error"] = beside
    if len(set(roles.values())) < len(roles):
        raise InputError(f"The columns {roles} must differ. Choose each one.")
    reader.check_line_above(roles["energy"], roles["intensity"])
    columns = reader.fields(list(roles.values()))
    if decimal is None:
        reader.check_commas(columns)
        decimal = reader.decimal_mark(columns)
    omega, values, *errors = (
        reader.numbers(fields, decimal, role) for fields, role in zip(columns, roles, strict=True)
    )
    omega = omega / (1000 if mev else 1) * (-1 if negative_loss else 1) + 0.0
    order = np.argsort(omega, kind="stable")
    coordinates = {"omega": ("omega", omega[order])}
    if errors:
        coordinates["error"] = "omega", errors[0][order]
    attributes = {"source": Path(path).name} | (
        {"energy_column": names[roles["energy"]]} if names else {}
    )
    return xarray.DataArray(values[order], coordinates, ("omega",), "intensity", attributes)
