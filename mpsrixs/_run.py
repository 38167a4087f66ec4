"""Run one job."""

from __future__ import annotations

import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

from mpsrixs._errors import InputError
from mpsrixs._job import Job
from mpsrixs._problem import Problem
from mpsrixs._session import Session, memory_limit, open_session
from mpsrixs.io._jobfile import JobLike, read_job
from mpsrixs.io._result import Layout, result_layout
from mpsrixs.runtime._task import Progress
from mpsrixs.spectra._two_step import two_step

if TYPE_CHECKING:
    import xarray


def run_in(session: Session, job: Job, checkpoint: Path | None) -> Layout:
    problem, memory = Problem(job), session.memory(job)
    plan = problem.plan(memory)
    models = problem.models(plan)
    accuracy = plan.settings.accuracy
    spectra = two_step(session.runner(job, memory, checkpoint), models, problem.shape, accuracy)
    solver = job.solver.model_copy(update={"backend": plan.backend.name, "accuracy": accuracy})
    return result_layout(
        job.model_copy(update={"solver": solver}), problem.channels, problem.momenta, spectra
    )


def run_job(
    job: Job,
    checkpoint: Path | None = None,
    workers: int | None = None,
    scheduler: Any = None,
    progress: Progress | None = None,
) -> Layout:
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


def quimb_ground_state(job: JobLike) -> tuple[Any, Any]:
    """Return a job's ground state and Hamiltonian as a quimb MPS and MPO on symmray tensors.

    `solver.accuracy` and `solver.max_bond` set the bond dimension. docs/mps.md gives the basis.
    """
    typed = read_job(job, {"solver.backend": "mps"})
    with open_session(None, False, None, None, None) as session:
        problem, memory = Problem(typed), session.memory(typed)
        backend: Any = problem.models(problem.plan(memory))[0][0]
        found = backend.as_quimb(session.runner(typed, memory, None))
    if len(found[0]) > 1:
        raise InputError(
            f"The ground state is {len(found[0])}-fold degenerate. Choose a member with "
            "model.electrons = [up, down], or split it with model.extra."
        )
    return found[0][0], found[1]


def quimb_site_operators(job: JobLike) -> dict[str, Any]:
    """Return the operators of one site by name, as symmray arrays that fit a job's quimb states.

    docs/mps.md lists them, and gives the basis.
    """
    from mpsrixs.mps._quimb import site_operators

    return site_operators(Problem(read_job(job)).turns_spins)
