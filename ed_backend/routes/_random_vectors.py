"""A temperature in large sectors: low levels and random vectors, in the Lanczos representation."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ed_backend.engines._engine import engine_for
from ed_backend.ensembles._low_levels import find_low_levels
from ed_backend.ensembles._random_vectors import Request, draw_sample, gather
from ed_backend.ensembles._sampling import SAMPLES
from ed_backend.lanczos._representation import LanczosRepresentation
from ed_backend.routes._route import ThermalRoute
from mpsrixs.model._symmetry import System
from mpsrixs.runtime._local import Runner
from mpsrixs.runtime._store import Store
from mpsrixs.runtime._task import Task
from mpsrixs.spectra._backend import Estimate, SolverOptions
from mpsrixs.spectra._convergence import Setting
from mpsrixs.spectra._ensemble import NEGLIGIBLE, SUMMED, Ensemble, with_omitted_states
from mpsrixs.spectra._formula import kramers_heisenberg
from mpsrixs.spectra._scattering import Grids, Scattering
from mpsrixs.spectra._spectra import Spectra

_MOST_SUMMED, _MOST_DRAWN, _USUAL_STATES = 256, 2**15, 100
_BRIGHTEST = 3e3  # about the most that a state left out can give, over the map
_TOGETHER = 8  # states in one graph of tasks
_KEPT_BYTES = 2**28  # of the summed states' maps, which the next sample needs again


class RandomVectorRoute(ThermalRoute):
    def __init__(self, system: System, grids: Grids, options: SolverOptions) -> None:
        super().__init__(system, grids, options)
        self.engine = engine_for(system)
        self._known: dict[tuple[Any, ...], Spectra] = {}  # of the summed states
        self._most = self._fitting(_MOST_SUMMED * (1 if grids.elastic else 8))  # states to sum

    def _vector_bytes(self) -> float:
        return 16 * self.planner().states / len(self.system.abelian)

    def _fitting(self, most: int) -> int:
        """Return how many states a third of the memory holds, as a power of two."""
        fitting = self.options.memory / 3 / self._vector_bytes()
        return int(2 ** np.floor(np.log2(np.clip(fitting, 2, most))))

    def _sharpest(self) -> float:
        """Return the least energy over which a map changes. E_g enters both denominators."""
        grids = self.grids
        return float(1 / (1 / grids.frequencies.imag.min() + 1 / grids.shifts.imag.min()))

    def _search(self, most: int, omits: bool = True) -> Task:
        settings = {
            "system": self.system,
            "temperature": self.system.temperature,
            "accuracy": self.options.accuracy,
            "negligible": self.options.accuracy / _BRIGHTEST if omits else NEGLIGIBLE,
            "most": most,
            "may_sample": self.grids.elastic,
        }
        return Task("ed-levels", find_low_levels, (), settings | self.engine.named)

    def adopt(self, store: Store) -> str | None:
        """The free memory differs from run to run, and must not rename a search that is stored."""
        held = {*store.names("ed-levels")}
        for most in 2 ** np.arange(1, 2 + int(np.log2(self._most))):
            search = self._search(int(most))
            if {search.key, search.state_key} & held:
                self._most = int(most)
        return None

    def initial_states(self, setting: Setting) -> Task:
        system, named, elastic = self.system, self.engine.named, self.grids.elastic
        search = self._search(self._most, setting.omits_light_states)
        request = Request(
            system.temperature,
            search.settings["negligible"],
            self.accuracies,
            setting.sampling_target,
            self._sharpest(),
            max(self._fitting(_MOST_DRAWN), 4 * SAMPLES + 1),
            elastic,
        )
        shared = {"system": system, "request": request, **named}
        samples = [
            Task("ed-draws", draw_sample, (search,), shared | {"batch": k}) for k in range(SAMPLES)
        ]
        return Task("ed-gather", gather, (search, *samples), {"request": request}, stored=False)

    def spectra(
        self,
        runner: Runner,
        setting: Setting,
        states: Task,
        ensemble: Ensemble,
        scatterings: Sequence[Scattering],
    ) -> Iterator[Spectra]:
        thermal, known, grids = ensemble.thermal, self._known, self.grids
        assert thermal
        planner = self.planner(setting.refinement, thermal)
        vectors = LanczosRepresentation(runner, planner, states, ensemble)
        origin = states.inputs[0].key, planner.accuracy
        for start in range(0, len(scatterings), _TOGETHER):
            some = scatterings[start : start + _TOGETHER]
            new = [each for each in some if (each.member, *origin) not in known]
            found = iter(kramers_heisenberg(vectors, new, grids))
            for each in some:
                own = known.get(key := (each.member, *origin)) or next(found)
                if ensemble.batches[each.member].sample != SUMMED:
                    # A drawn state spreads over energies, which blurs its spectra to second order.
                    own.error += (thermal.blur / self._sharpest()) ** 2 * np.abs(own.intensity)
                    blurred = (thermal.blur / grids.shifts.imag.min()) ** 2
                    own.absorption_error += blurred * np.abs(own.absorption.imag)
                elif 2 * own.intensity.nbytes * len(known) < _KEPT_BYTES:
                    known[key] = own
                yield with_omitted_states(
                    own, each, grids, thermal.left_out, self.system.norm_bound
                )

    def estimate(self, scattering: Scattering, memory: int) -> Estimate:
        one, system = self.planner().estimate(scattering, memory), self.system
        states = min(_USUAL_STATES, self._fitting(_MOST_SUMMED))
        # Each sector's next level is at hand too.
        held = (states + len(system.abelian) * len(system.sectors())) * self._vector_bytes()
        peak, timeline = one.memory + held, one.timeline.times(states)
        refusal = self.planner().too_large(peak, memory) if peak > memory else None
        sizes = one.sizes | {"thermal states": f"found when it runs; the figures are for {states}"}
        return replace(one, memory=peak, timeline=timeline, sizes=sizes, refusal=refusal)
