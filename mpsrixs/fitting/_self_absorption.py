"""The absorption of both beams in a thick sample, which scales a spectrum by

    1 / (mu_in(omega_in) + mu_out(omega_in - omega) sin(incidence) / sin(two_theta - incidence)).

Here mu is a constant background plus the XAS, which is measured or is the job's own. The job's own
depends on the polarization, so each outgoing one is then simulated apart.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from mpsrixs._errors import InputError
from mpsrixs.fitting._instrument import at, whole_grid
from mpsrixs.fitting._numbers import BACKGROUND
from mpsrixs.fitting._request import SelfAbsorption
from mpsrixs.fitting._spectra import Spectrum, measured_data, spelt
from mpsrixs.job._tables import Job
from mpsrixs.krylov._space import RealArray
from mpsrixs.measured._curves import Curve, curves_of
from mpsrixs.spectra.paths._beams import ISOTROPIC
from mpsrixs.spectra.paths._polarization import detected

_REVERSED = {"left": "right", "right": "left"}  # a beam that runs backwards has the other hand
# Without the widths of the final state, a step in one of them needs no new XAS.
_TRUE_XAS = dict.fromkeys(["spectrum.fluorescence", "spectrum.eta", "spectrum.omega_resolution"])


@dataclass(frozen=True)
class _Part:
    """One polarization of a spectrum, by the places of what is simulated for it."""

    scattered: int
    incoming: int | None = None
    outgoing: int | None = None
    peak: int | None = None  # of the isotropic XAS, which is the unit of the absorption


def _path_ratio(spectrum: Spectrum) -> float:
    """Return the way out of the sample over the way in."""
    incidence, two_theta = (spectrum.geometry.get(key) for key in ("incidence", "two_theta"))
    if incidence is None or two_theta is None or spectrum.omega_in is None:
        raise InputError(
            f"self_absorption needs the incidence, two_theta and omega_in of "
            f"{spectrum.curve.source}. Give them in the job's spectrum, or in its entry."
        )
    if not 0 < incidence < two_theta:
        raise InputError(
            f"self_absorption needs both beams above the surface, but {spectrum.curve.source} has "
            f"incidence = {incidence:g} and two_theta = {two_theta:g}."
        )
    return float(np.sin(np.radians(incidence)) / np.sin(np.radians(two_theta - incidence)))


def _measured_xas(table: SelfAbsorption, job: Job, spectra: Sequence[Spectrum]) -> Curve:
    """Return the XAS from 0 at its lowest to 1 at its highest."""
    curve, *others = curves_of(measured_data(table, job), 0, True, job.unit)
    if others or not np.ptp(curve.intensity):
        raise InputError(f"self_absorption needs one XAS that varies, and {curve.source} is none.")
    for spectrum in spectra:
        if not curve.energy[0] <= (spectrum.omega_in or 0.0) <= curve.energy[-1]:
            raise InputError(
                f"{curve.source} runs from {curve.energy[0]:g} to {curve.energy[-1]:g}, and misses "
                f"the incident energy {spectrum.omega_in:g} that self_absorption needs."
            )
    return replace(
        curve, intensity=(curve.intensity - curve.intensity.min()) / np.ptp(curve.intensity)
    )


class SelfAbsorbed:
    """`probes` are all that must be simulated. With no table they are the spectra themselves."""

    def __init__(self, table: SelfAbsorption | None, job: Job, spectra: Sequence[Spectrum]) -> None:
        self._spectra, self._gamma = spectra, job.spectrum.gamma or 0.0
        scattered = [s for s in spectra if table and not s.curve.absorption]
        self._ratios = {s.number: _path_ratio(s) for s in scattered}
        self._xas = None
        if table and (table.file is not None or table.data is not None):
            self._xas = _measured_xas(table, job, scattered)
        elif table and job.model.kind != "multiplet":
            raise InputError("self_absorption.file is missing. Only ions can use their own XAS.")
        elif table and job.spectrum.L3_peak is None:
            raise InputError("self_absorption needs spectrum.peak, or the file of a measured XAS.")
        self.probes: list[Spectrum] = []
        self._parts = [list(self._split(spectrum)) for spectrum in spectra]

    def _probe(self, spectrum: Spectrum) -> int:
        self.probes.append(spectrum)
        return len(self.probes) - 1

    def _absorption(self, spectrum: Spectrum, light: str, incidence: float) -> int:
        energies = (spectrum.omega_in or 0.0) - np.append(spectrum.curve.energy, 0)
        grid = whole_grid(energies, self._gamma, self._gamma, (0, 0))
        grid = grid[:1] if light == ISOTROPIC else grid  # the job's own peak takes its place
        return self._probe(
            replace(
                spectrum,
                curve=replace(spectrum.curve, energy=grid, absorption=True),
                changes=spectrum.changes | _TRUE_XAS,
                angles=spectrum.angles | {"incidence": incidence},
                channels={light: 1.0},
                q=None,
                used=np.ones(len(grid), dtype=bool),
                broadened=False,
            )
        )

    def _split(self, spectrum: Spectrum) -> Iterator[_Part]:
        if spectrum.number not in self._ratios or self._xas:
            yield _Part(self._probe(spectrum))
            return
        incidence, two_theta = spectrum.geometry["incidence"], spectrum.geometry["two_theta"]
        peak = self._absorption(spectrum, ISOTROPIC, incidence)
        for channel, weight in spectrum.channels.items():
            first = spelt(channel).split("-")[0]
            incoming = self._absorption(spectrum, first, incidence)
            for second in detected(spelt(channel)):
                # The outgoing beam, run backwards, comes in at this angle.
                back = _REVERSED.get(second, second), 180 - two_theta + incidence
                own = self._probe(replace(spectrum, channels={f"{first}-{second}": weight}))
                yield _Part(own, incoming, self._absorption(spectrum, *back), peak)

    def _mu(
        self, shapes: Sequence[RealArray], probe: int | None, energies: RealArray, offset: float
    ) -> RealArray:
        if self._xas:
            return np.interp(energies, self._xas.energy, self._xas.intensity)
        assert probe is not None  # a probe's energies are the data's, and so hold the offset
        grid = self.probes[probe].curve.energy
        return at(grid, shapes[probe], np.clip(energies + offset, grid[0], grid[-1]))

    def combined(
        self, shapes: Sequence[RealArray], numbers: Sequence[Mapping[str, float]]
    ) -> list[tuple[RealArray, RealArray]]:
        """Return each spectrum, with and without the resonant absorption of the outgoing beam."""
        found = []
        for spectrum, parts, own in zip(self._spectra, self._parts, numbers, strict=True):
            if (ratio := self._ratios.get(spectrum.number)) is None:
                found.append((shapes[parts[0].scattered],) * 2)
                continue
            # A measured XAS has the data's own scale of energy, and so no offset.
            offset = 0.0 if self._xas else own["omega_in_offset"]
            incident, floor = (spectrum.omega_in or 0.0) - offset, own[BACKGROUND]
            emitted = incident - (spectrum.curve.energy - own["omega_offset"])
            both = np.zeros((2, len(emitted)))
            for part in parts:
                peak = 1.0 if part.peak is None else shapes[part.peak][0]
                mu_in = floor + self._mu(shapes, part.incoming, np.array([incident]), offset) / peak
                mu_out = floor + np.outer(
                    [1, 0], self._mu(shapes, part.outgoing, emitted, offset) / peak
                )
                both += shapes[part.scattered] / np.maximum(mu_in + ratio * mu_out, 1e-12)
            found.append((both[0], both[1]))
        return found
