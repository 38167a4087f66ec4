"""A lattice model whose H keeps the total spin, with its states held as whole multiplets."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mpsrixs.krylov._space import Array
from mpsrixs.model._operator import Operator, added_charge
from mpsrixs.model._sites import LocalSpace, inverted
from mpsrixs.model._symmetry import Symmetry, System
from mpsrixs.model._tensor_operators import added_spin, is_scalar
from mpsrixs.mps.blocks._complete import ChargeSector, middle, sector_of
from mpsrixs.mps.blocks._legs import Leg, key_of, keys_of, multiplets, steps_from, unpacked
from mpsrixs.mps.blocks._mpo import Mpo
from mpsrixs.mps.blocks._plans import twice_spin
from mpsrixs.mps.blocks._recoupling import expanded
from mpsrixs.mps.blocks._spectator import placed, rank_in, spectator_leg
from mpsrixs.mps.blocks._state import (
    Mps,
    MultiTargetMps,
    legs_of,
    normalized,
    recentred,
    total_charge,
    transformed,
)
from mpsrixs.mps.blocks._sweep import fit
from mpsrixs.mps.blocks._truncate import Truncation
from mpsrixs.mps.chains._chain import Chain, OperatorFacts, SymmetryProof
from mpsrixs.mps.chains._invariant_mpo import Spectator, invariant_mpo, multiplets_of_space
from mpsrixs.mps.chains._lattice_chain import LatticeChain
from mpsrixs.mps.chains._mpo_builder import leg_of_space
from mpsrixs.runtime._codec import record


@record("Su2Chain")
@dataclass(frozen=True)
class Su2Chain(Chain):
    """A chain whose bonds hold SU(2) multiplets, in the basis of coupling paths.

    An operator that is applied to a state here must be the top component of a tensor operator.
    """

    abelian: LatticeChain  # the same model, with the states of each Sz apart

    @property
    def system(self) -> System:
        return self.abelian.system

    @property
    def spaces(self) -> tuple[LocalSpace, ...]:
        return self.abelian.spaces

    @property
    def generator(self) -> Operator:
        return self.abelian.generator

    @property
    def bond_share(self) -> float:
        """A multiplet holds some 2.3 states, or 3 to 4 among spins. A spectator takes room too."""
        return 4 / 9 if self.system.of_spins else 2 / 3

    @cached_property
    def legs(self) -> tuple[Leg, ...]:
        return tuple(map(multiplets_of_space, self.spaces))

    @property
    def scale(self) -> float:
        return self.abelian.scale

    @property
    def hopping(self) -> float:
        return self.abelian.hopping

    @property
    def neighbours(self) -> list[set[int]]:
        return self.abelian.neighbours

    @property
    def hops_skip(self) -> bool:
        return self.abelian.hops_skip

    @property
    def frozen(self) -> bool:
        return self.abelian.frozen

    def facts(self, operator: Operator) -> OperatorFacts:
        return self.abelian.facts(operator)

    def conserves(self, paths: Sequence[tuple[complex, Symmetry, Operator, Operator]]) -> bool:
        return self.abelian.conserves(paths)

    def mpo_of(self, operator: Operator | None = None) -> Mpo:
        return invariant_mpo(self.abelian.in_line(operator), self.spaces)

    def local_mpo(self, operator: Operator) -> tuple[int, Mpo]:
        return self.abelian.local_mpo(operator, invariant_mpo)

    def _spectator(self, legs: tuple[Leg, ...], otherwise: int) -> tuple[int, int]:
        """Return the site and the spin of a state's spectator. Without one, that spin is 0."""
        ranks = list(map(rank_in, legs, self.legs))
        return int(np.argmax(ranks)) if any(ranks) else otherwise, max(ranks)

    def acting(self, operator: Operator, state: Mps, centre: int, rank: int | None = None) -> Mpo:
        site, before = self._spectator(legs_of(state), centre)
        spectator = Spectator(site, before, added_spin(operator) if rank is None else rank)
        return invariant_mpo(self.abelian.in_line(operator), self.spaces, spectator)

    def reached(
        self, total: int, operators: Sequence[Operator], rank: int | None = None
    ) -> ChargeSector:
        rank = sum(map(added_spin, operators)) if rank is None else rank
        pairs = (sum(sum(added_charge(each)) for each in operators) + rank % 2) // 2
        return self._with_spectator(total + key_of([pairs, pairs]), rank)

    def _with_spectator(self, total: int, rank: int) -> ChargeSector:
        return sector_of(placed(self.legs, middle(self.sites), rank), total)

    def common_sector(self, state: Mps) -> ChargeSector:
        return self._with_spectator(total_charge(state), self._spectator(legs_of(state), 0)[1])

    def within(self, sector: ChargeSector, state: Mps) -> Mps | None:
        """An operator of rank K can turn a multiplet within itself, or into a degenerate one.

        That state has a spectator of spin K, which is coupled to the multiplet's total spin.
        """
        _, rank = self._spectator(sector.legs, 0)
        if sector.total not in steps_from(total_charge(state), spectator_leg(rank)):
            return None
        if not rank:
            return state
        found = fit([(1, None, state)], Truncation(2**30, 1e-24), 0, 1, sector=sector)
        return found and normalized(found)

    def ground_sectors(self) -> list[int]:
        """Return a key for each total spin that the sites can make, from the lowest up."""
        system = replace(self.system, up=None)
        keys = [key_of(charge) for charge in system.sectors() if charge[0] >= charge[1]]
        while self.sector(keys[0]).empty:  # one large spin among small ones cannot be cancelled
            del keys[0]
        return keys

    def multiplicity(self, total: int) -> int:
        """Count the 2 S + 1 states that one MPS of a sector stands for."""
        return twice_spin(total) + 1

    def symmetries(self, sectors: Sequence[int] = ()) -> list[Symmetry]:
        """A total spin above 0 is a label of the right end, and has no mirror image."""
        spatial = [g for g in self.abelian.symmetries() if not g.flip]
        return spatial[:1] if any(map(twice_spin, sectors)) else spatial

    def moved(self, g: Symmetry, family: MultiTargetMps) -> MultiTargetMps:
        """The mirror reverses each coupling path, so that a step m becomes -m, with (-1)^(s - m).

        As without SU(2), reversing the order of n fermions gives (-1)^(n // 2).
        """
        if g == self.symmetries()[0]:
            return family
        legs, fermionic = legs_of(family.tensors), not self.system.of_spins
        site, rank = self._spectator(legs, 0)

        def fermion_sign(key: int, with_spectator: bool) -> int:
            return (-1) ** ((sum(unpacked(key)) - rank % 2 * with_spectator) // 2 * fermionic)  # type: ignore[no-any-return]

        def on_site(leg: Leg) -> Array:
            matrix = np.zeros((len(leg), len(leg)))
            for place, spin in multiplets(leg):
                sign = fermion_sign(leg[place.start], leg == legs[site])
                matrix[place, place] = sign * np.diag((-1.0) ** np.arange(spin + 1))[::-1]
            return matrix

        centres = fermion_sign(total_charge(family.tensors), True) * family.centres
        family = replace(family, centres=centres)
        return transformed(family, True, on_site, lambda key: key_of(inverted(unpacked(key, 2))))

    def likely_density(self, total: int) -> Array:
        """The mean field may order the spins, so only its charge density is kept."""
        both, charges = self.abelian.likely_density(total).sum(axis=1), unpacked(total, 2)
        return np.outer(both, charges) / max(sum(charges), 1)

    def serves(self, states: Sequence[Mps]) -> bool:
        """Tell whether these multiplets are the job's ground states.

        With a fixed Sz, only one member of each would be, so they must be singlets.
        """
        free = self.system.up is None
        return free or not any(twice_spin(total_charge(state)) for state in states)

    def top_member(self, state: Mps) -> Mps:
        """Return a multiplet's state of the largest Sz, with its orthogonality centre on site 0."""
        return recentred(expanded(recentred(state, 0, self.sites - 1)), self.sites - 1, 0)

    def symmetry_proof(self, states: Sequence[Mps]) -> SymmetryProof:
        return self.abelian.symmetry_proof(list(map(self.top_member, states)))


def without_su2(chain: Chain) -> Chain:
    return chain.abelian if isinstance(chain, Su2Chain) else chain


def why_abelian(system: System) -> str | None:
    """Say what keeps a system from using SU(2), or return None if nothing does."""
    # A site's states can be sorted into multiplets only if their charges tell their Sz.
    whole = (keys_of(multiplets_of_space(x)) == leg_of_space(x) for x in set(system.spaces))
    if system.one_species or not all(whole):
        return "Sz is not conserved"
    if not is_scalar(system.hamiltonian):
        return "H has a field or an anisotropy"
    if system.up is None:
        return None
    if system.temperature:
        return "Sz is fixed, so that the thermal ensemble lacks the other members of its multiplets"
    return None if 2 * system.up == system.electrons else "Sz is fixed, and not 0"
