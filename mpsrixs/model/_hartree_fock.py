"""The published integrals of free ions."""

import csv
import re
import unicodedata
from functools import cache
from importlib import resources

_ROMAN = ("I", "II", "III", "IV", "V", "VI", "VII", "VIII")


@cache
def known_ions() -> dict[str, dict[str, float]]:
    """Return each ion's values in eV, by their keys in [model]."""
    lines = resources.files("mpsrixs.model").joinpath("ions.csv").read_text().splitlines()
    rows = csv.DictReader(line for line in lines if not line.startswith("#"))
    return {row["ion"]: {key: float(row[key]) for key in row if key != "ion"} for row in rows}


def ion_name(written: str) -> str:
    """Return the table's spelling of "ni+2", "Ni²⁺" or "Ni(II)"."""
    text = re.sub(r"[\s^]", "", unicodedata.normalize("NFKC", written))
    if found := re.fullmatch(r"([a-z]+)(?:(\d?)\+|\+(\d)|\(([iv]+)\))", text, re.IGNORECASE):
        element, before, after, roman = found.groups(default="")
        if not roman or roman.upper() in _ROMAN:
            charge = _ROMAN.index(roman.upper()) + 1 if roman else before or after or 1
            return f"{element.capitalize()}{charge}+"
    return written
