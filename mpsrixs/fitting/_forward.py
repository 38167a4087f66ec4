"""From the values of the parameters to the shape of each measured spectrum."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from mpsrixs._errors import InputError
from mpsrixs.driver._plan import choose_plan
from mpsrixs.fitting import _instrument
from mpsrixs.fitting._parameters import Parameter, bounds_of, job_parameters, spans, with_values
from mpsrixs.fitting._request import Options
from mpsrixs.fitting._runs import Runs, Simulation
from mpsrixs.fitting._spectra import Spectrum
from mpsrixs.job._ion_problem import problem_of
from mpsrixs.job._read import read_job, with_changes
from mpsrixs.job._tables import Job
from mpsrixs.krylov._space import RealArray
from mpsrixs.spectra._kinds import KINDS

_COARSE, _WORTH_COARSE = (
    1e-3,
    0.2,
)  # the accuracy of a first search, for runs of over so many seconds
_OFFSET_REACH = 2  # the default bounds of an offset, in full widths of a line
_MOST_EXACT = 2000  # energies; more are interpolated


def label(name: str, sharing: Any, k: int, spectrum: Spectrum) -> str | None:
    """Return the parameter that the k-th spectrum uses for some purpose, if it is fitted."""
    index = {"shared": "", "file": f"[{spectrum.curve.file}]", "each": f"[{k}]"}.get(sharing)
    return None if index is None else name + index


@dataclass(frozen=True)
class Shapes:
    """At every point of every spectrum."""

    simulated: RealArray
    elastic: RealArray
    noise: float  # the simulations' error, over the highest of these points
    problems: list[str]
    parts: list[tuple[Any, RealArray, RealArray]]  # each spectrum's, with all that they depend on


class Forward:
    def __init__(
        self,
        data: Mapping[str, Any],
        spectra: Sequence[Spectrum],
        bounds: Mapping[str, Any],
        options: Options,
        runs: Runs,
    ) -> None:
        self.data, self.spectra, self.runs, self.job = data, spectra, runs, read_job(data)
        self._options, self.parameters = options, job_parameters(data, bounds)
        # Spectra that differ only in their channel, q and incident energy come from one run.
        kinds = [(repr(sorted(s.changes.items())), s.curve.absorption) for s in spectra]
        self._group = [[*dict.fromkeys(kinds)].index(kind) for kind in kinds]
        self._members = [
            [s for s, g in zip(spectra, self._group, strict=True) if g == k]
            for k in range(len({*kinds}))
        ]
        self._offsets = {axis: self._add_offsets(axis, bounds) for axis in ("omega", "omega_in")}
        self._add_resolution(bounds)
        self._solver: dict[bool, dict[str, Any]] = {False: {}, True: {}}
        self.seconds = 0.0  # planned, for one run of each group
        self._check_conflicts()
        self._choose_solver()

    def _add_offsets(self, axis: str, bounds: Mapping[str, Any]) -> list[str | float]:
        """Return each spectrum's offset: the name of a parameter, or a number."""
        name, spectrum = f"{axis}_offset", self.job.spectrum
        sharing = getattr(self._options, name)
        start = 0.0 if isinstance(sharing, str) else sharing
        sharing = "shared" if name in bounds and sharing not in ("file", "each") else sharing
        width = 2 * ((spectrum.eta if axis == "omega" else spectrum.gamma) or 0)
        reach = _OFFSET_REACH * (
            width + max(s.resolution or self._options.resolution for s in self.spectra)
        )
        low, high = bounds_of(name, bounds[name]) if name in bounds else (-reach, reach)
        offsets: list[str | float] = []
        for k, each in enumerate(self.spectra):
            applies = (
                not each.curve.absorption
                if axis == "omega"
                else each.curve.absorption or each.omega_in is not None
            )
            offsets.append((label(name, sharing, k, each) or start) if applies else 0.0)
        keys = [*dict.fromkeys(key for key in offsets if isinstance(key, str))]
        if sharing in ("shared", "file", "each") and not keys:
            raise InputError(
                f"{name} is to be fitted, but no spectrum has that axis. Leave it out."
            )
        start = start if low <= start <= high else (low + high) / 2
        self.parameters += [Parameter(key, low, high, start, in_job=False) for key in keys]
        return offsets

    def _add_resolution(self, bounds: Mapping[str, Any]) -> None:
        if "resolution" in bounds:
            (low, high), start = (
                bounds_of("resolution", bounds["resolution"]),
                self._options.resolution,
            )
            if low < 0 or (start and not low <= start <= high):
                raise InputError(
                    f"resolution = {start} must lie within its bounds, which cannot be negative."
                )
            self.parameters.append(
                Parameter("resolution", low, high, start or (low + high) / 2, False)
            )

    def _check_conflicts(self) -> None:
        """What the data set for themselves, the job's number cannot change."""
        start = spans(self.parameters)[2]
        for k, parameter in enumerate(self.parameters):
            moved = start.copy()
            moved[k] += (
                1e-6 * (parameter.high - parameter.low) * (1 if start[k] < parameter.high else -1)
            )
            if parameter.in_job and self._jobs(moved, False, start) == self._jobs(
                start, False, start
            ):
                raise InputError(
                    f"{parameter.key} cannot vary, since each spectrum gives its own value."
                )

    def _choose_solver(self) -> None:
        """One backend serves the whole fit, as a change would be a step in the spectrum."""
        start = spans(self.parameters)[2]
        for job, _ in self._jobs(start, False, start)[::-1]:
            plan = choose_plan(problem_of(job), self.runs.session.memory(job))
            if plan.estimate.refusal:
                raise InputError(plan.estimate.refusal)
            self.seconds += plan.estimate.timeline.seconds
            if plan.backend.name == "mps" or not self._solver[False]:
                fine = {"solver.backend": plan.backend.name}
                slow = plan.estimate.timeline.seconds > _WORTH_COARSE and plan.accuracy < _COARSE
                plain = job.model.kind != "multiplet" and not plan.problem.system().temperature
                self._solver = {
                    False: fine,
                    True: fine | ({"solver.accuracy": _COARSE} if slow and plain else {}),
                }

    @property
    def has_coarse(self) -> bool:
        return self._solver[True] != self._solver[False]

    def job_data(self, x: RealArray) -> dict[str, Any]:
        return with_values(
            self.data, {p.key: v for p, v in zip(self.parameters, x, strict=True) if p.in_job}
        )

    def _largest(self, value: str | float) -> float:
        own = [max(-p.low, p.high) for p in self.parameters if p.key == value]
        return own[0] if own else abs(float(value))

    def _resolution(self, spectrum: Spectrum) -> str | float:
        varies = any(p.key == "resolution" for p in self.parameters)
        shared = "resolution" if varies else self._options.resolution
        return shared if spectrum.resolution is None else spectrum.resolution

    def _axes(self, group: int, like: Job) -> dict[str, Any]:
        members, light = self._members[group], like.spectrum
        places = [k for k, g in enumerate(self._group) if g == group]
        shifts = {
            axis: max(self._largest(offsets[k]) for k in places)
            for axis, offsets in self._offsets.items()
        }
        axis, width = (
            ("omega_in", light.gamma) if members[0].curve.absorption else ("omega", light.eta)
        )
        energies = np.unique(np.concatenate([s.curve.energy for s in members]))
        widths = [self._resolution(s) for s in members]
        resolution = max(map(self._largest, widths))
        if resolution or shifts[axis] or len(energies) > _MOST_EXACT:
            least = min(0.0 if isinstance(w, str) else w for w in widths)
            finest = min(width or np.inf, (axis == "omega_in" and light.gamma_L2) or np.inf)
            energies = _instrument.whole_grid(energies, finest, shifts[axis], (least, resolution))
        axes: dict[str, Any] = {axis: energies}
        if axis == "omega_in":
            axes |= {"kind": "xas"} if like.model.kind == "multiplet" else {"omega": [0.0]}
            axes |= {"q_over_pi": light.q_over_pi[:1]} if isinstance(light.q_over_pi, list) else {}
        elif members[0].omega_in is not None:
            incident = np.unique([s.omega_in or 0.0 for s in members])
            if shifts["omega_in"]:
                finest = min(light.gamma or 1.0, light.gamma_L2 or np.inf)
                incident = _instrument.grid_around(incident, finest, shifts["omega_in"])
            axes["omega_in"] = incident
        if any(s.q for s in members):
            if not all(s.q for s in members):
                raise InputError(
                    "Some spectra give their momentum and others do not. Give it for all."
                )
            axes["q_over_pi"] = [*{repr(s.q): s.q for s in members}.values()]
        if light.kind in KINDS and not KINDS[light.kind].channels:
            return axes
        return axes | {
            "channels": [*dict.fromkeys(_spelt(name) for s in members for name in s.channels)]
        }

    def _jobs(self, x: RealArray, coarse: bool, like: RealArray) -> list[tuple[Job, bool]]:
        """Return each group's job, on the grids that suit the values `like`."""
        jobs = []
        for group, members in enumerate(self._members):
            data = with_changes(self.job_data(x), members[0].changes | self._solver[coarse])
            axes = self._axes(group, read_job(self.job_data(like), members[0].changes))
            changes = {f"spectrum.{key}": value for key, value in axes.items()}
            jobs.append((read_job(data, changes), members[0].curve.absorption))
        return jobs

    def _shape(
        self, spectrum: Spectrum, run: Simulation, resolution: float, offsets: Sequence[float]
    ) -> tuple[RealArray, RealArray]:
        names, light = list(map(_spelt, run.channels)), run.job.spectrum
        if unknown := [name for name in spectrum.channels if _spelt(name) not in names]:
            raise InputError(
                f"{spectrum.curve.source} has the channel '{unknown[0]}', and the job only "
                f"{', '.join(run.channels)}."
            )
        (incident, losses), energy = run.axes, spectrum.curve.energy

        def mixed(part: Any) -> RealArray:
            return np.sum(
                [
                    w * part(run.values[names.index(_spelt(name))])
                    for name, w in spectrum.channels.items()
                ],
                axis=0,
            )

        if spectrum.curve.absorption:
            xas = _instrument.broadened(incident, mixed(lambda values: values), resolution)
            return _instrument.at(incident, xas, energy - offsets[1]), 0 * energy
        q = (
            light.q_over_pi.index(spectrum.q)
            if spectrum.q and isinstance(light.q_over_pi, list)
            else 0
        )
        own = (
            incident[:1]
            if spectrum.omega_in is None
            else np.array([spectrum.omega_in - offsets[1]])
        )
        row = mixed(lambda values: _instrument.at(incident, values[q], own)[0])
        energy = energy - offsets[0]
        return (
            _instrument.at(losses, _instrument.broadened(losses, row, resolution), energy),
            _instrument.elastic_shape(energy, resolution, light.eta or 0, light.elastic),
        )

    def _shapes(self, x: RealArray, runs: Sequence[Simulation], base: Shapes | None) -> Shapes:
        values: dict[Any, float] = {
            p.key: float(v) for p, v in zip(self.parameters, x, strict=True)
        }
        parts = []
        for k, (spectrum, group) in enumerate(zip(self.spectra, self._group, strict=True)):
            named = (
                self._resolution(spectrum),
                self._offsets["omega"][k],
                self._offsets["omega_in"][k],
            )
            resolution, *offsets = numbers = [values[n] if isinstance(n, str) else n for n in named]
            key = runs[group].name, numbers
            same = base and base.parts[k][0] == key
            parts.append(
                base.parts[k]
                if base and same
                else (key, *self._shape(spectrum, runs[group], resolution, offsets))
            )
        simulated, elastic = (np.concatenate([part[k] for part in parts]) for k in (1, 2))
        highest = np.zeros(len(runs))
        for spectrum, group, (_, shape, _) in zip(self.spectra, self._group, parts, strict=True):
            highest[group] = max(highest[group], np.abs(shape[spectrum.used]).max(initial=0))
        # A peak that is left out, as the elastic one often is, also has most of the error.
        noise = max(
            run.error * (run.values.max() / top) ** 0.5 if top else 0.0
            for run, top in zip(runs, highest, strict=True)
        )
        return Shapes(
            simulated, elastic, min(noise, 0.3), [r.problems for r in runs if r.problems], parts
        )

    def __call__(
        self, points: Sequence[RealArray], coarse: bool, like: RealArray, base: Shapes | None = None
    ) -> list[Shapes | InputError]:
        """Return the shapes at some values of the parameters, or why there are none."""
        jobs: list[list[tuple[Job, bool]] | InputError] = []
        for x in points:
            try:
                jobs.append(self._jobs(x, coarse, like))
            except InputError as refusal:
                jobs.append(refusal)
        found = iter(self.runs([job for own in jobs if isinstance(own, list) for job in own]))
        shapes: list[Shapes | InputError] = []
        for x, own in zip(points, jobs, strict=True):
            runs: list[Any] = [next(found) for _ in own] if isinstance(own, list) else [own]
            refusals = [run for run in runs if isinstance(run, InputError)]
            shapes.append(refusals[0] if refusals else self._shapes(x, runs, base))
        return shapes


def _spelt(channel: str) -> str:
    return channel.strip().lower().replace("_", "-").replace(" ", "-")
