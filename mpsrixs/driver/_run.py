"""Run one job."""

from __future__ import annotations

import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

from mpsrixs.driver._plan import choose_plan
from mpsrixs.driver._session import Session, memory_limit, open_session
from mpsrixs.job._problem import Problem
from mpsrixs.job._read import JobLike, read_job
from mpsrixs.job._tables import Job
from mpsrixs.results._dataset import ResultContents, result_contents
from mpsrixs.runtime._task import Progress
from mpsrixs.spectra._two_step import two_step

if TYPE_CHECKING:
    import xarray


def run_in(session: Session, job: Job, checkpoint: Path | None) -> ResultContents:
    problem, memory = Problem(job), session.memory(job)
    plan = choose_plan(problem, memory)
    models = plan.models()
    accuracy = plan.settings.accuracy
    spectra = two_step(session.runner(job, memory, checkpoint), models, problem.shape, accuracy)
    solver = job.solver.model_copy(update={"backend": plan.backend.name, "accuracy": accuracy})
    return result_contents(
        job.model_copy(update={"solver": solver}), problem.channels, problem.momenta, spectra
    )


def run_job(
    job: Job,
    checkpoint: Path | None = None,
    workers: int | None = None,
    scheduler: Any = None,
    progress: Progress | None = None,
) -> ResultContents:
    with open_session(memory_limit(job), bool(checkpoint), workers, scheduler, progress) as session:
        return run_in(session, job, checkpoint)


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
    `scheduler` is the address of an existing one, or a `distributed.Client`.
    """
    return run_job(
        read_job(job), None if checkpoint is None else Path(checkpoint), workers, scheduler
    ).dataset()
