"""Choose a backend for a problem, from what each would cost."""

from dataclasses import dataclass, replace

import numpy as np

from mpsrixs._errors import InputError
from mpsrixs.job._cuts import CUT_SHARE
from mpsrixs.job._problem import Problem
from mpsrixs.model._symmetry import identity
from mpsrixs.spectra._backend import (
    Backend,
    BackendKind,
    Estimate,
    Settings,
    Timeline,
    load_backend,
)
from mpsrixs.spectra.paths._reduction import PathSource

# Exact diagonalization is a thousand times more accurate, so it wins while it takes under this.
_AFFORDABLE_SECONDS = 400  # on one core
_NEVER = Timeline([], 0, 0.0, search=np.inf)
_START_SECONDS = {"ed": 1.0, "mps": 3.0}  # to import the libraries, and load the kernels
_SAMPLED_ACCURACY = 1e-2  # the default, where a temperature has too many states to sum
_LOWER_CUTS = 0.4  # the time of the two that check a cut, over that of its first level
_SHORTER_LATTICE = 0.6  # its time, over that of the same level on the longer one


@dataclass(frozen=True)
class Plan:
    problem: Problem
    backend: BackendKind
    settings: Settings
    estimate: Estimate
    accuracy: float  # of the result; a growing phonon cut takes a share of it

    def timeline(self, threads: int) -> Timeline:
        parallel = self.estimate.parallel
        factor = (
            len(self.problem.twists) * len(self.problem.sides) * (1 - parallel + parallel / threads)
        )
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
        timeline = self.timeline(threads)
        cuts = _LOWER_CUTS * (timeline.search + sum(timeline.stages[0])) if self.problem.cuts else 0
        return start + timeline.seconds + cuts + self.comparison_seconds(threads)

    def models(self) -> list[tuple[Backend, PathSource]]:
        """Return a backend and its paths for each twist and side, or refuse the job."""
        if self.estimate.refusal:
            raise InputError(self.estimate.refusal)
        problem = self.problem
        return [
            (
                self.backend.of(problem.system(twist), problem.grids(side), self.settings),
                problem.paths(twist, side),
            )
            for twist in problem.twists
            for side in problem.sides
        ]


def plan_on(problem: Problem, name: str, memory: int) -> Plan:
    solver, kind = problem.job.solver, load_backend(name)
    accuracy, share = solver.accuracy or kind.default_accuracy, 1 - CUT_SHARE * bool(problem.cuts)
    if problem.cuts and not problem.cut:
        problem = problem.with_cut(problem.cuts.first(accuracy, in_total=name == "ed"))
    settings = Settings(
        share * accuracy,
        solver.method,
        solver.tolerance,
        solver.max_bond,
        share * (solver.accuracy or _SAMPLED_ACCURACY),
        memory,
    )
    system = problem.system()
    up, down = system.sectors()[0]
    flips = [False, True] if system.spin_inversion and up == down else [False]
    character = {
        g.after(identity(system.sites, flip)): 1 + 0j for flip in flips for g in system.abelian
    }
    estimates = []
    for side in problem.sides:
        backend = kind.of(system, problem.grids(side), settings)
        if refusal := backend.refusal(memory):
            return Plan(problem, kind, settings, Estimate(np.inf, _NEVER, {}, refusal), accuracy)
        scattering = problem.paths(problem.typical_twist, side).reduced(0, character).scattering
        estimates.append(backend.estimate(scattering, memory))
    largest = max(estimates, key=lambda estimate: (bool(estimate.refusal), estimate.memory))
    return Plan(problem, kind, settings, largest, accuracy)


def _refused(plan: Plan, refusal: str) -> Plan:
    return replace(plan, estimate=replace(plan.estimate, refusal=refusal))


def choose_plan(problem: Problem, memory: int) -> Plan:
    """Return the plan on the job's backend, or on the one that suits it.

    If the job cannot run, the estimate says why. It advises the other backend only if that can.
    """
    wanted = problem.job.solver.backend
    first = plan_on(problem, wanted or "ed", memory)
    refusal, cheap = first.estimate.refusal, first.estimate.timeline.seconds < _AFFORDABLE_SECONDS
    only_choice = problem.system().core or problem.lengths
    if only_choice or (not refusal and (wanted or cheap or problem.cluster.periodic)):
        return first
    other = plan_on(problem, "ed" if wanted == "mps" else "mps", memory)
    if refusal and other.estimate.refusal:
        return _refused(first, f"No backend can run this job. {refusal} {other.estimate.refusal}")
    if wanted:
        return _refused(
            first, f"{refusal} It can run with solver.backend = '{other.backend.name}'."
        )
    fitting = [plan for plan in (first, other) if not plan.estimate.refusal]
    return min(fitting, key=lambda plan: plan.estimate.timeline.seconds)
