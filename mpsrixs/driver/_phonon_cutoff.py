"""The phonon cutoff as a source of error: the model with no cutoff is the limit of rising ones.

Let d1 and d2 be the changes of the result between three rising cutoffs, and r = d2 / d1. If the
changes go on falling at that rate, the rest add up to d2 r / (1 - r). The error is taken to be
max(2 d2 r / (1 - r), d2 / 2, d1 / 5), where the last two guard against a change that is small by
accident. The first is left out if d2 lies within the errors of the two results.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np

from mpsrixs.job._problem import Problem
from mpsrixs.job.models._cutoffs import PhononCutoffs
from mpsrixs.model._sites import PhononCutoff
from mpsrixs.spectra._convergence import ErrorSource, ErrorTerm, Result, Setting
from mpsrixs.spectra._estimate import change_between
from mpsrixs.spectra._shortfalls import Cause, Shortfall

_SLOWEST = 0.8  # the changes are taken to fall at least by this factor
_PATIENCE = 6  # cutoffs in a row that may fail to bring a new least error


def _energy(result: Result) -> float:
    return float(result.spectra.details.get("thermal_energy", result.ground_energy))


@dataclass
class GrowingCutoff:
    problem: Problem  # at the cutoff that is guessed to do
    cutoffs: PhononCutoffs
    allowed: float
    # On MPS the cutoffs are compared at the first bond dimension, whose error they share.
    compares_early: bool
    source = ErrorSource.PHONON_CUTOFF
    mends_shortfalls = False

    @cached_property
    def first(self) -> list[PhononCutoff]:
        """Return the cutoffs that are computed in any case."""
        guess = self.problem.cutoff
        assert guess
        lower = self.cutoffs.smaller(guess)
        return [self.cutoffs.smaller(lower), lower, guess]

    def _compared(self, history: Sequence[Result]) -> list[Result]:
        """Return one result for each cutoff."""
        groups = itertools.groupby(history, lambda result: result.setting.phonon_cutoff)
        return [[*results][0 if self.compares_early else -1] for _, results in groups]

    def error(self, history: Sequence[Result]) -> ErrorTerm:
        if len(runs := self._compared(history)) < 3:
            return ErrorTerm(math.inf)
        # A change of the energy for each site, over eta, counts as a change of the map.
        unit = self.problem.eta * (1 if self.problem.filling else self.problem.cluster.sites)
        d1, d2 = (
            max(change_between(a, b), abs(_energy(a) - _energy(b)) / unit)
            for a, b in pairwise(runs[-3:])
        )
        r = min(d2 / d1, _SLOWEST) if d1 else _SLOWEST
        # A change within what the runs know of their own errors is noise, and need not fall.
        noise = sum(run.share_of_map(run.spectra.error) for run in runs[-2:])
        rest = 2 * d2 * r / (1 - r) if d2 > noise else 0.0
        # Three cutoffs can agree on a plateau. The variational bound does not share that error.
        # An infinite lattice at a temperature has NaN for its ground energy, which is passed over.
        excess = (runs[-1].ground_energy - self.cutoffs.energy_bound) / unit
        return ErrorTerm(float(np.fmax(max(rest, d2 / 2, d1 / 5), excess)))

    def next(self, history: Sequence[Result]) -> Setting | list[Shortfall]:
        last, runs, start = history[-1], self._compared(history), history[0].setting
        if len(runs) < len(self.first):
            return replace(start, phonon_cutoff=self.first[len(runs)])
        cutoff, errors = last.setting.phonon_cutoff, [r.errors[self.source].value for r in runs]
        assert cutoff
        # Once the solvers have given up, a change between cutoffs is only their noise.
        failed = last.spectra.shortfalls or last.stops
        stalled = failed or min(errors) < min(errors[-_PATIENCE:])
        if not stalled and (higher := self.cutoffs.larger(cutoff)):
            return replace(start, phonon_cutoff=higher)
        cause = Cause.CUTOFF_STALLED if stalled else Cause.CUTOFF_AT_CAP
        stops, bound = [Shortfall(cause, errors[-1], size=cutoff.quanta)], self.cutoffs.energy_bound
        if last.ground_energy - bound > last.accuracy * self.problem.eta:
            stops.append(Shortfall(Cause.CUTOFF_HIDES_A_WELL, limit=bound))
        return stops
