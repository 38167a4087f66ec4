"""The light on a sample of ions, as the components of a dipole or of a quadrupole.

A dipole has e, and a quadrupole the traceless part of e k, for the beam's direction k. A crystal is
turned by turning the light back, and so domains and powders are weighted sets of rotations.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from mpsrixs._errors import InputError
from mpsrixs.krylov._space import Array, RealArray
from mpsrixs.spectra.paths._polarization import (
    Geometry,
    detected,
    direction,
    momentum_over_pi,
    polarization,
)

ISOTROPIC = "isotropic"
_MOST_PHASE = 200  # q times the cluster's size, on a powder
# The real harmonics z2, zx, yz, x2-y2 and xy as quadratic forms; the first is 1 along z.
_FORMS = (math.sqrt(3) / 2) * np.array(
    [
        np.diag([-1, -1, 2]) / math.sqrt(3),
        [[0, 0, 1], [0, 0, 0], [1, 0, 0]],
        [[0, 0, 0], [0, 0, 1], [0, 1, 0]],
        np.diag([1, -1, 0]),
        [[0, 1, 0], [1, 0, 0], [0, 0, 0]],
    ]
)
_ON_A_POWDER = {1: 1 / 3, 2: 3 / 20}  # the mean square of one component, by the rank
# With an i on the sines each component of O2 is real, and so are the solves of a real H.
PHASES = {1: np.array([1, 1j, 1]), 2: np.array([1, 1, 1j, 1, 1j])}
_UNTURNED = np.eye(3)[None]


def _rotations(rank: int) -> Iterator[tuple[RealArray, float]]:
    """Yield sets of rotations and the weight of each, whose mean is exact up to this rank."""

    def about_z(angles: Array) -> Array:
        cos, sin, zero = np.cos(angles), np.sin(angles), 0 * angles
        return np.array([[cos, sin, zero], [-sin, cos, zero], [zero, zero, zero + 1]]).T

    turns = about_z(2 * np.pi * np.arange(rank + 1) / (rank + 1))
    for cos, weight in zip(*np.polynomial.legendre.leggauss(rank // 2 + 1), strict=True):
        sin = math.sqrt(1 - cos**2)
        tilted = turns @ np.array([[cos, 0, sin], [0, 1, 0], [-sin, 0, cos]])
        yield (tilted[:, None] @ turns).reshape(-1, 3, 3), weight / 2 / len(turns) ** 2


@dataclass(frozen=True, eq=False)
class Beams:
    geometry: Geometry
    frame: RealArray  # rows: the sample's x, y and surface normal, in the global axes
    powder: bool
    domains: Sequence[tuple[RealArray, float]]  # the axes of each as rows, and its weight
    rank: int = 1  # of the transition

    def light(self, name: str, outgoing: bool, rotations: RealArray = _UNTURNED) -> Array:
        """Return the components of a beam after each of some rotations."""
        e = rotations @ (polarization(self.geometry, name, outgoing) @ self.frame)
        if self.rank == 1:
            return np.asarray(e)
        k = rotations @ (direction(self.geometry, outgoing) @ self.frame)
        return np.asarray(np.einsum("aij,ri,rj->ra", _FORMS, e, k))

    def transfer(self) -> Array:
        return momentum_over_pi(self.geometry, 3) @ self.frame

    def _on_each_domain(self, name: str, outgoing: bool) -> list[Array]:
        if name == ISOTROPIC or self.powder:
            return list(np.eye(2 * self.rank + 1) * math.sqrt(_ON_A_POWDER[self.rank]))
        return [math.sqrt(w) * self.light(name, outgoing, R[None])[0] for R, w in self.domains]

    def incoming(self, channel: str) -> list[Array]:
        """Return the beams whose absorptions add."""
        return self._on_each_domain(channel.split("-")[0], False)

    def outgoing(self, channel: str) -> list[Array]:
        """Return beams that span all the light which a channel detects."""
        return [e for name in detected(channel) for e in self._on_each_domain(name, True)]

    def orientations(
        self, q: RealArray, size: float
    ) -> Iterator[tuple[RealArray, RealArray, float]]:
        """Yield sets of rotations of the light, q in each, and the weight of each.

        `size` is the largest distance between two core sites.
        """
        if not self.powder:
            yield from ((R[None], (R @ q)[None], weight) for R, weight in self.domains)
            return
        if (phase := np.pi * np.linalg.norm(q) * size) > _MOST_PHASE:
            raise InputError(
                f"q times the cluster's size is {phase:.3g}, and a powder takes {_MOST_PHASE} at "
                "most. Check the unit of lattice.positions."
            )
        # Only |q| counts here. It lies along k_in - k_out, which stays defined at two_theta = 0.
        tilt = np.radians(self.geometry.two_theta / 2 - self.geometry.incidence)
        turn = np.radians(self.geometry.azimuth)
        along = [np.sin(tilt) * np.cos(turn), np.sin(tilt) * np.sin(turn), np.cos(tilt)]
        q = -np.linalg.norm(q) * np.array(along) @ self.frame
        # Past this rank, the Bessel functions in exp(i q.r) are below rounding.
        waves = math.ceil(phase + 10 * phase ** (1 / 3) + 5) if phase else 0
        for rotations, weight in _rotations(4 * self.rank + waves):
            yield rotations, rotations @ q, weight
