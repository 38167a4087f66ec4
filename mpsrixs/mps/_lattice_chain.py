"""The model of a job, with its sites put in a line."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mpsrixs.krylov._space import Array
from mpsrixs.model._hartree import hartree_density
from mpsrixs.model._lattice import Permutation
from mpsrixs.model._operator import (
    Operator,
    added_charge,
    commutes,
    is_real,
    largest,
    relabel,
    support,
    terms_of,
    total,
)
from mpsrixs.model._sites import NUMBER, LocalSpace, inverted
from mpsrixs.model._symmetry import Symmetry, System, identity, total_spin
from mpsrixs.mps._chain import Chain, OperatorFacts, SymmetryProof
from mpsrixs.mps._degeneracy import SymmetryAction
from mpsrixs.mps._mpo_builder import build_mpo, leg_of_space
from mpsrixs.mps.blocks._mpo import Mpo
from mpsrixs.mps.blocks._state import Mps, MultiTargetMps, total_charge, transformed
from mpsrixs.mps.blocks._tensor import Leg, key_of, unpacked


@dataclass(frozen=True)
class LatticeChain(Chain):
    system: System
    line: Permutation  # the site at each place
    space: LocalSpace

    @staticmethod
    def of(system: System) -> "LatticeChain":
        return LatticeChain(system, system.folded, system.space)

    @cached_property
    def legs(self) -> tuple[Leg, ...]:
        return (leg_of_space(self.space),) * self.system.sites

    @cached_property
    def scale(self) -> float:
        return largest(self.system.hamiltonian) or 1.0

    @cached_property
    def hopping(self) -> float:
        terms = terms_of(self.system.hamiltonian).items()
        return max(
            (abs(a) for term, a in terms if any(kind != NUMBER for _, _, kind in term)),
            default=self.scale,
        )

    @cached_property
    def _places(self) -> list[int]:
        return np.argsort(self.line).tolist()

    @cached_property
    def neighbours(self) -> list[set[int]]:
        found: list[set[int]] = [{place} for place in range(self.sites)]
        for term in terms_of(self.system.hamiltonian):
            places = {self._places[site] for _, site, _ in term}
            for place in places:
                found[place] |= places
        return found

    def _charge(self, key: int) -> tuple[int, ...]:
        return unpacked(key, len(self.space.charges[0]))

    def _in_line(self, operator: Operator | None = None) -> Operator:
        return relabel(self.system.hamiltonian if operator is None else operator, self._places)

    def mpo_of(self, operator: Operator | None = None) -> Mpo:
        return build_mpo(self._in_line(operator), self.space, self.sites)

    def facts(self, operator: Operator) -> OperatorFacts:
        return OperatorFacts(
            sorted(self._places[site] for site in support(operator)),
            float(np.linalg.norm(list(terms_of(operator).values()))),
            key_of(added_charge(operator)),
            is_real(operator),
        )

    def ground_sectors(self) -> list[int]:
        sectors = self.system.sectors()[: 1 if self.system.spin_rotation else None]
        return [key_of(s) for s in sectors if s >= inverted(s) or not self.inversion()]

    def ladder_operators(self) -> list[Operator]:
        return [total_spin(self.sites, step) for step in "+-" if self.system.spin_rotation]

    def inversion(self) -> Symmetry | None:
        system = self.system
        wanted = system.spin_inversion and not system.spin_rotation and len(system.sectors()) > 1
        return identity(self.sites, flip=True) if wanted else None

    def symmetries(self) -> list[Symmetry]:
        # On a folded ring, the reversal of the line is the translation by half of the ring.
        reversal = Symmetry(tuple(self.line[-1 - place] for place in self._places))
        known = reversal in (*self.system.point_group, *self.system.abelian)
        return [
            Symmetry(g.sites, flip)
            for flip in [False, True][: 1 + self.system.spin_inversion]
            for g in [identity(self.sites), reversal][: 1 + known]
        ]

    def moved(self, g: Symmetry, family: MultiTargetMps) -> MultiTargetMps:
        mirror = g.sites != identity(self.sites).sites
        if not (mirror or g.flip):
            return family
        # To reverse n fermions costs (-1)^(n // 2). All are reversed, and those of a site again.
        signs = np.diag([(-1.0) ** (mirror * (sum(q) // 2)) for q in self.space.charges])
        sign = (-1) ** (mirror * (sum(self._charge(total_charge(family.tensors))) // 2))
        family = MultiTargetMps(family.tensors, family.site, sign * family.centres)
        if not g.flip:
            return transformed(family, mirror, signs, int)
        on_site = self.space.spin_inversion() @ signs
        return transformed(family, mirror, on_site, lambda key: key_of(inverted(self._charge(key))))

    def conserves(
        self, paths: Sequence[tuple[complex, Symmetry, Operator | int, Operator]]
    ) -> bool:
        parts = [weight * g.moved(emit * absorb) for weight, g, emit, absorb in paths]
        if any(any(added_charge(part)) for part in parts):
            return False
        cancels = largest(operator := total(parts)) <= 1e-12 * max(map(largest, parts))
        return cancels or commutes(self.system.hamiltonian, operator)

    def likely_density(self, total: int) -> Array:
        return hartree_density(self._in_line(), self.sites, self._charge(total), self.hopping / 30)

    def symmetry_proof(self, states: Sequence[Mps]) -> SymmetryProof:
        return SymmetryAction(self.system, self.line, self.space, states)
