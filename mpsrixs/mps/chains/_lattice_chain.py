"""A lattice model of spins, or of electrons and any phonons, with its sites along an MPS."""

from collections.abc import Callable, Sequence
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
    net_change,
    relabel,
    support,
    terms_of,
    total,
)
from mpsrixs.model._sites import HUBBARD, NUMBER, LocalSpace, Spaces, inverted
from mpsrixs.model._symmetry import Symmetry, System, identity
from mpsrixs.mps.blocks._legs import Leg, key_of, unpacked
from mpsrixs.mps.blocks._mpo import Mpo
from mpsrixs.mps.blocks._state import Mps, MultiTargetMps, total_charge, transformed
from mpsrixs.mps.chains._chain import Chain, OperatorFacts, SymmetryProof
from mpsrixs.mps.chains._degeneracy import SymmetryAction
from mpsrixs.mps.chains._mpo_builder import build_mpo, leg_of_space
from mpsrixs.runtime._codec import record


@record("LatticeChain")
@dataclass(frozen=True)
class LatticeChain(Chain):
    system: System
    line: Permutation  # the lattice sites, in their order along the MPS
    space: Spaces

    def spaces_on(self, site: int) -> tuple[LocalSpace, ...]:
        """Return the spaces of a lattice site, of which each has an MPS tensor."""
        return (self.system.spaces[site],)

    @cached_property
    def spaces(self) -> tuple[LocalSpace, ...]:
        """The right half of a finite line has each site's in reverse, which keeps its mirror."""
        half = len(self.line) if self.system.period else len(self.line) // 2
        own = (self.spaces_on(site)[:: 1 if k < half else -1] for k, site in enumerate(self.line))
        return sum(own, ())

    @cached_property
    def owners(self) -> Permutation:
        """Return the lattice site to which each MPS tensor belongs."""
        return tuple(site for site in self.line for _ in self.spaces_on(site))

    @property
    def generator(self) -> Operator:
        """Return the operator by which its states evolve in time."""
        return self.system.hamiltonian

    @property
    def hops_skip(self) -> bool:
        return self.sites > len(self.line)

    @cached_property
    def legs(self) -> tuple[Leg, ...]:
        return tuple(map(leg_of_space, self.spaces))

    @cached_property
    def scale(self) -> float:
        return largest(self.system.hamiltonian) or 1.0

    @cached_property
    def hopping(self) -> float:
        terms = terms_of(self.system.hamiltonian).items()
        if self.system.of_spins:  # a magnon hops with J S
            flips = (abs(a) for term, a in terms if net_change(term))
            return max(self.system.capacities) * max(flips, default=self.scale)
        return max(
            (abs(a) for term, a in terms if any(kind != NUMBER for _, _, kind in term)),
            default=self.scale,
        )

    @cached_property
    def _positions(self) -> dict[tuple[int, int], int]:
        """Return the MPS position of each (mode, lattice site); a mode is a spin or a phonon."""
        tensors = enumerate(zip(self.spaces, self.owners, strict=True))
        return {(mode, site): k for k, (space, site) in tensors for mode in space.modes}

    @cached_property
    def neighbours(self) -> list[set[int]]:
        found: list[set[int]] = [{position} for position in range(self.sites)]
        for term in terms_of(self.generator):
            positions = {self._positions[mode, site] for mode, site, _ in term}
            for position in positions:
                found[position] |= positions
        return found

    @property
    def frozen(self) -> bool:
        mott = self.scale > 5 * self.hopping or self._no_double_occupancy
        return self.system.of_spins or (mott and self.system.electrons == self.system.sites)

    @property
    def _no_double_occupancy(self) -> bool:
        return all(state[:2] != (1, 1) for state in self.system.spaces[0].states)

    def _charge(self, key: int) -> tuple[int, ...]:
        return unpacked(key, len(self.spaces[0].charges[0]))

    def in_line(self, operator: Operator | None = None) -> Operator:
        """Return an operator, by default the generator, with MPS positions for lattice sites."""
        terms = terms_of(self.generator if operator is None else operator).items()
        return from_products(
            (a, [(mode, self._positions[mode, site], kind) for mode, site, kind in term])
            for term, a in terms
        )

    def mpo_of(self, operator: Operator | None = None) -> Mpo:
        return build_mpo(self.in_line(operator), self.spaces)

    def local_mpo(
        self, operator: Operator, build: Callable[..., Mpo] = build_mpo
    ) -> tuple[int, Mpo]:
        """Return the first MPS position that an operator acts on, and its MPO up to the last one.

        The operator must be even in the fermions, so that no Jordan-Wigner string leaves that
        range.
        """
        positions = support(in_line := self.in_line(operator)) or [0]
        first, last = positions[0], positions[-1]
        from_first = relabel(in_line, range(-first, self.sites - first))
        return first, build(from_first, self.spaces[first : last + 1])

    def facts(self, operator: Operator) -> OperatorFacts:
        quanta = max(self.system.capacities)
        sizes = [a * quanta ** (len(term) / 2) for term, a in terms_of(operator).items()]
        return OperatorFacts(
            support(self.in_line(operator)),
            float(np.linalg.norm(sizes)),
            key_of(added_charge(operator)),
            is_real(operator),
        )

    def ground_sectors(self) -> list[int]:
        sectors = self.system.sectors()[: 1 if self.system.spin_rotation else None]
        return [key_of(s) for s in sectors if s >= inverted(s) or not self.inversion()]

    def ladder_operators(self) -> list[Operator]:
        return [self.system.total_spin(step) for step in "+-" if self.system.spin_rotation]

    def inversion(self) -> Symmetry | None:
        system = self.system
        wanted = system.spin_inversion and not system.spin_rotation and len(system.sectors()) > 1
        return identity(self.system.sites, flip=True) if wanted else None

    def symmetries(self, sectors: Sequence[int] = ()) -> list[Symmetry]:
        # On a folded ring, the reversal of the line is the translation by half of the ring.
        reversal = Symmetry(tuple(self.line[-1 - k] for k in np.argsort(self.line)))
        known = reversal in (*self.system.point_group, *self.system.abelian)
        known &= self.spaces == self.spaces[::-1]
        one = identity(self.system.sites)
        spatial = [one, reversal] if known else [one]
        flips = [False, True] if self.system.spin_inversion else [False]
        return [Symmetry(g.sites, flip) for flip in flips for g in spatial]

    def moved(self, g: Symmetry, family: MultiTargetMps) -> MultiTargetMps:
        mirror = g.sites != identity(self.system.sites).sites
        if not (mirror or g.flip):
            return family
        # Reversing the order of n fermions gives (-1)^(n // 2). A mirror reverses them all, and
        # then restores the order within each site.
        fermions = 0 if self.system.of_spins else sum(self._charge(total_charge(family.tensors)))
        sign = (-1) ** (fermions // 2) if mirror else 1
        family = MultiTargetMps(family.tensors, family.site, sign * family.centres)

        def on_site(leg: Leg) -> Array:
            space = self.spaces[self.legs.index(leg)]
            signs = np.diag([(-1.0) ** (count // 2) if mirror else 1.0 for count in space.fermions])
            return space.spin_inversion() @ signs if g.flip else signs

        def charge(key: int) -> int:
            return key_of(inverted(self._charge(key))) if g.flip else key

        return transformed(family, mirror, on_site, charge)

    def _survives_projection(self, operator: Operator) -> bool:
        """Tell whether an operator is unaffected by the t-J constraint and the phonon cutoff.

        `conserves` takes its commutators in the unrestricted Hilbert space, so it needs this as
        well.
        """
        if has_phonons(operator) or self.system.of_spins or not self._no_double_occupancy:
            return not has_phonons(operator)
        up, down = self.system.spaces[0].modes[:2]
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
        """Guess the ground state's density[position, spin] at the charge `total`, to start DMRG.

        It is the Hartree mean-field density on Hubbard sites, and else a uniform one.
        """
        if self.space != HUBBARD:
            return super().likely_density(total)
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
    """A chain in which each site's phonon has an MPS tensor of its own, next to the electrons'.

    With d phonon states, two neighbouring tensors then have 4 d physical states and not (4 d)^2.
    """

    ladder: LocalSpace

    def spaces_on(self, site: int) -> tuple[LocalSpace, ...]:
        return self.ladder, self.system.spaces[site]


def chain_of(system: System, line: Permutation = ()) -> LatticeChain:
    if system.phonons:
        return PhononChain(system, line or system.folded, system.space, system.phonons.space)
    return LatticeChain(system, line or system.folded, system.space)
