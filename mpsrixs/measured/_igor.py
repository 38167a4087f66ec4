"""Igor text: blocks of waves, and the SetScale commands that give them their axes and units."""

import re
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from mpsrixs._errors import InputError
from mpsrixs.krylov._space import Array
from mpsrixs.measured._arrays import array_points
from mpsrixs.measured._fields import Field, Signal, Source, only_intensity
from mpsrixs.measured._layouts import section_from, table_points
from mpsrixs.measured._names import ENERGIES, Role, roles_of, words_of
from mpsrixs.measured._points import Choices, Points, ordered
from mpsrixs.measured._sections import Section
from mpsrixs.measured._units import in_ev

_DIMENSIONS = "xyzt"
_STRING = r'"(?:\\.|[^"\\])*"'
_WAVES = re.compile(r"(?i)WAVES\b((?:\s*/\s*\w+(?:\s*=\s*(?:\([^)]*\)|\d+))?)*)(.*)")
_NUMBER = r"\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?)\s*,"
_SET_SCALE = re.compile(
    rf'(?i)SetScale\s*(?:/([IP]))?\s*([dxyzt])\s*,?{_NUMBER}{_NUMBER}\s*(?:"([^"]*)"\s*,?)?(.+)'
)
_SET_LABEL = re.compile(
    r"(?i)SetDimLabel\s+([0-3])\s*,\s*(-1|\d+)\s*,\s*\$?('[^']*'|\"[^\"]*\"|\w+)\s*,(.+)"
)
_LABEL_AND_UNIT = re.compile(r"(.+?)\s*[(\[](.+)[)\]]")  # as in "Energy loss (eV)"
# These commands show, describe or store waves. Any other that names a wave may change it.
_KEEPS_WAVES = re.compile(
    r"(?i)(Note|Display|Edit|(Append|Modify|New|Remove|Show|Kill)\w*|ErrorBars|Label|Legend|Tag"
    r"|TextBox|ColorScale|Cursor|Set(Axis|Window|DataFolder|DimLabel|WaveLock)|DoWindow|MoveWave"
    r"|Print|WaveStats|Save|Variable|String|Wave)\b"
)


@dataclass
class _Wave:
    name: str
    values: Array
    lines: range  # of its block
    damage: str  # a message, if the block holds anything but its values
    unit: str = ""
    axes: dict[int, Field] = field(default_factory=dict)
    # By dimension and index. The index -1 labels the dimension as a whole.
    labels: dict[tuple[int, int], str] = field(default_factory=dict)


def _names(text: str) -> list[str]:
    """Return the names in a list of waves, without their quotes and data folders."""
    found = re.findall(r"(?:'[^']*'|[^\s,'])+", text.split("//")[0])
    return [name.split(":")[-1].strip("'") for name in found]


def _block(lines: list[str], start: int, choices: Choices) -> list[_Wave]:
    """Return the waves that are declared in one line, with the values that follow it."""
    declared = _WAVES.match(lines[start])
    assert declared is not None
    flags, names = re.sub(r"\s", "", declared[1].upper()), _names(declared[2])
    place = f"{choices.path}, line {start + 1}"
    marks = (k for k in range(start, len(lines)) if lines[k].upper() in ("BEGIN", "END"))
    begin, end = next(marks, start), next(marks, start)
    if [lines[begin].upper(), lines[end].upper()] != ["BEGIN", "END"] or not names:
        raise InputError(f"{place}: WAVES needs names, BEGIN and END. The file may be cut short.")
    if "/C" in flags:
        raise InputError(f"{place}: these waves are complex. Save real ones.")
    rows, damage = range(begin + 1, end), ""
    values: list[float | str] = []
    for k in rows:
        for word in re.findall(rf"{_STRING}|\S+", lines[k]):
            try:
                number = word.rstrip(",").replace(",", ".")
                values.append(word.strip('"') if "/T" in flags else float(number))
            except ValueError:
                values.append(np.nan)
                damage = damage or f"{choices.path}, line {k + 1}: '{word[:40]}' is not a number."
    sizes = re.search(r"/N=\(?([\d,]+)", flags)
    shape = [int(size) for size in re.findall(r"[1-9]\d*", sizes[1] if sizes else "")]
    shape = shape if len(shape) > 1 else [len(values) // len(names)]
    if len(values) != (count := int(np.prod(shape)) * len(names)):
        if len(shape) > 1:
            raise InputError(f"{place}: the block has {len(values)} values, and needs {count}.")
        damage = damage or f"{place}: not all rows of the block have {len(names)} values."
    # The columns vary fastest, and then the rows, the layers and the chunks.
    order = [*range(len(shape) - 1, 1, -1), *range(len(shape))[:2]]
    arrays = np.array(values[:count]).reshape(*(shape[k] for k in order), len(names))
    return [
        _Wave(name, arrays[..., k].transpose(np.argsort(order)), rows, damage)
        for k, name in enumerate(names)
    ]


def scaled_axis(k: int, size: int, first: float, step: float, unit: str) -> dict[int, Field]:
    """Return the axis of a wave's dimension k, unless its scaling only numbers the points."""
    if (first, step, unit) == (0, 1, ""):
        return {}
    both = None if in_ev(unit) else _LABEL_AND_UNIT.fullmatch(unit)
    label, unit = both.groups() if both else ("", unit)
    return {k: Field(_DIMENSIONS[k], first + step * np.arange(size), unit, label, dims=(k,))}


def _set_scale(
    wave: _Wave, flag: str, dimension: str, first: float, second: float, unit: str
) -> None:
    """Obey SetScale. Its second number is the step (/P), the last value (/I), or the one after."""
    if dimension == "d":
        wave.unit = unit
    elif (k := _DIMENSIONS.index(dimension)) < wave.values.ndim:
        size = wave.values.shape[k]
        step = second if flag == "p" else (second - first) / max(size - (flag == "i"), 1)
        wave.axes.pop(k, None)
        wave.axes |= scaled_axis(k, size, first, step, unit)


def _columns(wave: _Wave, choices: Choices) -> list[_Wave]:
    """Return each column of a matrix as a wave, if all have labels and the matrix is not chosen."""
    chosen = str(choices.intensity).lower() == wave.name.lower()
    names = [wave.labels.get((1, j), "") for j in range(wave.values.shape[-1])]
    if wave.values.ndim != 2 or 1 in wave.axes or chosen or not all(names):
        return [wave]
    return [
        replace(wave, name=name, values=column, lines=range(0))
        for name, column in zip(names, wave.values.T, strict=True)
    ]


def _waves(lines: list[str], choices: Choices) -> list[_Wave]:
    """Return all waves. A command applies to the latest wave of each name that it lists."""
    waves, latest = list[_Wave](), dict[str, _Wave]()

    def listed(text: str) -> list[_Wave]:
        return [latest[name] for name in _names(text.lower()) if name in latest]

    for k, line in enumerate(lines):
        if _WAVES.match(line):
            waves += _block(lines, k, choices)
            latest = {wave.name.lower(): wave for wave in waves}
        elif re.match(r"(?i)X\s", line):
            code = re.match(rf"(?:{_STRING}|(?!//).)*", line[1:])
            parts = re.findall(rf"(?:{_STRING}|'[^']*'|[^;])+", code[0] if code else "")
            for command in map(str.strip, parts):
                words = " ".join(re.findall(r"'[^']*'|\w+", command))
                if m := _SET_SCALE.fullmatch(command):
                    numbers = float(m[3]), float(m[4])
                    for wave in listed(m[6]):
                        _set_scale(wave, (m[1] or "").lower(), m[2].lower(), *numbers, m[5] or "")
                elif m := _SET_LABEL.fullmatch(command):
                    for wave in listed(m[4]):
                        wave.labels[int(m[1]), int(m[2])] = m[3].strip("'\"")
                elif listed(words) and not _KEEPS_WAVES.match(command):
                    cause = f"has a command in line {k + 1} that only Igor can run: {command[:60]}"
                    remedy = "Load the file in Igor and save its waves again, or delete that line."
                    choices.doubt(cause, "It was left out", remedy)
    for wave in waves:
        for k, axis in wave.axes.items():
            wave.axes[k] = replace(axis, long_name=wave.labels.get((k, -1), axis.long_name))
    return [column for wave in waves for column in _columns(wave, choices)]


class _Waves(Source):
    def __init__(self, waves: list[_Wave], choices: Choices) -> None:
        self.waves, self.choices = waves, choices

    def contents(self) -> list[str]:
        return [
            f"{k}: {wave.name} {wave.values.shape}"
            + "".join(
                f", axis {a.title} from {a.values[0]:g}"
                for a in wave.axes.values()
                if a.values.size
            )
            for k, wave in enumerate(self.waves)
        ]

    def _wave(self, name: int | str) -> _Wave:
        found = [
            w for k, w in enumerate(self.waves) if str(name).lower() in (str(k), w.name.lower())
        ]
        if len(found) != 1:
            self.ask(f"it has {len(found)} waves called {name!r}")
        if found[0].damage:
            raise InputError(f"{found[0].damage} Mend it; a missing value is written NaN.")
        return found[0]

    def field(self, name: int | str) -> Field:
        wave = self._wave(name)
        return Field(wave.name, wave.values, wave.unit)

    def signal(self, name: int | str | None) -> Signal:
        numeric = {k: w for k, w in enumerate(self.waves) if w.values.dtype.kind == "f"}
        if name is None or isinstance(name, int):  # A number chooses a column.
            rank = max((wave.values.ndim for wave in numeric.values()), default=0)
            largest = [k for k, wave in numeric.items() if wave.values.ndim == rank]
            if (k := only_intensity([numeric[k].name for k in largest])) is None:
                self.ask("it does not say which wave is the intensity")
            name = largest[k]
        wave = self._wave(name)
        # Errors bear the name of their wave, unless the file has no other.
        roles = roles_of([other.name for other in self.waves])
        errors = [
            k
            for k, other in numeric.items()
            if roles[k] is Role.ERROR and other is not wave
            if other.values.shape == wave.values.shape
            if len(numeric) == 2 or {*words_of(wave.name).split()} < {*words_of(other.name).split()}
        ]
        chosen = [self.choices.error] if isinstance(self.choices.error, str) else errors
        error = self.field(chosen[0]) if len(chosen) == 1 else None
        return Signal(self.field(name), [*wave.axes.values()], error)


def _is_table(waves: list[_Wave], choices: Choices) -> bool:
    """Tell whether the waves are the columns of a table, of which one holds the energy."""
    if len(waves) < 2 or {wave.values.shape for wave in waves} != {(len(waves[0].values),)}:
        return False
    if not any(wave.axes for wave in waves):
        return True
    if choices.energy is not None:
        return choices.energy != "x" or "x" in (wave.name for wave in waves)
    return any(
        _holds_energies(wave) and wave.values.dtype.kind == "f" and ordered(wave.values)
        for wave in waves
    )


def _holds_energies(wave: _Wave) -> bool:
    return Field(wave.name, wave.values, wave.unit).role in (*ENERGIES, Role.INCIDENT)


def igor_points(lines: list[str], choices: Choices) -> Points | None:
    """Return the points of an Igor text file, or None for any other text."""
    if next(filter(None, map(str.strip, lines)), "").upper() != "IGOR":
        return None
    lines = [line.strip() for line in lines]
    if not (waves := _waves(lines, choices)):
        raise InputError(f"{choices.path} is Igor text, but declares no WAVES.")
    source = _Waves(waves, choices)
    if not _is_table(waves, choices):
        if len(waves) > 1:  # A number then counts the waves, and not the columns of one.
            keys = "energy", "intensity", "error", "incident"
            given: dict[str, Any] = {
                k: str(v) for k in keys if (v := getattr(choices, k)) is not None
            }
            source.choices = replace(choices, **given)
        return array_points(source)
    first, names, units = waves[0], [w.name for w in waves], [w.unit for w in waves]
    told = choices.energy is not None or choices.layout or choices.transpose
    if not (
        told
        or any(map(_holds_energies, waves))
        or first.values.dtype.kind != "f"
        or ordered(first.values)
    ):
        choices.doubt(
            f"has no SetScale for x, and its first wave, {first.name}, is in no order",
            "That was taken for the energy",
            "Choose the wave that holds the energy (--energy-column, or energy=).",
        )
    if first.lines and all(w.lines == first.lines for w in waves):  # Messages can name the line.
        rows = [""] * first.lines.start + lines[first.lines.start : first.lines.stop]
        return table_points(Section(rows, names, units, " "), choices)
    columns = [source.field(k).values for k in range(len(waves))]
    return table_points(section_from(columns, names, units), choices)
