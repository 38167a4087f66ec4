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
    from_products,
    has_phonons,
    is_real,
    largest,
    relabel,
    support,
    terms_of,
    total,
)
from mpsrixs.model._sites import MIXED_DOWN, NUMBER, LocalSpace, inverted
from mpsrixs.model._symmetry import Symmetry, System, identity, total_spin
from mpsrixs.mps.blocks._mpo import Mpo
from mpsrixs.mps.blocks._state import Mps, MultiTargetMps, total_charge, transformed
from mpsrixs.mps.blocks._tensor import Leg, key_of, unpacked
from mpsrixs.mps.chains._chain import Chain, OperatorFacts, SymmetryProof
from mpsrixs.mps.chains._degeneracy import SymmetryAction
from mpsrixs.mps.chains._mpo_builder import build_mpo, leg_of_space
from mpsrixs.runtime._codec import record


@record("LatticeChain")
@dataclass(frozen=True)
class LatticeChain(Chain):
    system: System
    line: Permutation  # the site at each place
    space: LocalSpace

    @cached_property
    def spaces(self) -> tuple[LocalSpace, ...]:
        return (self.space,) * self.system.sites

    @cached_property
    def owners(self) -> Permutation:
        """Return the lattice's site to which each place belongs."""
        return self.line

    @cached_property
    def legs(self) -> tuple[Leg, ...]:
        return tuple(map(leg_of_space, self.spaces))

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
    def _places(self) -> dict[tuple[int, int], int]:
        """Return the place of each (mode, site)."""
        places = enumerate(zip(self.spaces, self.owners, strict=True))
        return {(mode, site): place for place, (space, site) in places for mode in space.modes}

    @cached_property
    def neighbours(self) -> list[set[int]]:
        found: list[set[int]] = [{place} for place in range(self.sites)]
        for term in terms_of(self.system.hamiltonian):
            places = {self._places[mode, site] for mode, site, _ in term}
            for place in places:
                found[place] |= places
        return found

    @property
    def frozen(self) -> bool:
        mott = self.scale > 5 * self.hopping or self._projected
        return mott and self.system.electrons == self.system.sites

    @property
    def _projected(self) -> bool:
        return all(state[:2] != (1, 1) for state in self.space.states)

    def _charge(self, key: int) -> tuple[int, ...]:
        return unpacked(key, len(self.space.charges[0]))

    def _in_line(self, operator: Operator | None = None) -> Operator:
        terms = terms_of(self.system.hamiltonian if operator is None else operator).items()
        return from_products(
            (a, [(mode, self._places[mode, site], kind) for mode, site, kind in term])
            for term, a in terms
        )

    def mpo_of(self, operator: Operator | None = None) -> Mpo:
        return build_mpo(self._in_line(operator), self.spaces)

    def facts(self, operator: Operator) -> OperatorFacts:
        return OperatorFacts(
            support(self._in_line(operator)),
            float(np.linalg.norm(list(terms_of(operator).values()))),
            key_of(added_charge(operator)),
            is_real(operator),
        )

    def ground_sectors(self) -> list[int]:
        sectors = self.system.sectors()[: 1 if self.system.spin_rotation else None]
        return [key_of(s) for s in sectors if s >= inverted(s) or not self.inversion()]

    def ladder_operators(self) -> list[Operator]:
        return [total_spin(self.system.sites, step) for step in "+-" if self.system.spin_rotation]

    def inversion(self) -> Symmetry | None:
        system = self.system
        wanted = system.spin_inversion and not system.spin_rotation and len(system.sectors()) > 1
        return identity(self.system.sites, flip=True) if wanted else None

    def symmetries(self) -> list[Symmetry]:
        # On a folded ring, the reversal of the line is the translation by half of the ring.
        reversal = Symmetry(tuple(self.line[-1 - k] for k in np.argsort(self.line)))
        known = reversal in (*self.system.point_group, *self.system.abelian)
        known &= self.spaces == self.spaces[::-1]
        return [
            Symmetry(g.sites, flip)
            for flip in [False, True][: 1 + self.system.spin_inversion]
            for g in [identity(self.system.sites), reversal][: 1 + known]
        ]

    def moved(self, g: Symmetry, family: MultiTargetMps) -> MultiTargetMps:
        mirror = g.sites != identity(self.system.sites).sites
        if not (mirror or g.flip):
            return family
        # To reverse n fermions costs (-1)^(n // 2). All are reversed, and those of a site again.
        sign = (-1) ** (mirror * (sum(self._charge(total_charge(family.tensors))) // 2))
        family = MultiTargetMps(family.tensors, family.site, sign * family.centres)

        def on_site(leg: Leg) -> Array:
            space = self.spaces[self.legs.index(leg)]
            signs = np.diag([(-1.0) ** (mirror * (sum(q) // 2)) for q in space.charges])
            return space.spin_inversion() @ signs if g.flip else signs

        def charge(key: int) -> int:
            return key_of(inverted(self._charge(key))) if g.flip else key

        return transformed(family, mirror, on_site, charge)

    def _survives_projection(self, operator: Operator) -> bool:
        """Tell whether an operator keeps to the sites' states, so that its algebra holds there."""
        if has_phonons(operator) or not self._projected:
            return not has_phonons(operator)
        up, down = self.space.modes[:2]
        pairs = ([(up, site, NUMBER), (down, site, NUMBER)] for site in support(operator))
        return commutes(from_products((1, pair) for pair in pairs), operator)

    def conserves(
        self, paths: Sequence[tuple[complex, Symmetry, Operator | int, Operator]]
    ) -> bool:
        parts = [weight * g.moved(emit * absorb) for weight, g, emit, absorb in paths]
        if any(any(added_charge(part)) for part in parts):
            return False
        cancels = largest(operator := total(parts)) <= 1e-12 * max(map(largest, parts))
        if not (cancels or commutes(self.system.hamiltonian, operator)):
            return False
        return all(map(self._survives_projection, [*parts, *(path[3] for path in paths)]))

    def likely_density(self, total: int) -> Array:
        if self._projected or MIXED_DOWN in self.space.modes:  # the mean field knows neither
            return self.even_density(total)
        h = relabel(self.system.hamiltonian, np.argsort(self.line).tolist())
        density = np.zeros((self.sites, 2))
        density[[any(leg) for leg in self.legs]] = hartree_density(
            h, self.system.sites, self._charge(total), self.hopping / 30
        )
        return density

    def symmetry_proof(self, states: Sequence[Mps]) -> SymmetryProof:
        return SymmetryAction(self.system, self.owners, self.spaces, states)


@record("PhononChain")
@dataclass(frozen=True)
class PhononChain(LatticeChain):
    """Each phonon has a place of its own, on the side of its site that faces the nearer end.

    A pair of places then has 4 d states, not (4 d)^2; and an even line keeps its mirror.
    """

    ladder: LocalSpace

    @property
    def hops_skip(self) -> bool:
        return True

    @cached_property
    def spaces(self) -> tuple[LocalSpace, ...]:
        left, pair = len(self.line) // 2, (self.ladder, self.space)
        return pair * left + pair[::-1] * (len(self.line) - left)

    @cached_property
    def owners(self) -> Permutation:
        return tuple(site for site in self.line for _ in range(2))


def chain_of(system: System) -> LatticeChain:
    if system.phonons:
        return PhononChain(system, system.folded, system.space, system.phonons.space)
    return LatticeChain(system, system.folded, system.space)
