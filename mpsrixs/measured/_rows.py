"""The rows of a text table: where they begin, what heads them, and their numbers."""

import re
import warnings
from collections.abc import Sequence
from functools import cached_property
from itertools import pairwise
from typing import NoReturn

import numpy as np

from mpsrixs._errors import InputError, suggest
from mpsrixs.krylov._space import RealArray
from mpsrixs.measured._names import ENERGIES, Role, role_of, unit_in, without_conditions
from mpsrixs.measured._numbers import decimal_evidence, is_number, to_number
from mpsrixs.measured._points import Choices, ordered
from mpsrixs.measured._sections import IF_NOT_DATA, Section
from mpsrixs.measured._table import is_comment, read_table

MISSING = re.compile(
    r"[-+]?(nan|inf(inity)?|#?n/?a|null|none|missing|#[a-z/0]+[!?]|-*|\*+|\?)", re.IGNORECASE
)
_IF_MISSING = "To leave out rows with missing values, give --skip-missing or skip_missing=True."
_IF_PREAMBLE = "If the table begins further down, give --first-line or first_line=."
_ONLY_A_UNIT = re.compile(r"(?i)^\W*(in )?([mk]?ev|cm\S*1|1/cm)\W*$")
_RARE_UNIT = re.compile(r"[(\[]([u\u00b5\u03bc]eV|THz|(?i:[a-z -]*electron.?volts?))[)\]]")
_PREAMBLE = 5  # so many rows of numbers may stand above a header, and be no data


class Rows:
    def __init__(self, section: Section, choices: Choices) -> None:
        self.path, self.section, self.choices = choices.path, section, choices
        self.table = table = read_table(section.lines, section.separator)
        start = self._start()
        self.above, self.rows = table.rows[:start], table.rows[start:]
        while (
            len(last := table.fields(self.rows[-1])) != table.width
            and not re.search(r"\d", "".join(last))
            and not MISSING.fullmatch(last[0] if last else "")
        ):
            self.warn(f"{self.place(self.rows.pop())}: skipped a closing line without numbers.")
        if self._starts_with_numbering():
            self.warn(f"{self.place(self.rows.pop(0))}: skipped a header that numbers the columns.")
        # Damaged first rows belong to the table, where they are reported or skipped.
        while choices.skip_missing and self.above and self._has_gaps(self.above[-1]):
            self.rows.insert(0, self.above.pop())

    def _is_data(self, line: int) -> bool:
        """A title such as "scan 12 at 931.5 eV" holds numbers, but does not look like the rows."""
        numbers = list(map(is_number, self.table.fields(line)))
        if numbers[:2] == [True, True]:
            return True
        # Two, since a closing row of totals looks like the header of a matrix.
        last = [k for k in self.table.rows[-2:] if k >= line]
        alike = all(numbers == list(map(is_number, self.table.fields(k))) for k in last)
        return sum(numbers) >= 2 and alike

    def _starts_with_numbering(self) -> bool:
        """As pandas writes it: "0,1" is no point if it is out of the others' order, or far off."""
        first, *rest = (self.table.fields(line) for line in self.rows[:8])
        if self.above or len(rest) < 4 or first != list(map(str, range(self.table.width))):
            return False
        if not all(row and "." in row[0] and to_number(row[0], ".") is not None for row in rest):
            return False
        steps = np.diff([0.0, *(to_number(row[0], ".") or 0.0 for row in rest)])
        return ordered(np.cumsum(steps)) and not 0 < steps[0] / steps[1] < 100

    def _has_gaps(self, line: int) -> bool:
        fields = self.table.fields(line)
        return any(map(is_number, fields)) and all(
            is_number(f) or MISSING.fullmatch(f) for f in fields
        )

    def _start(self) -> int:
        """Numbers above a line of text are a preamble, if they are unlike the rows or unheaded."""
        table, rows = self.table, self.table.rows
        found = [k for k, line in enumerate(rows[:2000]) if self._is_data(line)]
        found = found or [k for k, line in enumerate(rows) if self._is_data(line)][:1]
        if not found:
            raise InputError(
                f"{self.path} has no rows with two numbers. It needs a column of energies and one "
                "of intensities."
            )

        def heads(line: int) -> bool:
            fields = table.fields(line)
            named = {*map(role_of, fields)} & {*ENERGIES, Role.INCIDENT}
            return len(fields) >= table.width and bool(named) and not any(map(is_number, fields))

        like = 0
        for before, k in pairwise(found):
            like += len(table.fields(rows[before])) == table.width
            if like > _PREAMBLE:
                break
            between = range(rows[before] + 1, rows[k])
            text = [
                n
                for n in between
                if re.search("[^\\W\\d]", table.lines[n]) and not self._has_gaps(n)
            ]
            if text and len(table.fields(rows[k])) == table.width:
                unheaded = heads(text[-1]) and not any(map(heads, rows[: found[0]]))
                if not like or (unheaded and 2 * like < len(found) - like):
                    return k
        return found[0]

    def place(self, line: int) -> str:
        return f"{self.path}, {self.section.unit_of_place} {line + 1}"

    def warn(self, message: str) -> None:
        warnings.warn(message, stacklevel=1)

    def fail(self, line: int, cause: str) -> NoReturn:
        raise InputError(f"{self.place(line)}: {cause}\n    {self.table.lines[line].strip()[:100]}")

    @cached_property
    def width(self) -> int:
        """That of the first rows, which are the widest if some columns end early."""
        return max(len(self.table.fields(line)) for line in self.rows[:3])

    def headings(self, widths: Sequence[int]) -> list[tuple[int, list[str]]]:
        """Return the last few lines above the rows, each cut into one of so many fields."""
        table, found = self.table, []
        lines = [
            k for k in range(max(0, self.rows[0] - 12), self.rows[0]) if table.lines[k].strip()
        ]
        for line in lines[-4:]:
            cuts = table.cuts(line)
            found += [(line, cut) for width in widths for cut in cuts if len(cut) == width][:1]
        return found

    def names_among(self, width: int) -> list[str]:
        """Take the line with the most telling names. A comment loses to a later line."""
        if given := self.section.names:
            for names in (given, " ".join(given).split()):
                if len(names) == width:
                    return names
        best, most = list[str](), -1.0
        for line, fields in self.headings([width]):
            if 2 * sum(map(is_number, fields)) >= len(fields) or is_number(fields[0]):
                continue
            # Remarks, as "Sample: NiO" and "# Incident energy 931.5 eV".
            valued = is_comment(self.table.lines[line]) and re.match(r"[\d.]+ ", fields[-1])
            if valued or any(re.search(r"\D:(\s|$)", field) for field in fields[:-1]):
                continue
            words = [_ONLY_A_UNIT.sub("", without_conditions(field)) for field in fields]
            merit = sum(bool(w) and role_of(w) is not Role.UNKNOWN for w in words)
            if merit > most:
                best, most = fields, merit - 0.5 * is_comment(self.table.lines[line])
        return best

    @cached_property
    def names(self) -> list[str]:
        names = self.names_among(self.table.width)
        # A title with a comma, as "Scan 12, at 931.5 eV", splits like a header.
        titled = names and not self.section.names and re.search(r"\w\s+\d[\d.]*(\s|$)", names[0])
        return [] if titled and role_of(names[0]) not in (*ENERGIES, Role.INTENSITY) else names

    def title(self, column: int, width: int | None = None) -> str:
        """Return a column's name, with the unit that may stand on a line of its own."""
        names = self.names_among(width) if width else self.names
        name = without_conditions(names[column]).strip() if names else ""
        others = [
            fields[column]
            for _, fields in self.headings([width or self.table.width])
            if not any(map(is_number, fields[: column + 1]))
        ]
        others = [*(self.section.units or [])[column : column + 1], *others[::-1]]
        unit = next((unit_in(text) for text in others if _ONLY_A_UNIT.match(text)), None)
        return f"{name} ({unit})" if unit and not unit_in(name) else name

    def unit(self, column: int) -> str:
        """Return the unit that the format states for a column, or a rare one in its header."""
        rare = _RARE_UNIT.search(self.names[column]) if self.names else None
        return "".join((self.section.units or [])[column : column + 1]) or (rare[1] if rare else "")

    def column(self, choice: int | str, role: str) -> int:
        if isinstance(choice, str):
            lowered = [name.lower() for name in self.names]
            if self.names.count(choice) == 1:
                return self.names.index(choice)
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

    def _check_line_above(self, energy: int, intensity: int) -> None:
        """A damaged first row must not pass for a title."""
        if not self.above:
            return
        fields = self.table.fields(self.above[-1])
        if fields == [str(len(self.rows))] or len(fields) > self.table.width:
            return  # a count of the rows, or a sentence
        x, y = (fields[k] if k < len(fields) else "" for k in (energy, intensity))
        first = fields[0] if fields else ""
        worded = re.fullmatch(r"[^\W\d]\D*", first) and not MISSING.fullmatch(first)
        # As in "Scan 12", or a header of numbers.
        if worded and not is_number(self.table.fields(self.rows[0])[0]):
            worded = False  # the rows begin with a word too
        if worded and (self.table.separator == " " or len(fields) > 2):
            return
        if is_number(x) or is_number(y):
            self.fail(
                self.above[-1],
                f"this looks like a row with a missing or damaged number. {IF_NOT_DATA} "
                f"{_IF_MISSING}"
                + " If it heads a matrix, give --layout matrix."
                * (len(fields) > 2),
            )

    def _fields(self, columns: Sequence[int], ragged: bool) -> list[list[str]]:
        table, width = self.table, self.width if ragged else self.table.width
        chosen: list[list[str]] = [[] for _ in columns]
        needed, spaced = max(columns) + 1, table.separator == " "
        for line in self.rows:
            fields = table.fields(line)
            # With white space a missing field shifts the others; with commas, an extra one does.
            shifted = (
                len(fields) != width
                if spaced
                else table.separator == "," and len(fields) > width and all(map(is_number, fields))
            )
            if shifted or len(fields) < needed:
                short = len(fields) < width and self._has_gaps(line)
                if short and self.choices.skip_missing and spaced:
                    fields = []
                elif not (short and (self.choices.skip_missing or (ragged and not spaced))):
                    self.fail(
                        line,
                        f"this row has {len(fields)} field(s) where the others have {width}. "
                        f"{IF_NOT_DATA} {_IF_MISSING if short else _IF_PREAMBLE}",
                    )
                fields += [""] * needed
            for values, k in zip(chosen, columns, strict=True):
                values.append(fields[k])
        return chosen

    def _decimal_mark(self, columns: list[list[str]]) -> str:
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

    def _check_commas(self, columns: list[list[str]], is_map: bool) -> None:
        """Decimal commas between commas read as twice as many whole numbers."""
        if self.table.separator != "," or not all(
            re.fullmatch(r"[-+]?\d+", field) for values in columns for field in values
        ):
            return
        header = len(self.table.fields(self.above[-1])) if self.above else 0
        seen: set[str] = set()
        for line, x, y in zip(self.rows, *columns[:2], strict=False):
            again = x in seen and not is_map
            if again or re.match(r"-0$|0\d", y) or x == "-0" or 1 < header < self.table.width:
                self.fail(
                    line,
                    "commas seem to be both the separator and the decimal mark. Save the file "
                    "with semicolons or tabs, or pass decimal='.' (--decimal .) if these are "
                    "whole numbers.",
                )
            seen.add(x)

    def _numbers(self, fields: list[str], decimal: str, role: str, gaps: bool) -> RealArray:
        values = np.empty(len(fields))
        for k, field in enumerate(fields):
            if (value := to_number(field, decimal)) is None:
                if not (missing := MISSING.fullmatch(field)) or not gaps:
                    cause = (
                        f"does not use the file's decimal mark '{decimal}'"
                        if is_number(field) and to_number(field, ",."[decimal == ","]) is not None
                        else "is not a finite number"
                    )
                    more = f" {_IF_MISSING}" if missing else f" {_IF_PREAMBLE}" * (k < 50)
                    self.fail(
                        self.rows[k], f"the {role} '{field[:40]}' {cause}. {IF_NOT_DATA}{more}"
                    )
                value = np.nan
            values[k] = value
        return values

    def numbers(self, roles: Sequence[tuple[str, int]], ragged: bool = False) -> list[RealArray]:
        """Return some columns, the energy and the intensity first.

        A missing value is NaN, if that was asked for or the columns may differ in length.
        """
        if not ragged:
            self._check_line_above(roles[0][1], roles[1][1])
        columns, decimal = self._fields([k for _, k in roles], ragged), self.choices.decimal
        if decimal is None:
            self._check_commas(columns, is_map=ragged or roles[-1][0] == "incident energy")
            decimal = self._decimal_mark(columns)
        gaps = ragged or self.choices.skip_missing
        return [
            self._numbers(fields, decimal, role, gaps)
            for fields, (role, _) in zip(columns, roles, strict=True)
        ]

    @cached_property
    def head(self) -> RealArray:
        """Enough to see which columns are in order."""
        return self._glance(200)

    @cached_property
    def sample(self) -> RealArray:
        """Enough to hold several spectra of a map."""
        return self._glance(20_000)

    def _glance(self, most: int) -> RealArray:
        """Return the first rows as [row, column], with NaN for all that is no number."""
        cells = np.full((min(most, len(self.rows)), min(self.table.width, 12)), np.nan)
        rows = [self.table.fields(line)[: cells.shape[1]] for line in self.rows[:most]]
        mark = self.choices.decimal or decimal_evidence((0, f) for row in rows for f in row)[0]
        for values, row in zip(cells, rows, strict=True):
            values[: len(row)] = [
                np.nan if (x := to_number(f, mark or ".")) is None else x for f in row
            ]
        return cells
