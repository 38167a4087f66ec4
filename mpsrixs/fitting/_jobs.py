"""The jobs to run for some values of the parameters: as few as will do, on the data's own axes."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any

import numpy as np

from mpsrixs._errors import InputError
from mpsrixs.driver._plan import choose_plan
from mpsrixs.driver._session import Session
from mpsrixs.fitting import _instrument
from mpsrixs.fitting._numbers import Numbers
from mpsrixs.fitting._parameters import spans, with_values
from mpsrixs.fitting._spectra import Spectrum, geometry_changes, spelt
from mpsrixs.job._fields import plain, spelling
from mpsrixs.job._problem import Problem
from mpsrixs.job._read import read_job, value_at, with_changes
from mpsrixs.job._tables import Job
from mpsrixs.krylov._space import RealArray
from mpsrixs.spectra.kinds._table import KINDS

_COARSE, _WORTH_COARSE = 3e-3, 0.2  # the accuracy of a first search, for runs of so many seconds
_GLANCE = 0.1  # and that of runs which only rank starts
# On an infinite lattice this bond gives smoothed spectra to about 1%. With no cap, one run far from
# the data, as at a weak U, could take longer than all the rest of the fit.
_COARSE_BOND = 32
_MOST_EXACT = 2000  # energies; more are interpolated


@dataclass
class _Group:
    """Spectra that differ only in their channel, q, angles and incident energy share one run."""

    parameters: dict[str, int]  # the places of the job's keys that vary
    spectra: list[Spectrum] = field(default_factory=list)
    angles: list[dict[str, float]] = field(default_factory=list)

    @property
    def changes(self) -> dict[str, Any]:
        lists = {key: [own[key] for own in self.angles] for key in self.angles[0]}
        return self.spectra[0].changes | geometry_changes(
            lists if self.angles[1:] else self.angles[0]
        )


class Jobs:
    def __init__(
        self,
        data: Mapping[str, Any],
        spectra: Sequence[Spectrum],
        numbers: Numbers,
        session: Session,
    ) -> None:
        self._data, self._numbers, self._parameters = data, numbers, numbers.parameters
        groups: dict[str, _Group] = {}
        members = []
        for s in spectra:
            # With its own q, each angle would be computed at the momenta of all the others.
            angles, places = s.angles if s.q else sorted(s.angles), numbers.places(s.number, True)
            kind = repr([sorted(s.changes.items()), s.curve.absorption, angles, places])
            members.append(group := groups.setdefault(kind, _Group(places)))
            group.spectra.append(s)
            group.angles += [] if s.angles in group.angles else [s.angles]
        self._groups = list(groups.values())
        order = {id(group): k for k, group in enumerate(self._groups)}
        # For each spectrum: its run, and its place among that run's angles if there are several.
        self.places = [
            (order[id(group)], group.angles.index(s.angles) if group.angles[1:] else None)
            for s, group in zip(spectra, members, strict=True)
        ]
        self._axes_at = lru_cache(4 * len(groups))(self._axes)
        self._job_at = lru_cache(4 * len(groups))(self._job)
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
        """Return the job with its values; of those that are fitted for each member, the first."""
        return with_values(self._data, {key: x[k] for key, k in self._groups[0].parameters.items()})

    def _energy_axes(self, members: list[Spectrum], like: Job) -> dict[str, Any]:
        def sizes(name: str) -> RealArray:
            own = (s for s in members if s.broadened or name != "resolution")
            return np.abs([self._numbers.span(s.number, name) for s in own] or [(0.0, 0.0)])

        light, least, resolution = (
            like.spectrum,
            sizes("resolution").min(),
            sizes("resolution").max(),
        )
        shifts = sizes("omega_offset").max(), sizes("omega_in_offset").max()
        gamma, xas = min(light.gamma or 1.0, light.gamma_L2 or np.inf), members[0].curve.absorption
        energies = np.unique(np.concatenate([s.curve.energy for s in members]))
        if with_peak := not members[0].broadened:  # the self-absorption's XAS is scaled by it
            energies = np.append(energies, light.L3_peak or 0.0)
        if with_peak or resolution or shifts[xas] or len(energies) > _MOST_EXACT:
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

    def _kind(self, group: _Group) -> dict[str, Any]:
        """Ions can give their absorption alone, and at any angle."""
        alone = (
            group.spectra[0].curve.absorption
            and spelling(value_at(self._data, "model.kind")) == "multiplet"
        )
        return {"spectrum.kind": "xas"} if alone else {}

    def _with_values(self, group: _Group, values: tuple[float, ...]) -> dict[str, Any]:
        data = with_values(self._data, dict(zip(group.parameters, values, strict=True)))
        return with_changes(data, group.changes)

    def _axes(self, number: int, values: tuple[float, ...]) -> str:
        """Return the changes that give a job the axes of its data, as text that can be hashed."""
        group = self._groups[number]
        members, like = group.spectra, read_job(self._with_values(group, values), self._kind(group))
        light, axes = like.spectrum, self._energy_axes(members, like)
        if all(s.q for s in members):
            axes["q_over_pi"] = [*{repr(s.q): s.q for s in members}.values()]
        elif any(s.q for s in members):
            raise InputError("Some spectra give their momentum and others do not. Give it for all.")
        elif isinstance(light.q_over_pi, list):  # an absorption needs none of them
            axes["q_over_pi"] = light.q_over_pi[:1]
        if light.kind not in KINDS or KINDS[light.kind].channels:
            axes["channels"] = [*dict.fromkeys(spelt(name) for s in members for name in s.channels)]
        return json.dumps({f"spectrum.{key}": plain(value) for key, value in axes.items()})

    def _job(self, number: int, values: tuple[float, ...], axes: str, solver: str) -> Job:
        data = self._with_values(self._groups[number], values)
        return read_job(data, json.loads(solver) | json.loads(axes))

    def __call__(
        self, x: RealArray, coarse: bool, like: RealArray, glance: bool = False
    ) -> list[tuple[Job, bool]]:
        """Return each group's job, on grids that suit the values `like`, and if it is an XAS."""
        jobs, solver = [], self._fine | (self._coarse if coarse else {})
        if glance and self._coarse:
            solver["solver.accuracy"] = _GLANCE
        for number, group in enumerate(self._groups):
            own, other = (tuple(v[list(group.parameters.values())].tolist()) for v in (x, like))
            job = self._job_at(number, own, self._axes_at(number, other), json.dumps(solver))
            jobs.append((job, group.spectra[0].curve.absorption))
        return jobs
