"""What to fit and how, from arguments or from a TOML file. docs/fitting.md has the keys."""

import inspect
import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field

from mpsrixs._errors import InputError, suggest
from mpsrixs.job._fields import (
    Angle,
    Count,
    Name,
    NotNegative,
    Number,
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
    Annotated[Literal["none", "shared", "file", "each"], Name], BeforeValidator(_switch)
]
Ranges = Annotated[list[tuple[Number, Number]], BeforeValidator(_ranges)]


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


class Entry(Table):
    """One file or array, and the conditions under which it was measured."""

    file: Text | None = None
    data: Any = None
    read: dict[str, Any] = Field(default_factory=dict)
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
    exclude: Ranges = Field(default_factory=list, description="a list of [from, to]")
    set: dict[str, Any] = Field(default_factory=dict)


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
    for entry in entries:
        for key in (key for key in entry if key.lower() == "file" and isinstance(entry[key], str)):
            entry[key] = os.path.join(path.parent, os.path.expanduser(entry[key]))
    return entries, options


def listed_files(path: Path) -> list[Path]:
    files = (v for entry in _listed(path)[0] for key, v in entry.items() if key.lower() == "file")
    return [Path(file) for file in files if isinstance(file, str)]


def read_request(
    data: Any, vary: Mapping[str, Any] | None, options: Mapping[str, Any]
) -> tuple[list[Entry], dict[str, Any], Options]:
    """Return the data, the bounds and the options. What is given here replaces what a file says."""
    items, stated, bounds = list[Any](), dict[str, Any](), dict[str, Any]()
    for item in data if isinstance(data, list | tuple) else [data]:
        own, keys = _listed(Path(item)) if is_list_of_data(item) else ([item], {})
        varied = keys.pop("vary", {})
        if not isinstance(varied, Mapping):
            raise InputError(f"{item}: vary must be a table, with lines such as model.U = [4, 12].")
        items, stated, bounds = items + own, stated | keys, bounds | dict(dotted(varied))
    if not isinstance(vary or {}, Mapping):
        raise InputError('vary must give each key its bounds, as in {"model.U": (4, 12)}.')
    problems, entries = list[str](), []
    for k, item in enumerate(items):
        if not isinstance(item, dict):
            item = {"file": item} if isinstance(item, str | os.PathLike) else {"data": item}
        item = {key: os.fspath(v) if isinstance(v, os.PathLike) else v for key, v in item.items()}
        entry = read_table(Entry, plain(item), f"data[{k}].", problems)
        if isinstance(entry, Entry) and (entry.file is None) == (entry.data is None):
            problems.append(f"data[{k}] needs either a file or, in Python, its data.")
        known = [*inspect.signature(read_measured).parameters][1:]
        for key in getattr(entry, "read", {}).keys() - known:
            problems.append(f"data[{k}].read.{key} is not a known key. {suggest(key, known)}")
        entries.append(entry)
    given = {key: value for key, value in options.items() if value is not None}
    chosen = read_table(Options, plain(stated | given), "", problems)
    if problems or not entries:
        raise InputError("\n".join(problems) or "There are no data to fit. Give a file.")
    return entries, bounds | dict(dotted(vary or {})), chosen
