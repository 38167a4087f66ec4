"""States as vectors of symmetry sectors. Every step is a task, and all of them make one graph."""

import itertools
from dataclasses import dataclass, replace
from typing import Any

from ed_backend._solves import absorption_bound, weakest_amplitude
from ed_backend.lanczos._final import add_images, final_spectrum
from ed_backend.lanczos._intermediate import solve_intermediate
from ed_backend.lanczos._planning import LANCZOS_SHARE, RANK_SHARE, Planner
from ed_backend.lanczos._sectors import FinalSector, targets_of
from mpsrixs._errors import InputError
from mpsrixs.model._operator import norm_bound
from mpsrixs.runtime._local import Runner
from mpsrixs.runtime._task import Task
from mpsrixs.spectra._ensemble import Ensemble
from mpsrixs.spectra._formula import Pass
from mpsrixs.spectra._scattering import Scattering
from mpsrixs.spectra._spectra import PartialSpectrum, SolveReport


@dataclass(frozen=True)
class LanczosRepresentation:
    runner: Runner
    planner: Planner
    states: Task  # it gives the vectors of the ensemble
    ensemble: Ensemble

    def passes(self, scattering: Scattering) -> list[Pass[FinalSector]]:
        """Where memory is short, take windows of omega_in, or one final sector, at a time."""
        batch, memory = self.ensemble.batches[scattering.member], self.runner.environment.memory
        strategy = self.planner.strategy(scattering, batch.electrons, batch.eigenvalues, memory)
        if strategy.memory > memory:
            raise InputError(self.planner.too_large(strategy.memory, memory))
        sectors, passes = strategy.sectors, []
        groups = [sectors] if strategy.shared or not sectors else [[each] for each in sectors]
        for window, (number, group) in itertools.product(strategy.windows, enumerate(groups)):
            # The first pass solves them all: one that reaches no final state still absorbs.
            excitations = range(len(scattering.excitations))
            solved = [e for e in excitations if number == 0 or targets_of(e, group)]
            passes.append(Pass(scattering, group, solved, window, number))
        return passes

    def scattered(self, work: Pass[FinalSector], excitation: int) -> Task:
        planner = self.planner
        settings = {
            "system": planner.system,
            "member": work.scattering.member,
            "excitation": work.scattering.excitations[excitation],
            "targets": targets_of(excitation, work.sums),
            "shifts": planner.grids.shifts[work.energies],
            "method": planner.method,
            "tolerance": planner.tolerance,
            "precision": planner.precision,
            "copy": work.number,
            **planner.engine.named,
        }
        return Task("ed-intermediate", solve_intermediate, (self.states,), settings)

    def combined(
        self, work: Pass[FinalSector], images: dict[int, Task], paths: FinalSector
    ) -> Task:
        """Add one excitation at a time, so that its images can be dropped before the next solve."""
        planner, total = self.planner, list[Task]()
        sector: dict[str, Any] = {"electrons": paths.electrons, "character": paths.character}
        sector |= planner.engine.named
        sector |= {"member": work.scattering.member} if self.ensemble.thermal else {}
        for e, weights in paths.weights.items():
            targets = images[e].settings["targets"]
            settings = sector | {
                "flip": paths.flip,
                "elastic": planner.grids.elastic,
                "weights": [(targets.index(target), weight) for target, weight in weights],
                "rtol": RANK_SHARE * planner.accuracy / (2 * len(paths.weights) - 1),
            }
            inputs = self.states, images[e], *total
            total = [Task("ed-sum", add_images, inputs, settings, stored=False)]
        settings = sector | {
            "system": planner.system,
            "energies": len(planner.grids.shifts[work.energies]),
            "rank_rtol": RANK_SHARE * planner.accuracy,
        }
        settings |= {"flip": paths.flip} if planner.point_group else {}
        grids = planner.grids
        late = {"rtol": LANCZOS_SHARE * planner.accuracy * weakest_amplitude(grids)}
        late |= grids.line.named | ({"by_spectrum": True} if grids.by_spectrum else {})
        return Task("ed-final", final_spectrum, (self.states, *total), settings, late)

    def evaluate(
        self, images: list[Task], finals: list[Task]
    ) -> tuple[list[SolveReport], list[list[PartialSpectrum]]]:
        found = self.runner.compute([*finals, *(task.part("report") for task in images)])
        reports = list(map(_with_error, images, found[len(finals) :]))
        return reports, [[spectrum] for spectrum in found[: len(finals)]]


def _with_error(solve: Task, report: SolveReport) -> SolveReport:
    """Bound the error of the XAS by the residual, for a report of 0.1.0, which has no bound."""
    if report.absorption_error is not None:
        return report
    missed = report.residuals * norm_bound(solve.settings["excitation"].absorb)
    error = absorption_bound(report.absorption, missed, solve.settings["shifts"].imag)
    return replace(report, absorption_error=error)
