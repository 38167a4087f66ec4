"""The two-step formula over all ground states and twists, level by level, to an accuracy."""

import logging
from collections.abc import Callable, Sequence

from mpsrixs._errors import InputError
from mpsrixs.runtime._local import Runner
from mpsrixs.spectra._backend import Backend, GroundSummary, Outcome
from mpsrixs.spectra._estimate import ErrorTracker, share_of_peak
from mpsrixs.spectra._sums import Spectra, thermal_mean
from mpsrixs.spectra.paths._reduction import PathSource, SymmetryReducedPlan

_EDGE_FACTOR = 2  # with it, the edge error of free fermions is covered
_STILL_BROKEN = 0.5  # past this overlap with its image, a state no longer stands for a doublet
_log = logging.getLogger("mpsrixs")


def _one_level(
    runner: Runner,
    models: Sequence[tuple[Backend, PathSource]],
    level: int,
    shape: tuple[int, ...],
    twists: int,
) -> Spectra:
    result = Spectra.zeros(shape)
    result.level = level
    grounds = [backend.ground(level) for backend, _ in models]
    # What a thermal ensemble is chosen from serves the next level too.
    kept = [*grounds, *(needed for ground in grounds for needed in ground.inputs if needed.stored)]
    summaries: list[GroundSummary] = runner.compute([g.part("summary") for g in grounds], keep=kept)

    def scatter(k: int) -> list[tuple[SymmetryReducedPlan, Outcome]] | Spectra:
        (backend, paths), summary = models[k], summaries[k]
        broken = summary.doublet.symmetry if summary.doublet else None
        reductions = [paths.reduced(*each, broken) for each in enumerate(summary.characters)]
        outcomes = backend.scatter(
            runner, level, grounds[k], [reduced.scattering for reduced in reductions]
        )
        members = zip(reductions, outcomes, strict=True)
        return thermal_mean(summary.ensemble, members, shape) if summary.ensemble else list(members)

    for summary, members in zip(summaries, runner.each(len(models), scatter), strict=True):
        energy, weighed = summary.energy, []
        if isinstance(members, Spectra):
            assert summary.ensemble
            degeneracy = summary.ensemble.degeneracy
            result.accuracy = max(result.accuracy, summary.ensemble.accuracy)
            result.include(1 / twists, members)
        else:
            (reduced, outcome), degeneracy = members[0], len(members)
            energy = min(energy, *(outcome.ground_energy for _, outcome in members))
            if summary.doublet and reduced.crosses and abs(outcome.doublet_overlap) < _STILL_BROKEN:
                result.add_doubt(1 / twists, reduced, outcome)
                result.doublets += (weighed := [summary.doublet.problem])
            for reduced, outcome in members:
                result.add(1 / len(members) / twists, reduced, outcome)
        result.note([problem for problem in summary.problems if problem not in weighed], {})
        result.ground_energy += energy / len(models)
        result.ground_degeneracy = max(result.ground_degeneracy, degeneracy)
    runner.release([g for g, summary in zip(grounds, summaries, strict=True) if summary.ensemble])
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
    sides: int = 1,
) -> Spectra:
    """Average over the models (the twists) and their ground states, to the given accuracy.

    It begins at the `first` level, and may do that `alone`. `interim` sees each level but the last.
    Each twist may have several `sides`: models that fill different channels.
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
            result = _one_level(runner, models, level, shape, len(models) // sides)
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
        accuracy = result.accuracy = max(accuracy, result.accuracy)
        hopeless = [each.gives_up(errors, result.problems) for each, _ in models]
        if (result.error_estimate <= accuracy and not result.problems) or all(hopeless):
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
