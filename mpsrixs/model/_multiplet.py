"""Ions with their ligands and a core shell, as operators. docs/multiplets.md has the formulas.

The sites of these operators are spin-orbitals: each ion's valence shell and then its ligands, and
last one core shell, which stands for that of whichever ion holds the hole.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mpsrixs.model._crystal_fields import tetragonal_field
from mpsrixs.model._ion import CoreHole, Ion
from mpsrixs.model._limits import Limits, count_states
from mpsrixs.model._operator import (
    Factor,
    Operator,
    from_products,
    terms_of,
    total,
    without_numbers,
)
from mpsrixs.model._remembered import remembered
from mpsrixs.model._shells import Matrix, Shell, chopped, spin_orbit
from mpsrixs.model._sites import (
    CORE,
    CREATE,
    DESTROY,
    ORBITAL_GROUPS,
    ORBITAL_OF_MODE,
    VALENCE,
)

_Places = Sequence[tuple[int, int]]  # the mode and site of some spin-orbitals


class Ligands(NamedTuple):
    delta: float
    ten_dq: float
    V_eg: float
    V_t2g: float


def orbitals_of(shells: Sequence[Shell], ligands: bool) -> list[tuple[int, str]]:
    """Return the ion and the name of every valence orbital, in the order of the sites."""
    of_ligands = ORBITAL_GROUPS["ligands"] if ligands else ()
    return [(j, name) for j, shell in enumerate(shells) for name in shell.orbitals + of_ligands]


@remembered
def _one_body(matrix: Matrix, rows: _Places, columns: _Places) -> Operator:
    matrix = chopped(matrix)
    return from_products(
        (matrix[a, b], [(*rows[a], CREATE), (*columns[b], DESTROY)])
        for a, b in np.argwhere(matrix).tolist()
    )


@remembered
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
    """A cluster of ions, or a single one."""

    ions: Sequence[Ion]
    core: Shell
    shell_electrons: int  # in all valence shells, without the ligands
    bonds: Sequence[tuple[int, int, Matrix]]  # <i a|H|j b>, between real orbitals
    magnetic_field: Matrix
    ligands: Ligands | None
    extra: Operator
    limits: tuple[Limits, Limits]  # without the core hole, and with it

    @cached_property
    def orbitals(self) -> list[tuple[int, str]]:
        return orbitals_of([ion.shell for ion in self.ions], bool(self.ligands))

    @property
    def valence_orbitals(self) -> int:
        return 2 * len(self.orbitals)

    @property
    def electrons(self) -> int:
        return self.shell_electrons + (self.valence_orbitals // 2 if self.ligands else 0)

    @property
    def states_with_hole(self) -> int:
        valence = count_states(self.valence_orbitals, self.electrons + 1, self.limits[1])
        return valence * self.core.size

    def _shells(self, j: int) -> list[_Places]:
        """Return the places of an ion's valence shell, and then of any ligands."""
        first, size = 2 * [ion for ion, _ in self.orbitals].index(j), self.ions[j].shell.size
        starts = (first, first + size) if self.ligands else (first,)
        return [[(VALENCE, start + k) for k in range(size)] for start in starts]

    @property
    def _core(self) -> _Places:
        return [(CORE, self.valence_orbitals + k) for k in range(self.core.size)]

    def _ligand_field(self, j: int, hole: CoreHole | None) -> Operator:
        """e_d and e_L put d^m L^10 at 0, and d^(m+1) L^9 at the charge-transfer energy."""
        if not (ligands := self.ligands):
            return Operator()
        ion, m = self.ions[j], self.shell_electrons // len(self.ions) + bool(hole)
        U_cv = hole.U if hole else 0.0
        delta = ligands.delta + (ion.U - U_cv if hole else 0.0)
        repulsion = [ion.U * math.comb(k, 2) - U_cv * k for k in (m, m + 1)]
        e_d, e_L = np.linalg.solve([[m, 10], [m + 1, 9]], np.subtract([0, delta], repulsion))
        eg = np.diag(tetragonal_field(1.0)) > 0
        mixing = ion.from_real(np.diag(np.where(eg, ligands.V_eg, ligands.V_t2g)))
        own = e_L * np.eye(10) + ion.from_real(tetragonal_field(ligands.ten_dq))
        both = [place for shell in self._shells(j) for place in shell]
        return _one_body(np.block([[e_d * np.eye(10), mixing], [mixing, own]]), both, both)

    def _atomic(self, j: int, hole: CoreHole | None) -> Operator:
        """Return the terms of an ion's valence that a core hole changes."""
        ion, v = self.ions[j], self._shells(j)[0]
        radial = hole.valence if hole else ion.radial
        coupling = _one_body(radial.zeta * ion.projected(spin_orbit(ion.shell.ell)), v, v)
        return total(
            [_two_body(ion.repulsion(radial), v, v), coupling, self._ligand_field(j, hole)]
        )

    def _named(self, mode: int, j: int, kind: int) -> list[tuple[complex, Factor]]:
        """Expand the creator or the annihilator of a named orbital in the ion's basis."""
        ion, (name, spin) = self.ions[j], ORBITAL_OF_MODE[mode]
        of_ligand = name in ORBITAL_GROUPS["ligands"]
        place = ORBITAL_GROUPS["ligands" if of_ligand else ion.shell.letter].index(name)
        parts = chopped(ion.basis.T @ ion.real_orbitals)[:, 2 * place + spin]
        return [
            (a if kind == CREATE else a.conjugate(), (*site, kind))
            for a, site in zip(parts, self._shells(j)[of_ligand], strict=True)
            if a
        ]

    def on_orbitals(self, named: Operator) -> Operator:
        """Rewrite an operator on named orbitals. In a t2g shell, the eg orbitals are empty."""
        products = []
        for term, amplitude in terms_of(named).items():
            steps = [self._named(*factor) for factor in without_numbers(term)]
            products += [
                (amplitude * math.prod(a for a, _ in choice), [factor for _, factor in choice])
                for choice in itertools.product(*steps)
            ]
        terms = terms_of(from_products(products))
        return Operator(dict(zip(terms, chopped(np.array([*terms.values()])), strict=True)))

    @cached_property
    def _without_hole(self) -> list[Operator]:
        return [self._atomic(j, None) for j in range(len(self.ions))]

    @cached_property
    def hamiltonian(self) -> Operator:
        parts = [*self._without_hole, self.on_orbitals(self.extra)]
        for j, ion in enumerate(self.ions):
            (ell, s), size, v = ion.moments, ion.shell.size, self._shells(j)[0]
            fields = np.tensordot(ion.exchange_field, 2 * s, 1)
            fields = fields + np.tensordot(self.magnetic_field, ell + 2 * s, 1)
            level, field = ion.onsite, ion.from_real(ion.crystal_field)
            if self.ligands:  # delta is from the shell's mean, whatever a file's zero of energy
                level -= np.trace(field).real / size
            parts.append(_one_body(level * np.eye(size) + field + fields, v, v))
        for i, j, matrix in self.bonds:
            matrix = self.ions[i].from_real(matrix, self.ions[j])
            hop = _one_body(matrix, self._shells(i)[0], self._shells(j)[0])
            parts += [hop, hop.dagger()]
        return total(parts)

    def potential(self, j: int) -> Operator:
        """Return H' - H, for a hole in the core of one ion."""
        ion, v, c, basis = self.ions[j], self._shells(j)[0], self._core, self.core.basis
        hole = ion.hole
        assert hole
        return total(
            [
                self._atomic(j, hole) - self._without_hole[j],
                _two_body(ion.core_repulsion(hole), v, c),
                _one_body(hole.zeta * basis.T @ spin_orbit(self.core.ell) @ basis, c, c),
                _one_body(-len(c) * hole.U * np.eye(len(v)), v, v),
            ]
        )

    def absorber(self, site: int, light: Matrix, j: float | None = None) -> Operator:
        """Return O2, which lifts a core electron into an ion's shell; or one of that j alone."""
        matrix = self.ions[site].transition(self.core, light, j)
        return _one_body(matrix, self._shells(site)[0], self._core)

    def momenta(self) -> dict[str, list[Operator]]:
        """Return the components of the total S, L and J, over all ions and their ligands."""
        shells = [(ion, v) for j, ion in enumerate(self.ions) for v in self._shells(j)]
        L, S = (
            [total(_one_body(ion.moments[k][axis], v, v) for ion, v in shells) for axis in range(3)]
            for k in (0, 1)
        )
        return {"S": S, "L": L, "J": [ell + s for ell, s in zip(L, S, strict=True)]}

    def occupations(self) -> dict[tuple[int, str], Operator]:
        """Return the number of electrons in each of the `orbitals`."""
        counts = [
            _one_body(ion.from_real(np.diag(row)), v, v)
            for j, ion in enumerate(self.ions)
            for v in self._shells(j)
            for row in np.eye(ion.shell.size // 2)
        ]
        return dict(zip(self.orbitals, counts, strict=True))
