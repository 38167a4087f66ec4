"""The bond dimension as a source of error. Each step also tightens all that `Budget` sets."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from mpsrixs.spectra._backend import SolverOptions
from mpsrixs.spectra._convergence import ErrorSource, ErrorTerm, Result, Setting
from mpsrixs.spectra._estimate import at_last_cutoff, solver_error
from mpsrixs.spectra._shortfalls import Cause, Shortfall

_STALLED = 0.9  # the error must fall to this share of its least so far, within two refinements


@dataclass
class BondDimension:
    bonds: list[int]  # one for each refinement
    options: SolverOptions
    source = ErrorSource.SOLVERS

    def __post_init__(self) -> None:
        self.allowed = self.options.accuracy
        # A wider bond can mend MSBiCG on whole states, but not a doubtful ground state.
        self.mends_shortfalls = self.options.method == "msbicg-whole"

    def error(self, history: Sequence[Result]) -> ErrorTerm:
        return solver_error(history)

    def next(self, history: Sequence[Result]) -> Setting | list[Shortfall]:
        last, tolerance = history[-1], self.options.tolerance
        errors = [result.errors[self.source].value for result in at_last_cutoff(history)]
        following, exact = last.setting.refinement + 1, not last.spectra.truncated
        stalled = len(errors) > 4 and not min(errors[-2:]) < _STALLED * min(errors[:-2])
        if following < len(self.bonds) and not stalled and (self.mends_shortfalls or not exact):
            return replace(last.setting, refinement=following)
        if tolerance and last.errors[self.source].stage == "intermediate state":
            return [Shortfall(Cause.TOLERANCE_GIVEN, limit=tolerance)]
        at_cap = Cause.BOND_AT_CAP if following == len(self.bonds) else Cause.BOND_STALLED
        return [
            Shortfall(
                Cause.ROUNDING if exact else at_cap, size=last.spectra.details["bond_dimension"]
            )
        ]
