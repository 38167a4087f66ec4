"""What all routes share."""

from dataclasses import dataclass, replace

from ed_backend._refinements import SAMPLE_SHARE, SampleSize, Tolerance
from ed_backend.engines._engine import Engine
from ed_backend.lanczos._planning import Planner
from mpsrixs.model._symmetry import System
from mpsrixs.runtime._store import Store
from mpsrixs.spectra._backend import SolverOptions
from mpsrixs.spectra._convergence import Refinement, Setting
from mpsrixs.spectra._ensemble import Thermal
from mpsrixs.spectra._scattering import Grids

_SOLVER_SHARE = 0.3  # of the accuracy, at a temperature


@dataclass
class Route:
    system: System
    grids: Grids
    options: SolverOptions

    def adopt(self, store: Store) -> str | None:
        return None

    def refinements(self) -> list[Refinement]:
        return [Tolerance(self.options.accuracy, self.options.tolerance)]

    def tasks_at_once(self, setting: Setting, memory: int) -> int:
        return 1  # each task uses all threads


class ThermalRoute(Route):
    """A lattice at a temperature: the heavy states are summed, and the light ones sampled."""

    engine: Engine

    @property
    def accuracies(self) -> tuple[float, float]:
        """Return the accuracy that was asked for, and the one that will do for a long sample."""
        return self.options.accuracy, max(self.options.accuracy, self.options.sampled_accuracy)

    def planner(self, refinement: int = 0, thermal: Thermal | None = None) -> Planner:
        accuracy = _SOLVER_SHARE * (thermal or self.options).accuracy
        options = replace(self.options, accuracy=accuracy)
        return Planner(self.system, self.engine, self.grids, options, refinement, False)

    def refusal(self, memory: int) -> str | None:
        return self.planner().refusal(memory)

    def refinements(self) -> list[Refinement]:
        accuracy, given = self.options.accuracy, self.options.tolerance
        solvers = Tolerance((1 - SAMPLE_SHARE) * accuracy, given, most=8, patience=2)
        return [SampleSize(SAMPLE_SHARE * accuracy), solvers]
