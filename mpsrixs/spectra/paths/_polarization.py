"""Scattering geometry, and the amplitudes at the Cu L3 edge and the oxygen K edge.

The sample's surface is the xy plane. Angles and vectors follow EDRIXS.
"""

from typing import NamedTuple

import numpy as np

from mpsrixs.krylov._space import Array

HBAR_C = 1973.269804  # eV angstrom
# The parts along (pi, sigma).
_LIGHT = {
    "sigma": (0, 1),
    "pi": (1, 0),
    "left": (0.5**0.5, 0.5**0.5 * 1j),
    "right": (0.5**0.5, -(0.5**0.5) * 1j),
}
# "pi-sigma" resolves the outgoing polarization, and "pi" alone sums over it.
CHANNELS = (*_LIGHT, *(f"{first}-{second}" for first in _LIGHT for second in _LIGHT))
SpinWeights = tuple[complex, complex]  # of c_ju R c+_ju and of c_jd R c+_jd


class Geometry(NamedTuple):
    photon_energy: float  # eV
    lattice_constant: float  # angstroms
    incidence: float  # degrees from the surface
    two_theta: float
    azimuth: float


def _beam(geometry: Geometry, outgoing: bool) -> Array:
    """Return the direction of a beam, its pi vector and its sigma vector, as rows."""
    elevation = np.radians(
        geometry.two_theta - geometry.incidence if outgoing else -geometry.incidence
    )
    cos, sin = np.cos(elevation), np.sin(elevation)
    turn = np.radians(geometry.azimuth)
    rotation = np.array(
        [[np.cos(turn), np.sin(turn), 0], [-np.sin(turn), np.cos(turn), 0], [0, 0, 1]]
    )
    return np.round(np.array([[-cos, 0, sin], [sin, 0, cos], [0, 1, 0]]) @ rotation, 15)


def direction(geometry: Geometry, outgoing: bool) -> Array:
    return _beam(geometry, outgoing)[0]


def detected(channel: str) -> list[str]:
    """Return the outgoing polarizations whose intensities add."""
    return channel.split("-")[1:] or ["sigma", "pi"]


def polarization(geometry: Geometry, light: str, outgoing: bool) -> Array:
    return np.array(_LIGHT[light]) @ _beam(geometry, outgoing)[1:]


def momentum_over_pi(geometry: Geometry, axes: int = 2) -> Array:
    """Return (k_in - k_out) a / pi, by default in the plane. The energy loss is neglected."""
    transfer = direction(geometry, False) - direction(geometry, True)
    return (
        transfer[:axes] * geometry.photon_energy / HBAR_C * geometry.lattice_constant / np.pi + 0.0
    )


def _spin_weights(incoming: Array, outgoing: Array, p_orbital: int | None) -> SpinWeights:
    """The 1s core of an oxygen has no spin-orbit coupling, so only a copper can flip a spin."""
    if p_orbital is not None:
        weight = complex(outgoing[p_orbital].conj() * incoming[p_orbital])
        return weight, weight
    conserved = 2 / 3 * (incoming[:2] @ outgoing[:2].conj())
    flip = 1j / 3 * np.cross(incoming, outgoing.conj())[2]
    return complex(conserved + flip), complex(conserved - flip)


def scattering_weights(
    geometry: Geometry, channel: str, p_orbital: int | None = None
) -> list[SpinWeights]:
    """Return the weights for each outgoing polarization that is counted.

    `p_orbital` is the axis of an oxygen's orbital, or None for a copper's d(x2-y2).
    """
    incoming = polarization(geometry, channel.split("-")[0], outgoing=False)
    return [
        _spin_weights(incoming, polarization(geometry, out, outgoing=True), p_orbital)
        for out in detected(channel)
    ]


def absorption_weights(
    geometry: Geometry, channel: str, p_orbital: int | None = None
) -> tuple[float, float]:
    """By the optical theorem, these are the weights of forward scattering."""
    incoming = polarization(geometry, channel.split("-")[0], outgoing=False)
    up, down = _spin_weights(incoming, incoming, p_orbital)
    return up.real, down.real
