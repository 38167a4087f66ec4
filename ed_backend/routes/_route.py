"""A temperature behind the Backend protocol. Each level sizes its sample by the last."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ed_backend.engines._engine import Engine
from ed_backend.lanczos._planning import Planner
from ed_backend.lanczos._representation import stalled
from mpsrixs.model._symmetry import System
from mpsrixs.runtime._local import Runner
from mpsrixs.runtime._store import Store
from mpsrixs.runtime._task import Task
from mpsrixs.spectra._backend import Ensemble, Grids, GroundSummary, Outcome, Scattering, Settings

_SOLVER_SHARE, _AIM = 0.3, 0.65  # of the accuracy
_CAUTIOUS, _HOPELESS = 0.4, 0.03  # factors on the error that a sample is to reach


class WarmBackend(ABC):
    def __init__(self, system: System, grids: Grids, settings: Settings) -> None:
        self.system, self.grids, self.settings = system, grids, settings
        self.engine = self._engine()
        self.accuracies = settings.accuracy, max(settings.accuracy, settings.sampled_accuracy)
        self._ensemble: Ensemble | None = None  # the latest
        self._target: float | None = None

    @abstractmethod
    def _engine(self) -> Engine: ...

    def _planner(self, level: int = 0) -> Planner:
        """The first level of a sampling says little about the solvers, which stay as they are."""
        ensemble = self._ensemble
        accuracy = _SOLVER_SHARE * (ensemble.accuracy if ensemble else self.settings.accuracy)
        level = level // 3 if ensemble and ensemble.sampled else level
        settings = replace(self.settings, accuracy=accuracy)
        return Planner(self.system, self.engine, self.grids, settings, level, False)

    def _summary(self, runner: Runner, ground: Task) -> tuple[GroundSummary, Ensemble]:
        (summary,) = runner.compute([ground.part("summary")])
        self._ensemble = summary.ensemble
        return summary, summary.ensemble

    def _with_ceilings(self, scattering: Scattering, outcome: Outcome) -> Outcome:
        line, ceilings = 1 / (np.pi * self.grids.frequencies.imag.min()), []
        for amplitude in scattering.amplitudes:
            sizes = np.array([outcome.reports[e].details["size"] for e, _ in amplitude.images])
            ceilings.append(line * float(np.sum(np.abs(sizes[:, None] * amplitude.weights) ** 2)))
        return replace(outcome, ceilings=ceilings)

    def refusal(self, memory: int) -> str | None:
        return self._planner().refusal(memory)

    def adopt(self, store: Store) -> str | None:
        return None

    def levels(self) -> int:
        return 8

    def gives_up(self, errors: Sequence[float], problems: Sequence[str]) -> bool:
        ensemble = self._ensemble
        assert ensemble
        if not ensemble.sampled:
            return len(errors) > 2 and stalled(errors, problems, self.settings)
        factor = _AIM * ensemble.accuracy / (errors[-1] or math.inf)
        factor = min(max(factor, 1e-2), 0.75 ** len(errors))
        # Few vectors spread badly over the sectors, and overstate how many are needed.
        if ensemble.blur and factor > _HOPELESS:
            factor = max(factor, _CAUTIOUS)
        # Rounded, so that the last digits of an error do not rename the stored pieces.
        self._target = 1.1 ** math.floor(math.log(ensemble.target * factor, 1.1))
        return bool(problems)  # the error itself may well rise, when a draw finds a bright state

    def advice(self, level: int, source: str) -> str:
        if self._ensemble and self._ensemble.sampled:
            return "The temperature is sampled. Ask for less with solver.accuracy."
        return "Lower solver.tolerance, or ask for less with solver.accuracy."
