"""Run one job."""

from __future__ import annotations

import os
import warnings
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from mpsrixs.driver._edges import (
    Window,
    placed,
    warn_if_off_the_edges,
    with_edges_placed,
)
from mpsrixs.driver._forecast import Forecast
from mpsrixs.driver._plan import choose_plan
from mpsrixs.driver._session import Session, memory_limit, open_session
from mpsrixs.driver._solver import solved
from mpsrixs.driver._vanishing import vanishing_notes
from mpsrixs.job._problem import Problem
from mpsrixs.job._read import JobLike, read_job
from mpsrixs.job._tables import Job
from mpsrixs.results._dataset import ResultContents, result_contents
from mpsrixs.runtime._task import Progress
from mpsrixs.spectra._convergence import Result
from mpsrixs.spectra._shortfalls import Cause, Shortfall

if TYPE_CHECKING:
    import xarray


def survey_in(session: Session, job: Job, checkpoint: Path | None) -> tuple[Job, list[Window]]:
    """Place the edges of a multiplet job, and return the windows of omega_in around them."""
    plan = choose_plan(Problem(job), memory := session.memory(job))
    return placed(plan, session.runner(job, memory, checkpoint), runs_next=False)


def _with_solver(job: Job, **keys: Any) -> Job:
    return job.model_copy(update={"solver": job.solver.model_copy(update=keys)})


def run_in(
    session: Session,
    job: Job,
    checkpoint: Path | None,
    interim: Callable[[ResultContents], None] | None = None,
) -> ResultContents:
    """Take a job to its result. `interim` sees each result that a finer one follows."""
    plan = choose_plan(Problem(job), memory := session.memory(job))
    plan.check()
    runner = session.runner(job, memory, checkpoint, cools=plan.backend.name == "mps")
    plan = with_edges_placed(plan, runner)
    problem = plan.problem
    job = _with_solver(problem.job, backend=plan.backend.name, accuracy=plan.accuracy)

    def report(result: Result) -> None:
        if interim:
            spectra = replace(result.spectra, shortfalls=[Shortfall(Cause.UNFINISHED)])
            spectra.note(result.spectra.shortfalls, {})
            unfinished = replace(result, spectra=spectra, stops=[])
            interim(result_contents(job, problem.channels, problem.model.momenta, unfinished))

    result = solved(plan, runner, session, report)
    if result.loosening > 2:  # sampling a temperature has loosened the default accuracy
        job = _with_solver(job, accuracy=float(f"{result.accuracy:.12g}"))
    warn_if_off_the_edges(job, result.spectra.xas)
    if notes := "\n".join(vanishing_notes(problem, result.spectra)):
        warnings.warn(notes, stacklevel=1)
        result.spectra.details["notes"] = notes
    return result_contents(job, problem.channels, problem.model.momenta, result)


def run_job(
    job: Job,
    checkpoint: Path | None = None,
    workers: int | None = None,
    scheduler: Any = None,
    progress: Progress | None = None,
    forecast: Forecast | None = None,
    interim: Callable[[ResultContents], None] | None = None,
) -> ResultContents:
    with open_session(memory_limit(job), bool(checkpoint), workers, scheduler, progress) as session:
        session.forecast = forecast or session.forecast
        return run_in(session, job, checkpoint, interim)


def run(
    job: JobLike,
    *,
    checkpoint: str | os.PathLike[str] | None = None,
    workers: int | None = None,
    scheduler: Any = None,
) -> xarray.Dataset:
    """Compute a job: the path of a job file, a dict laid out like one, or a `Job`.

    Returns `intensity(channel, q, omega_in, omega)`, with `xas` and `residual`. Check
    `attrs["converged"]`: a result that missed its accuracy comes back marked, with the
    reason in `attrs["problems"]`. A bad job raises `InputError` before work starts.

    With a `checkpoint` folder, the same call resumes. `workers` starts a local Dask cluster;
    `scheduler` is the address of an existing one, its cluster object, or a `distributed.Client`.
    """
    return run_job(
        read_job(job), None if checkpoint is None else Path(checkpoint), workers, scheduler
    ).dataset()
