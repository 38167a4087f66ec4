"""Numbers that follow from a fit, with the uncertainties that they inherit from its parameters.

They are the other numbers of its job, and the energies of its levels.
"""

import json
import re
import tomllib
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray

from mpsrixs._errors import InputError, suggest
from mpsrixs.driver._levels import levels
from mpsrixs.fitting._parameters import with_values
from mpsrixs.job._fields import Table
from mpsrixs.job._keys import canonical
from mpsrixs.job._read import read_job, with_changes
from mpsrixs.job._tables import Job
from mpsrixs.krylov._space import Array, RealArray
from mpsrixs.model._elementary import orbitals_named
from mpsrixs.results._table import parameter_names, with_members

_STEP = 1e-5  # of a parameter's range
_ROUNDING = 1e-11
_LEVEL = re.compile(r"level\[\s*([^\[\]]+?)\s*\]")
_CHARACTER = 0.3  # the share of an orbital that only one level may have, to be named after it


class _Row(NamedTuple):
    value: float
    shifts: tuple[float, ...]  # by one uncertainty of each parameter


def _number(job: Job, key: str) -> Any:
    node: Any = job
    for part in re.findall(r"[^.\[\]]+", key):
        if isinstance(node, Table):
            node = getattr(node, canonical(type(node), part) or "", None)
        elif isinstance(node, list | tuple):
            node = node[int(part)] if part.isdecimal() and int(part) < len(node) else None
        else:
            node = node.get(part) if isinstance(node, dict) else None
    return node


def _has(job: Job, key: str) -> bool:
    return isinstance(_number(job, key), float | int)


def _place(listed: xarray.Dataset, name: str) -> int:
    """Return a level's number. An orbital names the one that has the hole or the electron there."""
    if name.isdecimal():
        if not 0 < int(name) < listed.sizes["level"]:
            raise InputError(f"level[{name}] must be from 1 to {listed.sizes['level'] - 1}.")
        return int(name)
    counts = listed.get("occupation")
    if counts is None or round(float(counts[0].sum())) not in (1, 2 * counts[0].size - 1):
        raise InputError(
            f"level[{name}] needs an ion with one electron or one hole. Give the level's number, "
            "as 'mpsrixs levels' lists it."
        )
    orbitals = counts["orbital"].values.tolist()
    if not (meant := [each for each in orbitals if each in orbitals_named(name)]):
        raise InputError(f"level[{name}] names no orbital. {suggest(name, orbitals)}")
    carriers = counts if counts[0].sum() < 1.5 else 2 - counts
    share = carriers.sel(orbital=meant).sum(["site", "orbital"]).values
    found = [k for k in range(1, len(share)) if share[k] > _CHARACTER]
    if len(found) != 1:
        where = (
            f"The levels {', '.join(map(str, found))} share" if found else "No excited level has"
        )
        raise InputError(f"{where} the orbital {name}. Give a number, as in level[2].")
    return found[0]


def _reading(data: Mapping[str, Any], keys: Sequence[str]) -> Callable[[Any], RealArray]:
    """Return a function that gives these numbers for a job near `data`.

    A level's energy is the mean over its states, since a finite difference may lift its degeneracy.
    """
    names = {key: found[1] for key in keys if (found := _LEVEL.fullmatch(key))}
    states = {}
    if names:
        listed = levels(data)
        of_level = np.repeat(listed["level"].values, listed["degeneracy"].values)
        states = {key: np.flatnonzero(of_level == _place(listed, x)) for key, x in names.items()}
        lowest = np.flatnonzero(of_level == 0)

    def read(near: Any) -> RealArray:
        job, found = read_job(near), {}
        if states:
            own = levels(near)
            energies = np.repeat(own["energy"].values, own["degeneracy"].values)
            found = {key: energies[k].mean() - energies[lowest].mean() for key, k in states.items()}
        return np.array([found[key] if key in found else _number(job, key) for key in keys], float)

    return read


def _rows(
    fit: xarray.Dataset, data: Mapping[str, Any], used: Mapping[str, int], keys: Sequence[str]
) -> Iterator[_Row]:
    """Yield a row for each key, in the job of the spectra that use some parameters."""
    data = with_values(data, {name: fit["value"].values[k] for name, k in used.items()})
    read, shifts = _reading(data, keys), np.zeros((len(keys), fit.sizes["parameter"]))
    values = read(data)
    for name, k in used.items():
        fitted, low, high, deviation = (
            fit[each].values[k] for each in ("value", "lower", "upper", "uncertainty")
        )
        step = _STEP * (high - low) * (1 if fitted < (low + high) / 2 else -1)
        changes = read(with_values(data, {name: fitted + step})) - values
        moved = np.abs(changes) > _ROUNDING * np.abs(values)
        shifts[moved, k] = changes[moved] / step * deviation
    return map(_Row, values.tolist(), map(tuple, shifts))


def _uncertainty(row: _Row, correlation: Array) -> float:
    """Propagate errors linearly: sigma^2 = sum_ij s_i C_ij s_j, with s_i = sigma_i df/dx_i."""
    if not np.isfinite(shifts := np.array(row.shifts)).all():
        return np.inf
    return float(np.sqrt(max(shifts @ correlation @ shifts, 0)))


def with_derived(fit: xarray.Dataset, keys: Collection[str]) -> xarray.Dataset:
    """Return a fit whose parameters include those keys that its job has, such as `level[2]`.

    A number in which the members of a series differ gets a value for each.
    """
    fit, names = with_members(fit), parameter_names(fit)
    if not (keys := [key for key in keys if key not in names]):
        return fit
    job = read_job(data := tomllib.loads(fit.attrs["job"]))
    if not (keys := [key for key in keys if _LEVEL.fullmatch(key) or _has(job, key)]):
        return fit
    of_job = np.array([_has(job, name) for name in names], dtype=bool)
    changes = json.loads(fit.attrs.get("changes", "[]")) or [{}] * fit.sizes["spectrum"]
    known, users = dict[str, list[_Row]](), [dict[_Row, list[int]]() for _ in keys]
    for spectrum, own in enumerate(changes):
        places = np.flatnonzero(of_job & (fit["used_by"].values[:, spectrum] > 0)).tolist()
        used = {names[k]: k for k in places}
        if (setting := repr([used, own])) not in known:
            known[setting] = list(_rows(fit, with_changes(data, own), used, keys))
        for spectra, row in zip(users, known[setting], strict=True):
            spectra.setdefault(row, []).append(spectrum)
    parts = [fit[["value", "uncertainty", "at_bound", "member", "used_by"]]]
    for key, spectra in zip(keys, users, strict=True):
        for member, (row, own) in enumerate(spectra.items()):
            part = {
                "value": row.value,
                "uncertainty": _uncertainty(row, fit["correlation"].values),
                "at_bound": 0,
                "member": member if len(spectra) > 1 else -1,
                "used_by": ("spectrum", np.isin(range(len(changes)), own)),
            }
            label = f"{key}[{member}]" if len(spectra) > 1 else key
            parts.append(xarray.Dataset(part).expand_dims(parameter=[label]))
    joined = xarray.concat([part.reset_coords(drop=True) for part in parts], "parameter")
    return fit.drop_dims("parameter").assign(joined)
