"""The units that a file states for its axes, and the conversion between units of energy."""

import functools
import math
import re
from typing import Any

import numpy as np

from mpsrixs._errors import InputError, suggest
from mpsrixs.krylov._space import RealArray
from mpsrixs.measured._names import UNITS, unit_in
from mpsrixs.measured._points import Choices, Points

CALIBRATE = (
    "For pixels, give the calibration: the energy at pixel 0 and the energy per pixel "
    "(--calibration A,B or calibration=[A, B])."
)
RADIANS = re.compile(r"(?i)\b(m|milli)?rad(ian)?s?\b")
# A remark may follow the unit, as in "eV (calibrated)", but no factor, as in "eV (x1000)".
_USUAL = re.compile(
    r"(?i)\W*(in )?([mk]?ev|cm\W*[-\u207b][1\u00b9]|1/cm)(\W*|,? +(?!per|[\Wx]*\d)[(a-z].*)"
)
_WAVENUMBER = re.compile(r"(?i)wave.?numbers?|kaysers?|(1/|inverse.|reciprocal.)(cm|centimet\w+)")
_MULTIPLE = re.compile(r"[(\[\s]*(\d+\.?\d*(?:[eE][-+]?\d+)?)?[\s*]*((?:[^\W\d]|[ -])+)[)\]\s]*")


@functools.cache
def _registry() -> Any:
    import pint  # It takes half a second to load, and the usual units do not need it.

    return pint.UnitRegistry()


@functools.cache
def in_ev(unit: str) -> float | None:
    """Return the size of a unit in eV, or None if it is no energy. A frequency f stands for h f."""
    if usual := _USUAL.fullmatch(unit):
        return UNITS[unit_in(usual[2]) or "cm-1"]
    if _WAVENUMBER.fullmatch(unit):
        return UNITS["cm-1"]
    if not (multiple := _MULTIPLE.fullmatch(unit)):
        return None
    word = re.sub("[ -]", "", multiple[2])
    if len(word) > 4:  # A symbol keeps its case, and a name is spelled as Pint spells it.
        word = word.lower().replace("_", "").replace("electronvolt", "electron_volt")
    for prefix, name, _ in _registry().parse_unit_name(word)[:1]:
        quantity = _registry().Quantity(float(multiple[1] or 1), prefix + name)
        if name == "hertz" or quantity.check("[energy]"):
            return float(f"{quantity.to('eV', 'spectroscopy').magnitude:.14g}") or None
    return None


def _name(unit: str) -> str | None:
    """Return the usual symbol of a unit of energy, or else the unit as it is written."""
    if (size := in_ev(unit)) is None:
        return None
    return next((name for name, known in UNITS.items() if math.isclose(size, known)), unit)


def unit_named(text: str, key: str) -> str:
    """Return the unit that an argument names."""
    if (name := _name(str(text).strip())) is None:
        raise InputError(f"{key} = {text!r} is unknown. {suggest(str(text), UNITS)}")
    return name


def converted(values: RealArray, unit: str | None, to: str | None) -> RealArray:
    """Return energies in the unit `to`, or unchanged if either unit is not known."""
    own, wanted = in_ev(unit or ""), in_ev(to or "")
    if not (own and wanted) or own == wanted:
        return values
    # Dividing by 1000 rounds as the user expects, and multiplying by 0.001 does not.
    return values / (wanted / own) if wanted > own else values * (own / wanted)


def in_degrees(values: Any, name: str) -> Any:
    """Return angles in degrees, where the name of their axis may say that they are in radians."""
    radians = RADIANS.search(name)
    return np.degrees(values) / (1000 if radians[1] else 1) if radians else values


def energy_unit(points: Points, choices: Choices) -> str | None:
    """Return the unit that the file gives its energies. One that is no energy is refused."""
    if not (stated := points.energy_unit):
        return unit_in(points.energy_name)
    remedy = "give their unit (--unit, or unit=)."
    if (name := _name(stated)) is None:
        raise InputError(
            f"{choices.path}: its axis '{points.energy_name}' is in '{stated}', which is no known "
            f"unit of energy. {CALIBRATE} If these are energies, {remedy} If another axis holds "
            "them, choose it (--energy-column, or energy=)."
        )
    if stated == "MeV":
        choices.doubt("has energies in MeV", "They were taken as meV", f"To be sure, {remedy}")
    return name


def incident_unit(points: Points, choices: Choices) -> str | None:
    """Return the unit that the file gives its incident energies. Only `along` overrules it."""
    if not (stated := points.position_unit):
        return unit_in(points.position_name)
    if (name := _name(stated)) is None and not choices.along:
        raise InputError(
            f"{choices.path}: '{points.position_name}' is in '{stated}', and so no incident "
            "energy. Say what it is (--along, or along=), or read one scan (--scan, or scan=)."
        )
    return name
