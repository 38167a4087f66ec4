"""What the name of a column or dataset says about it."""

import re
from enum import Enum, auto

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
    Role.INTENSITY: r"intens|counts?\b(?! time)|signal|\b(cts|cps|[tp][ef]y|a u|arb|yield)\b",
    Role.LOSS: r"loss|energy ?transfer|raman shift|^(omega|\u03c9|(d|delta|\u03b4) ?e)( \w?ev)?$",
    Role.EMITTED: r"(?<!photo)emi[st]|outgoing|scattered|xes ?energy|\b(e|omega|w) ?(out|f|em)\b",
    Role.ANGLE: r"angle|theta|\bdeg|\u00b0|\u03b8|^(t?th|phi|azimuth|incidence)\b",
    Role.INCIDENT: (
        r"incident|incoming|excitation|photon ?energy|\bmono"
        r"|\b(hv|hnu|h\u03bd|(e|omega|w) ?(inc?|i))\b"
    ),
    Role.MOMENTUM: r"^q ?([xyz]|par|over pi)?\b|momentum|\br ?l ?u\b",
    Role.ENERGY: r"energ|^en?\b|\b[mk]?ev\b|\bcm 1\b|wavenumber",
    Role.OTHER: (
        r"^$|^(index|idx|point|pt|row|no|n|pixel|pix|px|channel|frame|unnamed)\b"
        r"|^scan( no| number)?$|time|epoch|seconds|wavelength|\bnm\b|temperature"
    ),
}
_NO_SIGNAL = re.compile(r"^(monitor|i0(?= )|dark|fit|fitted|background|bkg)\b(?!.*(sub|corr|norm))")
_ALSO_INTENSITY = re.compile(r"^(i|y|int|rixs|xas|mu\w*|spectrum|raw|norm\w*|absor\w+)\b(?! \d$)")
_UNIT = re.compile(
    r"(?<![a-z])(mev|kev|ev|cm\s*(?:\^|\*\*)?[{(]?[-\u207b][1\u00b9]|1/cm)(?![a-z])", re.IGNORECASE
)
# As in "931.5 eV" or "th=20": such a label gives a condition, and does not name an axis.
_CONDITION = re.compile(r"(?i)\d[\s_]*([mk]?ev|cm\S*1|deg|\u00b0)(?![a-z])|=\s*[-+.]?\d")
_VALUE = re.compile(r"(?:(?<![^\W_])(?<!\.)-)?(?:\d+(?:[.,p]\d+)?|\.\d+)(?:[eE][+-]\d+)?")


def words_of(name: str) -> str:
    spaced = re.sub(r"(?<=[a-z]{3})(?=[A-Z])|(?<=[A-Za-z]{2})(?=\d)|(?<=\d)(?=[A-Za-z])", " ", name)
    return " ".join(re.findall(r"[^\W_]+|[\u00b1\u00b0]", spaced.lower()))


def role_of(name: str) -> Role:
    words = words_of(name)
    if _NO_SIGNAL.match(words) and not re.search(_PATTERNS[Role.ERROR], words):
        return Role.OTHER
    role = next((r for r, pattern in _PATTERNS.items() if re.search(pattern, words)), Role.UNKNOWN)
    return Role.INTENSITY if role is Role.UNKNOWN and _ALSO_INTENSITY.match(words) else role


def without_conditions(name: str) -> str:
    return _CONDITION.sub(" ", name)


def roles_of(names: list[str]) -> list[Role]:
    """Return those of a table's columns, from all their names together."""
    words = list(map(words_of, names))
    if words == ["x", "y", "e"]:
        return [Role.UNKNOWN, Role.UNKNOWN, Role.ERROR]
    polarized = any(re.search(r"\bpi\b|\u03c0", each) for each in words)  # sigma is then no error
    roles = [role_of(re.sub("(?i)sigma|\u03c3", "s", n) if polarized else n) for n in names]
    roles = [
        Role.UNKNOWN if role in (Role.ENERGY, *AXES) and _CONDITION.search(name) else role
        for name, role in zip(names, roles, strict=True)
    ]
    if {*roles} & {*ENERGIES, *AXES}:
        return roles
    # With no energy, it may be a title such as "Cu L3 RIXS", so only the plainest words count.
    plain = (re.search(_PATTERNS[Role.INTENSITY], each) for each in words)
    roles = [
        Role.UNKNOWN if role is Role.INTENSITY and not found else role
        for role, found in zip(roles, plain, strict=True)
    ]
    return [Role.UNKNOWN] * 2 if len(roles) == 2 and roles[0] is roles[1] else roles


def angle_named(name: str) -> str:
    """Return the key of the geometry that an angle's name stands for."""
    if re.search(r"\b(tth|(2|two) ?(theta|th|\u03b8)|scattering)\b", words := words_of(name)):
        return "two_theta"
    return "azimuth" if re.search(r"\b(phi|azimuth)", words) else "incidence"


def unit_in(text: str) -> str | None:
    if not (found := _UNIT.search(text)):
        return None
    return {name.lower(): name for name in UNITS}.get(found[1].lower(), "cm-1")


def value_in(label: str) -> float | None:
    """Return the number in a label such as "931.5 eV", if it has one and is no mere count."""
    if re.search(r"(?i)^s\d+$|scan|run|det|ch|roi|col|sample|rep|spec|unnamed|#|\d ?K\b", label):
        return None
    found = _VALUE.findall(
        re.sub(r"(?i)cm\S*1|2 ?(theta|th|\u03b8)|(?<![a-z])L[23](?!\d)", "", label)
    )
    return float(re.sub("[,p]", ".", found[0])) if len(found) == 1 else None
