"""From the values of the parameters to the shapes of which each measured spectrum is a sum."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from mpsrixs._errors import InputError
from mpsrixs.fitting._components import component_shape
from mpsrixs.fitting._instrument import at, broadened, elastic_shape
from mpsrixs.fitting._jobs import Jobs
from mpsrixs.fitting._numbers import Numbers
from mpsrixs.fitting._request import Options
from mpsrixs.fitting._runs import Runs, Simulation
from mpsrixs.fitting._self_absorption import SelfAbsorbed
from mpsrixs.fitting._spectra import Spectrum, spelt
from mpsrixs.job._read import read_job
from mpsrixs.job._tables import Job
from mpsrixs.krylov._space import RealArray
from mpsrixs.spectra.paths._beams import ISOTROPIC

_INSTRUMENT = ("resolution", "omega_offset", "omega_in_offset")


@dataclass(frozen=True)
class Shapes:
    """At every point of every spectrum."""

    terms: RealArray  # [term, point]: the simulation, the elastic line, and each further component
    unabsorbed: RealArray  # the simulation, if the outgoing beam met no resonant absorption
    noise: float  # the simulations' error, over the highest of these points
    problems: list[str]
    parts: dict[Any, RealArray]  # by all that each depends on, for nearby values to reuse

    @property
    def simulated(self) -> RealArray:
        return np.asarray(self.terms[0])


def _simulated(
    probe: Spectrum,
    run: Simulation,
    angle: int | None,
    resolution: float,
    loss: float,
    incident: float,
) -> RealArray:
    """Return the simulation at one spectrum's points. The last two are the offsets of its axes."""
    names, light = list(map(spelt, run.channels)), run.job.spectrum
    if unknown := [name for name in probe.channels if spelt(name) not in names]:
        raise InputError(
            f"{probe.curve.source} has the channel '{unknown[0]}', and the job only "
            f"{', '.join(run.channels)}."
        )
    (energies, losses), values = run.axes, run.values if angle is None else run.values[angle]
    parts = [(w, values[names.index(spelt(name))]) for name, w in probe.channels.items()]
    if probe.curve.absorption:
        xas = np.sum([w * own for w, own in parts], axis=0)
        at_peak = not probe.broadened and ISOTROPIC in probe.channels
        wanted = np.array([light.L3_peak]) if at_peak else probe.curve.energy - incident
        return at(energies, broadened(energies, xas, resolution * probe.broadened), wanted)
    q = light.q_over_pi.index(probe.q) if probe.q and isinstance(light.q_over_pi, list) else 0
    where = energies[0] if probe.omega_in is None else probe.omega_in - incident
    row = np.sum([w * at(energies, own[q], np.array([where]))[0] for w, own in parts], axis=0)
    return at(losses, broadened(losses, row, resolution), probe.curve.energy - loss)


def _elastic(spectrum: Spectrum, run: Simulation, resolution: float, offset: float) -> RealArray:
    if spectrum.curve.absorption:
        return np.zeros(len(spectrum.sigma))
    return elastic_shape(spectrum.curve.energy - offset, resolution, run.job.spectrum)


class Forward:
    def __init__(
        self,
        data: Mapping[str, Any],
        spectra: Sequence[Spectrum],
        bounds: Mapping[str, Any],
        options: Options,
        runs: Runs,
    ) -> None:
        self.spectra, self.runs, self.job, self._options = spectra, runs, read_job(data), options
        self.numbers = Numbers(data, spectra, bounds, options)
        self.parameters = self.numbers.parameters
        self._absorbed = SelfAbsorbed(options.self_absorption, self.job, spectra)
        self.jobs = Jobs(data, self._absorbed.probes, self.numbers, runs.session)

    def _shapes(self, x: RealArray, runs: Sequence[Simulation], base: Shapes | None) -> Shapes:
        known, parts = base.parts if base else {}, {}

        def part(key: tuple[Any, ...], compute: Callable[[], RealArray]) -> RealArray:
            parts[key] = known[key] if key in known else compute()
            return parts[key]

        numbers = [self.numbers.at(x, s.number) for s in self.spectra]
        instrument = [tuple(own.get(name, 0.0) for name in _INSTRUMENT) for own in numbers]
        simulated, highest, run_of = [], np.zeros(len(runs)), dict[int, Simulation]()
        for k, (probe, (group, angle)) in enumerate(
            zip(self._absorbed.probes, self.jobs.places, strict=True)
        ):
            run, setting = runs[group], instrument[probe.number]
            simulated.append(
                part((k, run.name, setting), partial(_simulated, probe, run, angle, *setting))
            )
            highest[group] = np.abs(simulated[k][probe.used]).max(initial=highest[group])
            run_of |= {probe.number: run} if probe.broadened else {}
        rows = []
        for s, both in zip(self.spectra, self._absorbed.combined(simulated, numbers), strict=True):
            run, own, setting = run_of[s.number], numbers[s.number], instrument[s.number]
            rows.append([*both[::-1], np.zeros(len(s.sigma))])
            if self._options.elastic_peak != "none":
                key: Any = "elastic", s.number, run.name, setting
                rows[-1][2] = part(key, partial(_elastic, s, run, *setting[:2]))
            of_job = 0.0 if s.curve.absorption else run.job.spectrum.omega_resolution or 0.0
            resolution = math.hypot(setting[0], of_job)
            for name, component in self._options.components.items():
                values = (value for key, value in own.items() if key.startswith(f"{name}."))
                shape = partial(component_shape, name, component.shape, s, own, resolution)
                rows[-1].append(part((name, s.number, setting, resolution, *values), shape))
        # A peak that is left out, as the elastic one often is, also has most of the error.
        noise = max(
            run.error * (run.values.max() / top) ** 0.5 if top else 0.0
            for run, top in zip(runs, highest, strict=True)
        )
        table, problems = np.hstack(rows), [run.problems for run in runs if run.problems]
        return Shapes(table[1:], table[0], min(noise, 0.3), problems, parts)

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
