"""What the name of a column or dataset says about it."""

import re
from enum import Enum, auto

from mpsrixs._errors import InputError, suggest

# In eV.
UNITS = {"eV": 1.0, "meV": 1e-3, "keV": 1e3, "cm-1": 1.239841984e-4}


class Role(Enum):
    ERROR = auto()
    LOSS = auto()
    EMITTED = auto()
    INCIDENT = auto()
    ANGLE = auto()
    MOMENTUM = auto()
    INTENSITY = auto()
    ENERGY = auto()  # of no stated kind
    OTHER = auto()  # neither an energy nor an intensity
    UNKNOWN = auto()


ENERGIES = (Role.LOSS, Role.EMITTED, Role.ENERGY)
AXES = {Role.INCIDENT: "omega_in", Role.ANGLE: "angle", Role.MOMENTUM: "q"}
# The first that fits counts. They see lower-case words, with one space between them.
_PATTERNS = {
    Role.ERROR: (
        r"\berr|err(or)?s?\b|sigma|\bstd|\bunc(ert|\b)|\u00b1|\u03c3"
        r"|^d ?[iy]$|^(sd|sem|esd)$"
    ),
    Role.INTENSITY: r"intens|counts?\b(?! time)|signal|\b(cts|cps|[tp][ef]y)\b",
    Role.LOSS: r"loss|energy ?transfer|raman shift|^(omega|\u03c9|(d|delta|\u03b4) ?e)( \w?ev)?$",
    Role.EMITTED: r"emi[st]|outgoing|scattered|xes ?energy|\b(e|omega|w) ?(out|f|em)\b",
    Role.ANGLE: r"angle|theta|\bdeg|\u00b0|\u03b8|^(t?th|phi|azimuth|incidence)\b",
    Role.INCIDENT: (
        r"incident|incoming|excitation|photon ?energy|\bmono"
        r"|\b(hv|hnu|h\u03bd|(e|omega|w) ?(inc?|i))\b"
    ),
    Role.MOMENTUM: r"^q ?([xyz]|par|over pi)?\b|momentum|\br ?l ?u\b",
    Role.ENERGY: r"energ|^en?\b|\b[mk]?ev\b|\bcm 1\b|wavenumber",
    Role.OTHER: (
        r"^$|^(index|idx|point|pt|row|no|n|pixel|pix|px|channel|scan|frame|unnamed)\b"
        r"|time|epoch|seconds|wavelength|\bnm\b|temperature"
    ),
}
_ALSO_INTENSITY = re.compile(r"^(i|y|int|rixs|xas|mu\w*|spectrum|norm\w*|absor\w+)\b(?! \d$)")
_UNIT = re.compile(
    r"(?<![a-z])(mev|kev|ev|cm\s*(?:\^|\*\*)?[{(]?[-\u207b][1\u00b9]|1/cm)(?![a-z])", re.IGNORECASE
)
_VALUE = re.compile(r"(?:(?<![\w.])-)?(?:\d+(?:[.,p]\d+)?|\.\d+)(?:[eE][+-]\d+)?")


def words_of(name: str) -> str:
    spaced = re.sub(r"(?<=[a-z]{3})(?=[A-Z])|(?<=[A-Za-z]{2})(?=\d)|(?<=\d)(?=[A-Za-z])", " ", name)
    return " ".join(re.findall(r"[^\W_]+|[\u00b1\u00b0]", spaced.lower()))


def role_of(name: str) -> Role:
    words = words_of(name)
    role = next((r for r, pattern in _PATTERNS.items() if re.search(pattern, words)), Role.UNKNOWN)
    return Role.INTENSITY if role is Role.UNKNOWN and _ALSO_INTENSITY.match(words) else role


def roles_of(names: list[str]) -> list[Role]:
    """Beside pi, sigma is a polarization."""
    polarized = any(re.search(r"\bpi\b|\u03c0", words_of(name)) for name in names)
    return [role_of(re.sub("(?i)sigma|\u03c3", "s", name) if polarized else name) for name in names]


def unit_in(text: str) -> str | None:
    if not (found := _UNIT.search(text)):
        return None
    return {name.lower(): name for name in UNITS}.get(found[1].lower(), "cm-1")


def unit_named(text: str, key: str) -> str:
    if not _UNIT.fullmatch(text.strip().rstrip("})")):
        raise InputError(f"{key} = {text!r} is unknown. {suggest(text, UNITS)}")
    return unit_in(text) or ""


def value_in(label: str) -> float | None:
    """Return the number in a label such as "931.5 eV", if it has one and is no mere count."""
    if re.search(r"(?i)scan|run|det|ch|roi|col|sample|rep|spec|unnamed|#|\d ?K\b", label):
        return None
    found = _VALUE.findall(re.sub(r"(?i)cm\S*1|2 ?(theta|th|\u03b8)", "", label))
    return float(re.sub("[,p]", ".", found[0])) if len(found) == 1 else None
