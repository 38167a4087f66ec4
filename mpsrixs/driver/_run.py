"""Run one job."""

from __future__ import annotations

import os
import warnings
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from mpsrixs._errors import InputError
from mpsrixs.driver._cuts import GrowingCut
from mpsrixs.driver._edges import (
    Window,
    incident_axis,
    placed,
    warn_if_off_the_edges,
    with_spectrum,
)
from mpsrixs.driver._forecast import Forecast
from mpsrixs.driver._lengths import Compute, infinite_limit
from mpsrixs.driver._plan import choose_plan, plan_on
from mpsrixs.driver._session import Session, memory_limit, open_session
from mpsrixs.driver._vanishing import vanishing_notes
from mpsrixs.job._ion_problem import IonProblem, problem_of
from mpsrixs.job._problem import Problem
from mpsrixs.job._read import JobLike, read_job
from mpsrixs.job._tables import Job
from mpsrixs.results._dataset import ResultContents, result_contents
from mpsrixs.runtime._task import Progress
from mpsrixs.spectra._sums import Spectra
from mpsrixs.spectra._two_step import two_step

if TYPE_CHECKING:
    import xarray

_UNFINISHED = "The run had not finished when this was written."


def survey_in(session: Session, job: Job, checkpoint: Path | None) -> tuple[Job, list[Window]]:
    """Place the edges of a multiplet job, and return the windows of omega_in around them."""
    plan = choose_plan(problem_of(job), memory := session.memory(job))
    return placed(plan, session.runner(job, memory, checkpoint), runs_next=False)


def run_in(
    session: Session,
    job: Job,
    checkpoint: Path | None,
    interim: Callable[[ResultContents], None] | None = None,
) -> ResultContents:
    """`interim` sees the result of each level but the last."""
    problem, memory = problem_of(job), session.memory(job)
    plan = choose_plan(problem, memory)
    if plan.estimate.refusal:
        raise InputError(plan.estimate.refusal)
    runner, forecast = session.runner(job, memory, checkpoint), session.forecast
    if isinstance(problem, IonProblem):
        job, windows = placed(plan, runner, runs_next=True)
        job = with_spectrum(job, omega_in=incident_axis(windows, [job])) if windows else job
        problem.use(job)
        plan = choose_plan(problem, memory)
    chosen = {"backend": plan.backend.name, "accuracy": plan.accuracy}
    job = job.model_copy(update={"solver": job.solver.model_copy(update=chosen)})
    job = problem.lengths.job if problem.lengths else job

    def report(spectra: Spectra) -> None:
        if problem.lengths:
            forecast.estimated(spectra.error_estimate)
        if interim:
            marked = replace(spectra, problems=[_UNFINISHED, *spectra.problems])
            interim(result_contents(job, problem.channels, problem.momenta, marked))

    def compute(
        finite: Problem, first: int, alone: bool, each: Callable[[Spectra], None]
    ) -> Spectra:
        own = plan if finite is problem else plan_on(finite, plan.backend.name, memory)
        threads = session.threads()
        afterwards = own.comparison_seconds(threads) * (finite.cells == problem.cells)
        if finite.cut and plan.problem.cut and finite.cut.quanta < plan.problem.cut.quanta:
            afterwards += plan.timeline(threads).seconds  # it only checks the cut that follows
        forecast.expect(own.timeline(threads), first, alone, afterwards, finite.cells)

        def finished(spectra: Spectra) -> None:
            forecast.level_done(spectra.error_estimate)
            each(spectra)

        accuracy, models = own.settings.accuracy, own.models()
        spectra = two_step(
            runner, models, finite.shape, accuracy, first, alone, finished, len(finite.sides)
        )
        if finite.lengths:
            mps: Any = models[0][0]
            (spectra.density,) = runner.compute([mps.graph.density(mps.ground(spectra.level))])
        return spectra

    uncut: Compute = compute
    if problem.cuts and plan.problem.cut:
        uncut = GrowingCut(compute, plan.problem.cut, plan.accuracy, plan.backend.name == "mps")
    if problem.lengths:
        spectra = infinite_limit(problem, uncut, report)
    else:
        spectra = uncut(problem, 0, False, report)
        held = {"accuracy": float(f"{spectra.accuracy:.12g}")}
        if spectra.accuracy > 2 * plan.accuracy:  # the default of a sampled temperature
            job = job.model_copy(update={"solver": job.solver.model_copy(update=held)})
    if isinstance(problem, IonProblem):
        warn_if_off_the_edges(job, spectra.xas)
    if notes := "\n".join(vanishing_notes(problem, spectra)):
        warnings.warn(notes, stacklevel=1)
        spectra.details["notes"] = notes
    return result_contents(job, problem.channels, problem.momenta, spectra)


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
