"""Exact diagonalization behind the Backend protocol."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ed_backend._basis import MAX_SITES
from ed_backend._final import add_images, final_spectrum
from ed_backend._ground import find_ground
from ed_backend._intermediate import absorption_bound, solve_intermediate
from ed_backend._planning import LANCZOS_SHARE, RANK_SHARE, Planner, Strategy, state_count
from ed_backend._schedule import FinalSector, targets_of
from mpsrixs._errors import InputError
from mpsrixs.krylov._space import Array
from mpsrixs.model._symmetry import System
from mpsrixs.runtime._local import Runner
from mpsrixs.runtime._store import Store
from mpsrixs.runtime._task import Task
from mpsrixs.spectra._backend import (
    Estimate,
    Grids,
    Outcome,
    PartialSpectrum,
    Scattering,
    Settings,
    SolveReport,
    Timeline,
)

_POINT_GROUP_FROM = 2e5  # states; below this, setting up more sectors costs more than it saves


class _Work:
    """The tasks of one ground state, and how their results add up."""

    def __init__(
        self,
        planner: Planner,
        strategy: Strategy,
        ground: Task,
        scattering: Scattering,
    ) -> None:
        self.planner, self.ground, self.scattering = planner, ground, scattering
        self.finals: list[tuple[Array, FinalSector, Task]] = []
        self.reports: list[tuple[Array, int, Task]] = []
        sectors = strategy.sectors
        for window in strategy.windows:
            batches = (
                [sectors] if strategy.shared or not sectors else [[sector] for sector in sectors]
            )
            for copy, batch in enumerate(batches):
                # The first batch has them all: one that reaches no final state still absorbs.
                solves = {
                    e: self._solve(window, e, batch, copy)
                    for e in range(len(scattering.excitations))
                    if copy == 0 or targets_of(e, batch)
                }
                self.finals += [
                    (window, sector, self._final(window, sector, solves)) for sector in batch
                ]
                self.reports += [(window, e, task.part("report")) for e, task in solves.items()]

    def _solve(self, window: Array, e: int, sectors: list[FinalSector], copy: int) -> Task:
        planner = self.planner
        settings = {
            "system": planner.system,
            "member": self.scattering.member,
            "excitation": self.scattering.excitations[e],
            "targets": targets_of(e, sectors),
            "shifts": planner.grids.shifts[window],
            "method": planner.method,
            "tolerance": planner.tolerance,
            "precision": planner.precision,
            "copy": copy,
        }
        return Task("ed-intermediate", solve_intermediate, (self.ground,), settings)

    def _final(self, window: Array, sector: FinalSector, solves: dict[int, Task]) -> Task:
        planner = self.planner
        total: list[Task] = []
        place: dict[str, Any] = {"electrons": sector.electrons, "character": sector.character}
        for e, weights in sector.weights.items():
            targets = solves[e].settings["targets"]
            settings = place | {
                "flip": sector.flip,
                "elastic": planner.grids.elastic,
                "weights": [(targets.index(target), weight) for target, weight in weights],
                "rtol": RANK_SHARE * planner.accuracy / (2 * len(sector.weights) - 1),
            }
            total = [
                Task("ed-sum", add_images, (self.ground, solves[e], *total), settings, stored=False)
            ]
        settings = place | {
            "system": planner.system,
            "energies": len(window),
            "rank_rtol": RANK_SHARE * planner.accuracy,
        }
        settings |= {"flip": sector.flip} if planner.point_group else {}
        late = {"rtol": LANCZOS_SHARE * planner.accuracy, "frequencies": planner.grids.frequencies}
        return Task("ed-final", final_spectrum, (self.ground, *total), settings, late)

    def tasks(self) -> list[Task]:
        return [task for _, _, task in (*self.finals, *self.reports)]

    def outcome(self, results: dict[Task, Any]) -> Outcome:
        grids, scattering = self.planner.grids, self.scattering
        maps = np.zeros((2, len(scattering.amplitudes), len(grids.shifts), len(grids.frequencies)))
        counts = [0] * len(scattering.amplitudes)
        for window, sector, task in self.finals:
            piece = results[task]
            for amplitude, factor in sector.uses:
                maps[0, amplitude, window] += factor * piece.intensity
                maps[1, amplitude, window] += abs(factor) * piece.error
            counts[sector.uses[0][0]] += piece.matvecs
        reports = []
        for e in range(len(scattering.excitations)):
            absorption = np.zeros_like(grids.shifts)
            residuals, errors = np.zeros((2, len(grids.shifts)))
            parts = [(window, results[task]) for window, owner, task in self.reports if owner == e]
            for window, part in parts:
                absorption[window], residuals[window] = part.absorption, part.residuals
                errors[window] = (
                    absorption_bound(part, scattering.excitations[e], grids.shifts[window])
                    if part.absorption_error is None
                    else part.absorption_error
                )
            problems = [problem for _, part in parts for problem in part.problems]
            matvecs = sum(part.matvecs for _, part in parts)
            reports.append(SolveReport(absorption, residuals, matvecs, problems, {}, errors))
        return Outcome(
            [PartialSpectrum(*piece) for piece in zip(maps[0], maps[1], counts, strict=True)],
            reports,
        )


class ExactBackend:
    name = "ed"
    default_accuracy = 1e-5
    records = __name__

    def __init__(self, system: System, grids: Grids, settings: Settings) -> None:
        self.system, self.grids, self.settings = system, grids, settings
        self._point_group = state_count(system) > _POINT_GROUP_FROM

    def _planner(self, level: int = 0) -> Planner:
        return Planner(self.system, self.grids, self.settings, level, self._point_group)

    def adopt(self, store: Store) -> str | None:
        """A checkpoint that began without the point group goes on without it, and loses nothing."""
        plain = self._search(point_group=False)
        self._point_group &= not {plain.key, plain.state_key} & {*store.names(plain.stage)}
        return None

    def levels(self) -> int:
        return 3

    def tasks_at_once(self, level: int, memory: int) -> int:
        return 1  # each task uses all threads

    def gives_up(self, errors: Sequence[float], problems: Sequence[str]) -> bool:
        return len(errors) > 1 and not errors[-1] < errors[-2] / 2

    def advice(self, level: int, source: str) -> str:
        return "Lower solver.tolerance, or ask for less with solver.accuracy."

    def refusal(self, memory: int) -> str | None:
        planner, sites = self._planner(), self.system.sites
        if self.settings.method == "msbicg-whole":
            return "solver.method = 'msbicg-whole' is a method of the mps backend. Use 'msbicg'."
        if planner.states > 1e280:
            return (
                f"Exact diagonalization needs over 1e270 GiB of memory for {sites} sites. About "
                "16 sites would fit."
            )
        if (search := 100.0 * planner.states / len(self.system.abelian)) > 1000 * memory:
            return planner.too_large(search, memory)
        if sites > MAX_SITES:
            return (
                f"Exact diagonalization takes {MAX_SITES} sites at most, not {sites}. Use a "
                "smaller lattice."
            )
        return None

    def estimate(self, scattering: Scattering, memory: int) -> Estimate:
        system, planner = self.system, self._planner()
        # Before the search, assume a ground state with the full symmetry.
        eigenvalues = {g.after(p): 1 + 0j for p in system.point_group for g in system.abelian}
        strategy = planner.strategy(scattering, planner.electrons, eigenvalues, memory)
        sizes = {
            "states": f"{planner.states:,} in {len(system.abelian)} symmetry sectors",
            "intermediate vector": f"{strategy.intermediate_size:,.0f} amplitudes",
            "final basis": f"about {strategy.rank} vectors, in {planner.precision}",
        }
        if len(strategy.windows) > 1 or not strategy.shared:
            each = "" if strategy.shared else ", solved again for each final sector"
            sizes["to save memory"] = f"{len(strategy.windows)} window(s) of incident energy{each}"
        refusal = planner.too_large(strategy.memory, memory) if strategy.memory > memory else None
        whole, accuracy = strategy.seconds, self.settings.accuracy
        timeline = Timeline([(0, 0.25 * whole, 0.5 * whole)] * 3, 1, accuracy, 0.25 * whole)
        return Estimate(strategy.memory, timeline, sizes, refusal, parallel=0.9)

    def _search(self, point_group: bool) -> Task:
        more = {"point_group": True} if point_group else {}
        return Task("ed-ground", find_ground, settings={"system": self.system, **more})

    def ground(self, level: int) -> Task:
        return self._search(self._point_group)

    def scatter(
        self, runner: Runner, level: int, ground: Task, scatterings: Sequence[Scattering]
    ) -> list[Outcome]:
        (summary,) = runner.compute([ground.part("summary")])
        planner, memory, works = self._planner(level), runner.environment.memory, []
        for scattering in scatterings:
            electrons, eigenvalues = (
                summary.electrons[scattering.member],
                summary.details["eigenvalues"][scattering.member],
            )
            strategy = planner.strategy(scattering, electrons, eigenvalues, memory)
            if strategy.memory > memory:
                raise InputError(planner.too_large(strategy.memory, memory))
            works.append(_Work(planner, strategy, ground, scattering))
        tasks = [task for work in works for task in work.tasks()]
        results = dict(zip(tasks, runner.compute(tasks), strict=True))
        return [work.outcome(results) for work in works]
