"""Numbers as people and programs spell them."""

import math
import re
from collections.abc import Iterable

_EXPONENT = r"(?:[eEdD][+-]?[0-9]+)?"
_BLANK_GROUPS = " \u00a0\u202f\u2009'\u2019"


def _grammar(decimal: str, group: str) -> re.Pattern[str]:
    whole = rf"(?:[0-9]+|[1-9][0-9]{{0,2}}(?:[{group}{_BLANK_GROUPS}][0-9]{{3}})+)"
    tail = r"*" if decimal == "." else r"+"  # "1." is a number, but "1," is one with a separator
    return re.compile(rf"[+-]?(?:{whole}(?:[{decimal}][0-9]{tail})?|[{decimal}][0-9]+){_EXPONENT}")


_GRAMMARS = {".": _grammar(".", ","), ",": _grammar(",", ".")}
_TO_PYTHON = {
    mark: str.maketrans({"d": "e", "D": "e", mark: "."} | dict.fromkeys(group + _BLANK_GROUPS))
    for mark, group in ((".", ","), (",", "."))
}


def is_number(field: str) -> bool:
    return any(grammar.fullmatch(field) for grammar in _GRAMMARS.values())


def to_number(field: str, decimal: str) -> float | None:
    """Return a finite number, or None."""
    if not _GRAMMARS[decimal].fullmatch(field):
        return None
    value = float(field.translate(_TO_PYTHON[decimal]))
    return value if math.isfinite(value) else None


def decimal_evidence(
    fields: Iterable[tuple[int, str]],
) -> tuple[str | None, dict[str, tuple[int, str]]]:
    """Return the decimal mark of the first field that allows only one.

    Without such a field, also return for each mark a (line, field) that could hold it as
    a decimal mark or as a thousands separator.
    """
    doubtful: dict[str, tuple[int, str]] = {}
    for line, field in fields:
        fitting = [mark for mark, grammar in _GRAMMARS.items() if grammar.fullmatch(field)]
        if len(fitting) == 1:
            return fitting[0], {}
        for mark in fitting:
            if mark in field:
                doubtful.setdefault(mark, (line, field))
    return None, doubtful
