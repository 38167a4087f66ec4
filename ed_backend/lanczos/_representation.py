"""The tasks of one initial state, and how their results add up."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ed_backend.lanczos._final import add_images, final_spectrum
from ed_backend.lanczos._intermediate import absorption_bound, solve_intermediate
from ed_backend.lanczos._planning import LANCZOS_SHARE, RANK_SHARE, Planner, Strategy
from ed_backend.lanczos._sectors import FinalSector, targets_of
from mpsrixs._errors import InputError
from mpsrixs.krylov._space import Array
from mpsrixs.model._operator import norm_bound
from mpsrixs.runtime._local import Runner
from mpsrixs.runtime._task import Task
from mpsrixs.spectra._backend import (
    GroundSummary,
    Outcome,
    PartialSpectrum,
    Scattering,
    Settings,
    SolveReport,
)


class _Work:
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
            **planner.engine.named,
        }
        return Task("ed-intermediate", solve_intermediate, (self.ground,), settings)

    def _final(self, window: Array, sector: FinalSector, solves: dict[int, Task]) -> Task:
        planner = self.planner
        total: list[Task] = []
        place: dict[str, Any] = {"electrons": sector.electrons, "character": sector.character}
        place |= planner.engine.named
        place |= {"member": self.scattering.member} if planner.system.temperature else {}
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
                most = part.residuals * norm_bound(scattering.excitations[e].absorb)
                errors[window] = (
                    absorption_bound(part.absorption, most, grids.shifts[window].imag)
                    if part.absorption_error is None
                    else part.absorption_error
                )
            problems = [problem for _, part in parts for problem in part.problems]
            matvecs = sum(part.matvecs for _, part in parts)
            size = {"size": max((part.details.get("size", 0.0) for _, part in parts), default=0.0)}
            reports.append(SolveReport(absorption, residuals, matvecs, problems, size, errors))
        return Outcome(
            [PartialSpectrum(*piece) for piece in zip(maps[0], maps[1], counts, strict=True)],
            reports,
        )


def outcomes_of(
    runner: Runner,
    planner: Planner,
    ground: Task,
    summary: GroundSummary,
    scatterings: Sequence[Scattering],
) -> list[Outcome]:
    memory, works = runner.environment.memory, []
    for scattering in scatterings:
        electrons = summary.electrons[scattering.member]
        eigenvalues = summary.details["eigenvalues"][scattering.member]
        strategy = planner.strategy(scattering, electrons, eigenvalues, memory)
        if strategy.memory > memory:
            raise InputError(planner.too_large(strategy.memory, memory))
        works.append(_Work(planner, strategy, ground, scattering))
    tasks = [task for work in works for task in work.tasks()]
    results = dict(zip(tasks, runner.compute(tasks), strict=True))
    return [work.outcome(results) for work in works]


def stalled(errors: Sequence[float], problems: Sequence[str], settings: Settings) -> bool:
    """Tell whether the last level has failed to halve the error."""
    # A map that is all error says nothing yet of how fast that falls.
    blind = errors[-1] > 1 and not (problems or settings.tolerance)
    return not (blind or errors[-1] < errors[-2] / 2)
