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


def component_shape(
    name: str, shape: str, spectrum: Spectrum, numbers: Mapping[str, float]
) -> RealArray:
    """Return a component as the instrument shows it, at one spectrum's points."""
    if f"{name}.width" not in numbers:  # it belongs to the other kind of spectrum
        return np.zeros(len(spectrum.sigma))
    axis = "omega_in" if spectrum.curve.absorption else "omega"
    energy, resolution = spectrum.curve.energy - numbers[f"{axis}_offset"], numbers["resolution"]
    width = max(numbers[f"{name}.width"], _NARROWEST * np.ptp(energy))
    if (centre := numbers.get(f"{name}.centre")) is None:  # a fluorescence line
        centre = (
            (spectrum.omega_in or 0.0) - numbers["omega_in_offset"] - numbers[f"{name}.emitted"]
        )
    match shape:
        case "gaussian":
            return profile(energy - centre, 0.0, SIGMA * math.hypot(width, resolution))
        case "oscillator":
            T = spectrum.temperature
            return _resolved(lambda x: _oscillator(x, centre, width, T), energy, resolution)
        case "step":
            return _resolved(
                lambda x: 0.5 + np.arctan(2 * (x - centre) / width) / np.pi, energy, resolution
            )
    gaussian = math.hypot(numbers.get(f"{name}.gaussian_width", 0.0), resolution)
    return profile(energy - centre, width / 2, SIGMA * gaussian)
