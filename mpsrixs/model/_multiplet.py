"""Ions with a d shell, ligands and a 2p core, as operators. docs/multiplets.md has the formulas.

The sites of these operators are spin-orbitals: each ion's d shell and then its ligands, and last
one core shell, which stands for that of whichever ion holds the hole.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mpsrixs.model._operator import Factor, Operator, from_products, terms_of, total
from mpsrixs.model._shells import (
    REAL_D,
    REAL_ORBITALS,
    SPIN,
    Matrix,
    angular_momentum,
    chopped,
    core_basis,
    coulomb,
    dipole,
    spin_orbit,
    tetragonal_field,
    valence_basis,
    with_spin,
)
from mpsrixs.model._sites import CORE, CREATE, DESTROY, NAMED, NUMBER, ORBITAL_NAMES, VALENCE

_Places = Sequence[tuple[int, int]]  # the mode and site of some spin-orbitals


class Radial(NamedTuple):
    """The d shell's own integrals."""

    F2: float
    F4: float
    zeta: float


class CoreHole(NamedTuple):
    radial: Radial
    U_dp: float
    F2_dp: float
    G1: float
    G3: float
    zeta_core: float


class Ligands(NamedTuple):
    delta: float
    ten_dq: float
    V_eg: float
    V_t2g: float


def _one_body(matrix: Matrix, rows: _Places, columns: _Places) -> Operator:
    matrix = chopped(matrix)
    return from_products(
        (matrix[a, b], [(*rows[a], CREATE), (*columns[b], DESTROY)])
        for a, b in np.argwhere(matrix).tolist()
    )


def _two_body(tensor: Matrix, first: _Places, second: _Places) -> Operator:
    """Return sum tensor[a, b, c, d] c+_a c+_b c_d c_c, with a and c among the first."""
    tensor = chopped(tensor)
    return from_products(
        (
            tensor[a, b, c, d],
            [
                (*first[a], CREATE),
                (*second[b], CREATE),
                (*second[d], DESTROY),
                (*first[c], DESTROY),
            ],
        )
        for a, b, c, d in np.argwhere(tensor).tolist()
    )


@dataclass(frozen=True, eq=False)
class Ions:
    """Matrices are in the real orbitals of the shell, with or without spin."""

    shell: str
    core: str
    d_electrons: int
    U: Sequence[float]  # for each ion
    onsite: Sequence[float]
    crystal_fields: Sequence[Matrix]
    bonds: Sequence[tuple[int, int, Matrix]]
    radial: Radial
    hole: CoreHole
    exchange_field: Sequence[float]
    magnetic_field: Sequence[float]
    ligands: Ligands | None
    extra: Operator

    @cached_property
    def _bases(self) -> dict[int, Matrix]:
        return {2: valence_basis(self.shell), 1: core_basis(self.core)}

    @property
    def count(self) -> int:
        return len(self.U)

    @property
    def _width(self) -> int:
        return int(self._bases[2].shape[1])

    @property
    def valence_orbitals(self) -> int:
        return self.count * self._width * (1 + bool(self.ligands))

    @property
    def core_orbitals(self) -> int:
        return int(self._bases[1].shape[1])

    @property
    def electrons(self) -> int:
        return self.d_electrons + self.count * self._width * bool(self.ligands)

    def _shell(self, ion: int, ligand: bool = False) -> _Places:
        first = self._width * (ion * (1 + bool(self.ligands)) + ligand)
        return [(VALENCE, first + k) for k in range(self._width)]

    def _shells(self, ion: int) -> list[_Places]:
        return [self._shell(ion, ligand) for ligand in (False, True)[: 1 + bool(self.ligands)]]

    @property
    def _core(self) -> _Places:
        return [(CORE, self.valence_orbitals + k) for k in range(self.core_orbitals)]

    def _projected(self, matrix: Matrix) -> Matrix:
        return self._bases[2].T @ matrix @ self._bases[2]

    def _from_real(self, matrix: Matrix) -> Matrix:
        orbitals = with_spin(REAL_D[:, REAL_ORBITALS[self.shell]])
        matrix = matrix if len(matrix) == self._width else with_spin(matrix)
        return self._projected(orbitals @ matrix @ orbitals.conj().T)

    @cached_property
    def _moments(self) -> tuple[Matrix, Matrix]:
        """Return l and s of the shell."""
        moments = with_spin(angular_momentum(2)), np.kron(np.eye(5), SPIN)
        return self._projected(moments[0]), self._projected(moments[1])

    def _ligand_field(self, ion: int, hole: CoreHole | None) -> Operator:
        """e_d and e_L put d^m L^10 at 0, and d^(m+1) L^9 at the charge-transfer energy."""
        if not (ligands := self.ligands):
            return Operator()
        U, m = self.U[ion], self.d_electrons // self.count + bool(hole)
        U_dp = hole.U_dp if hole else 0.0
        delta = ligands.delta + (U - U_dp if hole else 0.0)
        repulsion = [U * math.comb(k, 2) - U_dp * k for k in (m, m + 1)]
        e_d, e_L = np.linalg.solve([[m, 10], [m + 1, 9]], np.subtract([0, delta], repulsion))
        eg = np.diag(tetragonal_field(1.0)) > 0
        mixing = self._from_real(np.diag(np.where(eg, ligands.V_eg, ligands.V_t2g)))
        own = e_L * np.eye(10) + self._from_real(tetragonal_field(ligands.ten_dq))
        both = [place for shell in self._shells(ion) for place in shell]
        return _one_body(np.block([[e_d * np.eye(10), mixing], [mixing, own]]), both, both)

    def _atomic(self, ion: int, hole: CoreHole | None) -> Operator:
        """Return the terms of an ion's valence that a core hole changes."""
        (F2, F4, zeta), d = hole.radial if hole else self.radial, self._shell(ion)
        F0 = self.U[ion] + 2 / 63 * (F2 + F4)
        direct = coulomb((2, 2, 2, 2), {0: F0, 2: F2, 4: F4}, self._bases)
        pairs = np.triu(np.ones((self._width,) * 2), 1)
        repulsion = (direct - direct.swapaxes(2, 3)) * np.multiply.outer(pairs, pairs)
        coupling = _one_body(zeta * self._projected(spin_orbit(2)), d, d)
        return total([_two_body(repulsion, d, d), coupling, self._ligand_field(ion, hole)])

    def on_orbitals(self, named: Operator) -> Operator:
        """Rewrite an operator on named orbitals. Those outside the shell are empty."""
        parts = chopped(self._bases[2].T @ with_spin(REAL_D))

        def expanded(mode: int, ion: int, kind: int) -> list[tuple[complex, Factor]]:
            ligand, real = divmod(mode - NAMED, 10)
            return [
                (a if kind == CREATE else a.conjugate(), (*place, kind))
                for a, place in zip(parts[:, real], self._shell(ion, bool(ligand)), strict=True)
                if a
            ]

        products = []
        for term, amplitude in terms_of(named).items():
            steps = [
                expanded(mode, ion, step)
                for mode, ion, kind in term
                for step in ((CREATE, DESTROY) if kind == NUMBER else (kind,))
            ]
            products += [
                (amplitude * math.prod(a for a, _ in choice), [factor for _, factor in choice])
                for choice in itertools.product(*steps)
            ]
        terms = terms_of(from_products(products))
        return Operator(dict(zip(terms, chopped(np.array([*terms.values()])), strict=True)))

    @cached_property
    def _without_hole(self) -> list[Operator]:
        return [self._atomic(ion, None) for ion in range(self.count)]

    @cached_property
    def hamiltonian(self) -> Operator:
        (ell, s), parts = self._moments, [*self._without_hole, self.on_orbitals(self.extra)]
        fields = np.tensordot(self.exchange_field, 2 * s, 1)
        fields = fields + np.tensordot(self.magnetic_field, ell + 2 * s, 1)
        for ion, (level, field) in enumerate(zip(self.onsite, self.crystal_fields, strict=True)):
            field = self._from_real(field)
            if self.ligands:  # delta is from the shell's mean, whatever a file's zero of energy
                level -= np.trace(field).real / self._width
            matrix = level * np.eye(self._width) + field + fields
            parts.append(_one_body(matrix, self._shell(ion), self._shell(ion)))
        for i, j, matrix in self.bonds:
            hop = _one_body(-self._from_real(matrix), self._shell(i), self._shell(j))
            parts += [hop, hop.dagger()]
        return total(parts)

    def potential(self, ion: int) -> Operator:
        """Return H' - H, for a hole in the core of one ion."""
        hole, d, p, core = self.hole, self._shell(ion), self._core, self._bases[1]
        F0 = hole.U_dp + hole.G1 / 15 + 3 / 70 * hole.G3
        direct = coulomb((2, 1, 2, 1), {0: F0, 2: hole.F2_dp}, self._bases)
        exchange = coulomb((2, 1, 1, 2), {1: hole.G1, 3: hole.G3}, self._bases)
        return total(
            [
                self._atomic(ion, hole) - self._without_hole[ion],
                _two_body(direct - exchange.swapaxes(2, 3), d, p),
                _one_body(hole.zeta_core * core.T @ spin_orbit(1) @ core, p, p),
                _one_body(-len(p) * hole.U_dp * np.eye(len(d)), d, d),
            ]
        )

    def dipole(self, ion: int, polarization: Matrix, j: float | None = None) -> Operator:
        """Return e.D, which lifts a core electron into the d shell; or one of that j alone."""
        matrix = np.tensordot(polarization, dipole(), 1)
        if j:  # l.s is 1/2 or -1
            upper = (spin_orbit(1) + np.eye(6)) / 1.5
            matrix = matrix @ (upper if j == 1.5 else np.eye(6) - upper)
        return _one_body(self._bases[2].T @ matrix @ self._bases[1], self._shell(ion), self._core)

    def momenta(self) -> dict[str, list[Operator]]:
        """Return the components of the total S, L and J, over all ions and their ligands."""
        ell, s = self._moments
        shells = [shell for ion in range(self.count) for shell in self._shells(ion)]
        return {
            name: [total(_one_body(matrix, shell, shell) for shell in shells) for matrix in vector]
            for name, vector in {"S": s, "L": ell, "J": ell + s}.items()
        }

    @property
    def orbital_names(self) -> list[str]:
        names = [ORBITAL_NAMES[k] for k in REAL_ORBITALS[self.shell]]
        return [*ORBITAL_NAMES] if self.ligands else names

    def occupations(self, ion: int) -> list[Operator]:
        """Return the number of electrons in each of the `orbital_names`."""
        return [
            _one_body(self._from_real(np.diag(row)), shell, shell)
            for shell in self._shells(ion)
            for row in np.eye(self._width // 2)
        ]
