"""From the values of the parameters to the shape of each measured spectrum."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from mpsrixs._errors import InputError
from mpsrixs.fitting._calibration import Calibration, Setting
from mpsrixs.fitting._instrument import at, broadened, elastic_shape
from mpsrixs.fitting._jobs import Jobs, spelt
from mpsrixs.fitting._parameters import job_parameters
from mpsrixs.fitting._request import Options
from mpsrixs.fitting._runs import Runs, Simulation
from mpsrixs.fitting._spectra import Spectrum
from mpsrixs.job._read import read_job
from mpsrixs.job._tables import Job
from mpsrixs.krylov._space import RealArray


@dataclass(frozen=True)
class Shapes:
    """At every point of every spectrum."""

    simulated: RealArray
    elastic: RealArray
    noise: float  # the simulations' error, over the highest of these points
    problems: list[str]
    parts: list[tuple[Any, RealArray, RealArray]]  # each spectrum's, with all that they depend on


def _shape(spectrum: Spectrum, run: Simulation, setting: Setting) -> tuple[RealArray, RealArray]:
    """Return the simulation at one spectrum's points, and the elastic line there."""
    names, light = list(map(spelt, run.channels)), run.job.spectrum
    if unknown := [name for name in spectrum.channels if spelt(name) not in names]:
        raise InputError(
            f"{spectrum.curve.source} has the channel '{unknown[0]}', and the job only "
            f"{', '.join(run.channels)}."
        )
    (incident, losses), energy = run.axes, spectrum.curve.energy
    parts = [(w, run.values[names.index(spelt(name))]) for name, w in spectrum.channels.items()]
    if spectrum.curve.absorption:
        xas = broadened(incident, np.sum([w * own for w, own in parts], axis=0), setting.resolution)
        return at(incident, xas, energy - setting.omega_in), 0 * energy
    q = light.q_over_pi.index(spectrum.q) if spectrum.q and isinstance(light.q_over_pi, list) else 0
    where = incident[0] if spectrum.omega_in is None else spectrum.omega_in - setting.omega_in
    row = np.sum([w * at(incident, own[q], np.array([where]))[0] for w, own in parts], axis=0)
    return (
        at(losses, broadened(losses, row, setting.resolution), energy - setting.omega),
        elastic_shape(energy - setting.omega, setting.resolution, light),
    )


class Forward:
    def __init__(
        self,
        data: Mapping[str, Any],
        spectra: Sequence[Spectrum],
        bounds: Mapping[str, Any],
        options: Options,
        runs: Runs,
    ) -> None:
        self.spectra, self.runs, self.job = spectra, runs, read_job(data)
        self._calibration = Calibration(self.job, spectra, bounds, options)
        self.parameters = job_parameters(data, bounds) + self._calibration.parameters
        self.jobs = Jobs(data, spectra, self.parameters, self._calibration, runs.session)

    def _shapes(self, x: RealArray, runs: Sequence[Simulation], base: Shapes | None) -> Shapes:
        values = {p.key: float(value) for p, value in zip(self.parameters, x, strict=True)}
        parts, highest = [], np.zeros(len(runs))
        for k, (spectrum, group) in enumerate(zip(self.spectra, self.jobs.group_of, strict=True)):
            setting = Setting(*(values.get(own, own) for own in self._calibration.settings[k]))
            if base and base.parts[k][0] == (runs[group].name, setting):
                parts.append(base.parts[k])
            else:
                parts.append(((runs[group].name, setting), *_shape(spectrum, runs[group], setting)))
            highest[group] = np.abs(parts[k][1][spectrum.used]).max(initial=highest[group])
        simulated, elastic = (np.concatenate([part[k] for part in parts]) for k in (1, 2))
        # A peak that is left out, as the elastic one often is, also has most of the error.
        noise = max(
            run.error * (run.values.max() / top) ** 0.5 if top else 0.0
            for run, top in zip(runs, highest, strict=True)
        )
        problems = [run.problems for run in runs if run.problems]
        return Shapes(simulated, elastic, min(noise, 0.3), problems, parts)

    def __call__(
        self,
        points: Sequence[RealArray],
        coarse: bool,
        like: RealArray,
        base: Shapes | None = None,
        glance: bool = False,
    ) -> list[Shapes | InputError]:
        """Return the shapes at some values of the parameters, or why there are none."""
        jobs: list[list[tuple[Job, bool]] | InputError] = []
        for x in points:
            try:
                jobs.append(self.jobs(x, coarse, like, glance))
            except InputError as refusal:
                jobs.append(refusal)
        found = iter(self.runs([job for own in jobs if isinstance(own, list) for job in own]))
        shapes: list[Shapes | InputError] = []
        for x, own in zip(points, jobs, strict=True):
            runs: list[Any] = [next(found) for _ in own] if isinstance(own, list) else [own]
            refusals = [run for run in runs if isinstance(run, InputError)]
            shapes.append(refusals[0] if refusals else self._shapes(x, runs, base))
        return shapes
