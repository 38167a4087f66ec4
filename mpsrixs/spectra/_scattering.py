"""What is to be computed from one initial state, in terms that name no spectroscopy."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from mpsrixs.krylov._space import Array, ComplexArray, RealArray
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


@record("Excitation", "ranks")
@dataclass(frozen=True)
class Excitation:
    """The intermediate states x(z) = (H + potential - E_g - z)^-1 absorb |g>, and their decays.

    Each emission O1 gives an image O1 x(z). The operators are `Operator`s, or of another kind
    that the backend's model can apply.

    If |g> stands for a whole spin multiplet, each operator is the top component of a tensor
    operator. An image is then their product coupled to a rank K, and its spectrum is the mean over
    its 2 K + 1 components and over the multiplet.
    """

    absorb: Any
    potential: Any  # an operator, or a Pole in place of the whole resolvent
    emissions: tuple[Any, ...]
    ranks: tuple[int, ...] | None = None  # 2 K for each emission, if |g> is a multiplet

    @property
    def decays(self) -> list[tuple[Any, int | None]]:
        """Return each emission with its rank."""
        return list(zip(self.emissions, self.ranks or [None] * len(self.emissions), strict=True))


@record("Wave")
@dataclass(frozen=True)
class Wave:
    """How the final states |F_jn> of the scatterers j in the cells n of an infinite lattice add.

        I = sum_(j, k, n) exp(i (phi_k0 - phi_jn) - (u_k0 - u_jn)^2 / 2) <F_jn| L(w) |F_k0>

    Here phi = q.r, and u = s x is a distance in units of the coherence length of the resolution.
    """

    phases: RealArray  # phi in the cell n = 0, [scatterer]
    phase_step: float  # what it gains with each cell
    places: RealArray  # likewise u
    place_step: float


@record("Amplitude", "wave")
@dataclass(frozen=True)
class Amplitude:
    """The final state |F> = sum_(t, g) weights[t, g] g image_t, with g from a group of symmetries.

    The image (e, k) is emission k of excitation e. The spectrum is <F|L(w)|F>; or, in a
    centre-site sum, Re <bra|L(w)|F>, where the bra is a sum of the same images.

    On an infinite lattice g counts the scatterers of one cell, and `wave` says how they add.
    """

    images: tuple[tuple[int, int], ...]
    weights: ComplexArray
    bra: ComplexArray | None = None
    wave: Wave | None = None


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


def independent_maps(kernels: Array) -> tuple[Array, RealArray]:
    """Choose some maps, and return the factors [map, chosen] by which they add up to all.

    A map is linear in its kernel, the outer product w w^+ of its paths' weights. So many angles,
    momenta or channels need only a few. A QR decomposition with pivoting picks them.
    """
    import scipy.linalg  # most jobs start faster without it

    columns = kernels.reshape(len(kernels), -1).view(float).T
    triangle, order = scipy.linalg.qr(columns, mode="r", pivoting=True)
    chosen = order[: np.sum(np.abs(np.diag(triangle)) > 1e-12 * abs(triangle[0, 0]))]
    factors = np.linalg.lstsq(columns[:, chosen], columns)[0].T
    return chosen, np.where(np.abs(factors) > 1e-13, factors, 0)
