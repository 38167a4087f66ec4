"""Zero temperature: the ground manifold, in the Lanczos representation."""

import itertools
from collections.abc import Sequence

import numpy as np

from ed_backend.engines._engine import UP_DOWN, Engine, engine_for
from ed_backend.ensembles._ground_states import find_ground
from ed_backend.ensembles._observables import low_states, manifold_means
from ed_backend.lanczos._planning import Planner, state_count
from ed_backend.lanczos._representation import LanczosRepresentation
from ed_backend.routes._route import Route
from mpsrixs.krylov._space import ComplexArray, RealArray
from mpsrixs.model._operator import Operator
from mpsrixs.model._symmetry import System
from mpsrixs.runtime._local import Runner
from mpsrixs.runtime._store import Store
from mpsrixs.runtime._task import Task
from mpsrixs.spectra._backend import Estimate, SolverOptions
from mpsrixs.spectra._convergence import Setting
from mpsrixs.spectra._ensemble import Ensemble
from mpsrixs.spectra._formula import kramers_heisenberg
from mpsrixs.spectra._scattering import Grids, Scattering
from mpsrixs.spectra._spectra import Spectra

_USUAL_STATES = 20
_POINT_GROUP_FROM = 2e5  # states; below this, setting up more sectors costs more than it saves


class GroundStateRoute(Route):
    def __init__(self, system: System, grids: Grids, options: SolverOptions) -> None:
        super().__init__(system, grids, options)
        self.engine = engine_for(system)
        self._point_group = state_count(self.engine, system) > _POINT_GROUP_FROM

    def _planner(self, refinement: int = 0) -> Planner:
        return Planner(
            self.system, self.engine, self.grids, self.options, refinement, self._point_group
        )

    def _search(self, engine: Engine, point_group: bool) -> Task:
        more = {"point_group": True} if point_group else {}
        return Task("ed-ground", find_ground, (), {"system": self.system, **more, **engine.named})

    def adopt(self, store: Store) -> str | None:
        """A checkpoint goes on with the engine and symmetries that began it, losing nothing."""
        held = {*store.names("ed-ground")}
        engines = [self.engine, UP_DOWN] if self.system.one_species else [self.engine]
        for engine, point_group in itertools.product(engines, (False, True)):
            search = self._search(engine, point_group)
            if {search.key, search.state_key} & held:
                self.engine, self._point_group = engine, point_group
                break
        return None

    def refusal(self, memory: int) -> str | None:
        return self._planner().refusal(memory)

    def estimate(self, scattering: Scattering, memory: int) -> Estimate:
        return self._planner().estimate(scattering, memory)

    def initial_states(self, setting: Setting) -> Task:
        return self._search(self.engine, self._point_group)

    def spectra(
        self,
        runner: Runner,
        setting: Setting,
        states: Task,
        ensemble: Ensemble,
        scatterings: Sequence[Scattering],
    ) -> list[Spectra]:
        vectors = LanczosRepresentation(runner, self._planner(setting.refinement), states, ensemble)
        return kramers_heisenberg(vectors, scatterings, self.grids)

    def ground_manifold(self, runner: Runner) -> Ensemble:
        states = self.initial_states(Setting())
        return runner.compute([states.part("summary")], keep=[states])[0]  # type: ignore[no-any-return]

    def means(self, runner: Runner, operators: list[Operator]) -> ComplexArray:
        settings = {"system": self.system, **self.engine.named, "operators": operators}
        task = Task("ed-means", manifold_means, (self.initial_states(Setting()),), settings)
        return np.asarray(runner.compute([task])[0])

    def low_states(
        self,
        runner: Runner,
        count: int | None,
        squared: list[list[Operator]],
        plain: list[Operator],
    ) -> tuple[RealArray, RealArray, RealArray, float]:
        wanted = {"count": count or _USUAL_STATES, "squared": squared, "plain": plain}
        settings = {"system": self.system, **self.engine.named, **wanted}
        return runner.compute([Task("ed-low-states", low_states, (), settings)])[0]  # type: ignore[no-any-return]
