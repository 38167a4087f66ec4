"""The resolution and the offsets of the energy axes, for each spectrum."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from mpsrixs._errors import InputError
from mpsrixs.fitting._parameters import Parameter, bounds_of
from mpsrixs.fitting._request import Options
from mpsrixs.fitting._spectra import Spectrum
from mpsrixs.job._tables import Job
from mpsrixs.job._widths import narrowest

_OFFSET_REACH = 2  # the default bounds of an offset, in full widths of a line


def label(name: str, sharing: Any, k: int, spectrum: Spectrum) -> str | None:
    """Return the parameter that the k-th spectrum uses for some purpose, if it is fitted."""
    index = {"shared": "", "file": f"[{spectrum.curve.file}]", "each": f"[{k}]"}.get(sharing)
    return None if index is None else name + index


class Setting(NamedTuple):
    """Each is a number, or the key of a parameter."""

    resolution: Any
    omega: Any
    omega_in: Any


class Calibration:
    def __init__(
        self, job: Job, spectra: Sequence[Spectrum], bounds: Mapping[str, Any], options: Options
    ) -> None:
        self._job, self._spectra, self._bounds, self._options = job, spectra, bounds, options
        self.parameters: list[Parameter] = []
        offsets = [self._offsets(axis) for axis in ("omega", "omega_in")]
        self.settings = list(map(Setting, self._resolutions(), *offsets))

    def _offsets(self, axis: str) -> list[str | float]:
        name, light, bounds = f"{axis}_offset", self._job.spectrum, self._bounds
        sharing = getattr(self._options, name)
        start = 0.0 if isinstance(sharing, str) else sharing
        sharing = "shared" if name in bounds and sharing not in ("file", "each") else sharing
        width = 2 * (narrowest(light) if axis == "omega" else light.gamma or 0)
        width += max(s.resolution or self._options.resolution for s in self._spectra)
        reach = _OFFSET_REACH * width
        low, high = bounds_of(name, bounds[name]) if name in bounds else (-reach, reach)
        offsets: list[str | float] = []
        for k, each in enumerate(self._spectra):
            xas = each.curve.absorption
            applies = not xas if axis == "omega" else xas or each.omega_in is not None
            offsets.append((label(name, sharing, k, each) or start) if applies else 0.0)
        keys = [*dict.fromkeys(key for key in offsets if isinstance(key, str))]
        if sharing != "none" and sharing != 0 and not any(offsets):
            raise InputError(f"{name} is given, but no spectrum has that axis. Leave it out.")
        start = start if low <= start <= high else (low + high) / 2
        self.parameters += [Parameter(key, low, high, start, in_job=False) for key in keys]
        return offsets

    def _resolutions(self) -> list[str | float]:
        shared: str | float = self._options.resolution
        if "resolution" in self._bounds:
            low, high = bounds_of(shared := "resolution", self._bounds["resolution"])
            start = self._options.resolution or (low + high) / 2
            if not 0 <= low <= start <= high:
                raise InputError(
                    f"resolution = {start} must lie within its bounds, which cannot be negative."
                )
            self.parameters.append(Parameter("resolution", low, high, start, in_job=False))
        return [shared if s.resolution is None else s.resolution for s in self._spectra]

    def largest(self, value: str | float) -> float:
        own = [max(-p.low, p.high) for p in self.parameters if p.key == value]
        return own[0] if own else abs(float(value))
