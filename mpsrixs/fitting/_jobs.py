"""The jobs to run for some values of the parameters: as few as will do, on the data's own axes."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from mpsrixs._errors import InputError
from mpsrixs.driver._plan import choose_plan
from mpsrixs.driver._session import Session
from mpsrixs.fitting import _instrument
from mpsrixs.fitting._calibration import Calibration
from mpsrixs.fitting._parameters import Parameter, spans, with_values
from mpsrixs.fitting._spectra import Spectrum
from mpsrixs.job._problem import Problem
from mpsrixs.job._read import read_job, with_changes
from mpsrixs.job._tables import Job
from mpsrixs.krylov._space import RealArray
from mpsrixs.spectra.kinds._table import KINDS

_COARSE, _WORTH_COARSE = 3e-3, 0.2  # the accuracy of a first search, for runs of so many seconds
_GLANCE = 0.1  # and that of runs which only rank starts
# On an infinite lattice this bond gives smoothed spectra to about 1%. With no cap, one run far from
# the data, as at a weak U, could take longer than all the rest of the fit.
_COARSE_BOND = 32
_MOST_EXACT = 2000  # energies; more are interpolated


def spelt(channel: str) -> str:
    return channel.strip().lower().replace("_", "-").replace(" ", "-")


class Jobs:
    def __init__(
        self,
        data: Mapping[str, Any],
        spectra: Sequence[Spectrum],
        parameters: Sequence[Parameter],
        calibration: Calibration,
        session: Session,
    ) -> None:
        self._data, self._spectra = data, spectra
        self._parameters, self._calibration = parameters, calibration
        # Spectra that differ only in their channel, q and incident energy come from one run.
        numbers: dict[Any, int] = {}
        kinds = ((repr(sorted(s.changes.items())), s.curve.absorption) for s in spectra)
        self.group_of = [numbers.setdefault(kind, len(numbers)) for kind in kinds]
        self._fine: dict[str, Any] = {}
        self._coarse: dict[str, Any] = {}
        self.seconds = 0.0  # planned, for one run of each group
        self._check_conflicts()
        self._choose_solver(session)

    def _check_conflicts(self) -> None:
        """What the data set for themselves, the job's number cannot change."""
        start = spans(self._parameters)[2]
        for k, p in enumerate(self._parameters):
            moved = start.copy()
            moved[k] += 1e-6 * (p.high - p.low) * (1 if start[k] < p.high else -1)
            if p.in_job and self(moved, False, start) == self(start, False, start):
                raise InputError(f"{p.key} cannot vary, since each spectrum gives its own value.")

    def _choose_solver(self, session: Session) -> None:
        """One backend serves the whole fit, as a change would be a step in the spectrum."""
        start = spans(self._parameters)[2]
        plans = [choose_plan(Problem(j), session.memory(j)) for j, _ in self(start, False, start)]
        for plan in plans:
            plan.check()
        self.seconds = sum(plan.estimate.timeline.seconds for plan in plans)
        self._fine = {"solver.backend": max(plan.backend.name for plan in plans)}
        systems = [plan.problem.system() for plan in plans]
        plain = not any(system.core or system.temperature for system in systems)
        if plain and self.seconds > _WORTH_COARSE and all(p.accuracy < _COARSE for p in plans):
            self._coarse = {"solver.accuracy": _COARSE}
        bond = plans[0].options.max_bond or np.inf
        if all(system.period for system in systems) and bond > _COARSE_BOND:
            self._coarse = {"solver.accuracy": _GLANCE, "solver.max_bond": _COARSE_BOND}

    @property
    def has_coarse(self) -> bool:
        return bool(self._coarse)

    def data_at(self, x: RealArray) -> dict[str, Any]:
        values = zip(self._parameters, x, strict=True)
        return with_values(self._data, {p.key: value for p, value in values if p.in_job})

    def _energy_axes(self, places: list[int], like: Job) -> dict[str, Any]:
        members, light = [self._spectra[k] for k in places], like.spectrum
        settings = [self._calibration.settings[k] for k in places]
        largest = self._calibration.largest
        resolution, *shifts = (max(map(largest, column)) for column in zip(*settings, strict=True))
        gamma, xas = min(light.gamma or 1.0, light.gamma_L2 or np.inf), members[0].curve.absorption
        energies = np.unique(np.concatenate([s.curve.energy for s in members]))
        if resolution or shifts[xas] or len(energies) > _MOST_EXACT:
            least = min(0.0 if isinstance(s.resolution, str) else s.resolution for s in settings)
            width = gamma if xas else _instrument.width_to_resolve(light)
            energies = _instrument.whole_grid(energies, width, shifts[xas], (least, resolution))
        if xas:
            only = {"kind": "xas"} if like.model.kind == "multiplet" else {"omega": [0.0]}
            return {"omega_in": energies, **only}
        if members[0].omega_in is None:
            return {"omega": energies}
        incident = np.unique([s.omega_in or 0.0 for s in members])
        incident = _instrument.grid_around(incident, gamma, shifts[1]) if shifts[1] else incident
        return {"omega": energies, "omega_in": incident}

    def _axes(self, places: list[int], like: Job) -> dict[str, Any]:
        members, light = [self._spectra[k] for k in places], like.spectrum
        axes = self._energy_axes(places, like)
        if all(s.q for s in members):
            axes["q_over_pi"] = [*{repr(s.q): s.q for s in members}.values()]
        elif any(s.q for s in members):
            raise InputError("Some spectra give their momentum and others do not. Give it for all.")
        elif isinstance(light.q_over_pi, list):  # an absorption needs none of them
            axes["q_over_pi"] = light.q_over_pi[:1]
        if light.kind not in KINDS or KINDS[light.kind].channels:
            axes["channels"] = [*dict.fromkeys(spelt(name) for s in members for name in s.channels)]
        return axes

    def __call__(
        self, x: RealArray, coarse: bool, like: RealArray, glance: bool = False
    ) -> list[tuple[Job, bool]]:
        """Return each group's job, on grids that suit the values `like`, and if it is an XAS."""
        jobs, solver = [], self._fine | (self._coarse if coarse else {})
        if glance and self._coarse:
            solver["solver.accuracy"] = _GLANCE
        for group in range(max(self.group_of) + 1):
            places = [k for k, own in enumerate(self.group_of) if own == group]
            first = self._spectra[places[0]]
            axes = self._axes(places, read_job(self.data_at(like), first.changes))
            data = with_changes(self.data_at(x), first.changes | solver)
            job = read_job(data, {f"spectrum.{key}": value for key, value in axes.items()})
            jobs.append((job, first.curve.absorption))
        return jobs
