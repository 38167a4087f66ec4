"""RIXS and XAS of ions: O2 = e_in . D_j and O1 = (e_out . D_j)^+, on a crystal or a powder.

Both are linear in the light, so a few basis polarizations serve every channel. A channel is then
I = sum K_mn <F_n|L(w)|F_m>, over the paths m = (ion, in, out), where K is the mean of w w^+ over
the outgoing light and the orientations that it counts. Each eigenvector of K is an amplitude.
"""

import math
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mpsrixs._errors import InputError
from mpsrixs.krylov._space import Array, RealArray
from mpsrixs.model._lattice import Cluster
from mpsrixs.model._multiplet import Ions
from mpsrixs.model._operator import Operator
from mpsrixs.model._symmetry import Character, Symmetry
from mpsrixs.spectra._scattering import Amplitude, Excitation, Scattering
from mpsrixs.spectra.paths._plan import SymmetryReducedPlan
from mpsrixs.spectra.paths._polarization import Geometry, momentum_over_pi, polarization

ISOTROPIC = "isotropic"
_AXES = np.diag([1, 1j, 1])  # with the i, each e.D is real, and so are the solves of a real H
_MOST_PHASE = 200  # q times the cluster's size, on a powder


class Beams(NamedTuple):
    geometry: Geometry
    frame: RealArray  # rows: the sample's x, y and surface normal, in the axes of the orbitals
    powder: bool

    def light(self, name: str, outgoing: bool) -> Array:
        return polarization(self.geometry, name, outgoing) @ self.frame

    def transfer(self) -> Array:
        return momentum_over_pi(self.geometry, 3) @ self.frame

    def incoming(self, channel: str) -> list[Array]:
        """Return the polarizations whose absorptions add."""
        if channel == ISOTROPIC or self.powder:
            return list(np.eye(3) / math.sqrt(3))
        return [self.light(channel.split("-")[0], False)]

    def outgoing(self, channel: str) -> list[Array]:
        return [self.light(name, True) for name in channel.split("-")[1:] or ("sigma", "pi")]


def sample_frame(normal: Sequence[float] | None, along: Sequence[float] | None) -> RealArray:
    z, x = np.array(normal or (0, 0, 1), dtype=float), np.array(along or (1, 0, 0), dtype=float)
    if not (z.any() and x.any()):
        raise InputError("spectrum.geometry.normal and along are directions, and cannot be zero.")
    z, x = (v / np.linalg.norm(v) for v in (z / np.abs(z).max(), x / np.abs(x).max()))
    if abs(z @ x) > 1e-3:
        raise InputError(
            f"spectrum.geometry.along = {list(along or (1, 0, 0))} must lie in the surface, at a "
            f"right angle to normal = {list(normal or (0, 0, 1))}. Give both."
        )
    x -= (z @ x) * z
    x /= np.linalg.norm(x)
    return np.array([x, np.cross(z, x), z])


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


def _basis(beams: Beams, vectors: Sequence[Array], outgoing: bool) -> Array:
    """Return the fewest orthonormal polarizations, as rows, that span some others."""
    if not vectors:
        return np.zeros((0, 3))
    rank = np.linalg.matrix_rank(np.array(vectors), tol=1e-12)
    if rank == 3 or beams.powder:
        return _AXES
    linear = [beams.light(name, outgoing) for name in ("pi", "sigma")]
    chosen = linear if rank == 2 else [vectors[0] / np.linalg.norm(vectors[0])]
    return np.array([e * (1j if abs(e[1]) > 0.9 else 1) for e in chosen])


class DipolePaths:
    """Without momenta, only the absorption is computed."""

    def __init__(
        self, ions: Ions, cluster: Cluster, beams: Beams, channels: Sequence[str], momenta: Array
    ) -> None:
        self._ions, self._sites, self._beams, self._channels = (
            ions,
            cluster.core_sites,
            beams,
            channels,
        )
        self._positions = np.pad(
            cluster.positions[[*self._sites]], ((0, 0), (0, 3 - cluster.dimension))
        )
        self._momenta = np.pad(momenta, ((0, 0), (0, 3 - momenta.shape[1])))
        self._in = _basis(beams, [e for name in channels for e in beams.incoming(name)], False)
        seen = [e for name in channels for e in beams.outgoing(name)] if len(momenta) else []
        self._out = _basis(beams, seen, True)

    @cached_property
    def _potentials(self) -> list[Operator]:
        return list(map(self._ions.potential, self._sites))

    def _excitations(
        self, incoming: Array, outgoing: Array, j: float | None = None
    ) -> tuple[Excitation, ...]:
        dipole, found = self._ions.dipole, []
        for site, potential in zip(self._sites, self._potentials, strict=True):
            emissions = tuple(dipole(site, e).dagger() for e in outgoing)
            found += [Excitation(dipole(site, e, j), potential, emissions) for e in incoming]
        return tuple(found)

    def isotropic(self, j: float | None = None) -> tuple[Excitation, ...]:
        """Return those whose absorptions add up to a powder's, from all the core or from one j."""
        return self._excitations(_AXES, _AXES[:0], j)

    def _orientations(self, q: RealArray) -> Iterator[tuple[RealArray, RealArray, float]]:
        """Yield the rotations of the light, q in each, and the weight of each."""
        if not self._beams.powder:
            yield np.eye(3)[None], q[None], 1.0
            return
        size = np.linalg.norm(self._positions[:, None] - self._positions, axis=-1).max()
        if (phase := np.pi * np.linalg.norm(q) * size) > _MOST_PHASE:
            raise InputError(
                f"q times the cluster's size is {phase:.3g}, and a powder takes {_MOST_PHASE} at "
                "most. Check the unit of lattice.positions."
            )
        # Its direction follows the light. With two_theta = 0, it is along the normal as ever.
        geometry = self._beams.geometry
        tilt = np.radians(geometry.two_theta / 2 - geometry.incidence)
        turn = np.radians(geometry.azimuth)
        along = [np.sin(tilt) * np.cos(turn), np.sin(tilt) * np.sin(turn), np.cos(tilt)]
        q = -np.linalg.norm(q) * np.array(along) @ self._beams.frame
        # Past this rank, the Bessel functions in exp(i q.r) are below rounding.
        waves = math.ceil(phase + 10 * phase ** (1 / 3) + 5) if phase else 0
        for rotations, weight in _rotations(4 + waves):
            yield rotations, rotations @ q, weight

    def _amplitudes(self, channel: str, q: RealArray) -> Array:
        """Return weights [amplitude, path], whose intensities add."""
        beams, kernel = self._beams, np.zeros(1)
        e_in = beams.light(channel.split("-")[0], False)
        for rotations, momenta, weight in self._orientations(q):
            phases = np.exp(1j * np.pi * momenta @ self._positions.T)
            absorbed = rotations @ e_in @ self._in.conj().T
            for e_out in beams.outgoing(channel):
                emitted = (rotations @ e_out).conj() @ self._out.T
                w = np.einsum("rj,ra,rb->rjab", phases, absorbed, emitted).reshape(len(phases), -1)
                kernel = kernel + weight / len(self._sites) * w.T @ w.conj()
        values, vectors = np.linalg.eigh(kernel)
        counted = values > 1e-13 * values[-1]
        return np.asarray((vectors[:, counted] * np.sqrt(values[counted])).T)

    def _absorption(self, channel: str) -> Array:
        """Return the weight of each <b_e|x_f>."""
        parts = np.array(self._beams.incoming(channel)) @ self._in.conj().T
        weights = np.kron(np.eye(len(self._sites)), parts.conj().T @ parts) / len(self._sites)
        return np.where(np.abs(weights) > 1e-14, weights, 0)

    @cached_property
    def _plan(self) -> SymmetryReducedPlan:
        excitations = self._excitations(self._in, self._out)
        images = tuple(np.ndindex(len(excitations), len(self._out)))
        amplitudes, places = [], []
        for place in np.ndindex(len(self._channels), len(self._momenta)):
            for weights in self._amplitudes(self._channels[place[0]], self._momenta[place[1]]):
                used = np.flatnonzero(np.abs(weights) > 1e-14 * np.abs(weights).max())
                amplitudes.append(Amplitude(tuple(images[k] for k in used), weights[used, None]))
                places.append(place)
        absorption = np.array(list(map(self._absorption, self._channels)))
        overlaps = [(e, f) for e, f in np.argwhere(absorption.any(axis=0)).tolist() if e != f]
        rows, columns = np.transpose([*((e, e) for e in range(len(excitations))), *overlaps])
        scattering = Scattering(0, (), excitations, tuple(amplitudes), tuple(overlaps))
        weights = absorption[:, rows, columns]
        return SymmetryReducedPlan(scattering, places, weights, weights != 0)

    def reduced(
        self, member: int, character: Character, broken: Symmetry | None = None
    ) -> SymmetryReducedPlan:
        """No symmetry of the ions is used, so every state has the same plan."""
        return self._plan
