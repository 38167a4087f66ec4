"""The line shape L(w): what a final state at the energy E above |g> adds to the map at the loss w.

    L = (1/pi) Im int dx g(x) / (E - w - x - i eta(w))

This is a Voigt profile: a Lorentzian of half width eta, convolved with the normalized Gaussian g of
standard deviation sigma. It is given here in the three forms that representations need: as a
function of E, as a sum of resolvents, and as an envelope in time.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from mpsrixs.krylov._poles import PoleSum
from mpsrixs.krylov._space import Array, ComplexArray, RealArray
from mpsrixs.runtime._codec import record

SIGMA = 1 / math.sqrt(8 * math.log(2))  # of a Gaussian, over its full width at half maximum
# The trapezoidal rule, in units of sigma. Its error is about exp(-2 pi _LIFT / _SPACING).
_LIFT, _SPACING, _REACH = 2.0, 0.4, 8.4
# From this eta / sigma on, n Gauss-Hermite nodes do as well: their error is n! (sigma / eta)^2n.
_NARROW, _HERMITE_NODES = 12, 8
_POLE_SUM_ERROR = 3e-12  # of a line's height, with either rule


def profile(distance: Array | float, eta: Array | float, sigma: float) -> RealArray:
    """Return a line of unit area, at some distance from its centre."""
    if not sigma:
        return np.asarray(eta / np.pi / (distance**2 + eta**2))
    from scipy.special import voigt_profile

    return np.asarray(voigt_profile(distance, sigma, eta))


def effective_width(eta: RealArray, sigma: float) -> RealArray:
    """Return the half width of the Lorentzian that is as high, so that L <= 1 / (pi width)."""
    return np.asarray(1 / (np.pi * profile(0.0, eta, sigma))) if sigma else eta


@record("Voigt")
@dataclass(frozen=True)
class Voigt:
    eta: RealArray  # the half width of the Lorentzian, which may be 0; [omega]
    sigma: float  # the standard deviation of the Gaussian


class Envelope(NamedTuple):
    """The Fourier transform of a line, exp(-eta t - sigma^2 t^2 / 2)."""

    eta: float
    sigma: float

    def exponent(self, time: float) -> float:
        return self.eta * time + (self.sigma * time) ** 2 / 2

    def time(self, exponent: float) -> float:
        """Return when the envelope has fallen to exp(-exponent)."""
        root = math.sqrt(self.eta**2 + 2 * self.sigma**2 * exponent)
        return exponent and 2 * exponent / (self.eta + root)


@dataclass(frozen=True)
class LineShape:
    frequencies: ComplexArray  # omega + i `effective_width`, [omega]
    voigt: Voigt | None = None  # without it, the lines are Lorentzians of that half width

    @classmethod
    def of(cls, omega: RealArray, eta: RealArray, sigma: float) -> "LineShape":
        return cls(omega + 1j * effective_width(eta, sigma), Voigt(eta, sigma) if sigma else None)

    @property
    def named(self) -> dict[str, Any]:
        """Return its fields as a task's settings. Stored pieces of Lorentzians have no `voigt`."""
        return {"frequencies": self.frequencies} | ({"voigt": self.voigt} if self.voigt else {})

    @property
    def _widths(self) -> tuple[RealArray, float]:
        return (self.voigt.eta, self.voigt.sigma) if self.voigt else (self.frequencies.imag, 0.0)

    def part(self, losses: Array) -> "LineShape":
        """Return the line shape at some of its losses, given by their indices."""
        eta, sigma = self._widths
        return LineShape.of(self.frequencies.real[losses], eta[losses], sigma)

    def at(self, energies: RealArray) -> RealArray:
        """Return L(w) of eigenstates that lie so far above |g>, as [state, omega]."""
        return profile(energies[:, None] - self.frequencies.real, *self._widths)

    def most_from(self, lowest: float) -> RealArray:
        """Return the largest L(w) of any state at or above some energy, as [omega]."""
        return profile(np.maximum(lowest - self.frequencies.real, 0), *self._widths)

    @property
    def floor(self) -> RealArray:
        """Return the error of a Voigt profile's L(w). A Gaussian's far tails lie below it."""
        return np.asarray(_POLE_SUM_ERROR / (np.pi * self.frequencies.imag))

    @property
    def envelope(self) -> Envelope:
        """Return that of the narrowest line, which lasts longest."""
        eta, sigma = self._widths
        return Envelope(float(eta.min()), sigma)

    @cached_property
    def poles(self) -> PoleSum:
        """Return L(w) as a sum of resolvents, by a quadrature of the integral over x."""
        if not self.voigt:
            return PoleSum(self.frequencies)
        from scipy.sparse import csr_array

        eta, sigma = self._widths
        centres, narrow = self.frequencies.real + 1j * eta, eta >= _NARROW * sigma
        rows, nodes, weights = [], [], []
        for chosen, rule in ((narrow, _gauss_hermite), (~narrow, _lifted_trapezoid)):
            z, w = rule(centres[chosen, None], sigma)
            rows.append(np.repeat(np.flatnonzero(chosen), z.shape[1]))
            nodes.append(z.ravel())
            weights.append(w.ravel())
        shared, columns = np.unique(np.concatenate(nodes), return_inverse=True)
        return PoleSum(
            shared, csr_array((np.concatenate(weights), (np.concatenate(rows), columns)))
        )


def _gauss_hermite(centres: Array, sigma: float) -> tuple[Array, Array]:
    """Return the nodes and weights [omega, node] for a Gaussian far narrower than eta."""
    x, weights = np.polynomial.hermite_e.hermegauss(_HERMITE_NODES)
    return centres + sigma * x, np.tile(weights / weights.sum(), (len(centres), 1))


def _lifted_trapezoid(centres: Array, sigma: float) -> tuple[Array, Array]:
    """Likewise for any eta, down to 0.

    The integrand is analytic above the real axis, so the path may be lifted away from the poles.
    The nodes lie on one lattice, so that neighbouring losses share most of them.
    """
    step, lift, reach = _SPACING * sigma, _LIFT * sigma, round(_REACH / _SPACING)
    along = np.rint(centres.real / step) + np.arange(-reach, reach + 1)
    nodes = step * along + 1j * lift * np.maximum(np.ceil(centres.imag / lift), 1)
    return nodes, _SPACING / math.sqrt(2 * np.pi) * np.exp(-(((nodes - centres) / sigma) ** 2) / 2)
