"""What the two-step formula asks of a backend. Nothing here names a spectroscopy."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache
from importlib.metadata import entry_points
from typing import Any, Protocol

import numpy as np

from mpsrixs.krylov._space import Array, ComplexArray, RealArray
from mpsrixs.model._sites import Charge
from mpsrixs.model._symmetry import Character, Symmetry, System
from mpsrixs.runtime._codec import record
from mpsrixs.runtime._local import Runner
from mpsrixs.runtime._store import Store
from mpsrixs.runtime._task import Task


@record("Pole")
@dataclass(frozen=True)
class Pole:
    """A number in place of the resolvent: 1 / (energy - z), or 1 if there is no energy."""

    energy: float | None = None

    def at(self, shifts: Array) -> Array:
        return np.ones_like(shifts) if self.energy is None else 1 / (self.energy - shifts)


@record("Excitation")
@dataclass(frozen=True)
class Excitation:
    """The family x(z) = (H + potential - E_G - z)^-1 absorb |G>, and what is emitted from it.

    The operators are `Operator`s, or of another kind that the backend's model can apply.
    """

    absorb: Any
    potential: Any  # an operator, or a Pole in place of the whole resolvent
    emissions: tuple[Any, ...]


@record("Amplitude")
@dataclass(frozen=True)
class Amplitude:
    """F = sum_(t, g) weights[t, g] g image_t, where image (e, k) is emission k of excitation e.

    Its spectrum is that of <F|...|F>, or the real part of that of <bra|...|F> if there is a bra.
    """

    images: tuple[tuple[int, int], ...]
    weights: ComplexArray
    bra: ComplexArray | None = None


@record("Scattering")
@dataclass(frozen=True)
class Scattering:
    """All that is to be computed from one ground state."""

    member: int  # of the ground manifold
    group: tuple[Symmetry, ...]  # abelian; the identity is first, and what a doublet breaks last
    excitations: tuple[Excitation, ...]
    amplitudes: tuple[Amplitude, ...]
    # Pairs (e, f) with one potential, whose <b_e|x_f> is reported after each excitation's own.
    overlaps: tuple[tuple[int, int], ...] = ()


@record("Grids")
@dataclass(frozen=True)
class Grids:
    shifts: ComplexArray  # omega_in - edge + i Gamma, [omega_in]
    frequencies: ComplexArray  # omega + i eta, [omega]
    elastic: bool


@dataclass(frozen=True)
class Settings:
    accuracy: float
    method: str = "msbicg"
    tolerance: float | None = None
    max_bond: int | None = None
    # The accuracy that will do if a temperature is sampled. It is looser only by default.
    sampled_accuracy: float = 0.0
    memory: float = np.inf  # bytes


@record("Doublet")
@dataclass(frozen=True)
class Doublet:
    """The only member, a, stands for a + g a or a - g a. Which of them is lower is not known."""

    symmetry: Symmetry  # g, whose square is 1
    splitting: float  # a rough one
    problem: str  # the one that stands unless both give the same spectra


SUMMED = -1  # in place of a batch, for the members that are not drawn at random


@record("Ensemble")
@dataclass(frozen=True)
class Ensemble:
    """The members' shares of a thermal average. The light states are sampled, in like batches."""

    energies: list[float]
    weights: list[float]  # they add up to 1
    batches: list[int]
    tie: float  # levels this close are degenerate
    degeneracy: int  # of the lowest level
    summed: int  # the number of states that count in full,
    sampled: int  # and of those that were drawn
    accuracy: float  # to aim for: looser than the default, if sampling cannot reach that
    target: float  # the error that the number of draws was chosen for
    left_out: float = 0.0  # the weight that is neither summed nor sampled
    blur: float = 0.0  # the spread in energy of a drawn state


@record("GroundSummary")
@dataclass(frozen=True)
class GroundSummary:
    energy: float
    electrons: list[Charge]  # of each member of the manifold
    characters: list[Character]  # each member's eigenvalues under an abelian group
    problems: list[str] = field(default_factory=list)
    details: dict[str, Any] = field(default_factory=dict)
    doublet: Doublet | None = None
    ensemble: Ensemble | None = None  # at a temperature

    def energy_of(self, member: int) -> float:
        return self.ensemble.energies[member] if self.ensemble else self.energy

    def level_of(self, member: int) -> list[int]:
        """Return the members that are degenerate with one."""
        tie, own = self.ensemble.tie if self.ensemble else 0.0, self.energy_of(member)
        return [k for k in range(len(self.electrons)) if abs(self.energy_of(k) - own) <= tie]


@record("Ground")
@dataclass(frozen=True)
class Ground:
    summary: GroundSummary
    states: list[Any]


@record("SolveReport")
@dataclass(frozen=True)
class SolveReport:
    absorption: ComplexArray  # <b|x(z)>, with b = absorb |G>; [omega_in]
    residuals: RealArray  # relative, [omega_in]
    matvecs: int
    problems: list[str] = field(default_factory=list)
    details: dict[str, Any] = field(default_factory=dict)
    absorption_error: RealArray | None = None  # a bound on that of Im <b|x(z)>
    cross_absorption: ComplexArray | None = None  # in a doublet, with b = absorb g |G>


@record("Intermediate")
@dataclass(frozen=True)
class Intermediate:
    report: SolveReport
    images: list[Any]


@record("Piece")
@dataclass(frozen=True)
class PartialSpectrum:
    intensity: RealArray  # [omega_in, omega]
    error: RealArray  # an estimate of its absolute error, point by point
    matvecs: int
    # For each further source of error, a bound on what it does to the map, from its equation.
    bounds: dict[str, float] = field(default_factory=dict)


@dataclass(frozen=True)
class Outcome:
    pieces: list[PartialSpectrum]  # one for each amplitude
    reports: list[SolveReport]  # one for each excitation, and then each overlap
    details: dict[str, Any] = field(default_factory=dict)
    problems: list[str] = field(default_factory=list)
    truncated: bool = False  # if so, its error is known only beside the level before
    ground_energy: float = np.inf  # if the level has refined the ground state
    doublet_overlap: float = 0.0  # <G|g|G>
    ceilings: Sequence[float] = ()  # at a temperature: each piece's height if it were one line


@dataclass(frozen=True)
class Timeline:
    """The seconds that a run is likely to take on one core."""

    # For each level: its ground state, its intermediate states and its final states.
    stages: Sequence[tuple[float, float, float]]
    levels: int  # how many of them the accuracy will need
    accuracy: float
    search: float = 0.0  # for the ground state, before the first level

    @property
    def seconds(self) -> float:
        return self.search + sum(map(sum, self.stages[: self.levels]))

    def times(self, factor: float) -> "Timeline":
        stages = [(factor * a, factor * b, factor * c) for a, b, c in self.stages]
        return Timeline(stages, self.levels, self.accuracy, factor * self.search)


@dataclass(frozen=True)
class Estimate:
    memory: float  # peak bytes, with the working set fitted to the limit
    timeline: Timeline
    sizes: dict[str, str]
    refusal: str | None = None  # why the job does not fit
    parallel: float = 0.0  # the share of the time that threads divide among them


class Backend(Protocol):
    """A backend works in levels: the driver raises the level until the accuracy is met."""

    def refusal(self, memory: int) -> str | None:
        """Say why this backend cannot treat the system, if that is plain at once."""

    def estimate(self, scattering: Scattering, memory: int) -> Estimate:
        """Predict the cost, without computing or allocating anything large."""

    def levels(self) -> int:
        """Return how many levels there are."""

    def tasks_at_once(self, level: int, memory: int) -> int:
        """Return how many tasks to run side by side, if there are threads for them."""

    def gives_up(self, errors: Sequence[float], problems: Sequence[str]) -> bool:
        """Tell from the error of each level so far whether a higher one is hopeless."""

    def advice(self, level: int, source: str) -> str:
        """Say what to change if the last level misses the accuracy, mostly through that source."""

    def adopt(self, store: Store) -> str | None:
        """Fit the work to a checkpoint. Say so if some that it holds will be done again."""

    def ground(self, level: int) -> Task:
        """Return the task that gives a Ground. The runner keeps it, and its inputs."""

    def scatter(
        self, runner: Runner, level: int, ground: Task, scatterings: Sequence[Scattering]
    ) -> Iterable[Outcome]:
        """Compute the intermediate states, and the spectrum of each amplitude."""


class BackendKind(Protocol):
    """What an entry point names."""

    name: str
    default_accuracy: float
    records: str  # the module whose import registers all that its checkpoints hold

    def of(self, system: System, grids: Grids, settings: Settings) -> Backend: ...


def largest_of(*details: Mapping[str, Any]) -> dict[str, Any]:
    """Merge what several stages say of their sizes and errors."""
    merged: dict[str, Any] = {}
    for each in details:
        merged |= {name: max(value, merged.get(name, value)) for name, value in each.items()}
    return merged


@cache
def load_backend(name: str) -> BackendKind:
    found = entry_points(group="mpsrixs.backends", name=name)
    if not found:
        raise ImportError(f"The backend '{name}' is not registered. Install mpsrixs with pip.")
    return found[name].load()
