"""One path of the two-step formula, on any backend's states.

    |F(w_in)> = sum_paths O1 (H' - E_G - z)^-1 O2 |G>,      z = w_in + i Gamma
    I(w_in, w) = (1/pi) Im <F| (H - E_G - w - i eta)^-1 |F>

`_paths.py` says which paths to add, and a backend's `scatter` takes the second line of their sum.
"""

from typing import Any, Protocol, TypeVar

import numpy as np

from mpsrixs.krylov._space import Array
from mpsrixs.spectra._backend import Excitation, Pole

State = TypeVar("State")
Family = TypeVar("Family")  # a state for each shift
Emitted = TypeVar("Emitted", covariant=True)

ANNIHILATED = 1e-8  # of an operator's size: what the error of |G> leaves, where O2 |G> is zero
FORBIDDEN = 3e-8  # of the size that a sum of paths would have if none cancelled: its rounding


class States(Protocol[State, Family, Emitted]):
    """What a backend can do with the states that one excitation reaches from one ground state."""

    def absorb(self, operator: Any) -> State | None:
        """Return O2 |G>, or None if that is zero."""

    def multiply(self, b: State, factors: Array) -> Family:
        """Return factors[z] b."""

    def resolve(self, potential: Any, b: State, shifts: Array) -> Family:
        """Return (H + potential - E_G - z)^-1 b."""

    def emit(self, b: State, x: Family) -> Emitted:
        """Return O1 x(z) for each of the excitation's emissions, with <b|x(z)> for the XAS."""

    def nothing(self) -> Emitted:
        """Return what `emit` would, for b = 0."""


def scattered(states: States[State, Family, Emitted], path: Excitation, shifts: Array) -> Emitted:
    """Return O1 (H' - E_G - z)^-1 O2 |G> for every shift z."""
    if (b := states.absorb(path.absorb)) is None:
        return states.nothing()
    if isinstance(path.potential, Pole):
        return states.emit(b, states.multiply(b, path.potential.at(shifts)))
    return states.emit(b, states.resolve(path.potential, b, shifts))


def elastic_line(weights: Array, frequencies: Array) -> Array:
    """Return |<G|F>|^2 (1/pi) Im (-w - i eta)^-1, with w as a last axis."""
    return np.asarray(weights[..., None] * (-1 / frequencies).imag / np.pi)
