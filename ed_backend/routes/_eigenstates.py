"""A temperature in small sectors: their eigenstates, in the eigenbasis representation."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ed_backend.eigenbasis._blocks import Block, DensePlan, dense_plan
from ed_backend.eigenbasis._levels import Levels, all_energies, eigenbasis, moved_eigenbasis
from ed_backend.eigenbasis._operators import Operators
from ed_backend.eigenbasis._representation import BatchSum, sum_over_levels
from ed_backend.engines._engine import general_engine
from ed_backend.engines._groups import classes, rotated
from ed_backend.engines._memory import BASELINE
from ed_backend.engines.general._engine import General
from ed_backend.ensembles._eigenstates import choose_states
from ed_backend.ensembles._observables import thermal_sums
from ed_backend.ensembles._sampling import SAMPLES
from ed_backend.routes._route import ThermalRoute
from mpsrixs.krylov._space import ComplexArray
from mpsrixs.model._operator import Operator, added_charge, is_real
from mpsrixs.model._sites import Charge, inverted
from mpsrixs.model._symmetry import Character, System
from mpsrixs.runtime._codec import record
from mpsrixs.runtime._local import Runner
from mpsrixs.runtime._task import Context, Task
from mpsrixs.spectra._backend import Estimate, SolverOptions, Timeline
from mpsrixs.spectra._convergence import Setting
from mpsrixs.spectra._ensemble import Ensemble
from mpsrixs.spectra._scattering import Grids, Scattering
from mpsrixs.spectra._spectra import Spectra

# The largest sector. Only eigenstates have an elastic line to remove, so then it may be larger.
_LARGEST, _LARGEST_IF_INELASTIC = 3200, 12_000
_AFFORDABLE = 3e7  # the number of initial states times (1000 + the size of the space)
_AT_ONCE = 2
# On one core: for the cube of a real matrix's size, for an amplitude of a solve, for a solve as
# such, and for an entry of a final eigenbasis.
_EIGH_SECONDS, _SOLVE_SECONDS, _STATE_SECONDS, _FINAL_SECONDS = 3e-10, 3e-6, 1e-3, 6e-9
_USUAL_STATES, _KRYLOV_VECTORS = 5000, 300


def is_small(system: System, grids: Grids, options: SolverOptions) -> bool:
    group: Character = dict.fromkeys(system.abelian, 1)
    states = general_engine(system).states(system.sites, system.sectors()[0])
    size = states / len(group)
    fits = 16 * size * (2 * states + 4 * _AT_ONCE * size) < 0.7 * options.memory
    return size <= (_LARGEST if grids.elastic else _LARGEST_IF_INELASTIC) and (fits or size < 500)


@record("DenseJob")
@dataclass(frozen=True)
class _SectorJob:
    """All that the sum over the states of one sector depends on."""

    system: System
    engine: General
    scattering: Scattering
    plan: DensePlan
    grids: Grids
    method: str
    tolerance: float
    tie: float
    ensemble: list[Charge]  # a final state is elastic only if it belongs to the ensemble
    dtype: str  # of the initial states; it only enters the names of stored pieces


def _sector_sum(
    context: Context, *bases: Levels, job: _SectorJob, levels: Any, **_: Any
) -> BatchSum:
    """The further setting, `weights`, only enters the names of stored pieces."""
    solving = job.scattering, job.grids, job.method, job.tolerance, job.tie, job.ensemble
    return sum_over_levels(context, Operators(job.engine, job.plan, bases, *solving), levels)


class EigenstateRoute(ThermalRoute):
    engine: General

    def __init__(self, system: System, grids: Grids, options: SolverOptions) -> None:
        super().__init__(system, grids, options)
        self.engine = general_engine(system)
        self._leaders: dict[str, Task] = {}  # their eigenbases serve every sample

    @cached_property
    def _classes(self) -> list[list[Character]]:
        return classes(self.system)

    def tasks_at_once(self, setting: Setting, memory: int) -> int:
        return _AT_ONCE

    def _block(self, electrons: Charge, character: Character) -> Block:
        return Block(self.system.hamiltonian, electrons, character)

    def _task(self, stage: str, function: Any, block: Block, stored: bool) -> Task:
        return Task(stage, function, (), {"engine": self.engine, **block._asdict()}, stored=stored)

    def _leading_charge(self, electrons: Charge) -> Charge:
        """Of two sectors that spin inversion joins, return the one that is diagonalized."""
        return max(electrons, inverted(electrons)) if self.system.spin_inversion else electrons

    def _eigenbasis(self, block: Block) -> Task:
        """Of the sectors that a symmetry of H joins, only one is diagonalized."""
        system, wanted = self.system, block.character
        if block.operator != system.hamiltonian or len(wanted) != len(system.abelian):
            return self._task("ed-eigenbasis", eigenbasis, block, False)
        charge = self._leading_charge(block.electrons)
        turns = [False, True][: 1 + is_real(block.operator)]
        for alike, conjugate, p in itertools.product(self._classes, turns, system.point_group):
            source = {g: chi.conjugate() if conjugate else chi for g, chi in alike[0].items()}
            if (image := rotated(wanted, p)) and all(
                abs(image[g] - source[g]) < 1e-9 for g in image
            ):
                break
        leader = self._task("ed-eigenbasis", eigenbasis, self._block(charge, alike[0]), False)
        self._leaders[leader.key] = leader
        g = p._replace(flip=charge != block.electrons)
        if g == system.abelian[0] and not conjugate:
            return leader
        settings = {
            "engine": self.engine,
            "source": (charge, source),
            "target": (block.electrons, wanted),
            "g": g,
            "conjugate": conjugate,
        }
        return Task("ed-moved-basis", moved_eigenbasis, (leader,), settings, stored=False)

    def _affordable(self) -> float:
        return _AFFORDABLE / (1000 + self.planner().states)

    def initial_states(self, setting: Setting) -> Task:
        system, spectra, sectors = self.system, dict[tuple[Charge, int], Task](), []
        for electrons, (k, alike) in itertools.product(system.sectors(), enumerate(self._classes)):
            charge = self._leading_charge(electrons)
            block = self._block(charge, alike[0])
            spectra[charge, k] = self._task("ed-energies", all_energies, block, True)
            sectors += [(electrons, chi, [*spectra].index((charge, k))) for chi in alike]
        settings = {
            "system": system,
            "temperature": system.temperature,
            "sectors": sectors,
            "accuracies": self.accuracies,
            "affordable": self._affordable(),
            "target": setting.sampling_target,
        }
        return Task("ed-ensemble", choose_states, tuple(spectra.values()), settings)

    def ground_manifold(self, runner: Runner) -> Ensemble:
        states = self.initial_states(Setting())
        found: Ensemble = runner.compute([states.part("summary")], keep=[states])[0]
        (energy,) = self.means(runner, [self.system.hamiltonian]).real
        return replace(found, details={"thermal_energy": energy})

    def means(self, runner: Runner, operators: list[Operator]) -> ComplexArray:
        (found,) = runner.compute([self.initial_states(Setting()).part("summary")])
        ensemble, tasks = (found.energy, self.system.temperature), []
        for sector in itertools.product(self.system.sectors(), itertools.chain(*self._classes)):
            settings = {"engine": self.engine, "sector": sector, "ensemble": ensemble}
            basis = self._eigenbasis(self._block(*sector))
            tasks.append(
                Task("ed-traces", thermal_sums, (basis,), settings | {"operators": operators})
            )
        sums = np.sum(runner.compute(tasks, keep=[*self._leaders.values()]), axis=0)
        return np.asarray(sums[1:] / sums[0])

    def _plan(self, initial: Block, scattering: Scattering) -> DensePlan:
        shifts = len(self.grids.shifts) if self.options.method == "msbicg" else np.inf
        return dense_plan(self.system, self.engine, initial, scattering, shifts)

    def _sum(self, tolerance: float, ensemble: Ensemble, members: Sequence[Scattering]) -> Task:
        batches = [ensemble.batches[each.member] for each in members]
        initial = self._block(batches[0].electrons, batches[0].character)
        real = is_real(initial.operator) and not any(x.imag for x in initial.character.values())
        job = _SectorJob(
            self.system,
            self.engine,
            replace(members[0], member=0),
            plan := self._plan(initial, members[0]),
            self.grids,
            self.options.method,
            tolerance,
            ensemble.tie,
            self.system.sectors(),
            "float64" if real else "complex128",
        )
        levels, weights = [b.levels for b in batches], [b.weight for b in batches]
        settings = {"job": job, "levels": levels, "weights": weights}
        return Task("ed-thermal", _sector_sum, tuple(map(self._eigenbasis, plan.blocks)), settings)

    def spectra(
        self,
        runner: Runner,
        setting: Setting,
        states: Task,
        ensemble: Ensemble,
        scatterings: Sequence[Scattering],
    ) -> Iterator[Spectra]:
        """The sectors of one Sz share their final ones, and are computed together."""
        batches, thermal = ensemble.batches, ensemble.thermal
        tolerance = self.planner(setting.refinement, thermal).tolerance
        for _, alike in itertools.groupby(scatterings, lambda s: batches[s.member].electrons):
            sectors = itertools.groupby(alike, lambda s: batches[s.member].character)
            tasks = [self._sum(tolerance, ensemble, list(members)) for _, members in sectors]
            for total in runner.compute(tasks, keep=[*self._leaders.values()]):
                yield from total.means
        if not (thermal and thermal.sampled and thermal.target > thermal.accuracy):  # no pilot
            runner.release([*self._leaders.values()])

    def estimate(self, scattering: Scattering, memory: int) -> Estimate:
        system, grids, electrons = self.system, self.grids, self.system.sectors()[0]
        momenta, real = len(system.abelian), is_real(system.hamiltonian) and len(system.abelian) < 3

        def states(charge: Any) -> float:
            return self.engine.states(system.sites, tuple(map(int, charge)))

        plan = self._plan(self._block(electrons, self._classes[0][0]), _unflipped(scattering))
        sizes = np.array([*map(states, {block.electrons for block in plan.blocks})]) / momenta
        inside = [states(np.add(electrons, added_charge(e.absorb))) for e in scattering.excitations]
        # The other values of Sz have smaller sectors, in about the same proportions.
        charges = {*map(self._leading_charge, system.sectors())}
        shares = np.array([*map(states, charges)]) / states(electrons)
        squares = (momenta + len(self._classes) * np.sum(shares**2)) * np.sum(sizes**2)
        squares += 4 * _AT_ONCE * sizes.max() ** 2
        maps = 8.0 * len(scattering.amplitudes) * len(grids.shifts) * len(grids.frequencies)
        peak = BASELINE + (16 - 8 * real) * squares + maps * 2 * (SAMPLES + 2) * (momenta + 1)
        peak += _AT_ONCE * 16 * _KRYLOV_VECTORS * max(inside, default=0)

        count = min(sum(map(states, system.sectors())), max(_USUAL_STATES, self._affordable()))
        cubes = len(self._classes) * np.sum(shares**3) * np.sum(sizes**3)
        dense = _EIGH_SECONDS * (4 - 3 * real) * cubes
        each = _SOLVE_SECONDS * sum(inside) + _STATE_SECONDS * len(inside)
        each += _FINAL_SECONDS * sizes.max() * (sizes.max() + maps / 400) * len(plan.parts) ** 0.5
        each *= 1 + any(g.flip for g in scattering.group)  # here, up and down are solved apart
        timeline = Timeline([(0, 0, dense + count * each)] * 3, 1, self.accuracies[0], dense / 3)
        described = {
            "states": f"{round(states(electrons)):,} in {momenta} sectors, diagonalized whole",
            "thermal states": f"found when it runs; the time is for {count:,.0f}",
        }
        refusal = self.planner().too_large(peak, memory, loosens=False) if peak > memory else None
        return Estimate(peak, timeline, described, refusal, parallel=0.6, most_threads=_AT_ONCE)


def _unflipped(scattering: Scattering) -> Scattering:
    kept = [k for k, g in enumerate(scattering.group) if not g.flip]
    amplitudes = (replace(a, weights=a.weights[:, kept], bra=None) for a in scattering.amplitudes)
    group = tuple(scattering.group[k] for k in kept)
    return replace(scattering, group=group, amplitudes=tuple(amplitudes))
