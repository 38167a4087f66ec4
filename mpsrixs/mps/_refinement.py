"""The bond dimension as a source of error. Each step also tightens all that `Budget` sets."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from mpsrixs._errors import InputError
from mpsrixs.spectra._backend import SolverOptions
from mpsrixs.spectra._convergence import ErrorSource, ErrorTerm, Result, Setting
from mpsrixs.spectra._ensemble import NEGLIGIBLE, Ensemble
from mpsrixs.spectra._estimate import at_last_cutoff, solver_error
from mpsrixs.spectra._shortfalls import Cause, Shortfall
from mpsrixs.spectra._spectra import share_of_peak

_STALLED = 0.9  # the error must fall to this share of its least so far, within two refinements
_ENERGY_SHARE = 1e-2  # of accuracy * hopping: the error of a site's energy, in a state for itself
NO_TERMS = "No term of H can act here, so the mps backend has no ground state to find."


def stopped_by_memory(bond: int) -> InputError:
    return InputError(f"Memory stopped the bond dimension at {bond}. Raise solver.memory_limit.")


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

    def _omits_too_much(self, result: Result) -> bool:
        """Tell whether a ground state's map is too dark to stand for that of a thermal ensemble."""
        spectra = result.spectra
        dark = np.isinf(share_of_peak(spectra.absorption_error, spectra.xas))
        dark = dark or result.share_of_map(spectra.error) > self.allowed
        return bool(dark and spectra.details.get("omitted_weight", 0) > NEGLIGIBLE)

    def next(self, history: Sequence[Result]) -> Setting | list[Shortfall]:
        last, tolerance = history[-1], self.options.tolerance
        if len(at_last_cutoff(history)) == 1 and self._omits_too_much(last):
            return replace(last.setting, omits_light_states=False)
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


def settled_energy(
    at: Callable[[int], Ensemble], bonds: Sequence[int], scale: float, sites: int = 1
) -> Ensemble:
    """Raise the bond of a state that is wanted for itself, until its energy has settled.

    `at` gives the state of a refinement, whose energy is that of so many `sites`. `scale` is the
    accuracy times the hopping.
    """
    allowed, before = _ENERGY_SHARE * scale, math.inf
    for refinement in range(len(bonds)):
        found = at(refinement)
        energy = found.mean_energy / sites
        error, before = found.details.get("ground_energy_error", abs(energy - before)), energy
        if error <= allowed and refinement:
            return found
    stop = Shortfall(Cause.ENERGY_AT_CAP, error, allowed, bonds[-1])
    return replace(found, shortfalls=[*found.shortfalls, stop])
