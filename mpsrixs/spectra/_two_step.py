"""The two-step formula over all ground states and twists, level by level, to an accuracy."""

import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np

from mpsrixs._errors import InputError
from mpsrixs.krylov._space import Array, RealArray
from mpsrixs.model._symmetry import Character, Symmetry
from mpsrixs.runtime._local import Runner
from mpsrixs.spectra._backend import Backend, GroundSummary, Outcome, largest_of
from mpsrixs.spectra._estimate import ErrorTracker, share_of_peak
from mpsrixs.spectra._paths import SymmetryReducedPlan

_EDGE_FACTOR = 2  # with it, the edge error of free fermions is covered
_STILL_BROKEN = 0.5  # past this overlap with its image, a state no longer stands for a doublet
_log = logging.getLogger("mpsrixs")


class PathSource(Protocol):
    def reduced(
        self, member: int, character: Character, broken: Symmetry | None = None
    ) -> SymmetryReducedPlan:
        """Return what to compute from a ground state with these eigenvalues."""


@dataclass
class Spectra:
    intensity: RealArray  # [channel, q, omega_in, omega]
    error: RealArray  # the same shape; absolute
    xas: RealArray  # [channel, omega_in]
    xas_error: RealArray  # the same shape; a bound
    residual: RealArray  # [channel, omega_in]
    bounds: dict[str, Array] = field(default_factory=dict)  # source -> [channel, q]
    truncated: bool = False
    ground_energy: float = 0.0
    ground_degeneracy: int = 0
    matvecs_intermediate: int = 0
    matvecs_final: int = 0
    error_estimate: float = np.inf
    edge: RealArray | None = None  # what the sites near the ends add to a centre-site sum
    # Half of what the map and the XAS differ by between the two levels of a doublet.
    doubt: RealArray | float = 0.0
    xas_doubt: RealArray | float = 0.0
    doublets: list[str] = field(default_factory=list)  # what to say if that is too much
    level: int = 0
    density: RealArray | None = None  # of the ground state, along a piece of an infinite lattice
    problems: list[str] = field(default_factory=list)
    shortfall: str = ""  # the problem which says that the accuracy was missed
    details: dict[str, Any] = field(default_factory=dict)

    def note(self, problems: list[str], details: dict[str, Any]) -> None:
        self.problems += problems
        self.details = largest_of(self.details, details)

    def add(self, share: float, reduced: SymmetryReducedPlan, outcome: Outcome) -> None:
        if reduced.edges and self.edge is None:
            self.edge = np.zeros_like(self.intensity)
        for k, (place, piece) in enumerate(zip(reduced.places, outcome.pieces, strict=True)):
            self.matvecs_final += piece.matvecs
            if k in reduced.edges and self.edge is not None:
                self.edge[place] += share * piece.intensity
                continue
            if k in reduced.crosses:
                continue
            self.intensity[place] += share * piece.intensity
            self.error[place] += share * piece.error
            for source, bound in piece.bounds.items():
                self.bounds.setdefault(source, np.zeros(self.error.shape[:2]))[place] += (
                    share * bound
                )
        for e, report in enumerate(outcome.reports):
            assert report.absorption_error is not None
            weights = share / np.pi * reduced.absorption[:, e]
            self.xas += np.outer(weights, report.absorption.imag)
            self.xas_error += np.outer(weights, report.absorption_error)
            self.residual = np.maximum(
                self.residual, np.outer(reduced.used[:, e], report.residuals)
            )
            self.matvecs_intermediate += report.matvecs
            self.note(report.problems, {})
        self.note(outcome.problems, outcome.details)
        self.truncated |= outcome.truncated

    def add_doubt(self, share: float, reduced: SymmetryReducedPlan, outcome: Outcome) -> None:
        """With s = <a|g|a>, the state a +- g a gives (mean +- cross) / (1 +- s), not the mean."""
        s, cross = outcome.doublet_overlap, np.zeros_like(self.intensity)
        for k, (place, piece) in enumerate(zip(reduced.places, outcome.pieces, strict=True)):
            if k not in reduced.edges:
                cross[place] += piece.intensity * (1 if k in reduced.crosses else -s)
        absorbed = [
            0 * r.absorption
            if r.cross_absorption is None
            else r.cross_absorption - s * r.absorption
            for r in outcome.reports
        ]
        share /= 1 - abs(s)
        self.doubt += share * np.abs(cross)
        self.xas_doubt += share / np.pi * np.abs(reduced.absorption @ np.imag(absorbed))


def _one_level(
    runner: Runner, models: Sequence[tuple[Backend, PathSource]], level: int, shape: tuple[int, ...]
) -> Spectra:
    result = Spectra(np.zeros(shape), np.zeros(shape), *np.zeros((3, *shape[::2])))
    result.level = level
    grounds = [backend.ground(level) for backend, _ in models]
    summaries: list[GroundSummary] = runner.compute(
        [g.part("summary") for g in grounds], keep=grounds
    )

    def scatter(k: int) -> list[tuple[SymmetryReducedPlan, Outcome]]:
        backend, paths = models[k]
        broken = doublet.symmetry if (doublet := summaries[k].doublet) else None
        reductions = [paths.reduced(*each, broken) for each in enumerate(summaries[k].characters)]
        outcomes = backend.scatter(
            runner, level, grounds[k], [reduced.scattering for reduced in reductions]
        )
        return list(zip(reductions, outcomes, strict=True))

    for summary, members in zip(summaries, runner.each(len(models), scatter), strict=True):
        energy = min(summary.energy, *(outcome.ground_energy for _, outcome in members))
        result.ground_energy += energy / len(models)
        result.ground_degeneracy = max(result.ground_degeneracy, len(members))
        (reduced, outcome), weighed = members[0], []
        if summary.doublet and reduced.crosses and abs(outcome.doublet_overlap) < _STILL_BROKEN:
            result.add_doubt(1 / len(models), reduced, outcome)
            result.doublets += (weighed := [summary.doublet.problem])
        result.note([problem for problem in summary.problems if problem not in weighed], {})
        for reduced, outcome in members:
            result.add(1 / len(members) / len(models), reduced, outcome)
    if result.doublets:
        result.error += result.doubt
        result.details["doublet_error"] = max(
            share_of_peak(result.doubt + 0 * result.intensity, result.intensity),
            share_of_peak(result.xas_doubt + 0 * result.xas, result.xas),
        )
    if result.edge is not None:
        shown = result.intensity.any(axis=(1, 2, 3), keepdims=True)
        result.details["edge_error"] = share_of_peak(
            _EDGE_FACTOR * result.edge * shown, result.intensity
        )
    return result


def two_step(
    runner: Runner,
    models: Sequence[tuple[Backend, PathSource]],
    shape: tuple[int, ...],
    accuracy: float,
    first: int = 0,
    alone: bool = False,
    interim: Callable[[Spectra], None] = lambda _: None,
) -> Spectra:
    """Average over the models (the twists) and their ground states, to the given accuracy.

    It begins at the `first` level, and may do that `alone`. `interim` sees each level but the last.
    """
    backend = models[0][0]
    if store := runner.environment.store:
        for notice in dict.fromkeys(filter(None, [each.adopt(store) for each, _ in models])):
            _log.warning("%s", notice)
    errors: list[float] = []
    before: Spectra | None = None
    of_map, of_xas = ErrorTracker(), ErrorTracker()
    first = min(first, backend.levels() - (1 if alone else 2))
    for level in range(first, first + 1 if alone else backend.levels()):
        if before:
            interim(before)
        runner.at_once = backend.tasks_at_once(level, runner.environment.memory)
        try:
            result = _one_level(runner, models, level, shape)
        except InputError as refusal:  # a finer level may not fit; the last one is then kept
            if before is None:
                raise
            result.problems.append(str(refusal))
            break
        if before:
            result.matvecs_intermediate += before.matvecs_intermediate
            result.matvecs_final += before.matvecs_final
        result.error_estimate, source = max(
            of_map.estimate(result.intensity, result.error, result.bounds, result.truncated),
            of_xas.estimate(
                result.xas,
                result.xas_doubt + 0 * result.xas,
                {"intermediate state": result.xas_error},
                result.truncated,
            ),
        )
        errors.append(result.error_estimate)
        if (result.error_estimate <= accuracy and not result.problems) or backend.gives_up(
            errors, result.problems
        ):
            break
        before = result
    if not result.error_estimate <= accuracy:
        result.shortfall = (
            f"The error estimate is {result.error_estimate:.2g} of the peak, above "
            f"solver.accuracy = {accuracy:g}. {backend.advice(result.level, source)}"
        )
        result.problems.append(result.shortfall)
        own = share_of_peak(result.error, result.intensity)  # it holds a doublet's elastic line
        if max(2 * result.details.get("doublet_error", 0), own) > accuracy:
            result.problems += result.doublets
    result.problems = list(dict.fromkeys(result.problems))
    return result
