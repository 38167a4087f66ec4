"""What the ensemble average and the driver ask of a backend."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cache
from importlib.metadata import entry_points
from typing import Protocol, runtime_checkable

import numpy as np

from mpsrixs.krylov._space import ComplexArray, RealArray
from mpsrixs.model._operator import Operator
from mpsrixs.model._symmetry import System
from mpsrixs.runtime._local import Runner
from mpsrixs.runtime._store import Store
from mpsrixs.runtime._task import Task
from mpsrixs.spectra._convergence import Refinement, Setting
from mpsrixs.spectra._ensemble import Ensemble
from mpsrixs.spectra._scattering import Excitation, Grids, Scattering
from mpsrixs.spectra._spectra import Spectra


@dataclass(frozen=True)
class SolverOptions:
    """The user's choices, which stay the same through all refinements."""

    accuracy: float
    method: str = "msbicg"
    tolerance: float | None = None
    max_bond: int | None = None
    # The accuracy that will do if a temperature is sampled. It is looser only by default.
    sampled_accuracy: float = 0.0
    memory: float = np.inf  # bytes
    abelian: str | None = None  # why an MPS must not use SU(2), if so


@dataclass(frozen=True)
class Timeline:
    """The seconds that a run is likely to take on one core."""

    # For each refinement: its ground state, its intermediate states and its final states.
    stages: Sequence[tuple[float, float, float]]
    refinements: int  # how many of them the accuracy will need
    accuracy: float
    search: float = 0.0  # for the ground state, before the first refinement

    @property
    def seconds(self) -> float:
        return self.search + sum(map(sum, self.stages[: self.refinements]))

    def times(self, factor: float) -> "Timeline":
        stages = [(factor * a, factor * b, factor * c) for a, b, c in self.stages]
        return Timeline(stages, self.refinements, self.accuracy, factor * self.search)


@dataclass(frozen=True)
class Estimate:
    memory: float  # peak bytes, with the working set fitted to the limit
    timeline: Timeline
    sizes: dict[str, str]
    refusal: str | None = None  # why the job does not fit
    parallel: float = 0.0  # the share of the time that threads divide among them
    most_threads: float = math.inf  # that the work can use


class Backend(Protocol):
    """An ensemble and a representation for one Hamiltonian, with their costs and refinements."""

    grids: Grids
    options: SolverOptions

    def refusal(self, memory: int) -> str | None:
        """Say why this backend cannot treat the system, if that is plain at once."""

    def estimate(self, scattering: Scattering, memory: int) -> Estimate:
        """Predict the cost, without computing or allocating anything large."""

    def adopt(self, store: Store) -> str | None:
        """Fit the work to a checkpoint. Say so if some that it holds will be done again."""

    def refinements(self) -> list[Refinement]:
        """Return its sources of error, whose shares add up to the options' accuracy."""

    def tasks_at_once(self, setting: Setting, memory: int) -> int:
        """Return how many tasks to run side by side, if there are threads for them."""

    def initial_states(self, setting: Setting) -> Task:
        """Return the task for states whose `summary` is an Ensemble. The runner keeps its value."""

    def spectra(
        self,
        runner: Runner,
        setting: Setting,
        states: Task,
        ensemble: Ensemble,
        scatterings: Sequence[Scattering],
    ) -> Iterable[Spectra]:
        """Take each batch of the ensemble through `kramers_heisenberg`, in its representation."""


@runtime_checkable
class Observing(Backend, Protocol):
    """A backend that shows its ground manifold, or at a temperature its thermal ensemble."""

    def ground_manifold(self, runner: Runner) -> Ensemble:
        """Find the states for their own sake. The runner keeps them.

        If they are more than the ground manifold, the details hold their mean `thermal_energy`.
        """

    def means(self, runner: Runner, operators: list[Operator]) -> ComplexArray:
        """Return the mean over those states of some operators that keep the charges."""


@runtime_checkable
class Continuing(Backend, Protocol):
    """A backend whose initial states gain from those of a similar Hamiltonian."""

    def follow(self, earlier: dict[str, object]) -> None:
        """Start from what the runs of a fit or a scan have left in `earlier`, and add to it."""


@runtime_checkable
class Choosing(Backend, Protocol):
    """A backend that must compute something to know which initial states it needs."""

    def choose_ensemble(self, runner: Runner) -> None:
        """Settle that, before `initial_states` is called."""


@runtime_checkable
class Diagonalizing(Backend, Protocol):
    """A backend that shows excited states too."""

    def low_states(
        self,
        runner: Runner,
        count: int | None,
        squared: list[list[Operator]],
        plain: list[Operator],
    ) -> tuple[RealArray, RealArray, RealArray, float]:
        """Return the energies of whole levels, and the width within which a level is degenerate.

        Between them come each state's <sum O^2> for some lists of operators, and <O> for others.
        """


@runtime_checkable
class IonBackend(Backend, Protocol):
    """What a backend for multiplets offers beside the maps."""

    def absorption_lines(
        self, runner: Runner, spectra: Sequence[tuple[Sequence[Excitation], float]], runs_next: bool
    ) -> list[RealArray]:
        """Return the energies and strengths of some excitations' XAS, each good at its half width.

        If the job `runs_next`, the runner keeps what that will need again.
        """


class BackendKind(Protocol):
    """What an entry point names."""

    name: str
    default_accuracy: float
    records: str  # the package whose modules register all that its checkpoints hold

    def of(self, system: System, grids: Grids, options: SolverOptions) -> Backend: ...


@cache
def load_backend(name: str) -> BackendKind:
    found = entry_points(group="mpsrixs.backends", name=name)
    if not found:
        raise ImportError(f"The backend '{name}' is not registered. Install mpsrixs with pip.")
    return found[name].load()
