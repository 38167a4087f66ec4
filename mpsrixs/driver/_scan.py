"""Run a job over a grid of parameters, into one dataset."""

from __future__ import annotations

import itertools
import logging
import os
from collections.abc import Callable, Collection, Iterable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from mpsrixs._errors import ClusterLost, InputError
from mpsrixs.driver._edges import incident_axis, with_spectrum
from mpsrixs.driver._forecast import Forecast
from mpsrixs.driver._run import run_in, survey_in
from mpsrixs.driver._scan_axes import scan_axes, stacked
from mpsrixs.driver._session import (
    Session,
    ground_identity,
    memory_limit,
    open_session,
    without_temperature,
)
from mpsrixs.job._problem import edges_wanted
from mpsrixs.job._read import JobLike, job_data, read_job
from mpsrixs.job._resolve import scanned_angles
from mpsrixs.job._tables import Job, energies
from mpsrixs.results._dataset import ResultContents
from mpsrixs.runtime._codec import fingerprint
from mpsrixs.runtime._task import Progress, T

if TYPE_CHECKING:
    import xarray

_log = logging.getLogger("mpsrixs")


def _check_axes(jobs: Collection[Job]) -> None:
    for key in ("omega_in", "omega"):
        if len({energies(getattr(job.spectrum, key)).tobytes() for job in jobs}) > 1:
            raise InputError(
                f"spectrum.{key} depends on a parameter of the scan, but all its points share "
                "their axes. Give that key as numbers, or run separate jobs."
            )
    angles = ({k: v.tolist() for k, v in scanned_angles(job.spectrum).items()} for job in jobs)
    if len(set(map(repr, angles))) > 1:
        raise InputError(
            "The lists of spectrum.geometry differ between the points of the scan, which share "
            "their axes. Run separate jobs."
        )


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
    _check_axes(sound.values())
    for fault in dict.fromkeys(job for job in jobs if isinstance(job, str) and sound):
        _log.warning("A point of the scan is marked as failed: %s", fault)
    models = {
        k: fingerprint(repr(sorted(ground_identity(job).items()))) for k, job in sound.items()
    }
    # So that points with one model share its ground state, and those with one H their cooling.
    cold = {k: repr(sorted(without_temperature(ground_identity(sound[k])).items())) for k in sound}
    order = sorted(sound, key=lambda k: (cold[k], models[k]))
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
    return stacked(axes, points)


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
