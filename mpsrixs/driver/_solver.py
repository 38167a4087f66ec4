"""Converge the plan of a finite problem, and keep the forecast of its time up to date."""

import logging
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache

from mpsrixs.driver._forecast import Forecast
from mpsrixs.driver._phonon_cutoff import GrowingCutoff
from mpsrixs.driver._plan import Plan, plan_on
from mpsrixs.job._problem import Problem
from mpsrixs.mps._backend import MpsBackend
from mpsrixs.runtime._local import Runner
from mpsrixs.spectra._average import Contribution, ensemble_average
from mpsrixs.spectra._convergence import ErrorSource, Result, Setting, converge

_log = logging.getLogger("mpsrixs")


@dataclass
class FiniteSolver:
    """The lengths of an infinite lattice share one, and so the phonon cutoff of the first."""

    plan: Plan
    runner: Runner
    forecast: Forecast
    threads: int
    _first: Result | None = None

    def _terms(self, problem: Problem, first: int, alone: bool) -> list[Contribution]:
        """Set up one length at one phonon cutoff, and tell the forecast what it will cost."""
        main, threads = self.plan, self.threads
        same = (problem.cells, problem.cutoff) == (main.problem.cells, main.problem.cutoff)
        plan = main if same else plan_on(problem, main.backend.name, self.runner.environment.memory)
        afterwards = (
            plan.comparison_seconds(threads) if problem.cells == main.problem.cells else 0.0
        )
        if problem.cutoff and main.problem.cutoff and problem.cutoff < main.problem.cutoff:
            afterwards += main.timeline(threads).seconds  # it only checks the cutoff that follows
            alone |= main.backend.name == "mps"
        self.forecast.expect(plan.timeline(threads), first, alone, afterwards, problem.cells)
        terms = plan.terms()
        if store := self.runner.environment.store:
            for notice in dict.fromkeys(
                filter(None, [term.backend.adopt(store) for term in terms])
            ):
                _log.warning("%s", notice)
        return terms

    def __call__(
        self, problem: Problem, first: int, alone: bool, interim: Callable[[Result], None]
    ) -> Result:
        """Begin at the refinement `first`, or compute that `alone`, with no error estimate."""
        known, plan = self._first, self.plan
        problem = problem.with_cutoff(known.setting.phonon_cutoff if known else plan.problem.cutoff)
        terms = lru_cache(1)(lambda cutoff: self._terms(problem.with_cutoff(cutoff), first, alone))
        setting, growing = Setting(first, phonon_cutoff=problem.cutoff), None
        if cutoffs := problem.model.cutoffs:
            allowed, early = plan.accuracy - plan.options.accuracy, plan.backend.name == "mps"
            settled = known.errors[ErrorSource.PHONON_CUTOFF] if known else None
            growing = GrowingCutoff(problem, cutoffs, allowed, early, settled)
            setting = replace(setting, phonon_cutoff=growing.first[0])
        refinements = terms(setting.phonon_cutoff)[0].backend.refinements()
        if growing:
            refinements.insert(0 if growing.compares_early else len(refinements), growing)

        def compute(setting: Setting) -> Result:
            return ensemble_average(
                self.runner, terms(setting.phonon_cutoff), problem.shape, setting
            )

        def refining(result: Result) -> None:
            self.forecast.refinement_done(result.errors[ErrorSource.SOLVERS].value)
            interim(result)

        if alone:
            result = compute(setting)
        else:
            result = converge(compute, refinements, setting, plan.accuracy, refining)
        self._first = known or result
        if problem.lengths:
            backend = terms(result.setting.phonon_cutoff)[0].backend
            assert isinstance(backend, MpsBackend)
            (result.density,) = self.runner.compute([backend.density()])
        return result
