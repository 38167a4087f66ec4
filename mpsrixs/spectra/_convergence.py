"""The one loop that refines a calculation until its error estimate meets the accuracy.

Each source of error has a `Refinement`: the bond dimension or the solvers' tolerance, the size of
a thermal sample, the phonon cutoff. It judges its own error from the results so far, and chooses
its own next setting. The loop adds the errors, and decides whose turn it is.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from enum import Enum, auto
from typing import Protocol

import numpy as np

from mpsrixs._errors import InputError
from mpsrixs.krylov._space import Array
from mpsrixs.model._sites import PhononCutoff
from mpsrixs.spectra._ensemble import Thermal
from mpsrixs.spectra._shortfalls import Cause, Shortfall
from mpsrixs.spectra._spectra import Spectra, share_of_peak


@dataclass(frozen=True)
class Setting:
    """All that the refinements can change. The default is where a run begins."""

    refinement: int = 0  # how often the bond dimension was raised, or the tolerances lowered
    # For each twist, the error that its sample is to reach. With none, the samples are pilots.
    sampling_targets: tuple[float | None, ...] = ()
    omits_light_states: bool = True  # whether a thermal sum may leave out a bounded weight
    phonon_cutoff: PhononCutoff | None = None

    def of_twist(self, number: int) -> "Setting":
        return replace(self, sampling_targets=self.sampling_targets[number : number + 1])

    @property
    def sampling_target(self) -> float | None:
        """Return the target of the one twist that `of_twist` has left."""
        (target,) = self.sampling_targets or (None,)
        return target


class ErrorSource(Enum):
    SOLVERS = auto()  # their tolerances, and on MPS the bond dimension
    SAMPLING = auto()
    PHONON_CUTOFF = auto()
    DOPING = auto()  # where the unit cell of an infinite lattice cannot hold it exactly


@dataclass(frozen=True)
class ErrorTerm:
    value: float  # as a share of the peak
    stage: str = ""  # the stage whose bound makes up most of it, if one does
    trusted: dict[str, float] = field(default_factory=dict)  # the part of each bound that counts


@dataclass
class Result:
    """The ensemble average at one setting, and what the loop has made of it."""

    spectra: Spectra  # by channel and q
    setting: Setting
    ground_energy: float = 0.0
    ground_degeneracy: int = 0
    thermal: list[Thermal] = field(default_factory=list)  # one for each twist
    loosening: float = 1.0  # the factor on a default accuracy that sampling cannot reach
    # Half of what the XAS differs by between the two levels of a doublet, and what to say if that
    # or the map's share is too much.
    xas_doubt: Array | float = 0.0
    doubts: list[Shortfall] = field(default_factory=list)
    errors: dict[ErrorSource, ErrorTerm] = field(default_factory=dict)
    accuracy: float = 0.0  # that it is held to
    by_spectrum: bool = False  # whether errors are shares of each spectrum's own peak
    stops: list[Shortfall] = field(default_factory=list)  # why the refinements went no further

    def share_of_map(self, error: Array) -> float:
        """Return an error of the maps in the measure that the accuracy applies to."""
        return share_of_peak(error, self.spectra.intensity, self.by_spectrum)

    @property
    def error_estimate(self) -> float:
        return sum(term.value for term in self.errors.values()) if self.errors else np.inf

    @property
    def converged(self) -> bool:
        return self.error_estimate <= self.accuracy and not self.spectra.shortfalls


class Refinement(Protocol):
    source: ErrorSource
    allowed: float  # its share of the accuracy
    mends_shortfalls: bool  # whether a finer setting may help a stage that has failed

    def error(self, history: Sequence[Result]) -> ErrorTerm:
        """Return this source's error in the last result."""

    def next(self, history: Sequence[Result]) -> Setting | list[Shortfall]:
        """Return a finer setting, or the reasons to stop."""


def converge(
    compute: Callable[[Setting], Result],
    refinements: Sequence[Refinement],
    setting: Setting,
    accuracy: float,
    interim: Callable[[Result], None] = lambda _: None,
) -> Result:
    """Refine from a first setting, until the errors add up to less than the accuracy.

    The result says if they do not. `interim` sees each result that another follows.
    """
    history = [compute(setting)]
    while True:
        result = history[-1]
        result.accuracy = accuracy * result.loosening
        for refinement in refinements:
            result.errors[refinement.source] = refinement.error(history)
        if result.converged or not (following := _next_setting(history, refinements)):
            return result
        interim(result)
        try:
            history.append(compute(following))
        except InputError as refusal:  # a finer setting may not fit; the last result is then kept
            result.stops.append(Shortfall(Cause.REFUSED, detail=str(refusal)))
            return result
        history[-1].spectra.matvecs_intermediate += result.spectra.matvecs_intermediate
        history[-1].spectra.matvecs_final += result.spectra.matvecs_final


def _next_setting(history: list[Result], refinements: Sequence[Refinement]) -> Setting | None:
    """Ask the first refinement that is over its share and can go on. The others leave their stops.

    Each may also use what those before it have left of their shares.
    """
    result, spare = history[-1], 0.0
    for refinement in refinements:
        spare += refinement.allowed * result.loosening - result.errors[refinement.source].value
        if not spare >= 0 or (refinement.mends_shortfalls and result.spectra.shortfalls):
            if isinstance(step := refinement.next(history), Setting):
                return step
            result.stops += step
            spare = 0.0
    return None
