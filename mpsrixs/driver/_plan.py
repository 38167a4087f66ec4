"""Choose a backend for a problem, from what each would cost."""

from dataclasses import dataclass, replace

import numpy as np

from mpsrixs._errors import InputError
from mpsrixs.job._infinite import DOPING_SHARE
from mpsrixs.job._problem import Problem
from mpsrixs.job.models._cutoffs import CUTOFF_SHARE
from mpsrixs.model._symmetry import identity
from mpsrixs.spectra._average import Contribution
from mpsrixs.spectra._backend import (
    BackendKind,
    Estimate,
    SolverOptions,
    Timeline,
    load_backend,
)
from mpsrixs.spectra.paths._reduction import Paths

# Exact diagonalization is a thousand times more accurate, so it wins while it takes under this.
_AFFORDABLE_SECONDS = 400  # on one core
_NEVER = Timeline([], 0, 0.0, search=np.inf)
_START_SECONDS = {"ed": 1.0, "mps": 3.0}  # to import the libraries, and load the kernels
_SAMPLED_ACCURACY = 1e-2  # the default, where a temperature has too many states to sum
_LOWER_CUTOFFS = 0.4  # the time of two lower phonon cutoffs, over the guessed one's first round


@dataclass(frozen=True)
class Plan:
    problem: Problem
    backend: BackendKind
    options: SolverOptions
    estimate: Estimate
    accuracy: float  # of the result; a growing phonon cutoff takes a share of it

    def timeline(self, threads: int) -> Timeline:
        parallel, used = self.estimate.parallel, min(threads, self.estimate.most_threads)
        factor = (
            len(self.problem.model.twists)
            * len(self.problem.model.sides)
            * (1 - parallel + parallel / used)
        )
        return self.estimate.timeline.times(factor)

    def seconds(self, threads: int) -> float:
        """Return the time of the whole process."""
        start = _START_SECONDS[self.backend.name]
        timeline = self.timeline(threads)
        cutoffs = (
            _LOWER_CUTOFFS * (timeline.search + sum(timeline.stages[0]))
            if self.problem.model.cutoffs
            else 0
        )
        return start + timeline.seconds + cutoffs

    def check(self) -> None:
        if self.estimate.refusal:
            raise InputError(self.estimate.refusal)

    def terms(self) -> list[Contribution]:
        """Return a backend and its paths for each twist and side, or refuse the job."""
        self.check()
        problem, model = self.problem, self.problem.model
        return [
            Contribution(
                self.backend.of(problem.system(twist), problem.grids(side), self.options),
                model.paths(twist, side),
                weight,
            )
            for twist, weight in model.twists.items()
            for side in model.sides
        ]


def _method(problem: Problem) -> str:
    """No state of an infinite lattice is ever held whole."""
    method = problem.job.solver.method
    return "msbicg" if method == "msbicg-whole" and problem.filling else method


def _why_abelian(problem: Problem) -> str | None:
    """Say what in a job, apart from its H, keeps an MPS from using SU(2)."""
    solver, paths = problem.job.solver, problem.model.paths
    if solver.symmetry == "abelian":
        return "solver.symmetry says so"
    if _method(problem) == "msbicg-whole":
        return "quimb applies H to whole states"
    if not all(
        isinstance(each, Paths) and each.keeps_spin
        for each in (paths((), side) for side in problem.model.sides)
    ):
        return "the potential of a path depends on the spin"
    return None


def plan_on(problem: Problem, name: str, memory: int) -> Plan:
    solver, kind = problem.job.solver, load_backend(name)
    accuracy, share = (
        solver.accuracy or kind.default_accuracy,
        1 - CUTOFF_SHARE * bool(problem.model.cutoffs),
    )
    if problem.filling:
        share -= min(problem.filling.error / accuracy, DOPING_SHARE * share)
    if problem.model.cutoffs and not problem.cutoff:
        problem = problem.with_cutoff(problem.model.cutoffs.first(accuracy, in_total=name == "ed"))
    options = SolverOptions(
        share * accuracy,
        _method(problem),
        solver.tolerance,
        solver.max_bond,
        share * (solver.accuracy or _SAMPLED_ACCURACY),
        memory,
        _why_abelian(problem) if name == "mps" else None,
    )
    system = problem.system()
    up, down = system.sectors()[0]
    flips = [False, True] if system.spin_inversion and up == down else [False]
    character = {
        g.after(identity(system.sites, flip)): 1 + 0j for flip in flips for g in system.abelian
    }
    if problem.filling:  # an infinite lattice uses translations only, and those in its own way
        character = {identity(system.sites): 1 + 0j}
    estimates = []
    for side in problem.model.sides:
        backend = kind.of(system, problem.grids(side), options)
        if refusal := backend.refusal(memory):
            return Plan(problem, kind, options, Estimate(np.inf, _NEVER, {}, refusal), accuracy)
        scattering = problem.model.paths((), side).reduced(0, character).scattering
        estimates.append(backend.estimate(scattering, memory))
    largest = max(estimates, key=lambda estimate: (bool(estimate.refusal), estimate.memory))
    return Plan(problem, kind, options, largest, accuracy)


def _refused(plan: Plan, refusal: str) -> Plan:
    return replace(plan, estimate=replace(plan.estimate, refusal=refusal))


def choose_plan(problem: Problem, memory: int) -> Plan:
    """Return the plan on the job's backend, or on the one that suits it.

    If the job cannot run, the estimate says why. It advises the other backend only if that can.
    """
    wanted = problem.job.solver.backend
    first = plan_on(problem, wanted or "ed", memory)
    refusal, cheap = first.estimate.refusal, first.estimate.timeline.seconds < _AFFORDABLE_SECONDS
    only_choice = problem.system().core or problem.filling
    # A purified state on a finite lattice has no elastic line that could be removed.
    inelastic = problem.system().temperature and not problem.job.spectrum.elastic
    if only_choice or (not refusal and (wanted or cheap or problem.cluster.periodic or inelastic)):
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
