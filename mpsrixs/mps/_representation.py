"""Which tasks make up one level, and in what order. The physics is in the functions they name."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from mpsrixs.mps._budget import Budget
from mpsrixs.mps.blocks._state import Mps
from mpsrixs.mps.chains._chain import Chain
from mpsrixs.mps.chains._hamiltonian import build_hamiltonian
from mpsrixs.mps.evolution._amplitudes import Amplitudes
from mpsrixs.mps.evolution._exact import ExactSums, exact_spectra
from mpsrixs.mps.evolution._spectral_function import Evolution
from mpsrixs.mps.ground._manifold import (
    GroundCheck,
    adopt_ground,
    find_ground,
    ground_at,
    ground_density,
)
from mpsrixs.mps.resolvent._scattered import solve_intermediate
from mpsrixs.runtime._local import Runner
from mpsrixs.runtime._task import Task
from mpsrixs.spectra._backend import (
    Excitation,
    Grids,
    GroundSummary,
    Outcome,
    PartialSpectrum,
    Pole,
    Scattering,
    Settings,
    largest_of,
)

_FINAL_DETAILS = {
    **dict.fromkeys(["time_step", "time_reached", "discarded_weight_final"], 0.0),
    **dict.fromkeys(["bond_dimension_final", "rank"], 0),
}
# Below these shares, a contrast or a cancellation tightens the next level.
_USUAL_CONTRAST, _USUAL_CANCELLATION = 0.2, 0.03


def _tightened(ratio: float, base: int) -> float:
    """Round down to a power, at most 1, so that a small change of the job renames no piece."""
    return float(base ** min(0, math.floor(math.log(max(ratio, 1e-4), base))))


class TaskGraph:
    def __init__(self, chain: Chain, grids: Grids, settings: Settings) -> None:
        self.chain, self.grids, self.settings = chain, grids, settings
        self.hamiltonian = Task("mps-h", build_hamiltonian, (), {"chain": chain}, stored=False)
        # What the levels so far have learnt.
        self.cancellation = 1.0
        self._contrasts: dict[tuple[int, int], float] = {}

    def ground(self, stage: str, max_bond: int, polish_bond: int, start_from: str) -> Task:
        settings = {
            "accuracy": self.settings.accuracy,
            "max_bond": max_bond,
            "polish_bond": polish_bond,
            "start_from": start_from,
        }
        return Task(stage, find_ground, (self.hamiltonian,), settings)

    def given_ground(self, state: Mps) -> Task:
        settings = {"state": state, "accuracy": self.settings.accuracy}
        return Task("mps-given-ground", adopt_ground, (self.hamiltonian,), settings)

    def density(self, ground: Task) -> Task:
        return Task("mps-density", ground_density, (self.hamiltonian, ground))

    def scatter(
        self,
        runner: Runner,
        budget: Budget,
        ground: Task,
        summary: GroundSummary,
        scatterings: Sequence[Scattering],
    ) -> list[Outcome]:
        manifold = Task("mps-manifold", ground_at, (self.hamiltonian, ground), {"budget": budget})
        (check,) = runner.compute([manifold.part("check")], keep=[self.hamiltonian, manifold])
        outcomes = [
            self._outcome(runner, budget, manifold, summary, check, each) for each in scatterings
        ]
        runner.release([manifold])
        return outcomes

    def _with_pole(self, path: Excitation) -> Excitation:
        """If O2 commutes with H' = H, then O2 |G> is an eigenstate, and the resolvent a number."""
        if isinstance(path.potential, Pole) or path.potential:
            return path
        conserved = self.chain.conserves([(1, self.chain.symmetries()[0], 1, path.absorb)])
        return replace(path, potential=Pole(0.0)) if conserved else path

    def _outcome(
        self,
        runner: Runner,
        budget: Budget,
        manifold: Task,
        summary: GroundSummary,
        check: GroundCheck,
        scattering: Scattering,
    ) -> Outcome:
        paths = tuple(map(self._with_pole, scattering.excitations))
        scattering, inputs = replace(scattering, excitations=paths), (self.hamiltonian, manifold)
        shared = {
            "member": scattering.member,
            "shifts": self.grids.shifts,
            "method": self.settings.method,
            "tolerance": self.settings.tolerance,
        }
        # With the centre site, the other core holes serve only as bras and for the XAS.
        amplitudes = scattering.amplitudes
        kets = {a.images[t][0] for a in amplitudes for t in np.flatnonzero(a.weights.any(axis=1))}
        spare = budget.for_bras() if any(a.bra is not None for a in amplitudes) else budget
        solves = [
            Task(
                "mps-intermediate",
                solve_intermediate,
                inputs,
                shared | {"path": path, "budget": budget if e in kets else spare},
            )
            for e, path in enumerate(paths)
        ]
        reports = runner.compute([task.part("report") for task in solves], keep=solves)
        # With the centre site, all momenta of a channel share one ket.
        by_ket: dict[Any, list[int]] = {}
        for k, amplitude in enumerate(scattering.amplitudes):
            ket = (
                amplitude.images,
                amplitude.weights.tobytes(),
                k if amplitude.bra is None else None,
            )
            by_ket.setdefault(ket, []).append(k)
        groups = list(by_ket.values())

        def final(number: int) -> tuple[list[PartialSpectrum], dict[str, Any]]:
            amplitudes = Amplitudes(
                self.chain, self.grids, summary, scattering, reports, groups[number]
            )
            sources = (*inputs, *(solves[e] for e in amplitudes.excitations))
            inelastic, details = self._inelastic(runner, budget, sources, amplitudes, number)
            pieces = amplitudes.whole_spectra(inelastic, check.error)
            if (visible := amplitudes.visible_share(pieces)) is not None:
                wanted = _tightened(visible / _USUAL_CANCELLATION, 10)
                self.cancellation = min(self.cancellation, wanted)
            return pieces, _FINAL_DETAILS | details

        finals = list(runner.each(len(groups), final))
        runner.release(solves)
        pieces = {
            k: piece
            for places, (found, _) in zip(groups, finals, strict=True)
            for k, piece in zip(places, found, strict=True)
        }
        details = largest_of(
            {"bond_dimension": budget.bond, **summary.details},
            *(report.solve.details for report in reports),
            *(found for _, found in finals),
        )
        return Outcome(
            [pieces[k] for k in sorted(pieces)],
            [report.solve for report in reports],
            details,
            check.problems,
            truncated=not budget.exact,
            ground_energy=check.energy,
            doublet_overlap=check.doublet_overlap,
        )

    def _inelastic(
        self,
        runner: Runner,
        budget: Budget,
        sources: tuple[Task, ...],
        amplitudes: Amplitudes,
        number: int,
    ) -> tuple[list[PartialSpectrum], dict[str, Any]]:
        """`sources` give H, the ground manifold, and the states of each image."""
        if all(amplitudes.only_elastic) or not amplitudes.ket.any():
            zero = np.zeros_like(amplitudes.elastic_lines[0])
            return [PartialSpectrum(zero, zero, 0)] * amplitudes.count, {}
        if budget.exact:
            settings = {"sums": ExactSums.of(amplitudes), "budget": budget}
            late = {"frequencies": self.grids.frequencies}
            (pieces,) = runner.compute([Task("mps-uncut", exact_spectra, sources, settings, late)])
            return pieces, {"bond_dimension_final": budget.bond}
        contrast = self._contrasts.get(name := (amplitudes.member, number), 1.0)
        evolution = Evolution(
            runner, self.chain, budget.with_contrast(contrast), sources, amplitudes
        )
        pieces, found = evolution.pieces(), evolution.found_contrast
        self._contrasts[name] = min(contrast, _tightened(found / _USUAL_CONTRAST, 2))
        return pieces, evolution.details
