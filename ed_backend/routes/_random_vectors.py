"""The tasks and costs of a temperature, where each state goes the way of a ground state."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from ed_backend.engines._engine import Engine, engine_for
from ed_backend.ensembles._low_levels import find_low_levels
from ed_backend.ensembles._random_vectors import Request, draw_batch, gather
from ed_backend.ensembles._sampling import BATCHES, NEGLIGIBLE
from ed_backend.lanczos._representation import outcomes_of
from ed_backend.routes._route import WarmBackend
from mpsrixs.model._symmetry import System
from mpsrixs.runtime._local import Runner
from mpsrixs.runtime._store import Store
from mpsrixs.runtime._task import Task
from mpsrixs.spectra._backend import (
    SUMMED,
    Ensemble,
    Estimate,
    Grids,
    Outcome,
    Pole,
    Scattering,
    Settings,
)

_MOST_SUMMED, _MOST_DRAWN, _USUAL_STATES = 256, 2**15, 100
_BRIGHTEST = 3e3  # about the most that a state left out can give, over the map
_TOGETHER = 8  # states in one graph of tasks
_KEPT_BYTES = 2**28  # of the summed states' maps, which the next level needs again


class LargeWarmBackend(WarmBackend):
    def __init__(self, system: System, grids: Grids, settings: Settings) -> None:
        super().__init__(system, grids, settings)
        self._negligible = settings.accuracy / _BRIGHTEST  # a weight that may be left out
        self._done: dict[tuple[int, float], Outcome] = {}
        self._most = self._fitting(_MOST_SUMMED * (1 if grids.elastic else 8))  # states to sum

    def _engine(self) -> Engine:
        return engine_for(self.system)

    def tasks_at_once(self, level: int, memory: int) -> int:
        return 1

    def _vector_bytes(self) -> float:
        return 16 * self._planner().states / len(self.system.abelian)

    def _fitting(self, most: int) -> int:
        """Return how many states a third of the memory holds, as a power of two."""
        fitting = self.settings.memory / 3 / self._vector_bytes()
        return int(2 ** np.floor(np.log2(np.clip(fitting, 2, most))))

    def _sharpest(self) -> float:
        """A state's energy enters both denominators."""
        grids = self.grids
        return float(1 / (1 / grids.frequencies.imag.min() + 1 / grids.shifts.imag.min()))

    def _search(self, most: int) -> Task:
        settings = {
            "system": self.system,
            "temperature": self.system.temperature,
            "accuracy": self.settings.accuracy,
            "negligible": self._negligible,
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

    def ground(self, level: int) -> Task:
        system, named, elastic = self.system, self.engine.named, self.grids.elastic
        if self._ensemble and self._ensemble.left_out:  # the map was too dark for that
            self._negligible, self._done = NEGLIGIBLE, {}
        search = self._search(self._most)
        request = Request(
            system.temperature,
            self._negligible,
            self.accuracies,
            self._target,
            self._sharpest(),
            max(self._fitting(_MOST_DRAWN), 4 * BATCHES + 1),
            elastic,
        )
        shared = {"system": system, "request": request, **named}
        batches = [
            Task("ed-draws", draw_batch, (search,), shared | {"batch": k}) for k in range(BATCHES)
        ]
        return Task("ed-gather", gather, (search, *batches), {"request": request}, stored=False)

    def scatter(
        self, runner: Runner, level: int, ground: Task, scatterings: Sequence[Scattering]
    ) -> Iterator[Outcome]:
        summary, ensemble = self._summary(runner, ground)
        planner, done = self._planner(level), self._done
        for start in range(0, len(scatterings), _TOGETHER):
            some = scatterings[start : start + _TOGETHER]
            new = [each for each in some if (each.member, planner.accuracy) not in done]
            found = iter(outcomes_of(runner, planner, ground, summary, new))
            for each in some:
                outcome = done.get(key := (each.member, planner.accuracy)) or next(found)
                size = 2 * sum(piece.intensity.nbytes for piece in outcome.pieces)
                if ensemble.batches[each.member] == SUMMED and len(done) * size < _KEPT_BYTES:
                    done[key] = outcome
                yield self._with_ceilings(each, self._with_doubts(each, outcome, ensemble))

    def _with_doubts(self, scattering: Scattering, outcome: Outcome, ensemble: Ensemble) -> Outcome:
        """Add the most that the states left out could give, and what a blurred energy does."""
        grids, bound, paths = self.grids, self.system.norm_bound, scattering.excitations
        gamma, eta = grids.shifts.imag.min(), grids.frequencies.imag.min()
        blur = (ensemble.batches[scattering.member] != SUMMED) * ensemble.blur

        def gain(e: int, k: int) -> float:
            own = paths[e].potential
            resolvent = np.abs(own.at(grids.shifts)).max() if isinstance(own, Pole) else 1 / gamma
            return float(bound(paths[e].absorb) * resolvent * bound(paths[e].emissions[k]))

        pieces, reports = [], []
        for piece, amplitude in zip(outcome.pieces, scattering.amplitudes, strict=True):
            gains = [gain(*image) for image in amplitude.images]
            bra = amplitude.weights if amplitude.bra is None else amplitude.bra
            brightest = np.prod([np.abs(w).sum(axis=1) @ gains for w in (amplitude.weights, bra)])
            doubt = ensemble.left_out * brightest / (np.pi * eta)
            doubt += (blur / self._sharpest()) ** 2 * np.abs(piece.intensity)
            pieces.append(replace(piece, error=piece.error + doubt))
        for report, path in zip(outcome.reports, paths, strict=True):
            doubt = ensemble.left_out * bound(path.absorb) ** 2 / gamma
            doubt += (blur / gamma) ** 2 * np.abs(report.absorption.imag)
            reports.append(replace(report, absorption_error=report.absorption_error + doubt))
        return replace(outcome, pieces=pieces, reports=reports)

    def estimate(self, scattering: Scattering, memory: int) -> Estimate:
        one, system = self._planner().estimate(scattering, memory), self.system
        states = min(_USUAL_STATES, self._fitting(_MOST_SUMMED))
        # Each sector's next level is at hand too.
        held = (states + len(system.abelian) * len(system.sectors())) * self._vector_bytes()
        peak, timeline = one.memory + held, one.timeline.times(states)
        refusal = self._planner().too_large(peak, memory) if peak > memory else None
        sizes = one.sizes | {"thermal states": f"found when it runs; the figures are for {states}"}
        return replace(one, memory=peak, timeline=timeline, sizes=sizes, refusal=refusal)
