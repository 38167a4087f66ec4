"""The numbers that vary: where each stands in the job, its bounds and its start."""

import numbers
import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from mpsrixs._errors import InputError
from mpsrixs.job._fields import plain
from mpsrixs.job._keys import resolve_key
from mpsrixs.job._read import read_job, scope_of, value_at, with_changes
from mpsrixs.model._expression import parse_formula, words_in

_LINEAR = ("scale", "background", "slope", "elastic_peak")
_WHOLE = (
    *("electrons", "hole_doping", "max_quanta", "spin"),
    *("sites", "rungs", "cells", "shape", "vectors", "twist_grid"),
)


@dataclass(frozen=True)
class Parameter:
    key: str  # its name, and in brackets any member of a series that it belongs to
    name: str
    low: float
    high: float
    start: float
    in_job: bool = True


def bounds_of(key: str, given: Any) -> tuple[float, float]:
    pair = plain(given)
    if not (
        isinstance(pair, list)
        and len(pair) == 2
        and all(isinstance(x, numbers.Real) and np.isfinite(float(x)) for x in pair)
        and pair[0] < pair[1]
    ):
        raise InputError(f"{key} needs two finite bounds, the lower first, and not {given!r}.")
    return float(pair[0]), float(pair[1])


_BY_NAME = "To vary any other number, give it a name in [parameters]."


def _split(key: str) -> tuple[str, list[int]]:
    found = re.fullmatch(r"([^\[\]]*)((?:\[\s*\d+\s*\])*)", key.strip())
    parts = (
        resolve_key(found[1]) if found else f"{key} is no key such as model.onsite[2]. {_BY_NAME}"
    )
    if isinstance(parts, str):
        raise InputError(parts)
    assert found
    return ".".join(parts), list(map(int, re.findall(r"\d+", found[2])))


def job_key(key: str) -> str:
    """Return the usual spelling of a key of the job, which may end in indices."""
    name, indices = _split(key)
    return name + "".join(f"[{k}]" for k in indices)


def with_values(data: Mapping[str, Any], values: Mapping[str, float]) -> dict[str, Any]:
    changes: dict[str, Any] = {}
    for key, value in values.items():
        name, indices = _split(key)
        if not indices:
            changes[name] = float(value)
            continue
        whole = changes.setdefault(name, plain(value_at(data, name)))
        # A crystal field stays Hermitian.
        mirrored = [[*indices[:-2], *indices[:-3:-1]]] * name.endswith("crystal_field.matrix")
        for *outer, last in [indices, *mirrored]:
            row = whole
            for index in outer:
                row = row[index]
            row[last] = float(value)
    return with_changes(data, changes)


def _parameter(
    data: Mapping[str, Any], resolved: dict[str, Any], key: str, given: Any
) -> Parameter:
    if key in _LINEAR:
        raise InputError(
            f"{key} needs no bounds, and is fitted by its own option. Take it out of vary."
        )
    (name, indices), (low, high) = _split(key), bounds_of(key, given)
    key, parts = job_key(key), name.split(".")
    own = value_at(data, name)
    start = value_at(resolved, name) if own is None and not indices else own
    for index in indices:
        start = start[index] if isinstance(start, list) and index < len(start) else None
    fixed = parts[0] == "solver" or parts[1:2] in (["omega"], ["omega_in"]) or parts[-1] in _WHOLE
    fixed = fixed or bool({"max_electrons", "max_holes"} & {*parts})
    if (fixed and parts[0] != "parameters") or (
        name == "lattice.bonds" and indices[1:] in ([0], [1])
    ):
        raise InputError(f"{key} cannot vary in a fit. Choose a number of the model or the light.")
    if name == "spectrum.edge" and value_at(data, "spectrum.L3_peak") is not None:
        raise InputError("spectrum.peak (or L3_peak) sets spectrum.edge here. Vary that instead.")
    if isinstance(start, list | dict):
        example = f"{key}[0]" if isinstance(start, list) else f"{key}.{next(iter(start), '')}"
        raise InputError(f"{key} holds several numbers. Name one, as in {example}.")
    if isinstance(start, str) and not words_in(start) & set(scope_of(dict(data)).parameters):
        with suppress(InputError):
            start = parse_formula(start, {})
    elif isinstance(start, str):
        raise InputError(
            f"{key} is the formula {start!r}. Vary its parameters, as parameters.NAME."
        )
    if not isinstance(start, int | float) or isinstance(start, bool):
        raise InputError(f"{key} has no real number in the job to start from. Give it one.")
    if not low <= start <= high:
        raise InputError(
            f"{key} starts from {start} in the job, outside its bounds {low:g} to {high:g}. "
            "Change one."
        )
    return Parameter(key, key, low, high, float(start))


def job_parameters(data: Mapping[str, Any], bounds: Mapping[str, Any]) -> list[Parameter]:
    resolved = read_job(data).model_dump(warnings=False)
    found = [_parameter(data, resolved, key, pair) for key, pair in bounds.items()]
    if len({p.key for p in found}) < len(found):
        raise InputError("A key is to vary twice. Keep one pair of bounds.")
    for parameter in found:
        for share in (1e-6, 1 - 1e-6):
            value = parameter.low + share * (parameter.high - parameter.low)
            try:
                read_job(with_values(data, {parameter.key: value}))
            except InputError as error:
                raise InputError(
                    f"{parameter.key} cannot take every value within its bounds: {error}"
                ) from None
    return found


def spans(parameters: Sequence[Parameter]) -> Any:
    """Return the lower bounds, the upper ones and the starts."""
    return np.array([[p.low, p.high, p.start] for p in parameters]).reshape(-1, 3).T
