"""The ground manifold of a job, and the means of any operator in it."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterable, Sequence
from typing import TYPE_CHECKING

import numpy as np

from mpsrixs._errors import InputError
from mpsrixs.driver._plan import Plan, choose_plan, plan_on
from mpsrixs.driver._session import Session
from mpsrixs.job._formulas import operator_of
from mpsrixs.job._operator_checks import of_observable
from mpsrixs.job._problem import Problem
from mpsrixs.job._read import JobLike, job_data, model_alone, scope_of
from mpsrixs.krylov._space import Array
from mpsrixs.model._operator import Operator, by_charge
from mpsrixs.results._messages import describe
from mpsrixs.runtime._local import Runner
from mpsrixs.runtime._resources import single_threaded_blas
from mpsrixs.spectra._backend import Backend, Choosing, Observing
from mpsrixs.spectra._ensemble import Ensemble
from mpsrixs.spectra._shortfalls import Cause, Shortfall

if TYPE_CHECKING:
    import xarray

OperatorLike = Operator | str | complex
_SHOWN_CELLS = 16


def _observes(plan: Plan) -> bool:
    """ED gives thermal means only where it knows all eigenstates."""
    return isinstance(plan.terms()[0].backend, Observing)


def _observing_plan(problem: Problem, memory: int) -> Plan:
    if _observes(plan := choose_plan(problem, memory)):
        return plan
    if problem.job.solver.backend:
        raise InputError(
            "This lattice is too large for thermal means by exact diagonalization. Use "
            "solver.backend = 'mps', or remove the temperature."
        )
    return plan_on(problem, "mps", memory)


def _manifold(plan: Plan, runner: Runner) -> tuple[Observing, Ensemble]:
    backend: Backend = plan.terms()[0].backend
    assert isinstance(backend, Observing)
    if isinstance(backend, Choosing):
        backend.choose_ensemble(runner)
    return backend, backend.ground_manifold(runner)


def _without_cutoff(plan: Plan, runner: Runner) -> tuple[Observing, Ensemble, list[Shortfall]]:
    """Raise a free phonon cutoff until the energy has settled, below its variational bound."""
    (backend, found), problem = _manifold(plan, runner), plan.problem
    cutoffs, phonons, cutoff = problem.model.cutoffs, problem.job.model.phonons, problem.cutoff
    change = np.inf
    while cutoffs and phonons and cutoff:
        allowed = plan.accuracy * phonons.frequency / 10
        if change <= allowed and not found.energy > cutoffs.energy_bound + allowed:
            break
        higher, memory = cutoffs.larger(cutoff), runner.environment.memory
        plan = plan_on(problem.with_cutoff(higher or cutoff), plan.backend.name, memory)
        if not higher or plan.estimate.refusal or not _observes(plan):
            stop = Shortfall(Cause.CUTOFF_AT_CAP, change / phonons.frequency, size=cutoff.quanta)
            return backend, found, [stop]
        before, cutoff, (backend, found) = found.mean_energy, higher, _manifold(plan, runner)
        change = abs(found.mean_energy - before)
    return backend, found, []


class GroundState:
    """What `ground_state` returns. Every mean is over all `degeneracy` states of lowest `energy`.

    At a `temperature` the means are thermal ones, and so is the `energy`.
    `backend` is "ed" or "mps". Unless `converged`, `problems` says what is in doubt.
    On an infinite lattice the `energy` is that of one site, means are over all translations too,
    `hole_doping` is the one that its unit cell holds, and `correlation_length` is in cells. On a
    finite lattice that is None.
    """

    def __init__(self, job: JobLike) -> None:
        data, session = job_data(job), Session(None)
        self._job, self._scope = model_alone(data, "ground_state", warm=True), scope_of(data)
        self._problem, memory = Problem(self._job, every_term=True), session.memory(self._job)
        plan = _observing_plan(self._problem, memory)
        self._runner = session.runner(self._job, memory, None)
        with single_threaded_blas:
            self._backend, found, stops = _without_cutoff(plan, self._runner)
        filling = self._problem.filling
        if filling and filling.error > plan.accuracy:
            stops.append(
                Shortfall(Cause.DOPING_NOT_HELD, filling.error, filling.doping or 0, filling.cells)
            )
        self.hole_doping: float | None = filling.doping if filling else self._job.model.hole_doping
        self.temperature: float = self._problem.system().temperature
        self.energy: float = found.mean_energy
        self.degeneracy: int = found.degeneracy
        self.correlation_length: float | None = found.details.get("correlation_length")
        self.backend: str = plan.backend.name
        self.problems: str = "\n".join(map(describe, [*found.shortfalls, *stops]))
        self.converged: bool = not self.problems

    def __repr__(self) -> str:
        doubt = "" if self.converged else ", not converged"
        return f"GroundState(energy={self.energy:.10g}, degeneracy={self.degeneracy}{doubt})"

    def _checked(self, given: OperatorLike) -> Operator:
        try:
            operator = operator_of(given, self._scope)
        except InputError as error:
            raise InputError(f"The operator {error}") from None
        if faults := list(of_observable(self._job, operator, self._problem.cluster)):
            raise InputError(" ".join(faults))
        return operator

    def _means(self, operators: Sequence[Operator]) -> Array:
        # Each state has its own particle numbers, so only the part that keeps them counts.
        rewritten = map(self._problem.model.as_in_system, operators)
        neutral = [by_charge(operator).get((0, 0), Operator()) for operator in rewritten]
        distinct = list(dict.fromkeys(filter(None, neutral)))
        with single_threaded_blas:
            found = self._backend.means(self._runner, distinct) if distinct else np.zeros(0)
        mean_of = dict(zip(distinct, found, strict=True))
        values = np.array([mean_of.get(operator, 0j) for operator in neutral])
        return (
            values.real if np.abs(values.imag).max() <= 1e-12 * (1 + abs(values).max()) else values
        )

    def expect(self, operator: OperatorLike) -> float | complex:
        """Return <operator>, for an `Operator` or its text. It is a float if it is real."""
        return self._means([self._checked(operator)]).item()  # type: ignore[no-any-return]

    def correlations(
        self,
        first: Callable[[int], OperatorLike],
        second: Callable[[int], OperatorLike] | None = None,
        sites: Iterable[int] | None = None,
    ) -> xarray.DataArray:
        """Return <first(i) second(j)> over the `sites` `i` and `j`. `second` defaults to `first`.

        The sites are by default all, or those of the first 16 cells of an infinite lattice.
        """
        import xarray

        if not callable(first) or not callable(second or first):
            raise InputError('correlations takes functions of a site, as lambda i: S(i, "z") is.')
        cluster = self._problem.cluster
        every = range(_SHOWN_CELLS * len(cluster.home) if cluster.home else cluster.sites)
        if not (sites := list(every if sites is None else sites)):
            raise InputError("correlations needs one site at least.")
        left, right = ([self._checked(of(i)) for i in sites] for of in (first, second or first))
        values = self._means([a * b for a in left for b in right]).reshape(len(sites), -1)
        return xarray.DataArray(values, {"i": sites, "j": sites}, ("i", "j"), "correlation")


def ground_state(job: JobLike) -> GroundState:
    """Find the ground manifold of a job on any lattice, or of ions, on either backend.

    The job needs no [spectrum]. If it states a temperature, this is the thermal ensemble instead.
    A doubtful state gives a warning.
    """
    state = GroundState(job)
    if not state.converged:
        warnings.warn(f"The ground state has not converged. {state.problems}", stacklevel=2)
    return state
