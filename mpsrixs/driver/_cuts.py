"""Phonons with no cut, as the limit of ever higher ones."""

from collections.abc import Callable
from dataclasses import replace
from itertools import pairwise

from mpsrixs._errors import InputError
from mpsrixs.driver._lengths import Compute, change_between
from mpsrixs.job._cuts import CUT_SHARE
from mpsrixs.job._problem import Problem
from mpsrixs.model._sites import PhononCutoff
from mpsrixs.spectra._estimate import share_of_peak
from mpsrixs.spectra._sums import Spectra

_SLOWEST = 0.8  # the changes are taken to fall at least by this factor
# So much of each change always counts. One alone can be small by accident.
_LEAST, _LEAST_BEFORE = 0.5, 0.2
_PATIENCE = 6  # cuts in a row that may fail to bring a new least error


class _TooLow(Exception):
    """The first level has shown that the cut matters, so the others are not worth their time."""


def _error(runs: list[Spectra], energy_unit: float) -> float:
    """Return twice the changes that are still to come, as a geometric series from the last two."""
    before, last = (
        max(change_between(a, b), abs(a.ground_energy - b.ground_energy) / energy_unit)
        for a, b in pairwise(runs[-3:])
    )
    ratio = min(last / before, _SLOWEST) if before else _SLOWEST
    # A change within what the runs know of their own errors is noise, and need not fall.
    noise = last <= sum(share_of_peak(run.error, run.intensity) for run in runs[-2:])
    left = last * (_LEAST if noise else max(_LEAST, 2 * ratio / (1 - ratio)))
    return max(left, _LEAST_BEFORE * before)


class GrowingCut:
    """Wraps the computing of a finite problem. Three cuts are compared.

    If `early`, their first levels are, which share the error of their bond dimension.
    """

    def __init__(self, compute: Compute, cut: PhononCutoff, accuracy: float, early: bool) -> None:
        self._early = early
        self._compute, self._cut, self._accuracy = compute, cut, accuracy
        self._error = float("inf")

    def _marked(self, spectra: Spectra, cut: PhononCutoff) -> Spectra:
        details = {"phonon_cut": cut.quanta, "phonon_cut_error": self._error}
        return replace(
            spectra,
            error_estimate=spectra.error_estimate + self._error,
            problems=list(spectra.problems),
            details=spectra.details | details,
        )

    def _allowed(self, spectra: Spectra) -> float:
        """Return the whole error allowed. A sampled temperature may have loosened its part."""
        return max(self._accuracy, spectra.accuracy / (1 - CUT_SHARE))

    def _too_low(self, spectra: Spectra, finished: bool) -> bool:
        """The cut has its share, and at the end also what the other errors have left."""
        allowed = self._allowed(spectra)
        left = allowed - spectra.error_estimate if finished else 0.0
        return self._error > max(left, CUT_SHARE * allowed)

    def __call__(
        self, problem: Problem, first: int, alone: bool, each: Callable[[Spectra], None]
    ) -> Spectra:
        cuts = problem.cuts
        assert cuts
        if self._error < float("inf"):  # another length of the same lattice has settled it
            found = self._compute(problem.with_cut(self._cut), first, alone, each)
            return self._marked(found, self._cut)
        cut, lower, bound = self._cut, cuts.smaller(self._cut), cuts.energy_bound
        runs = [
            self._compute(problem.with_cut(below), first, self._early, each)
            for below in (cuts.smaller(lower), lower)
        ]
        errors: list[float] = []

        def compare(spectra: Spectra, finished: bool) -> None:
            runs.append(spectra)
            # Three cuts can agree on a plateau. The variational bound does not share that error.
            unit, excess = problem.eta * problem.cluster.sites, spectra.ground_energy - bound
            errors.append(max(_error(runs, unit), excess / unit))
            self._cut, self._error = cut, errors[-1]
            if self._too_low(spectra, finished):
                raise _TooLow

        def level_done(spectra: Spectra) -> None:
            if self._early and spectra.level == runs[0].level:
                compare(spectra, finished=False)
            each(self._marked(spectra, cut))

        while True:
            try:
                found = self._compute(problem.with_cut(cut), first, alone, level_done)
                if found is not runs[-1] and (not self._early or found.level == runs[0].level):
                    compare(found, finished=True)
                return self._settled(self._marked(found, cut))
            except _TooLow:
                stalled = min(errors) < min(errors[-_PATIENCE:]) or runs[-1].problems
                why = "A higher cut no longer lowered it." if stalled else "No higher cut is taken."
                if not stalled and (higher := cuts.larger(cut)):
                    each(self._marked(runs[-1], cut))
                    cut = higher
                    continue
            except InputError as refusal:
                if not errors:
                    raise
                why = str(refusal)
            result = self._marked(runs[-1], self._cut)
            if result.ground_energy - bound > self._accuracy * problem.eta:
                why += f" A classically displaced lattice has the lower energy {bound:.6g}."
            result.problems.append(
                f"The cut at {self._cut.quanta} phonons leaves an error of {self._error:.2g} of "
                f"the peak, too much for solver.accuracy = {self._accuracy:g}. {why} Ask for "
                "less, or give model.phonons.max_quanta."
            )
            return result

    def _settled(self, result: Spectra) -> Spectra:
        """The other errors may have used some of the share that the cut did not need."""
        result.accuracy = self._allowed(result)
        if result.error_estimate <= result.accuracy:
            result.problems = [p for p in result.problems if p != result.shortfall]
        return result
