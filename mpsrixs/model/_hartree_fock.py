"""The published integrals of free ions."""

import csv
import re
import unicodedata
from functools import cache
from importlib import resources
from typing import NamedTuple

from mpsrixs.model._shells import Shell

_ROMAN = ("I", "II", "III", "IV", "V", "VI", "VII", "VIII")


class FreeIon(NamedTuple):
    name: str
    shell: Shell
    electrons: int
    without_hole: dict[str, float]  # in eV, by their keys in [model]
    with_hole: dict[str, dict[str, float]]  # for each core, by their keys in [model.core_hole]

    @property
    def element(self) -> str:
        return self.name[:-2]


@cache
def _table() -> list[str]:
    lines = resources.files("mpsrixs.model").joinpath("ions.csv").read_text().splitlines()
    return [line for line in lines if not line.startswith("#")]


@cache
def known_ions() -> list[str]:
    return list(dict.fromkeys(line.partition(",")[0] for line in _table()[1:]))


@cache
def free_ion(name: str) -> FreeIon:
    by_core = {}
    for row in csv.DictReader(x for x in _table() if x.startswith(("ion,", f"{name},"))):
        _, shell, electrons, core = map(row.pop, ("ion", "shell", "electrons", "core"))
        by_core[core] = {key: float(text) for key, text in row.items() if text}
    return FreeIon(name, Shell.named(shell), int(electrons), by_core.pop(""), by_core)


def ion_name(written: str) -> str:
    """Return the table's spelling of "ni+2", "Ni²⁺", "Ni(II)" or "Cl-"."""
    text = re.sub(r"[\s^]", "", unicodedata.normalize("NFKC", written)).replace("\u2212", "-")
    pattern = r"([a-z]+)(?:(\d?)([+-])|([+-])(\d)|\(([iv]+)\))"
    if found := re.fullmatch(pattern, text, re.IGNORECASE):
        element, before, last, first, after, roman = found.groups(default="")
        if not roman or roman.upper() in _ROMAN:
            charge = _ROMAN.index(roman.upper()) + 1 if roman else before or after or 1
            return f"{element.capitalize()}{charge}{last or first or '+'}"
    return written
