"""Lines that real spectra have and the model lacks. Each has unit area, and a step unit height."""

import math
from collections.abc import Callable, Mapping

import numpy as np
from scipy.special import exprel

from mpsrixs.fitting._spectra import Spectrum
from mpsrixs.krylov._space import RealArray
from mpsrixs.spectra._line_shape import SIGMA, profile

_NODES = np.linspace(-5, 5, 161)  # of a Gaussian, in standard deviations
_NARROWEST = 1e-9  # of the data's range, for a width at its bound of 0


def _oscillator(omega: RealArray, centre: float, width: float, temperature: float) -> RealArray:
    """Return (1 + n) chi'' of a damped harmonic oscillator, with the Bose factor n."""
    if temperature:
        with np.errstate(over="ignore"):
            weighted = temperature / exprel(-omega / temperature)  # omega (1 + n)
    else:
        weighted = np.maximum(omega, 0)
    denominator = (omega**2 - centre**2) ** 2 + (width * omega) ** 2
    return np.asarray(2 / np.pi * width * abs(centre) * weighted / np.maximum(denominator, 1e-300))


def _resolved(
    line: Callable[[RealArray], RealArray], energy: RealArray, resolution: float
) -> RealArray:
    """Convolve with a Gaussian, on nodes that do not move with the line's own numbers."""
    if not resolution:
        return line(energy)
    weights = np.exp(-(_NODES**2) / 2)
    return np.asarray(line(energy[:, None] + SIGMA * resolution * _NODES) @ weights / weights.sum())


def _resolved_oscillator(
    energy: RealArray, resolution: float, centre: float, width: float, temperature: float
) -> RealArray:
    """A sharp line would fall between the nodes, so its two poles are convolved in closed form."""
    poles = []
    if width < abs(centre):
        damped = math.sqrt(centre**2 - width**2 / 4)
        n = 1 / math.expm1(min(damped / temperature, 700)) if temperature else 0.0
        poles = [(damped, (1 + n) * abs(centre) / damped), (-damped, n * abs(centre) / damped)]

    def of_poles(x: RealArray, sigma: float) -> RealArray:
        return sum((area * profile(x - at, width / 2, sigma) for at, area in poles), 0 * x)

    def rest(x: RealArray) -> RealArray:
        return _oscillator(x, centre, width, temperature) - of_poles(x, 0.0)

    return of_poles(energy, SIGMA * resolution) + _resolved(rest, energy, resolution)


def component_shape(
    name: str, shape: str, spectrum: Spectrum, numbers: Mapping[str, float], resolution: float
) -> RealArray:
    """Return a component as the instrument shows it, at one spectrum's points."""
    if f"{name}.width" not in numbers:  # it belongs to the other kind of spectrum
        return np.zeros(len(spectrum.sigma))
    axis = "omega_in" if spectrum.curve.absorption else "omega"
    energy = spectrum.curve.energy - numbers[f"{axis}_offset"]
    width = max(numbers[f"{name}.width"], _NARROWEST * np.ptp(energy))
    if (centre := numbers.get(f"{name}.centre")) is None:  # a fluorescence line
        centre = (
            (spectrum.omega_in or 0.0) - numbers["omega_in_offset"] - numbers[f"{name}.emitted"]
        )
    match shape:
        case "gaussian":
            return profile(energy - centre, 0.0, SIGMA * math.hypot(width, resolution))
        case "oscillator":
            return _resolved_oscillator(energy, resolution, centre, width, spectrum.temperature)
        case "step":
            return _resolved(
                lambda x: 0.5 + np.arctan(2 * (x - centre) / width) / np.pi, energy, resolution
            )
    gaussian = math.hypot(numbers.get(f"{name}.gaussian_width", 0.0), resolution)
    return profile(energy - centre, width / 2, SIGMA * gaussian)
