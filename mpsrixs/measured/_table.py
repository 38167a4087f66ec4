"""Cut a text file into rows and columns, whatever its separator."""

import csv
import re
from collections import Counter
from dataclasses import dataclass

from mpsrixs.measured._numbers import is_number

_SEPARATORS = ("\t", ";", "|", " ", ",")  # the first wins a tie; " " is any white space
# A spreadsheet's error value starts with # too, but stands for a number.
_COMMENT = re.compile(
    r"""[ \t]*["']?(?:#(?!N/A|DIV/0!|[A-Z]+[!?]|#+[,;\t ]+[-+]?[\d.,]+\s*$)|%|//)"""
)
_TRAILING_COMMENT = re.compile(r"(?:\s[%#]|#).*")
_SAMPLE = 200


def split(line: str, separator: str) -> list[str]:
    """Return the fields of a line, without quotes, padding, or empty ones at the end."""
    if "#" in line or "%" in line:
        head = _TRAILING_COMMENT.sub("", line)
        line = head if re.match(r"""\s*["']?[-+.,\d]""", head) else line
    if '"' in line and len(line) < csv.field_size_limit():
        plain = re.sub(r"\s", " ", line).strip() if separator == " " else line
        fields = next(csv.reader([plain], delimiter=separator, skipinitialspace=True), [])
    else:
        fields = line.split(None if separator == " " else separator)
    fields = [field.strip().strip("'") for field in fields]
    while fields and not fields[-1]:
        fields.pop()
    return fields


@dataclass(frozen=True)
class TextTable:
    lines: list[str]
    rows: list[int]  # the lines, counted from 0, that are neither blank nor comments
    separator: str
    width: int  # the usual number of fields in a row of numbers
    empty: frozenset[int]  # columns that only pad

    def fields(self, line: int) -> list[str]:
        fields = split(self.lines[line], self.separator)
        return (
            [f for k, f in enumerate(fields) if f or k not in self.empty] if self.empty else fields
        )

    def cuts(self, line: int) -> list[list[str]]:
        """Return the ways to cut a heading. It may be a comment, with spaces in its names."""
        text = self.lines[line]
        bare = text.lstrip(" \t#%/") if is_comment(text) else text
        ways = (
            split(bare, self.separator),
            re.split(r"\s{2,}|\t", bare.strip()),
            re.split(r"\s+(?![(\[=]|[mk]?eV\b|deg\b)(?<!= )", bare.strip()),
            bare.split(),
        )
        return [
            [f.lstrip("#% ") for k, f in enumerate(fields) if f or k not in self.empty]
            for fields in ways
        ]


def is_comment(line: str) -> bool:
    return bool(_COMMENT.match(line))


def read_table(lines: list[str], separator: str | None = None) -> TextTable:
    rows = [
        k
        for k, line in enumerate(lines)
        if line.strip(' \t,;|"\u00a0') and not _COMMENT.match(line)
    ]
    sample = [lines[k] for k in rows[:: max(1, len(rows) // _SAMPLE)] + rows[-_SAMPLE:]]

    def numeric_rows(separator: str) -> list[list[str]]:
        rows = [
            (fields, sum(map(is_number, fields)))
            for fields in (split(line, separator) for line in sample)
        ]
        # A title can hold two numbers too, but among more words.
        mostly = [
            fields for fields, count in rows if count >= 2 and 2 * count >= sum(map(bool, fields))
        ]
        return mostly or [fields for fields, count in rows if count >= 2]

    def merit(separator: str) -> tuple[bool, int, int]:
        found = numeric_rows(separator)
        mostly = any(2 * sum(map(is_number, fields)) >= sum(map(bool, fields)) for fields in found)
        return (
            mostly,
            len(found),
            -sum(bool(f) and not is_number(f) for fields in found for f in fields),
        )

    separator = separator or max(_SEPARATORS, key=merit)
    found = numeric_rows(separator)
    width = Counter(map(len, found)).most_common(1)[0][0] if found else 0
    filled = [
        fields
        for fields in (split(lines[k], separator) for k in rows[:_SAMPLE])
        if len(fields) == width
    ] + found
    empty = frozenset(
        k for k in range(width) if not any(fields[k : k + 1] > [""] for fields in filled)
    )
    return TextTable(lines, rows, separator, width - len(empty), empty)
