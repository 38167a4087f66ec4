"""One ion: its numbers, and its matrices in the basis in which its states are counted.

That basis has the ion's own axes, for the orbitals and for the spin. So the terms within an ion do
not depend on how it is turned, and only vectors and hoppings have to be rotated.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mpsrixs.model._shells import (
    SPIN,
    Matrix,
    Shell,
    angular_momentum,
    coulomb,
    monopole_between,
    monopole_within,
    multipole,
    real_harmonics,
    rotation,
    spin_orbit,
    transition,
    turned_orbitals,
    with_spin,
)


class Radial(NamedTuple):
    """The valence shell's own integrals."""

    F: Mapping[int, float]
    zeta: float


class CoreHole(NamedTuple):
    shell: Shell
    valence: Radial  # while the hole is there
    U: float  # this and the next two are between core and valence
    F: Mapping[int, float]
    G: Mapping[int, float]
    zeta: float

    @property
    def splitting(self) -> float:
        """Return the distance between the edges of the two j, or 0 if the core has only one."""
        return (
            0.0 if self.shell.twice_j or not self.shell.ell else (self.shell.ell + 0.5) * self.zeta
        )


@dataclass(frozen=True, eq=False)
class Ion:
    shell: Shell
    basis: Matrix  # the spin-orbitals as real columns
    frame: Matrix  # its x, y and z axes as rows
    U: float
    radial: Radial
    onsite: float
    crystal_field: Matrix  # in the real orbitals, with or without spin
    exchange_field: Matrix
    hole: CoreHole | None  # if it is a core site

    def projected(self, matrix: Matrix) -> Matrix:
        return self.basis.T @ matrix @ self.basis

    @cached_property
    def real_orbitals(self) -> Matrix:
        """Return as columns all real orbitals of its l, with spins along the global z."""
        return np.kron(real_harmonics(self.shell.ell), rotation(self.frame, SPIN).conj().T)

    def from_real(self, matrix: Matrix, other: "Ion | None" = None) -> Matrix:
        """Rewrite a matrix between its real orbitals and an `other` ion's, by default its own."""
        other = other or self
        left, right = (
            ion.real_orbitals[:, [2 * k + spin for k in ion.shell.kept for spin in (0, 1)]]
            for ion in (self, other)
        )
        matrix = matrix if len(matrix) == self.shell.size else with_spin(matrix)
        return self.basis.T @ (left @ matrix @ right.conj().T) @ other.basis

    @cached_property
    def moments(self) -> tuple[Matrix, Matrix]:
        """Return l and s, along the global axes."""
        ell = self.shell.ell
        own = with_spin(angular_momentum(ell)), np.kron(np.eye(2 * ell + 1), SPIN)
        orbital, spin = (self.projected(np.tensordot(self.frame.T, each, 1)) for each in own)
        return orbital, spin

    def repulsion(self, radial: Radial) -> Matrix:
        """Return <ab|cd> - <ab|dc> within the shell, for a < b and c < d."""
        F = {0: monopole_within(self.shell.ell, self.U, radial.F), **radial.F}
        direct = coulomb([(self.shell.ell, self.basis)] * 4, F)
        pairs = np.triu(np.ones((self.shell.size,) * 2), 1)
        return (direct - direct.swapaxes(2, 3)) * np.multiply.outer(pairs, pairs)

    def core_repulsion(self, hole: CoreHole) -> Matrix:
        """Return <ab|cd> - <ab|dc>, with a and c in the valence shell and b and d in the core."""
        v, c = (self.shell.ell, self.basis), (hole.shell.ell, hole.shell.basis)
        F = {0: monopole_between(v[0], c[0], hole.U, hole.G), **hole.F}
        return coulomb([v, c, v, c], F) - coulomb([v, c, c, v], hole.G).swapaxes(2, 3)

    def transition(self, core: Shell, light: Matrix, j: float | None = None) -> Matrix:
        """Return sum_a light[a] T_a from the core, or from its states of one j alone.

        `light` has the 3 components of a dipole or the 5 of a quadrupole, in the global axes.
        """
        rank = multipole(core, self.shell) or 0
        own = light @ turned_orbitals(self.frame, rank)
        matrix = np.tensordot(own, transition(core.ell, self.shell.ell, rank), 1)
        if j:  # l.s is l / 2 or -(l + 1) / 2
            unit = np.eye(core.size)
            larger = (spin_orbit(core.ell) + (core.ell + 1) / 2 * unit) / (core.ell + 0.5)
            matrix = matrix @ (larger if j > core.ell else unit - larger)
        return self.basis.T @ matrix @ core.basis
