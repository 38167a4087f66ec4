"""Read the log of a series: a text table whose cells may be numbers, names or files."""

import csv
import re
import shlex
from pathlib import Path
from typing import Any

from mpsrixs._errors import InputError
from mpsrixs._text import decoded

_MOST_BYTES, _MOST_ABOVE = 2**22, 50  # the second counts the lines above the header
_NAME_AND_UNIT = re.compile(r'"[^"]*"|\S+(?:\s+[(\[][^)\]]*[)\]])?')


def value_of(text: Any) -> Any:
    """Return a number if the text is one. A file's name may have a decimal comma, or a p for it."""
    if not isinstance(text, str):
        return text
    spelt = re.sub(r"(?<=\d)[,p](?=\d)", ".", text.strip().replace("\u2212", "-"))
    if not re.fullmatch(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", spelt):
        return text.strip()
    return int(spelt) if spelt.lstrip("+-").isdecimal() else float(spelt)


def _cells(line: str, header: str, count: int | None = None) -> list[str]:
    """Split a line as its header is split. Without a `count` of columns, it is that header."""
    bare = re.sub(r'"[^"]*"|\([^)]*\)', "", header)
    tabbed = [x.strip().strip('"') for x in line.split("\t") if x.strip()]
    try:
        if separator := next((x for x in ";," if x in bare), None):
            (cells,) = csv.reader([line], delimiter=separator, skipinitialspace=True)
            return [cell.strip() for cell in cells]
        if "\t" in line and count in (None, len(tabbed)):
            return tabbed
        words = _NAME_AND_UNIT.findall(line) if count is None else shlex.split(line, posix=False)
    except (ValueError, csv.Error):
        return []
    return [word.strip('"') for word in words]


def _merit(line: str, last: str) -> tuple[bool, bool, bool, int]:
    """A header has no numbers, and as many cells as the last row. A title has fewer names."""
    names = _cells(header := line.lstrip("# "), header)
    return (
        all(isinstance(value_of(name), str) for name in names),
        len(_cells(last, header, len(names))) == len(names),
        len({*filter(None, names)}) == len([*filter(None, names)]),
        sum(map(bool, names)),
    )


def read_log(path: Path) -> list[dict[str, str]]:
    """Return the rows. Titles and comments are passed over, but the header may be a comment."""
    text = decoded(path, "table of a series", _MOST_BYTES)[0]
    numbered = enumerate(re.split(r"\r\n?|\n", text), 1)
    lines = [(k, x.strip(" ")) for k, x in numbered if x.strip(" \t,;") and x[:3] != "```"]
    body = [(k, x) for k, x in lines if x[0] != "#"]
    if not body or lines[0] == body[-1]:
        raise InputError(f"{path} has no rows. Give a header, and one line for each file.")
    above = [each for each in lines[:_MOST_ABOVE] if each < body[-1]]
    # Of lines that could each be the header, the first is; and a comment only if no other can.
    start, header = max(above, key=lambda each: (*_merit(each[1], body[-1][1]), each in body))
    textual, _, distinct, _ = _merit(header, body[-1][1])
    if not (textual and distinct):
        raise InputError(f"{path} needs a header that names each column once, as incidence or L.")
    names, rows = _cells(header := header.lstrip("# "), header), []
    for number, line in (each for each in body if each[0] > start):
        if len(cells := _cells(line, header, len(names))) != len(names):
            raise InputError(
                f"{path}, line {number}, has {len(cells)} values for the {len(names)} columns "
                f"{', '.join(names)}. Put text with spaces or commas in quotes."
            )
        rows.append({name: cell for name, cell in zip(names, cells, strict=True) if name})
    return rows
