"""Finite matrix product states as a representation: which tasks make up each step of the formula.

The physics is in the functions that the tasks name.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from mpsrixs.krylov._space import RealArray
from mpsrixs.mps._budget import GRAM_RESOLUTION, Budget, Lessons, tightened
from mpsrixs.mps.chains._chain import Chain
from mpsrixs.mps.evolution._amplitudes import Amplitudes
from mpsrixs.mps.evolution._exact import ExactSums, exact_spectra
from mpsrixs.mps.evolution._spectral_function import Evolution
from mpsrixs.mps.resolvent._scattered import ExcitationReport, solve_intermediate
from mpsrixs.runtime._local import Runner
from mpsrixs.runtime._task import Task
from mpsrixs.spectra._backend import SolverOptions
from mpsrixs.spectra._ensemble import Ensemble
from mpsrixs.spectra._formula import FORBIDDEN, Pass, elastic_lines, final_spectra
from mpsrixs.spectra._scattering import Amplitude, Excitation, Grids, Pole, Scattering
from mpsrixs.spectra._spectra import WEAKEST, PartialSpectrum, SolveReport, largest_of

_FINAL_DETAILS = {
    **dict.fromkeys(["time_step", "time_reached", "discarded_weight_final"], 0.0),
    **dict.fromkeys(["bond_dimension_final", "rank"], 0),
}
# Below these shares, a contrast or a cancellation tightens the next refinement.
_USUAL_CONTRAST, _USUAL_CANCELLATION = 0.2, 0.03
_USUAL_WEAKEST = 0.5  # likewise the amplitude of the weakest spectrum, over that of the strongest


class _SharedKet(NamedTuple):
    """The maps that share a final state, and so one time evolution.

    In the centre-site approximation, all momenta do: only their bras differ.
    """

    number: int
    amplitudes: list[int]
    uses: list[tuple[int, int, float]]


def _multiples(amplitudes: Sequence[Amplitude]) -> dict[int, list[tuple[int, float]]]:
    """Group the amplitudes that differ by a factor c, and so their maps by |c|^2.

    Return each group's first, with every member and its |c|^2. With SU(2), all polarizations are
    multiples of the same two.
    """
    groups: dict[Any, tuple[int, float]] = {}
    found: dict[int, list[tuple[int, float]]] = {}
    for k, each in enumerate(amplitudes):
        weights = each.weights.ravel()
        size = np.abs(weights).max(initial=0)
        c = weights[np.argmax(np.abs(weights) >= 0.999 * size)] if size else 1.0
        parts = (each.weights, each.bra) if each.bra is not None else (each.weights,)
        key = each.images, *((np.round(part / c, 12) + 0).tobytes() for part in parts)
        first, unit = groups.setdefault(key, (k, abs(c)))
        found.setdefault(first, []).append((k, (abs(c) / unit) ** 2))
    return found


@dataclass
class MpsRepresentation:
    """The steps of the Kramers-Heisenberg formula as tasks on finite MPS.

    One instance serves one member of the ground manifold, at one refinement's bond dimension.
    """

    runner: Runner
    chain: Chain
    grids: Grids
    options: SolverOptions
    budget: Budget
    model: tuple[Task, Task]  # they give H, and the manifold at this bond dimension
    ensemble: Ensemble
    ground_error: float
    lessons: Lessons
    details: dict[str, Any] = field(default_factory=dict)  # what the final states have needed
    reports: list[ExcitationReport] = field(default_factory=list)

    def _with_pole(self, path: Excitation) -> Excitation:
        """Return the path with its resolvent replaced by the number -1 / z, where that is exact.

        It is exact if there is no core-hole potential and O2 commutes with H, since O2 |G> then has
        the energy E_G. No solve is needed for such a path.
        """
        if isinstance(path.potential, Pole) or path.potential:
            return path
        conserved = self.chain.conserves([(1, self.chain.symmetries()[0], 1, path.absorb)])
        return replace(path, potential=Pole(0.0)) if conserved else path

    def passes(self, scattering: Scattering) -> list[Pass[_SharedKet]]:
        paths = tuple(map(self._with_pole, scattering.excitations))
        by_ket: dict[Any, list[int]] = {}
        for k in (multiples := _multiples(scattering.amplitudes)):
            each = scattering.amplitudes[k]
            ket = k if each.bra is None else (each.images, each.weights.tobytes())
            by_ket.setdefault(ket, []).append(k)
        sums = [
            _SharedKet(n, own, [(bra, *use) for bra, k in enumerate(own) for use in multiples[k]])
            for n, own in enumerate(by_ket.values())
        ]
        return [Pass(replace(scattering, excitations=paths), sums, range(len(paths)), slice(None))]

    def scattered(self, work: Pass[_SharedKet], excitation: int) -> Task:
        # With the centre site, the other core holes serve only as bras and for the XAS.
        amplitudes = work.scattering.amplitudes
        only_bra = any(a.bra is not None for a in amplitudes) and not any(
            a.images[t][0] == excitation
            for a in amplitudes
            for t in np.flatnonzero(a.weights.any(axis=1))
        )
        settings = {
            "member": work.scattering.member,
            "shifts": self.grids.shifts,
            "method": self.options.method,
            "tolerance": self.options.tolerance,
            "path": work.scattering.excitations[excitation],
            "budget": self.budget.for_bras() if only_bra else self.budget,
        }
        return Task("mps-intermediate", solve_intermediate, self.model, settings)

    def combined(
        self, work: Pass[_SharedKet], images: dict[int, Task], paths: _SharedKet
    ) -> Callable[[], "_FinalState"]:
        """Return a function that makes the final state, a weighted sum of the states O1 x(z).

        It is called later, since the sum is compressed according to the results of all the solves.
        """

        def final() -> _FinalState:
            chosen = self.ensemble, work.scattering, self.reports, paths.amplitudes
            amplitudes = Amplitudes(self.chain, self.grids, *chosen)
            sources = (*self.model, *(images[e] for e in amplitudes.excitations))
            return _FinalState(self, amplitudes, sources, paths.number)

        return final

    def evaluate(
        self, images: list[Task], finals: list[Callable[[], "_FinalState"]]
    ) -> tuple[list[SolveReport], list[list[PartialSpectrum]]]:
        self.reports = self.runner.compute([task.part("report") for task in images], keep=images)
        found = list(self.runner.each(len(finals), lambda k: finals[k]().spectra()))
        self.runner.release(images)
        self.details = largest_of(*(details for _, details in found))
        return [report.solve for report in self.reports], [spectra for spectra, _ in found]


class _FinalState:
    """A final state as an MPS, whose spectral function comes from time evolution.

    `sources` are the tasks for H, the ground manifold, and the states O1 x(z) in the sum.
    """

    residual = 0.0  # `Amplitudes.with_bounds` covers the errors of the solves

    def __init__(
        self,
        owner: MpsRepresentation,
        amplitudes: Amplitudes,
        sources: tuple[Task, ...],
        number: int,
    ) -> None:
        self.owner, self.amplitudes, self.sources = owner, amplitudes, sources
        self.name, self.sums = (amplitudes.member, number), amplitudes.sums
        self.details: dict[str, Any] = {}
        self.resolution = FORBIDDEN if owner.budget.exact else GRAM_RESOLUTION

    def spectra(self) -> tuple[list[PartialSpectrum], dict[str, Any]]:
        """Return this final state's maps, with the errors of all stages, and details of the run.

        The details are the bond dimension, the time step and the like. Any cancellation among the
        paths is also recorded, to tighten the next refinement.
        """
        owner, shape = self.owner, self.owner.grids.line
        spectra = final_spectra(self, shape, owner.grids.elastic)
        if doublet := owner.ensemble.doublet:
            # Its level lies half the splitting off, and what leads to the other is inelastic.
            shift = doublet.splitting / 2 / shape.frequencies.imag
            removed = np.abs(elastic_lines(self, shape)) * (not owner.grids.elastic)
            spectra = [
                replace(each, error=each.error + shift * np.abs(each.intensity) + line)
                for each, line in zip(spectra, removed, strict=True)
            ]
        spectra = self.amplitudes.with_bounds(spectra, owner.ground_error)
        if (visible := self.amplitudes.visible_share(spectra)) is not None:
            wanted = tightened(visible / _USUAL_CANCELLATION, 10)
            owner.lessons.cancellation = min(owner.lessons.cancellation, wanted)
        return spectra, _FINAL_DETAILS | self.details

    def spectral_function(
        self, floors: list[float], elastic_lines: RealArray
    ) -> list[PartialSpectrum] | None:
        owner, amplitudes, budget = self.owner, self.amplitudes, self.owner.budget
        if all(amplitudes.conserved) or not amplitudes.ket.any():
            return None
        if budget.exact:
            sums = ExactSums(
                amplitudes.member, *amplitudes.expanded([amplitudes.ket, *amplitudes.bras]), floors
            )
            if owner.grids.by_spectrum:  # no refinement follows, so the weakest must be right now
                budget = replace(budget, contrast=WEAKEST**0.5)
            settings, late = {"sums": sums, "budget": budget}, owner.grids.line.named
            (found,) = owner.runner.compute(
                [Task("mps-uncut", exact_spectra, self.sources, settings, late)]
            )
            self.details = {"bond_dimension_final": budget.bond}
        else:
            contrast = owner.lessons.contrasts.get(self.name, 1.0)
            budget = replace(budget, contrast=contrast)
            evolution = Evolution(owner.runner, owner.chain, budget, self.sources, amplitudes)
            found, self.details = evolution.spectra(floors[0], elastic_lines), evolution.details
            wanted = tightened(evolution.found_contrast / _USUAL_CONTRAST, 2)
            wanted *= tightened(evolution.weakest / _USUAL_WEAKEST, 2)
            owner.lessons.contrasts[self.name] = min(contrast, wanted)
        # A bra that commutes with H stays in the ground manifold, whatever truncation suggests.
        return found and [
            PartialSpectrum(0 * each.intensity, 0 * each.error, each.matvecs, {}, 0.0)
            if conserved
            else each
            for each, conserved in zip(found, amplitudes.conserved, strict=True)
        ]
