"""What to fit and how, from arguments or from a TOML file. docs/fitting.md has the keys."""

import inspect
import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Annotated, Any, Literal, NamedTuple

from pydantic import BeforeValidator, Field

from mpsrixs._errors import InputError, suggest
from mpsrixs.fitting import _series
from mpsrixs.job._fields import (
    Angle,
    Count,
    Direction,
    Name,
    NotNegative,
    Number,
    Positive,
    Table,
    Text,
    Vector,
    Vectors,
    plain,
)
from mpsrixs.job._keys import read_table
from mpsrixs.job._read import read_toml
from mpsrixs.measured._read import read_measured


def _switch(value: Any) -> Any:
    return {True: "shared", False: "none"}[value] if isinstance(value, bool) else value


def _ranges(value: Any) -> Any:
    single = isinstance(value, list) and len(value) == 2 and not isinstance(value[0], list)
    return [value] if single else value


Sharing = Annotated[
    Annotated[Literal["none", "shared", "series", "file", "each"], Name], BeforeValidator(_switch)
]
Ranges = Annotated[list[tuple[Number, Number]], BeforeValidator(_ranges)]


Window = tuple[Number, Number] | None
_SHAPES = Literal["gaussian", "lorentzian", "voigt", "oscillator", "step"]
_TAKEN = (
    *("model", "lattice", "spectrum", "solver", "parameters", "simulation", "self_absorption"),
    *(
        "resolution",
        "scale",
        "background",
        "slope",
        "elastic_peak",
        "omega_offset",
        "omega_in_offset",
    ),
)


class Component(Table):
    """A line or a step beside the simulation. Its widths are full ones."""

    shape: Annotated[_SHAPES, Name] = "gaussian"
    centre: Number | None = None
    emitted: Number | None = None
    width: Positive | None = None
    gaussian_width: NotNegative | None = None
    area: Sharing | NotNegative = "each"
    xas: bool = False

    @property
    def in_xas(self) -> bool:
        return self.xas or self.shape == "step"


class Source(Table):
    """A file and how to read it, or in Python its data."""

    file: Text | None = None
    data: Any = None
    read: dict[str, Any] = Field(default_factory=dict)


class SelfAbsorption(Source):
    background: Positive | None = None


class Crystal(Table):
    lattice_constants: tuple[Positive, Positive, Positive] = Field(
        description="[a, b, c] in angstroms"
    )
    angles: tuple[Angle, Angle, Angle] = Field(
        (90.0, 90.0, 90.0), description="three angles in degrees"
    )
    axes: Annotated[list[Direction], Field(min_length=1, max_length=2)] | None = Field(
        None, description="the model's x axis, or its x and y, as in [[0, 0, 0.5]]"
    )
    zone_centre: tuple[Number, Number, Number] = Field((0.0, 0.0, 0.0), description="[H, K, L]")


class Options(Table):
    resolution: NotNegative = 0.0
    scale: Sharing | Number = "shared"
    background: Sharing | Number = "shared"
    slope: Sharing = "none"
    elastic_peak: Sharing = "none"
    omega_offset: Sharing | Number = "none"
    omega_in_offset: Sharing | Number = "none"
    exclude: Ranges = Field(default_factory=list, description="a list of [from, to]")
    starts: Annotated[Count, Field(le=1000)] | None = None
    window: Window = Field(None, description="[from, to]")
    sharing: dict[str, Sharing] = Field(
        default_factory=dict,
        description='a table of keys, each "shared", "series", "file" or "each"',
    )
    components: dict[str, Any] = Field(
        default_factory=dict, description="a table of tables, by name"
    )
    self_absorption: SelfAbsorption | None = None
    crystal: Crystal | None = None


class Entry(Source):
    """One file or array, and the conditions under which it was measured."""

    xas: bool = False
    channel: Text | dict[str, Number] | None = Field(
        None, description="a name, or weights such as { pi = 0.7, sigma = 0.3 }"
    )
    omega_in: Number | None = Field(None, description="one incident energy")
    q_over_pi: Vector | Vectors | None = Field(
        None, description="a momentum, or one for each spectrum"
    )
    incidence: Angle | None = None
    two_theta: Angle | None = None
    azimuth: Number | None = None
    angle: Literal["incidence", "two_theta", "azimuth"] | None = None
    resolution: NotNegative | None = None
    omega_offset: Number | None = None
    exclude: Ranges = Field(default_factory=list, description="a list of [from, to]")
    set: dict[str, Any] = Field(default_factory=dict)
    window: Window = Field(None, description="[from, to]")
    temperature_kelvin: NotNegative | None = None
    H: Number | None = None
    K: Number | None = None
    L: Number | None = None
    q: Literal["H", "K", "L"] | None = None
    labels: dict[str, float | Text] = Field(default_factory=dict)


class Request(NamedTuple):
    entries: list[Entry]  # each member of a series is one
    series: list[int]  # for each, the place of its entry in the user's list
    bounds: dict[str, Any]
    options: Options


def dotted(table: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """TOML reads model.U = 4 as a table within a table."""
    for key, value in table.items():
        if isinstance(value, Mapping):
            yield from dotted(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}", value


def is_list_of_data(item: Any) -> bool:
    return isinstance(item, str | os.PathLike) and Path(item).suffix.lower() == ".toml"


def _listed(path: Path) -> tuple[list[Any], dict[str, Any]]:
    options = {key.lower(): value for key, value in read_toml(path, "list of data").items()}
    entries = options.pop("data", None)
    if not isinstance(entries, list) or not all(isinstance(entry, dict) for entry in entries):
        raise InputError(
            f'{path} lists no data. Give each file a table [[data]], with file = "...".'
        )
    tables = [*entries, options.get("self_absorption")]
    for table in (table for table in tables if isinstance(table, dict)):
        for key, name in table.items():
            if key.lower() in ("file", "files", "table") and isinstance(name, str):
                table[key] = os.path.join(path.parent, os.path.expanduser(name))
            elif key.lower() == "table" and isinstance(name, dict):
                table[key] = dict(dotted(name))
                if isinstance(files := name.get("file"), list):
                    table[key]["file"] = [os.path.join(path.parent, str(x)) for x in files]
    return entries, options


def listed_files(path: Path) -> list[Path]:
    """Return all the files that a list reads."""
    entries, options = _listed(path)
    members = [
        x for k, entry in enumerate(entries) for x in _series.members(f"data[{k}].", entry, [])
    ]
    tables = (
        x for x in (*entries, *members, options.get("self_absorption")) if isinstance(x, dict)
    )
    files = (v for table in tables for key, v in table.items() if key.lower() in ("file", "table"))
    return [Path(file) for file in files if isinstance(file, str)]


def _with_text_paths(table: Any) -> Any:
    if not isinstance(table, dict):
        return table
    return {key: os.fspath(v) if isinstance(v, os.PathLike) else v for key, v in table.items()}


def _reading_faults(where: str, source: Any) -> Iterator[str]:
    known = [*inspect.signature(read_measured).parameters][1:]
    for key in getattr(source, "read", {}).keys() - known:
        yield f"{where}read.{key} is not a known key. {suggest(key, known)}"


def _components(tables: Mapping[str, Any], problems: list[str]) -> dict[str, Any]:
    found = {}
    for name, table in tables.items():
        where = f"components.{name}"
        found[name] = own = read_table(Component, table, f"{where}.", problems)
        if not name.isidentifier() or name.lower() in _TAKEN:
            problems.append(f"{where} needs another name: a word that is no table or option.")
        if isinstance(own, Component) and None not in (own.centre, own.emitted):
            problems.append(f"{where} has both a centre and an emitted energy. Keep one.")
        if isinstance(own, Component) and own.gaussian_width is not None and own.shape != "voigt":
            problems.append(f"{where}.gaussian_width needs shape = 'voigt'. Else give width.")
    return found


def _options(given: dict[str, Any], problems: list[str]) -> Options:
    if isinstance(sharing := given.get("sharing"), Mapping):
        given["sharing"] = dict(dotted(sharing))
    given["self_absorption"] = _with_text_paths(given.get("self_absorption"))
    chosen = read_table(Options, plain(given), "", problems)
    components = _components(getattr(chosen, "components", {}), problems)
    problems += _reading_faults("self_absorption.", getattr(chosen, "self_absorption", None))
    return chosen if problems else chosen.model_copy(update={"components": components})  # type: ignore[no-any-return]


def read_request(
    data: Any,
    vary: Mapping[str, Any] | None,
    options: Mapping[str, Any],
    notes: list[str],
    unit: str | None,
) -> Request:
    """What is given here replaces what a file says."""
    items, stated, bounds = list[Any](), dict[str, Any](), dict[str, Any]()
    for item in data if isinstance(data, list | tuple) else [data]:
        own, keys = _listed(Path(item)) if is_list_of_data(item) else ([item], {})
        varied = keys.pop("vary", {})
        if not isinstance(varied, Mapping):
            raise InputError(f"{item}: vary must be a table, with lines such as model.U = [4, 12].")
        items, stated, bounds = items + own, stated | keys, bounds | dict(dotted(varied))
    if not isinstance(vary or {}, Mapping):
        raise InputError('vary must give each key its bounds, as in {"model.U": (4, 12)}.')
    problems, entries, series = list[str](), [], []
    for k, item in enumerate(items):
        if not isinstance(item, dict):
            item = {"file": item} if isinstance(item, str | os.PathLike) else {"data": item}
        for member in _series.members(where := f"data[{k}].", item, notes, unit):
            entry = read_table(Entry, plain(_with_text_paths(member)), where, problems)
            if isinstance(entry, Entry) and (entry.file is None) == (entry.data is None):
                problems.append(f"data[{k}] needs either a file or, in Python, its data.")
            problems += _reading_faults(where, entry)
            entries.append(entry)
            series.append(k)
    chosen = _options(stated | {k: v for k, v in options.items() if v is not None}, problems)
    if problems or not entries:
        raise InputError(
            "\n".join(dict.fromkeys(problems)) or "There are no data to fit. Give a file."
        )
    return Request(entries, series, bounds | dict(dotted(vary or {})), chosen)
