"""The sources of error of exact diagonalization: its tolerances, and the size of a sample."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

from mpsrixs.spectra._convergence import ErrorSource, ErrorTerm, Result, Setting
from mpsrixs.spectra._estimate import at_last_cutoff, solver_error
from mpsrixs.spectra._shortfalls import Cause, Shortfall

SAMPLE_SHARE = 0.65  # of the accuracy, at a temperature
_MOST_SAMPLES = 8
_CAUTIOUS, _HOPELESS = 0.4, 0.03  # factors on the error that a sample is to reach


def _sampling_error(result: Result) -> float:
    return float(result.spectra.details.get("sampling_error", 0.0))


@dataclass
class Tolerance:
    """Tighten every solver, for as long as each step at least halves the error."""

    allowed: float
    given: float | None  # solver.tolerance, if the user has fixed it
    most: int = 7  # refinements
    patience: int = 1  # so many are made before the error must fall
    source = ErrorSource.SOLVERS
    mends_shortfalls = True

    def error(self, history: Sequence[Result]) -> ErrorTerm:
        """The error of a sample is in the maps too, but has its own term."""
        term = solver_error(history)
        sampling = _sampling_error(history[-1])
        return replace(term, value=term.value - sampling if term.value > sampling else 0.0)

    def next(self, history: Sequence[Result]) -> Setting | list[Shortfall]:
        errors = [result.errors[self.source].value for result in at_last_cutoff(history)]
        last = history[-1]
        # A map that is all error says nothing yet of how fast that falls.
        blind = errors[-1] > 1 and not (last.spectra.shortfalls or self.given)
        stalled = len(errors) > self.patience and not (blind or errors[-1] < errors[-2] / 2)
        if stalled or len(errors) >= self.most:
            given = self.given and Shortfall(Cause.TOLERANCE_GIVEN, limit=self.given)
            return [given or Shortfall(Cause.TOLERANCE_STALLED)]
        # If states were left out, the map may have been too dark for that.
        omits = last.setting.omits_light_states and not any(t.left_out for t in last.thermal)
        return replace(last.setting, refinement=len(errors), omits_light_states=omits)


@dataclass
class SampleSize:
    """Size each sample by the scatter of the last, since that falls as 1 / sqrt(draws)."""

    allowed: float
    source = ErrorSource.SAMPLING
    mends_shortfalls = False

    def error(self, history: Sequence[Result]) -> ErrorTerm:
        return ErrorTerm(_sampling_error(history[-1]))

    def next(self, history: Sequence[Result]) -> Setting | list[Shortfall]:
        last = history[-1]
        count = sum(r.setting.phonon_cutoff == last.setting.phonon_cutoff for r in history)
        # A rising error is no reason to stop: a draw may have found a bright state.
        if last.spectra.shortfalls or count >= _MOST_SAMPLES:
            return [Shortfall(Cause.SAMPLE_TOO_SMALL)]
        error = last.errors[self.source].value + last.errors[ErrorSource.SOLVERS].value
        factor = min(max(self.allowed * last.loosening / error, 1e-2), 0.75**count)
        # Few random vectors spread badly over the sectors, and overstate how many are needed.
        if any(thermal.blur for thermal in last.thermal) and factor > _HOPELESS:
            factor = max(factor, _CAUTIOUS)
        # Rounded, so that the last digits of an error do not rename the stored pieces.
        targets = (
            1.1 ** math.floor(math.log(factor * thermal.target, 1.1))
            if thermal.sampled
            else last.setting.of_twist(k).sampling_target
            for k, thermal in enumerate(last.thermal)
        )
        return replace(last.setting, sampling_targets=tuple(targets))
