"""RIXS and XAS of ions: O2 = e_in . T_j and O1 = (e_out . T_j)^+, for a dipole or a quadrupole T.

Both are linear in the light, so a few basis polarizations serve every channel and angle. A map is
then I = sum K_mn <F_n|L(w)|F_m>, over the paths m = (ion, in, out), where the kernel K is the mean
of w w^+ over the outgoing light and the orientations that it counts. Each eigenvector of K is an
amplitude. Of many angles or momenta, only those with linearly independent kernels are computed.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from mpsrixs.krylov._space import Array, RealArray
from mpsrixs.model._multiplet import Ions
from mpsrixs.model._operator import Operator
from mpsrixs.model._remembered import remembered
from mpsrixs.model._symmetry import Character, Symmetry
from mpsrixs.spectra._scattering import Amplitude, Excitation, Scattering, independent_maps
from mpsrixs.spectra.paths._beams import PHASES, Beams
from mpsrixs.spectra.paths._plan import SymmetryReducedPlan
from mpsrixs.spectra.paths._polarization import detected


def _basis(angles: Sequence[Beams], vectors: Sequence[Array], outgoing: bool) -> Array:
    """Return a few orthonormal polarizations, as rows, that span some others."""
    beams = angles[0]
    phases = PHASES[beams.rank]
    given = np.reshape(vectors, (-1, len(phases)))
    rank = np.linalg.matrix_rank(given, tol=1e-12) if len(given) else 0
    if rank == 1:
        chosen = [given[0]]
    elif rank == 2 and len(angles) == len(beams.domains) == 1:
        chosen = [
            beams.light(name, outgoing, beams.domains[0][0][None])[0] for name in ("pi", "sigma")
        ]
    else:
        return np.diag(phases)[np.abs(given).max(axis=0, initial=0) > 1e-12]
    units = (e / np.linalg.norm(e) for e in chosen)
    return np.array([e * (1j if np.linalg.norm(e * phases.imag) > 0.9 else 1) for e in units])


def _eigenvectors(kernel: Array) -> Array:
    """Return weights [amplitude, path], whose intensities add."""
    values, vectors = np.linalg.eigh(kernel)
    counted = values > 1e-13 * values[-1]
    return np.asarray((vectors[:, counted] * np.sqrt(values[counted])).T)


class _Light:
    """The basis polarizations, and the weights with which their paths enter each map.

    The plan's channels are all `channels` at the first angle, then at the second, and so on.
    """

    def __init__(
        self, positions: RealArray, angles: Sequence[Beams], channels: Sequence[str], momenta: Array
    ) -> None:
        self._angles, self._channels = angles, channels
        self._positions = np.pad(positions, ((0, 0), (0, 3 - positions.shape[1])))
        self._momenta = np.pad(momenta, ((0, 0), (0, 0), (0, 3 - momenta.shape[2])))
        self._lit = [(beams, name) for beams in angles for name in channels]
        seen = self._lit if momenta.shape[1] else []
        self.incoming = _basis(angles, [e for b, c in self._lit for e in b.incoming(c)], False)
        self.outgoing = _basis(angles, [e for b, c in seen for e in b.outgoing(c)], True)

    def _kernel(self, beams: Beams, channel: str, q: RealArray) -> Array:
        kernel = np.zeros(1)
        size = np.linalg.norm(self._positions[:, None] - self._positions, axis=-1).max()
        for rotations, momenta, weight in beams.orientations(q, size):
            phases = np.exp(1j * np.pi * momenta @ self._positions.T)
            absorbed = beams.light(channel.split("-")[0], False, rotations) @ self.incoming.conj().T
            for name in detected(channel):
                emitted = beams.light(name, True, rotations).conj() @ self.outgoing.T
                w = np.einsum("rj,ra,rb->rjab", phases, absorbed, emitted).reshape(len(phases), -1)
                kernel = kernel + weight / len(self._positions) * w.T @ w.conj()
        return kernel

    def _amplitudes(self) -> tuple[list[Array], list[tuple[int, int]], RealArray | None]:
        """Return the weights of each amplitude, its place, and a `mixing` if that saves any."""
        (angles, momenta), channels = self._momenta.shape[:2], len(self._channels)
        weights, places, factors, saves = list[Array](), [], [], False
        for c, channel in enumerate(self._channels if momenta else ()):
            own = [*np.ndindex(angles, momenta)]
            kernels = [self._kernel(self._angles[a], channel, self._momenta[a, q]) for a, q in own]
            chosen, shares = (
                independent_maps(np.array(kernels)) if own[1:] else ([0], np.ones((1, 1)))
            )
            saves |= len(chosen) < len(own)
            for column, k in sorted(enumerate(chosen), key=lambda pair: pair[1]):
                in_maps = np.zeros((angles, channels, momenta))
                in_maps[:, c] = shares[:, column].reshape(angles, momenta)
                for vector in _eigenvectors(kernels[k]):
                    weights.append(vector)
                    places.append((own[k][0] * channels + c, own[k][1]))
                    factors.append(in_maps.reshape(-1, momenta))
        return weights, places, np.stack(factors, axis=-1) if saves else None

    def _absorption(self, beams: Beams, channel: str) -> Array:
        """Return the weight of each <b_e|x_f>."""
        parts = np.array(beams.incoming(channel)) @ self.incoming.conj().T
        weights = np.kron(np.eye(len(self._positions)), parts.conj().T @ parts) / len(
            self._positions
        )
        return np.where(np.abs(weights) > 1e-14, weights, 0)

    @cached_property
    def plan(self) -> SymmetryReducedPlan:
        """Return the plan without its excitations, of which each ion has one for each beam."""
        count = len(self._positions) * len(self.incoming)
        images, amplitudes = tuple(np.ndindex(count, len(self.outgoing))), []
        vectors, places, mixing = self._amplitudes()
        for weights in vectors:
            used = np.flatnonzero(np.abs(weights) > 1e-14 * np.abs(weights).max())
            amplitudes.append(Amplitude(tuple(images[k] for k in used), weights[used, None]))
        absorption = np.array([self._absorption(*each) for each in self._lit])
        overlaps = [(e, f) for e, f in np.argwhere(absorption.any(axis=0)).tolist() if e != f]
        rows, columns = np.transpose([*((e, e) for e in range(count)), *overlaps])
        scattering = Scattering(0, (), (), tuple(amplitudes), tuple(overlaps))
        weights = absorption[:, rows, columns]
        return SymmetryReducedPlan(scattering, places, weights, weights != 0, mixing=mixing)


@remembered
def _light(*arguments: Any) -> _Light:
    """It does not depend on the numbers of the ions, which a fit varies."""
    return _Light(*arguments)


class MultipolePaths:
    def __init__(
        self,
        ions: Ions,
        positions: RealArray,
        angles: Sequence[Beams],
        channels: Sequence[str],
        momenta: Array,
    ) -> None:
        """`momenta` is [angle, q, axis]. With no q, only the absorption is computed."""
        self._ions, self._rank = ions, angles[0].rank
        self._sites = [j for j, ion in enumerate(ions.ions) if ion.hole]
        self._light = _light(positions[self._sites], angles, channels, momenta)

    @cached_property
    def _potentials(self) -> list[Operator]:
        return list(map(self._ions.potential, self._sites))

    def _excitations(
        self, incoming: Array, outgoing: Array, j: float | None = None
    ) -> tuple[Excitation, ...]:
        absorber, found = self._ions.absorber, []
        for site, potential in zip(self._sites, self._potentials, strict=True):
            emissions = tuple(absorber(site, e).dagger() for e in outgoing)
            found += [Excitation(absorber(site, e, j), potential, emissions) for e in incoming]
        return tuple(found)

    def isotropic(self, j: float | None = None) -> tuple[Excitation, ...]:
        """Return those whose absorptions add up to a powder's, from all the core or from one j."""
        axes = np.diag(PHASES[self._rank])
        return self._excitations(axes, axes[:0], j)

    @cached_property
    def _plan(self) -> SymmetryReducedPlan:
        light = self._light
        excitations = self._excitations(light.incoming, light.outgoing)
        scattering = replace(light.plan.scattering, excitations=excitations)
        return replace(light.plan, scattering=scattering)

    def reduced(
        self, member: int, character: Character, broken: Symmetry | None = None
    ) -> SymmetryReducedPlan:
        """No symmetry of the ions is used, so every state has the same plan."""
        return self._plan
