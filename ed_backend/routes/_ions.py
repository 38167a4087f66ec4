"""Ions with a core shell: their thermal levels, in the eigenbasis representation."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ed_backend._refinements import Tolerance
from ed_backend._solves import weakest_amplitude
from ed_backend.eigenbasis._blocks import DensePlan, SectorSum
from ed_backend.eigenbasis._levels import Levels, Space, all_levels, level_density, low_levels
from ed_backend.eigenbasis._observables import absorption_lines, expectations
from ed_backend.eigenbasis._operators import Operators
from ed_backend.eigenbasis._representation import BatchSum, sum_over_levels
from ed_backend.engines.general._states import Orbitals
from ed_backend.ensembles._ions import thermal_states
from ed_backend.routes._ion_methods import AT_ONCE, FEWER_STATES, MOST_STATES, Methods
from ed_backend.routes._route import Route
from mpsrixs._errors import InputError
from mpsrixs.krylov._space import ComplexArray, RealArray
from mpsrixs.model._operator import Operator, terms_of
from mpsrixs.model._symmetry import System
from mpsrixs.runtime._codec import record
from mpsrixs.runtime._local import Runner
from mpsrixs.runtime._task import Context, Task
from mpsrixs.spectra._backend import Estimate, SolverOptions
from mpsrixs.spectra._convergence import Refinement, Setting
from mpsrixs.spectra._ensemble import Ensemble, Thermal, boltzmann, with_omitted_states
from mpsrixs.spectra._formula import zero_spectra
from mpsrixs.spectra._scattering import Excitation, Grids, Scattering
from mpsrixs.spectra._spectra import Spectra

_SOLVER_SHARE, _LANCZOS_SHARE = 0.25, 0.2  # of the accuracy
_BRIGHTEST = 1e4  # about the most that a state left out can give, over the map
_TIGHTER, _RARER = 30, 1e4  # each refinement divides the tolerances, and the weight left out
_INITIAL_RTOL, _FINAL_RTOL = 1e-12, 1e-5  # of the levels' range; the second is times the accuracy
_MARGIN = 0.1  # the final levels reach this share past omega, so that the rest is smooth there
_LOOSEST = 1e-3  # the tolerance of the lightest states
_ROUNDING = 1e-12  # of the XAS
_ELASTIC = 1e-3  # of eta: a loss below this counts as none
_USUAL_LEVELS, _ONE_ION = 60, 252  # states to list: a few, or all of a single d shell
_TOGETHER = 8  # tasks whose results are held at once


def _transition_norm(operator: Operator) -> float:
    """Bound the norm of O2 or O1 between a full core and one hole."""
    return math.hypot(*map(abs, terms_of(operator).values()))


# The request for random vectors has this name too. Both are only hashed, and neither may be stored.
@record("Request")
@dataclass(frozen=True)
class _IonJob:
    """All that the sum over some levels depends on."""

    space: Space
    hamiltonian: Operator
    scattering: Scattering
    grids: Grids
    method: str
    tolerance: float  # of the intermediate states
    rtol: float  # of the final ones


def _ion_sum(
    context: Context,
    *bases: Levels,
    request: _IonJob,
    weights: dict[int, float],
    slack: float = 1.0,
) -> BatchSum:
    """Add the spectra of some initial levels. Light ones have their tolerances times `slack`.

    The bases are the initial levels, the final ones, and those of each H' if they are known.
    """
    space, scattering, grids, dense = (
        request.space,
        request.scattering,
        request.grids,
        len(bases) > 2,
    )
    potentials = [*dict.fromkeys(path.potential for path in scattering.excitations)]
    plan = DensePlan(
        [space.block(request.hamiltonian)] * 2,
        [
            2 + potentials.index(path.potential) if dense else None
            for path in scattering.excitations
        ],
        [
            SectorSum(k, 1, dict(zip(a.images, a.weights[:, 0].tolist(), strict=True)), None)
            for k, a in enumerate(scattering.amplitudes)
        ],
    )
    elastic = max(bases[1].tie, _ELASTIC * grids.frequencies.imag.min()), [space.electrons]
    solving = request.method, request.tolerance * slack, *elastic, request.rtol * slack, not dense
    inside = space.with_hole.electrons
    operators = Operators(space.engine, plan, bases, scattering, grids, *solving, inside)
    return sum_over_levels(
        context, operators, [(np.array([*weights]), np.array([*weights.values()]))]
    )


class IonRoute(Route):
    def __init__(self, system: System, grids: Grids, options: SolverOptions) -> None:
        super().__init__(system, grids, options)
        orbitals = Orbitals(system.sites, system.space, None, system.core, system.limits)
        self.space = Space(orbitals, (system.electrons, system.core))
        self.methods = Methods(self.space, system.hamiltonian)
        h: dict[str, Any] = {"space": self.space, "operator": system.hamiltonian}
        self._all = Task("ion-all-levels", all_levels, (), h)
        self._density = Task("ion-density", level_density, (), h)

    def refinements(self) -> list[Refinement]:
        return [Tolerance(self.options.accuracy, self.options.tolerance, most=4)]

    def refusal(self, memory: int) -> str | None:
        if not self.space.with_hole.size and self.system.limits:
            return (
                "The limits leave no room for one more electron, so nothing can be absorbed. Raise "
                "a limit of max_electrons or max_holes, in [model] or in [model.core_hole]."
            )
        if not self.space.with_hole.size:
            return "Every orbital is full, so nothing can be absorbed. Give fewer model.electrons."
        if (size := max(self.space.size, self.space.with_hole.size)) > MOST_STATES:
            return f"These ions have {size:.3g} states, far too many. {FEWER_STATES}"
        return None

    def estimate(self, scattering: Scattering, memory: int) -> Estimate:
        options = self.options
        return self.methods.estimate(
            scattering, self.grids, options.accuracy, memory, options.method == "msbicg"
        )

    def _lowest(self, span: float, least: int, most: int, rtol: float, label: str) -> Task:
        limits = {"span": span, "least": least, "most": most, "rtol": rtol, "label": label}
        return Task("ion-low-levels", low_levels, (self._density,), self._all.settings | limits)

    def initial_states(self, setting: Setting) -> Task:
        accuracy, temperature = self.options.accuracy, self.system.temperature
        negligible, levels = accuracy / _BRIGHTEST / _RARER**setting.refinement, self._all
        if not self.methods.small:
            span = temperature * math.log(self.space.size / negligible)
            levels = self._lowest(span, 1, self.methods.most_levels, _INITIAL_RTOL, "ground state")
        settings = {"temperature": temperature, "negligible": negligible, "accuracy": accuracy}
        return Task("ion-weights", thermal_states, (levels,), settings)

    def _final_levels(
        self, runner: Runner, accuracy: float, initial: Task, thermal: Thermal, vectors: int
    ) -> tuple[Task, bool]:
        """Return the task for the levels that omega shows, and whether those are all."""
        z, count = self.grids.frequencies, thermal.summed
        # A line that is wider than H shows no levels, but only their total weight.
        if self.methods.small or not vectors or z.imag.min() > self.system.norm_bound():
            return initial, self.methods.small
        span = (1 + _MARGIN) * max(z.real.max(), 0) + 10 * z.imag.max() + thermal.span
        span = 1.02 ** math.ceil(math.log(span, 1.02))  # so that its last digits name no piece
        (density,) = runner.compute([self._density], keep=[self._density])
        # A level costs about as much to find as it saves a final vector.
        most = min(self.methods.most_levels, max(2 * count + 32, 2 * count * vectors))
        if self.methods.all_levels(min(density.within(span), count * vectors)):
            return self._all, True
        rtol = max(_FINAL_RTOL * accuracy, 1e-14)
        return self._lowest(span, count, most, rtol, "ground state: final levels"), False

    def _cores(self, paths: Sequence[Excitation], states: int) -> list[Task]:
        """Return the tasks that diagonalize each H', if that is the faster way."""
        potentials = [*dict.fromkeys(path.potential for path in paths)]
        solves = states * len(paths) // len(potentials)
        if self.options.method != "msbicg" or not self.methods.dense_hole(solves):
            return []
        space, h = self.space.with_hole, self.system.hamiltonian
        settings = ({"space": space, "operator": h + potential} for potential in potentials)
        return [Task("ion-all-levels", all_levels, (), each) for each in settings]

    def spectra(
        self,
        runner: Runner,
        setting: Setting,
        states: Task,
        ensemble: Ensemble,
        scatterings: Sequence[Scattering],
    ) -> list[Spectra]:
        (scattering,), (initial,), (batch,) = scatterings, states.inputs, ensemble.batches
        assert batch.levels and ensemble.thermal
        grids, options, thermal, weights = (
            self.grids,
            self.options,
            ensemble.thermal,
            batch.levels[1],
        )
        accuracy = options.accuracy / _TIGHTER**setting.refinement * weakest_amplitude(grids)
        vectors = len(scattering.amplitudes) * len(grids.shifts)
        final, whole = self._final_levels(runner, accuracy, initial, thermal, vectors)
        cores = self._cores(scattering.excitations, len(weights)) if whole else []
        tolerance = options.tolerance or max(_SOLVER_SHARE * accuracy, 1e-13)
        solving = options.method, tolerance, _LANCZOS_SHARE * accuracy * weakest_amplitude(grids)
        job = _IonJob(self.space, self.system.hamiltonian, scattering, grids, *solving)
        parts: list[dict[str, Any]] = [{"weights": dict(enumerate(weights))}]
        if not cores:
            # Each state is a task, and may add as much error as a tenth of the heaviest.
            loosest = 1.0 if options.tolerance else max(1.0, _LOOSEST / tolerance)
            slacks = np.clip(10.0 ** np.floor(np.log10(0.1 * weights[0] / weights)), 1, loosest)
            parts = [{"weights": {g: w}, "slack": float(slacks[g])} for g, w in enumerate(weights)]
        runner.compute([final.part("tie")], keep=[final])
        # Tasks that run side by side have one thread each, and a lone one has them all.
        runner.at_once, inputs = min(AT_ONCE, max(len(parts), len(cores))), (initial, final, *cores)
        total = zero_spectra(scattering, grids)
        for start in range(0, len(parts), _TOGETHER):
            settings = ({"request": job, **part} for part in parts[start : start + _TOGETHER])
            for part in runner.compute([Task("ion-sum", _ion_sum, inputs, s) for s in settings]):
                total.add(1.0, *part.means)
        runner.release([task for task in (final, *cores) if task is not initial])
        total.absorption_error += _ROUNDING * np.abs(total.absorption.imag)
        return [with_omitted_states(total, scattering, grids, thermal.left_out, _transition_norm)]

    def absorption_lines(
        self, runner: Runner, spectra: Sequence[tuple[Sequence[Excitation], float]], runs_next: bool
    ) -> list[RealArray]:
        ground = self.initial_states(Setting())
        (ensemble,) = runner.compute([ground.part("summary")], keep=ground.inputs)
        shares = ensemble.batches[0].levels[1]
        weights = shares[shares > 1e-3 * shares[0]].tolist()
        potentials = [*dict.fromkeys(path.potential for path in spectra[0][0])]
        cores, tasks = self._cores(spectra[0][0], len(weights)) if self.methods.small else [], []
        for k, potential in enumerate(potentials):
            settings = {
                "space": self.space,
                "operator": self.system.hamiltonian + potential,
                "spectra": [
                    ([path.absorb for path in paths if path.potential == potential], width)
                    for paths, width in spectra
                ],
                "weights": weights,
            }
            inputs = (*ground.inputs, *cores[k : k + 1])
            tasks.append(Task("ion-lines", absorption_lines, inputs, settings))
        by_ion = runner.compute(tasks, keep=[*tasks, *cores * runs_next])
        return list(map(np.hstack, zip(*by_ion, strict=True)))

    def low_states(
        self,
        runner: Runner,
        count: int | None,
        squared: list[list[Operator]],
        plain: list[Operator],
    ) -> tuple[RealArray, RealArray, RealArray, float]:
        count = count or (_ONE_ION if self.space.size <= _ONE_ION else _USUAL_LEVELS)
        levels, wanted = self._all, count + 32
        if not self.methods.all_levels(wanted):
            if 8 * self.space.size * wanted * 16 > runner.environment.memory:
                raise InputError(
                    f"{count} of these {self.space.size:.3g} states do not fit the memory. Ask for "
                    "fewer, or use fewer sites."
                )
            levels = self._lowest(0.0, wanted, wanted, _INITIAL_RTOL, "ground state")
        settings = {"space": self.space, "squared": squared, "plain": plain}
        found, (squares, means) = runner.compute(
            [levels, Task("ion-means", expectations, (levels,), settings)], keep=[levels]
        )
        following = found.above[:1] if len(found.above) else [np.inf]
        ends = np.flatnonzero(np.diff(found.energies, append=following) > found.tie) + 1
        if not len(ends) or found.residuals.max() > found.tie:
            raise InputError(
                f"The lowest {count} states did not separate from the others. Ask for more."
            )
        end = ends[min(int(np.searchsorted(ends, count)), len(ends) - 1)]
        return found.energies[:end], squares[:, :end], means[:, :end], found.tie

    def _weighted(self, runner: Runner, plain: list[Operator]) -> tuple[RealArray, RealArray, int]:
        """Return the lowest and the thermal energy, some thermal means, and the degeneracy."""
        count, T = 1, self.system.temperature
        if T:
            (ensemble,) = runner.compute([self.initial_states(Setting()).part("summary")])
            count = ensemble.thermal.summed
        energies, _, means, tie = self.low_states(runner, count, [], plain)
        weights = boltzmann(energies - energies[0], T, tie)
        weights /= weights.sum()
        both = np.array([energies[0], energies @ weights])
        return both, means @ weights if plain else means, int(np.sum(energies <= both[0] + tie))

    def ground_manifold(self, runner: Runner) -> Ensemble:
        (lowest, mean), _, degeneracy = self._weighted(runner, [])
        member = self.space.electrons, {}, {}  # type: ignore[var-annotated]
        return Ensemble.of_manifold(lowest, [member] * degeneracy, [], {"thermal_energy": mean})

    def means(self, runner: Runner, operators: list[Operator]) -> ComplexArray:
        hermitian = [part for o in operators for part in (o + o.dagger(), 1j * (o.dagger() - o))]
        means = self._weighted(runner, hermitian)[1]
        return np.asarray((means[::2] + 1j * means[1::2]) / 2)
