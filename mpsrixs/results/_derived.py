"""A number of a fit's job that was not varied itself, with the uncertainty that it inherits."""

from __future__ import annotations

import re
import tomllib
from typing import TYPE_CHECKING, Any

import numpy as np

from mpsrixs._errors import InputError
from mpsrixs.job._fields import Table
from mpsrixs.job._keys import canonical
from mpsrixs.job._read import read_job
from mpsrixs.job._tables import Job

if TYPE_CHECKING:
    import xarray

_STEP = 1e-6  # of a parameter's range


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


def derived(fit: xarray.Dataset, key: str) -> tuple[float, float] | None:
    """Return the value and the uncertainty, or None if the job has no such number."""
    data, labels = tomllib.loads(fit.attrs["job"]), fit["parameter"].values
    job = read_job(data)
    if not isinstance(value := _number(job, key), float | int):
        return None
    shifts = np.zeros(len(labels))  # of this number, by one uncertainty of each parameter
    for k, (name, of_member, _) in enumerate(label.partition("[") for label in labels):
        if not isinstance(fitted := _number(job, name), float):  # it is not the job's
            continue
        low, high = float(fit["lower"][k]), float(fit["upper"][k])
        step = _STEP * (high - low) * (1 if fitted < (low + high) / 2 else -1)
        moved = _number(read_job(data, {name: fitted + step}), key)
        if moved != value and of_member:
            raise InputError(f"{key} depends on {name}, which each member has for itself.")
        shifts[k] = (moved - value) / step * float(fit["uncertainty"][k]) if moved != value else 0
    if not np.isfinite(shifts).all():
        return float(value), np.inf
    return float(value), float(np.sqrt(max(shifts @ fit["correlation"].values @ shifts, 0)))
