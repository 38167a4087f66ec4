"""Run a job over a grid of parameters, into one dataset."""

from __future__ import annotations

import itertools
import logging
import math
import os
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from mpsrixs._errors import ClusterLost, InputError
from mpsrixs.driver._edges import incident_axis, with_spectrum
from mpsrixs.driver._forecast import Forecast
from mpsrixs.driver._run import run_in, survey_in
from mpsrixs.driver._session import Session, ground_identity, memory_limit, open_session
from mpsrixs.job._fields import plain
from mpsrixs.job._ion_problem import edges_wanted
from mpsrixs.job._keys import read_table, resolve_key
from mpsrixs.job._read import JobLike, job_data, read_job
from mpsrixs.job._tables import Grid, Job, energies
from mpsrixs.results._dataset import AXES, ResultContents, Variable
from mpsrixs.runtime._codec import fingerprint
from mpsrixs.runtime._task import Progress, T

if TYPE_CHECKING:
    import xarray

MAX_SCAN_POINTS = 10_000
_SHARED = ("kind", "job", "version", "format_version", "title", "unit")
_FIXED = ("kind", "channels", "omega_in", "omega", "paths")
_log = logging.getLogger("mpsrixs")


def scan_axes(over: Mapping[str, Iterable[Any]]) -> dict[str, list[Any]]:
    axes = {}
    for key, values in over.items():
        parts = resolve_key(key)
        if isinstance(parts, str):
            raise InputError(parts)
        key, values = ".".join(parts), plain(values)
        if isinstance(values, dict):
            grid = read_table(Grid, values, f"{key}.", faults := list[str]())
            if faults:
                raise InputError(" ".join(faults))
            values = [float(f"{x:.14g}") for x in energies(grid)]
        if len(parts) < 2 or (parts[0] == "spectrum" and parts[1] in _FIXED):
            raise InputError(
                f"{key} cannot be scanned: it sets the axes of the result. Run separate jobs."
            )
        if (
            not isinstance(values, list)
            or not values
            or len(set(map(repr, values))) < len(values)
            or key in axes
        ):
            raise InputError(
                f"The scan needs {key} once, with a list of different values, as in {key}=[4, 8]."
            )
        axes[key] = values
    if not 0 < math.prod(map(len, axes.values())) * bool(axes) <= MAX_SCAN_POINTS:
        raise InputError(
            f"A scan takes from 1 to {MAX_SCAN_POINTS} points, over one key or more, as in "
            "model.U=[4, 8]."
        )
    return axes


def scan_coordinates(axes: dict[str, list[Any]]) -> dict[str, Variable]:
    """Name each axis by the last part of its key, unless that is taken."""
    last, coordinates = [key.rsplit(".", 1)[1] for key in axes], dict[str, Variable]()
    for (key, values), name in zip(axes.items(), last, strict=True):
        dim = key.replace(".", "_") if last.count(name) > 1 or name in ("kind", "backend") else name
        numbers = all(type(value) in (int, float) for value in values)
        labels = np.array(values) if numbers else np.array(list(map(str, values)), dtype=object)
        coordinates[dim] = (dim,), labels, {"long_name": key}
    return coordinates


def _stack(axes: dict[str, list[Any]], points: list[ResultContents | str]) -> ResultContents:
    dims = tuple(scanned := scan_coordinates(axes))
    shape = tuple(map(len, axes.values()))
    first = next(point for point in points if isinstance(point, ResultContents))

    def form(point: ResultContents) -> list[Any]:
        return sorted((name, each[1].shape[:1]) for name, each in point.coordinates.items())

    points = [
        p
        if isinstance(p, str) or form(p) == form(first)
        else "Its momenta differ in number from the first point's."
        for p in points
    ]

    def gathered(values: list[Any], own: tuple[str, ...] = ()) -> Variable:
        example = next(np.asarray(value) for value in values if value is not None)
        text = example.dtype.kind in "OU"
        filled = [
            np.full(example.shape, "" if text else np.nan) if value is None else value
            for value in values
        ]
        return (
            (*dims, *own),
            np.array(
                [str(v) for v in filled] if text else filled, dtype=object if text else None
            ).reshape(*shape, *example.shape),
            {},
        )

    good = [None if isinstance(point, str) else point for point in points]
    variables = {
        name: gathered([p and p.variables[name][1] for p in good], own)
        for name, (own, _, _) in first.variables.items()
    }
    coordinates = dict(first.coordinates)
    for name in first.coordinates.keys() - set(AXES):
        if not all(
            np.array_equal(p.coordinates[name][1], first.coordinates[name][1]) for p in good if p
        ):
            coordinates[name] = gathered([p and p.coordinates[name][1] for p in good], ("q",))
    for name in dict.fromkeys(
        name
        for p in good
        if p
        for name in p.attrs
        if name not in (*_SHARED, "converged", "problems")
    ):
        variables[name] = gathered([p and p.attrs.get(name) for p in good])
    variables["converged"] = gathered([p.attrs["converged"] if p else 0 for p in good])
    variables["problems"] = gathered(
        [p if isinstance(p, str) else p.attrs.get("problems", "") for p in points]
    )
    variables["job"] = gathered([p and p.attrs["job"] for p in good])
    coordinates |= scanned
    attrs = {name: first.attrs[name] for name in _SHARED if name in first.attrs}
    attrs |= {
        "converged": int(variables["converged"][1].all()),
        "error_estimate": float(np.nanmax(variables["error_estimate"][1])),
    }
    if not attrs["converged"]:
        where = (
            ", ".join(f"{dim} = {value}" for dim, value in zip(dims, values, strict=True))
            for values in itertools.product(*axes.values())
        )
        attrs["problems"] = "\n".join(
            f"{at}: {why}"
            for at, why in zip(where, variables["problems"][1].flat, strict=True)
            if why
        )
    return ResultContents(variables, coordinates, attrs)


def scan_job(
    data: Mapping[str, Any],
    over: Mapping[str, Iterable[Any]],
    checkpoint: Path | None = None,
    workers: int | None = None,
    scheduler: Any = None,
    progress: Progress | None = None,
    forecast: Forecast | None = None,
) -> ResultContents:
    axes = scan_axes(over)
    jobs: list[Job | str] = []
    for values in itertools.product(*axes.values()):
        try:
            jobs.append(read_job(data, dict(zip(axes, values, strict=True))))
        except InputError as error:
            jobs.append(str(error))
    sound = {k: job for k, job in enumerate(jobs) if isinstance(job, Job)}
    for fault in dict.fromkeys(job for job in jobs if isinstance(job, str) and sound):
        _log.warning("A point of the scan is marked as failed: %s", fault)
    models = {
        k: fingerprint(repr(sorted(ground_identity(job).items()))) for k, job in sound.items()
    }
    # So that points with one model share its ground state.
    order = sorted(sound, key=models.__getitem__)
    limit = memory_limit(sound[order[0]]) if order else None
    lost: list[str] = []

    with open_session(limit, bool(checkpoint), workers, scheduler, progress) as session:
        session.forecast, finished = forecast or session.forecast, itertools.count(1)
        session.forecast.scanned(0, len(order))

        def guarded(work: Callable[[Session, Job, Path | None], T], k: int) -> T | str:
            try:
                return work(session, sound[k], checkpoint and checkpoint / models[k])
            except Exception as error:  # whatever stops one point must not cost the others
                if isinstance(error, ClusterLost):
                    lost.append(str(error))
                return (
                    str(error)
                    if isinstance(error, InputError)
                    else f"{type(error).__name__}: {error}"
                )

        def point(index: int) -> ResultContents | str:
            found = guarded(run_in, order[index])
            session.forecast.scanned(next(finished), len(order))
            return found

        # An omega_in that is left to be chosen must serve every point.
        left_open = [k for k in order if edges_wanted(sound[k])]
        surveys = session.each(len(left_open), lambda index: guarded(survey_in, left_open[index]))
        placed = {
            k: found
            for k, found in zip(left_open, surveys, strict=True)
            if not isinstance(found, str)
        }
        if placed:
            windows = [window for _, own in placed.values() for window in own]
            axis = incident_axis(windows, [job for job, _ in placed.values()])
            sound |= {
                k: with_spectrum(placed.get(k, (sound[k],))[0], omega_in=axis) for k in left_open
            }
        done = dict(zip(order, session.each(len(order), point), strict=True))
    points = [done.get(k) or str(job) for k, job in enumerate(jobs)]
    if all(isinstance(found, str) for found in points):
        if lost:
            raise ClusterLost(lost[0])
        raise InputError(f"No point of the scan could run. {points[0]}")
    return _stack(axes, points)


def scan(
    job: JobLike,
    over: Mapping[str, Iterable[Any]],
    *,
    checkpoint: str | os.PathLike[str] | None = None,
    workers: int | None = None,
    scheduler: Any = None,
) -> xarray.Dataset:
    """Run a job at every combination of values, as in `{"model.U": [4, 8]}`.

    In place of a list, `{"start": 0, "stop": 4, "points": 9}` gives even steps.
    Each key becomes a leading dimension, named after its last part, and the attributes of a
    single run become variables. A failed point holds NaN, with its reason in `problems`.
    The other arguments are those of `run`.
    """
    return scan_job(
        job_data(job), over, None if checkpoint is None else Path(checkpoint), workers, scheduler
    ).dataset()
