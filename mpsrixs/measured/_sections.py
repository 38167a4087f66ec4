"""The lines of one table: a scan of a SPEC file, a sheet of a workbook, or a whole text file.

Lines that belong to something else are blanked, so that all keep their numbers.
"""

import re
from collections import Counter
from pathlib import Path
from typing import Any, NamedTuple

from mpsrixs._errors import InputError
from mpsrixs._text import read_text
from mpsrixs.measured._points import Choices
from mpsrixs.measured._table import read_table

MAX_DATA_BYTES = 512 * 2**20
_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")  # xlsx and ods; xls
_MOST_LISTED = 30
IF_NOT_DATA = "Mend it, or start the line with # if it is not data."


class Section(NamedTuple):
    lines: list[str]
    names: list[str] | None = None  # if the format defines them
    units: list[str] | None = None
    separator: str | None = None
    unit_of_place: str = "line"
    is_scan: bool = False


def listed(entries: list[str]) -> str:
    more = [f"... and {len(entries) - _MOST_LISTED} more"] * (len(entries) > _MOST_LISTED)
    return "".join(f"\n    {entry[:110]}" for entry in (*entries[:_MOST_LISTED], *more))


def _spec_scan(lines: list[str], starts: list[int], choices: Choices) -> Section:
    """A number that comes again is told apart as 7.2, 7.3 and so on."""
    seen, scans = Counter[str](), dict[str, range]()
    for start, end in zip(starts, [*starts[1:], len(lines)], strict=True):
        seen[number := lines[start].split()[1]] += 1
        scans[f"{number}.{seen[number]}"] = range(start, end)
    wanted = str(choices.scan)
    keys = [key for key in scans if choices.scan is None or wanted in (key, key.split(".")[0])]
    if len(keys) != 1:
        entries = [
            f"{key if seen[key.split('.')[0]] > 1 else key.split('.')[0]}: "
            + " ".join(lines[scans[key].start].split()[2:])
            for key in keys or scans
        ]
        found = f"has {len(keys)} scans" if keys else f"has no scan {choices.scan}"
        raise InputError(f"{choices.path} {found}. Choose one (--scan, or scan=):{listed(entries)}")
    own, names, continued = [""] * scans[keys[0]].start, None, False
    for line in (lines[k] for k in scans[keys[0]]):
        if line.startswith("#L"):
            names = re.split(r"\s{2,}|\t", line[2:].strip())
        # A multichannel analyser's spectra lie between the rows.
        analyser = continued or line.startswith("@")
        continued = analyser and line.rstrip().endswith("\\")
        own.append("" if analyser or line.startswith("#") else line)
    return Section(own, names, separator=" ", is_scan=True)


def _xdi(lines: list[str]) -> Section:
    pattern = re.compile(r"#\s*column\.(\d+)\s*:\s*(\S+)\s*([^|]*)", re.IGNORECASE)
    found = {int(m[1]): (m[2], m[3].strip()) for line in lines[:2000] if (m := pattern.match(line))}
    if not found or sorted(found) != list(range(1, len(found) + 1)):
        return Section(lines)
    names, units = zip(*(found[k] for k in sorted(found)), strict=True)
    return Section(lines, list(names), list(units))


def _cell(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:.17e}" if value % 1 else f"{value:.0f}"
    return " ".join(str(value).replace('"', "'").split())


def _sheet(choices: Choices) -> Section:
    from python_calamine import CalamineError, CalamineWorkbook, SheetTypeEnum

    path, wanted = choices.path, choices.sheet
    try:
        with path.open("rb") as file:
            book = CalamineWorkbook.from_filelike(file)
        names = [s.name for s in book.sheets_metadata if s.typ == SheetTypeEnum.WorkSheet]
        if wanted is None:
            chosen = [name for name in names if book.get_sheet_by_name(name).height]
        else:
            chosen = [name for name in names if name.lower() == str(wanted).lower()]
            numbered = isinstance(wanted, int) and 0 <= wanted < len(names)
            chosen = [names[int(wanted)]] if numbered else chosen
        if len(chosen) != 1:
            found = f"{len(chosen)} sheets with cells" if wanted is None else f"no sheet {wanted!r}"
            entries = [f"{k}: {name}" for k, name in enumerate(names)]
            raise InputError(
                f"{path} has {found}. Choose one (--sheet, or sheet=):{listed(entries)}"
            )
        sheet = book.get_sheet_by_name(chosen[0])
        above = [""] * (sheet.start[0] if sheet.start else 0)
        rows = ["\t".join(map(_cell, row)) for row in sheet.to_python()]
    except CalamineError as error:
        raise InputError(
            f"{path} is a binary file, but no workbook that can be read ({error}). Save it as "
            "xlsx with no password, or as text."
        ) from error
    return Section(above + rows, separator="\t", unit_of_place="row")


def _is_workbook(path: Path) -> bool:
    try:
        if not path.is_file():  # a pipe can be read only once
            return False
        with path.open("rb") as file:
            return file.read(4) in _WORKBOOKS and path.stat().st_size <= MAX_DATA_BYTES
    except OSError:
        return False


def section_of(choices: Choices) -> Section:
    if _is_workbook(choices.path):
        return _sheet(choices)
    if choices.sheet is not None:
        raise InputError(f"{choices.path} is no workbook, and has no sheets. Leave out the sheet.")
    text = read_text(choices.path, "measured spectrum", MAX_DATA_BYTES)
    lines = text.replace("\u2212", "-").split("\n")
    starts = [
        k for k, line in enumerate(lines) if line[:2] == "#S" and re.match(r"#S\s+\d+(\s|$)", line)
    ]
    if starts:
        return _spec_scan(lines, starts, choices)
    return _xdi(lines) if re.match(r"#\s*XDI/", lines[0]) else Section(lines)


def transposed(section: Section, choices: Choices) -> Section:
    table = read_table(section.lines, section.separator)
    cells = [(line, table.fields(line)) for line in table.rows]
    while cells and len(cells[0][1]) < table.width - 1:  # a title
        cells.pop(0)
    width = max((len(fields) for _, fields in cells), default=0)
    for k, (line, fields) in enumerate(cells):
        if len(fields) < width and table.separator == " ":
            if k or len(fields) < width - 1:
                raise InputError(
                    f"{choices.path}, line {line + 1}: this row has {len(fields)} field(s) where "
                    f"another has {width}. {IF_NOT_DATA}"
                )
            fields.insert(0, "")  # the empty corner of a matrix
        fields += [""] * (width - len(fields))
    lines = list(map("\t".join, zip(*(fields for _, fields in cells), strict=True)))
    return Section(lines, separator="\t", unit_of_place="column")
