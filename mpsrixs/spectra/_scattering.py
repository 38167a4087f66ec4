"""What is to be computed from one initial state, in terms that name no spectroscopy."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from mpsrixs.krylov._space import Array, ComplexArray
from mpsrixs.model._symmetry import Symmetry
from mpsrixs.runtime._codec import record
from mpsrixs.spectra._line_shape import LineShape, Voigt


@record("Pole")
@dataclass(frozen=True)
class Pole:
    """A number in place of the resolvent: 1 / (energy - z), or 1 if there is no energy."""

    energy: float | None = None

    def at(self, shifts: Array) -> Array:
        return np.ones_like(shifts) if self.energy is None else 1 / (self.energy - shifts)


@record("Excitation")
@dataclass(frozen=True)
class Excitation:
    """The intermediate states x(z) = (H + potential - E_g - z)^-1 absorb |g>, and their decays.

    Each emission O1 gives an image O1 x(z). The operators are `Operator`s, or of another kind
    that the backend's model can apply.
    """

    absorb: Any
    potential: Any  # an operator, or a Pole in place of the whole resolvent
    emissions: tuple[Any, ...]


@record("Amplitude")
@dataclass(frozen=True)
class Amplitude:
    """The final state |F> = sum_(t, g) weights[t, g] g image_t, with g from a group of symmetries.

    The image (e, k) is emission k of excitation e. The spectrum is <F|L(w)|F>; or, in a
    centre-site sum, Re <bra|L(w)|F>, where the bra is a sum of the same images.
    """

    images: tuple[tuple[int, int], ...]
    weights: ComplexArray
    bra: ComplexArray | None = None


@record("Scattering")
@dataclass(frozen=True)
class Scattering:
    """The solves and the sums that one batch of initial states needs."""

    member: int  # the batch's place in its ensemble
    group: tuple[Symmetry, ...]  # abelian; the identity is first, and what a doublet breaks last
    excitations: tuple[Excitation, ...]
    amplitudes: tuple[Amplitude, ...]
    overlaps: tuple[tuple[int, int], ...] = ()  # the <b_e|x_f> with e != f that the XAS needs

    @property
    def absorptions(self) -> list[tuple[int, int]]:
        """Return the (e, f) of every <b_e|x_f> that is reported, with b_e = absorb_e |g>."""
        return [*((e, e) for e in range(len(self.excitations))), *self.overlaps]


@record("Grids", "voigt", "by_spectrum")
@dataclass(frozen=True)
class Grids:
    shifts: ComplexArray  # z = omega_in - edge + i Gamma, [omega_in]
    frequencies: ComplexArray  # omega + i eta, with an effective eta if there is a `voigt`; [omega]
    elastic: bool  # whether the spectrum shows the elastic line
    voigt: Voigt | None = None
    # Whether errors count against the peak of each spectrum, and not that of its channel's map.
    by_spectrum: bool = False

    @cached_property
    def line(self) -> LineShape:
        return LineShape(self.frequencies, self.voigt)
