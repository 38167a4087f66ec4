"""Converge a plan, and keep the forecast of its time up to date."""

import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

from mpsrixs.driver._phonon_cutoff import GrowingCutoff
from mpsrixs.driver._plan import Plan, plan_on
from mpsrixs.driver._session import Session
from mpsrixs.job._infinite import Filling
from mpsrixs.job._problem import Problem
from mpsrixs.job.models._cutoffs import CUTOFF_SHARE
from mpsrixs.model._sites import PhononCutoff
from mpsrixs.results._messages import describe
from mpsrixs.runtime._local import Runner
from mpsrixs.spectra._average import Contribution, ensemble_average
from mpsrixs.spectra._backend import Choosing, Continuing
from mpsrixs.spectra._balance import imbalance
from mpsrixs.spectra._convergence import ErrorSource, ErrorTerm, Result, Setting, converge
from mpsrixs.spectra._shortfalls import Cause, Shortfall

_log = logging.getLogger("mpsrixs")


@dataclass
class _HeldDoping:
    """The error of a doping that the unit cell does not hold exactly. Nothing refines it."""

    filling: Filling
    allowed: float
    source = ErrorSource.DOPING
    mends_shortfalls = False

    def error(self, history: Sequence[Result]) -> ErrorTerm:
        return ErrorTerm(self.filling.error)

    def next(self, history: Sequence[Result]) -> list[Shortfall]:
        cells, doping, error, *_ = self.filling
        return [Shortfall(Cause.DOPING_NOT_HELD, error, doping or 0.0, cells)]


def _terms(
    main: Plan, cutoff: PhononCutoff | None, runner: Runner, session: Session
) -> list[Contribution]:
    """Set up one phonon cutoff, and tell the forecast what it will cost."""
    plan, guess, threads = main, main.problem.cutoff, session.threads()
    if cutoff != guess:
        plan = plan_on(
            main.problem.with_cutoff(cutoff), main.backend.name, runner.environment.memory
        )
    only_checks = bool(cutoff and guess and cutoff < guess)  # it only gives the guess's error
    afterwards = main.timeline(threads).seconds if only_checks else 0.0
    alone = only_checks and main.backend.name == "mps"
    session.forecast.expect(plan.timeline(threads), alone, afterwards)
    terms = plan.terms()
    for term in terms:
        if isinstance(term.backend, Continuing):
            term.backend.follow(session.earlier)
    if store := runner.environment.store:
        for notice in dict.fromkeys(filter(None, [term.backend.adopt(store) for term in terms])):
            _log.warning("%s", notice)
    for term in terms:
        if isinstance(term.backend, Choosing):
            term.backend.choose_ensemble(runner)
    return terms


def _check_balance(problem: Problem, result: Result) -> None:
    """Add to a map's error what it lacks of detailed balance. A centre-site sum can be negative."""
    if problem.filling or problem.job.solver.core_sum != "centre":
        spectra = result.spectra
        missed = imbalance(spectra.intensity, problem.grids().line, problem.system().temperature)
        if missed is not None:
            spectra.error += missed
            spectra.details["detailed_balance_error"] = result.share_of_map(missed)


def solved(
    plan: Plan, runner: Runner, session: Session, interim: Callable[[Result], None]
) -> Result:
    """Refine until the accuracy is met. `interim` sees each result that another follows."""
    problem, filling = plan.problem, plan.problem.filling
    terms = lru_cache(1)(lambda cutoff: _terms(plan, cutoff, runner, session))
    setting, growing = Setting(phonon_cutoff=problem.cutoff), None
    rest = plan.accuracy - plan.options.accuracy
    if cutoffs := problem.model.cutoffs:
        growing = GrowingCutoff(
            problem, cutoffs, CUTOFF_SHARE * plan.accuracy, plan.backend.name == "mps"
        )
        setting, rest = replace(setting, phonon_cutoff=growing.first[0]), rest - growing.allowed
    refinements = terms(setting.phonon_cutoff)[0].backend.refinements()
    if growing:
        refinements.insert(0 if growing.compares_early else len(refinements), growing)
    if filling and filling.error > plan.accuracy:
        stop = _HeldDoping(filling, rest).next([])[0]
        _log.warning("The result will miss its accuracy. %s", describe(stop))
    if filling and filling.error:
        refinements.append(_HeldDoping(filling, rest))

    def compute(setting: Setting) -> Result:
        result = ensemble_average(runner, terms(setting.phonon_cutoff), problem.shape, setting)
        if filling:
            details = result.spectra.details
            details["length_error"] = details.get("length_error", 0.0) + filling.error
            if filling.doping is not None:
                system, asked = problem.system(), problem.job.model.hole_doping or 0.0
                most = system.norm_bound() / system.sites  # energy that an electron adds
                if "ground_energy_error" in details:
                    details["ground_energy_error"] += most * round(abs(filling.doping - asked), 12)
                details["centre_doping"] = filling.doping
        if plan.backend.name == "mps" and problem.in_detailed_balance:
            _check_balance(problem, result)
        return result

    def refining(result: Result) -> None:
        own = ErrorSource.SOLVERS, ErrorSource.SAMPLING  # those that the backend refines
        session.forecast.refinement_done(
            sum(result.errors[x].value for x in own if x in result.errors)
        )
        interim(result)

    return converge(compute, refinements, setting, plan.accuracy, refining)
