"""Choose a backend for a problem, from what each would cost."""

from dataclasses import dataclass, replace

import numpy as np

from mpsrixs._errors import InputError
from mpsrixs.job._problem import Problem
from mpsrixs.model._symmetry import identity
from mpsrixs.spectra._backend import Backend, Estimate, Settings, Timeline, load_backend
from mpsrixs.spectra._paths import Paths

# Exact diagonalization is a thousand times more accurate, so it wins while it takes under this.
_AFFORDABLE_SECONDS = 400  # on one core
_NEVER = Timeline([], 0, 0.0, search=np.inf)
_START_SECONDS = {"ed": 1.0, "mps": 3.0}  # to import the libraries, and load the kernels
_SHORTER_LATTICE = 0.6  # its time, over that of the same level on the longer one


@dataclass(frozen=True)
class Plan:
    problem: Problem
    backend: type[Backend]
    settings: Settings
    estimate: Estimate

    def timeline(self, threads: int) -> Timeline:
        parallel = self.estimate.parallel
        factor = len(self.problem.twists) * (1 - parallel + parallel / threads)
        return self.estimate.timeline.times(factor)

    def comparison_seconds(self, threads: int) -> float:
        """Return the time to check the length of an infinite lattice."""
        if not self.problem.lengths:
            return 0.0
        timeline = self.timeline(threads)
        return _SHORTER_LATTICE * (timeline.search + sum(timeline.stages[timeline.levels - 1]))

    def seconds(self, threads: int) -> float:
        """Return the time of the whole process."""
        start = _START_SECONDS[self.backend.name]
        return start + self.timeline(threads).seconds + self.comparison_seconds(threads)

    def models(self) -> list[tuple[Backend, Paths]]:
        """Return a backend and its paths for each twist, or refuse the job."""
        if self.estimate.refusal:
            raise InputError(self.estimate.refusal)
        problem = self.problem
        return [
            (
                self.backend(problem.system(twist), problem.grids, self.settings),
                problem.paths(twist),
            )
            for twist in problem.twists
        ]


def _consider(problem: Problem, name: str, memory: int) -> Plan:
    solver, kind = problem.job.solver, load_backend(name)
    settings = Settings(
        solver.accuracy or kind.default_accuracy, solver.method, solver.tolerance, solver.max_bond
    )
    system = problem.system()
    backend = kind(system, problem.grids, settings)
    if refusal := backend.refusal(memory):
        return Plan(problem, kind, settings, Estimate(np.inf, _NEVER, {}, refusal))
    up, down = system.sectors()[0]
    flips = [False, True] if system.spin_inversion and up == down else [False]
    character = {
        g.after(identity(system.sites, flip)): 1 + 0j for flip in flips for g in system.abelian
    }
    scattering = problem.paths(problem.typical_twist).reduced(0, character).scattering
    return Plan(problem, kind, settings, backend.estimate(scattering, memory))


def choose_plan(problem: Problem, memory: int) -> Plan:
    """The estimate says if the job does not fit."""
    if name := problem.job.solver.backend:
        return _consider(problem, name, memory)
    exact = _consider(problem, "ed", memory)
    if problem.cluster.periodic or (
        not exact.estimate.refusal and exact.estimate.timeline.seconds < _AFFORDABLE_SECONDS
    ):
        return exact
    plans = [exact, _consider(problem, "mps", memory)]
    if fitting := [plan for plan in plans if not plan.estimate.refusal]:
        return min(fitting, key=lambda plan: plan.estimate.timeline.seconds)
    reasons = " ".join(str(plan.estimate.refusal) for plan in plans)
    return replace(
        exact, estimate=replace(exact.estimate, refusal=f"No backend can run this job. {reasons}")
    )
