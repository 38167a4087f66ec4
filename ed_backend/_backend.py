"""Exact diagonalization behind the Backend protocol."""

import itertools
from collections.abc import Sequence

from ed_backend.engines._engine import UP_DOWN, Engine, engine_for
from ed_backend.ensembles._ground_states import find_ground
from ed_backend.lanczos._planning import Planner, state_count
from ed_backend.lanczos._representation import outcomes_of, stalled
from ed_backend.routes._eigenstates import SmallWarmBackend, is_small
from ed_backend.routes._ions import IonBackend
from ed_backend.routes._random_vectors import LargeWarmBackend
from mpsrixs.model._symmetry import System
from mpsrixs.runtime._local import Runner
from mpsrixs.runtime._store import Store
from mpsrixs.runtime._task import Task
from mpsrixs.spectra._backend import (
    Backend,
    Estimate,
    Grids,
    Outcome,
    Scattering,
    Settings,
)

_POINT_GROUP_FROM = 2e5  # states; below this, setting up more sectors costs more than it saves


class ExactBackend:
    name = "ed"
    default_accuracy = 1e-5
    records = __name__

    @classmethod
    def of(cls, system: System, grids: Grids, settings: Settings) -> Backend:
        if system.core:
            return IonBackend(system, grids, settings)
        if not system.temperature:
            return cls(system, grids, settings)
        warm = SmallWarmBackend if is_small(system, grids, settings) else LargeWarmBackend
        return warm(system, grids, settings)

    def __init__(self, system: System, grids: Grids, settings: Settings) -> None:
        self.system, self.grids, self.settings = system, grids, settings
        self.engine = engine_for(system)
        self._point_group = state_count(self.engine, system) > _POINT_GROUP_FROM

    def _planner(self, level: int = 0) -> Planner:
        return Planner(
            self.system, self.engine, self.grids, self.settings, level, self._point_group
        )

    def adopt(self, store: Store) -> str | None:
        """A checkpoint goes on with the engine and symmetries that began it, losing nothing."""
        held = {*store.names("ed-ground")}
        earlier = [UP_DOWN] * self.system.one_species
        for engine, point_group in itertools.product([self.engine, *earlier], (False, True)):
            search = self._search(engine, point_group)
            if {search.key, search.state_key} & held:
                self.engine, self._point_group = engine, point_group
                break
        return None

    def levels(self) -> int:
        return 7

    def tasks_at_once(self, level: int, memory: int) -> int:
        return 1  # each task uses all threads

    def gives_up(self, errors: Sequence[float], problems: Sequence[str]) -> bool:
        return len(errors) > 1 and stalled(errors, problems, self.settings)

    def advice(self, level: int, source: str) -> str:
        return "Lower solver.tolerance, or ask for less with solver.accuracy."

    def refusal(self, memory: int) -> str | None:
        return self._planner().refusal(memory)

    def estimate(self, scattering: Scattering, memory: int) -> Estimate:
        return self._planner().estimate(scattering, memory)

    def _search(self, engine: Engine, point_group: bool) -> Task:
        more = {"point_group": True} if point_group else {}
        return Task(
            "ed-ground", find_ground, settings={"system": self.system, **more, **engine.named}
        )

    def ground(self, level: int) -> Task:
        return self._search(self.engine, self._point_group)

    def scatter(
        self, runner: Runner, level: int, ground: Task, scatterings: Sequence[Scattering]
    ) -> list[Outcome]:
        (summary,) = runner.compute([ground.part("summary")])
        return outcomes_of(runner, self._planner(level), ground, summary, scatterings)
