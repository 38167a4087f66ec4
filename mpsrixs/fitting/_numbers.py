"""The numbers that each spectrum is simulated with, and which of them are parameters of the fit.

They are the job's, the instrument's, the further components' and the self-absorption's. Each may be
shared by all spectra, or be a parameter of its own for each series, file or spectrum.
"""

import itertools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from mpsrixs._errors import InputError, suggest
from mpsrixs.fitting._parameters import Parameter, bounds_of, job_key, job_parameters
from mpsrixs.fitting._request import Options
from mpsrixs.fitting._spectra import Spectrum
from mpsrixs.job._read import read_job
from mpsrixs.job._widths import narrowest
from mpsrixs.krylov._space import Array, RealArray

BACKGROUND = "self_absorption.background"
_OFFSET_REACH = 2  # the default bounds of an offset, in full widths of a line
_Applies = Callable[[Spectrum], bool]


def label(name: str, sharing: Any, spectrum: Spectrum) -> str | None:
    """Return the parameter that a spectrum uses for some purpose, if it is fitted."""
    members = {"series": spectrum.series, "file": spectrum.curve.file, "each": spectrum.number}
    if sharing in members:
        return f"{name}[{members[sharing]}]"
    return name if sharing == "shared" else None


class Numbers:
    def __init__(
        self,
        data: Mapping[str, Any],
        spectra: Sequence[Spectrum],
        bounds: Mapping[str, Any],
        options: Options,
    ) -> None:
        self._spectra, self._options, self._bounds = spectra, options, dict(bounds)
        self._sharing = dict(options.sharing)
        self.parameters: list[Parameter] = []
        # For each spectrum and name: the number, or the place of its parameter.
        self._fixed: list[dict[str, float]] = [{} for _ in spectra]
        self._varied: list[dict[str, int]] = [{} for _ in spectra]
        own = {
            *options.components,
            "self_absorption",
            "resolution",
            "omega_offset",
            "omega_in_offset",
        }
        of_job = {key: self._bounds.pop(key) for key in bounds if key.split(".")[0] not in own}
        sharing = {job_key(key): self._sharing.pop(key) for key in options.sharing if key in of_job}
        for parameter in job_parameters(data, of_job):
            self._add(parameter, sharing.get(parameter.key, "shared"), lambda _: True)
        light = read_job(data).spectrum
        self._offset("omega_offset", narrowest(light), lambda s: not s.curve.absorption)
        self._offset(
            "omega_in_offset",
            light.gamma or 0,
            lambda s: s.curve.absorption or s.omega_in is not None,
        )
        self._resolution()
        self._components()
        self._refuse_the_rest()

    def _add(self, parameter: Parameter, sharing: Any, applies: _Applies) -> None:
        """Give some spectra a number: the parameter's start, unless `sharing` lets it vary."""
        places: dict[str, int] = {}
        if sharing != "none" and not any(map(applies, self._spectra)):
            raise InputError(f"{parameter.name} cannot vary, since no spectrum would use it.")
        for spectrum in filter(applies, self._spectra):
            if not (key := label(parameter.name, sharing, spectrum)):
                self._fixed[spectrum.number][parameter.name] = parameter.start
                continue
            if key not in places:
                places[key] = len(self.parameters)
                self.parameters.append(replace(parameter, key=key))
            self._varied[spectrum.number][parameter.name] = places[key]

    def _given(
        self, name: str, value: float | None, applies: _Applies, signed: bool = False
    ) -> None:
        """Add a number that varies if it has bounds, from its value or else from their middle."""
        if name not in self._bounds:
            if value is None:
                raise InputError(f"{name} is missing. Give it a value, or bounds in vary.")
            self._add(Parameter(name, name, value, value, value, in_job=False), "none", applies)
            return
        low, high = bounds_of(name, self._bounds.pop(name))
        start = (low + high) / 2 if value is None else value
        if not low <= start <= high or (low < 0 and not signed):
            raise InputError(
                f"{name} = {start} must lie within its bounds"
                + ("." if signed else ", which cannot be negative.")
            )
        parameter = Parameter(name, name, low, high, start, in_job=False)
        self._add(parameter, self._sharing.pop(name, "shared"), applies)

    def _offset(self, name: str, half_width: float, applies: _Applies) -> None:
        option = getattr(self._options, name)
        start, sharing = (0.0, option) if isinstance(option, str) else (option, "none")
        resolution = max(s.resolution or self._options.resolution for s in self._spectra)
        reach = _OFFSET_REACH * (2 * half_width + resolution)
        low, high = -reach, reach
        if name in self._bounds:
            low, high = bounds_of(name, self._bounds.pop(name))
            sharing = self._sharing.pop(name, "shared" if sharing == "none" else sharing)
        if (sharing != "none" or start) and not any(map(applies, self._spectra)):
            raise InputError(f"{name} is given, but no spectrum has that axis. Leave it out.")
        start = start if low <= start <= high or sharing == "none" else (low + high) / 2
        self._add(Parameter(name, name, low, high, start, in_job=False), sharing, applies)

    def _resolution(self) -> None:
        given = self._options.resolution or (None if "resolution" in self._bounds else 0.0)
        self._given("resolution", given, lambda s: s.resolution is None)
        for fixed, spectrum in zip(self._fixed, self._spectra, strict=True):
            fixed |= {} if spectrum.resolution is None else {"resolution": spectrum.resolution}

    def _components(self) -> None:
        for name, component in self._options.components.items():

            def applies(spectrum: Spectrum, xas: bool = component.in_xas) -> bool:
                return spectrum.curve.absorption == xas

            follows = component.emitted is not None or f"{name}.emitted" in self._bounds
            if not (spectra := list(filter(applies, self._spectra))):
                kind = "an XAS" if component.in_xas else "spectra over the loss (or set xas = true)"
                raise InputError(f"components.{name} needs {kind}. Leave it out.")
            if follows and any(spectrum.omega_in is None for spectrum in spectra):
                raise InputError(f"{name}.emitted needs spectra that have an incident energy.")
            place = "emitted" if follows else "centre"
            self._given(f"{name}.{place}", getattr(component, place), applies, signed=True)
            for key in ["width", *["gaussian_width"] * (component.shape == "voigt")]:
                self._given(f"{name}.{key}", getattr(component, key), applies)
        if table := self._options.self_absorption:
            self._given(BACKGROUND, table.background, lambda s: not s.curve.absorption)

    def _refuse_the_rest(self) -> None:
        names = dict.fromkeys(itertools.chain(*self._fixed, *self._varied))
        for key in self._bounds:
            if key.endswith((".area", ".height")):
                raise InputError(
                    f"{key} needs no bounds, and is always fitted. Take it out of vary."
                )
            raise InputError(f"{key} is no number of this fit. {suggest(key, names)}")
        for key in self._sharing:
            if key.endswith(".area") or key in ("scale", "background", "slope", "elastic_peak"):
                raise InputError(f'{key} does not belong in sharing. Write {key} = "each" or so.')
            raise InputError(
                f"sharing names {key}, which has no bounds. Add it to vary, as spelt here."
            )

    def places(self, number: int, in_job: bool) -> dict[str, int]:
        """Return the parameters of one spectrum that are the job's, or those that are not."""
        own = self._varied[number].items()
        return {name: k for name, k in own if self.parameters[k].in_job == in_job}

    def at(self, x: RealArray, number: int) -> dict[str, float]:
        """Return the numbers of one spectrum that are not the job's."""
        varied = {name: float(x[k]) for name, k in self.places(number, False).items()}
        return self._fixed[number] | varied

    def used_by(self) -> Array:
        """Tell which spectra use each parameter, as [parameter, spectrum]."""
        table = np.zeros((len(self.parameters), len(self._spectra)), dtype=bool)
        for number, own in enumerate(self._varied):
            table[list(own.values()), number] = True
        return table

    def span(self, number: int, name: str) -> tuple[float, float]:
        """Return the least and the largest value that a number of one spectrum can take."""
        if (k := self._varied[number].get(name)) is not None:
            return self.parameters[k].low, self.parameters[k].high
        return (self._fixed[number].get(name, 0.0),) * 2
