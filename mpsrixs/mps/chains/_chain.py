"""A model with its sites ordered in a line. A "position" is the index of an MPS tensor."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol

from mpsrixs.krylov._space import Array
from mpsrixs.model._symmetry import Symmetry, identity
from mpsrixs.mps.blocks._complete import ChargeSector, sector_of
from mpsrixs.mps.blocks._legs import Leg, unpacked
from mpsrixs.mps.blocks._mpo import Mpo
from mpsrixs.mps.blocks._state import Mps, MultiTargetMps, even_density, total_charge


@dataclass(frozen=True)
class OperatorFacts:
    """The properties of an operator that are known without applying it to a state."""

    support: list[int]  # the MPS positions on which it acts, Jordan-Wigner strings aside
    size: float  # the typical size of |O psi| / |psi|
    charge: int  # the packed charges that it adds
    real: bool


class SymmetryProof(Protocol):
    outside: float  # the largest weight that a symmetry moves out of the span of the states

    @property
    def irreducible(self) -> bool:
        """Tell whether the tested states form an irreducible representation of the symmetries of H.

        By Schur's lemma they are then degenerate, even if DMRG's energies are too coarse to show
        it.
        """


class _NoProof:
    outside, irreducible = 0.0, False


class Chain(ABC):
    """A model as MPS algorithms see it. The defaults assume no symmetry but the U(1) charges."""

    @property
    def bond_share(self) -> float:
        """Return the bond dimension that it needs, over that with abelian charges alone."""
        return 1.0

    @property
    @abstractmethod
    def legs(self) -> tuple[Leg, ...]:
        """Return the packed charges of every physical state, as [MPS position][state]."""

    @property
    @abstractmethod
    def scale(self) -> float:
        """Return the energy scale of H: the size of its largest term."""

    @property
    @abstractmethod
    def hopping(self) -> float:
        """Return the largest off-diagonal amplitude of H, which sets the speed of excitations."""

    @property
    @abstractmethod
    def neighbours(self) -> list[set[int]]:
        """Return, for each MPS position, itself and all that share a term of H with it."""

    @abstractmethod
    def mpo_of(self, operator: Any = None) -> Mpo:
        """Return the MPO of an operator in the model's own representation; by default, of H."""

    @abstractmethod
    def facts(self, operator: Any) -> OperatorFacts: ...

    @abstractmethod
    def ground_sectors(self) -> list[int]:
        """Return the packed total charges of the sectors to search for the ground state.

        A sector's charges, such as its numbers of up and down electrons, are packed into one
        integer by `key_of`.
        """

    @property
    def sites(self) -> int:
        return len(self.legs)

    @cached_property
    def real(self) -> bool:
        return self.mpo_of().real

    @cached_property
    def reach(self) -> int:
        """Return the range of H: the largest distance along the MPS that one term spans."""
        return max(1, *(max(near) - position for position, near in enumerate(self.neighbours)))

    def window(self, positions: Sequence[int], distance: int) -> tuple[int, int]:
        """Return the first and last MPS position within `distance` hops of `positions`.

        A hop joins two positions that share a term of H. The correction vector is optimized in such
        a window around the core hole.
        """
        reached = set(positions)
        for _ in range(min(distance, self.sites)):
            reached = reached.union(*(self.neighbours[position] for position in reached))
        first, last = min(*reached, min(positions) - 1), max(*reached, max(positions) + 1)
        return max(0, first), min(self.sites - 1, last)

    def sector(self, total: int) -> ChargeSector:
        return sector_of(self.legs, total)

    def acting(self, operator: Any, state: Mps, centre: int, rank: int | None = None) -> Mpo:
        """Return the MPO by which an operator near the position `centre` acts on a state.

        With SU(2), the result is coupled to a `rank`, which is by default the operator's own.
        """
        return self.mpo_of(operator)

    def reached(
        self, total: int, operators: Sequence[Any], rank: int | None = None
    ) -> ChargeSector:
        """Return the sector to which some operators lead, with a `rank` as in `acting`."""
        return self.sector(total + sum(self.facts(each).charge for each in operators))

    def common_sector(self, state: Mps) -> ChargeSector:
        """Return the sector in which a state is added to others. Its spectator is in the middle."""
        return self.sector(total_charge(state))

    def within(self, sector: ChargeSector, state: Mps) -> Mps | None:
        """Return a normalized ground state as a state of some sector, if it has a part there."""
        return state if total_charge(state) == sector.total else None

    @property
    def hops_skip(self) -> bool:
        """Tell whether most hops skip an MPS tensor, as when phonons lie between the sites.

        Such a run is predicted to cost more. Once its bond dimension is at the limit, TDVP's
        projection error is checked only at the start: later it is ordinary truncation error, which
        lies far from the energies asked for, and shows when two bond dimensions are compared.
        """
        return False

    @property
    def frozen(self) -> bool:
        """Tell whether charge fluctuations are frozen out, so that only the spins are entangled.

        The criterion is a Mott insulator: one electron per site, and a term of H over 5 times the
        hopping. Spin models and the half-filled t-J model count too. The cost estimate then expects
        a smaller bond dimension.
        """
        electrons = sum(unpacked(self.ground_sectors()[0]))
        return electrons == self.sites and self.scale > 5 * self.hopping

    def symmetries(self, sectors: Sequence[int] = ()) -> list[Symmetry]:
        """Return the identity, and then the symmetries that `moved` can apply in these sectors."""
        return [identity(self.sites)]

    def moved(self, g: Symmetry, family: MultiTargetMps) -> MultiTargetMps:
        """Apply g, one of `symmetries()`, to every state of a multi-target MPS."""
        return family

    def image(self, g: Symmetry, state: Mps) -> Mps:
        """Apply g to a single state."""
        return self.moved(g, MultiTargetMps.of(state)).members()[0]

    def conserves(self, paths: Sequence[tuple[complex, Symmetry, Any, Any]]) -> bool:
        """Tell whether sum w g (emit absorb) g^-1 is known to commute with H.

        Each of `paths` is a weight w, a symmetry g, and the emission and absorption operators. Such
        a sum keeps a ground state in the ground manifold, and so has no inelastic spectrum.
        """
        return False

    def likely_density(self, total: int) -> Array:
        """Guess the ground state's density[position, charge], for DMRG to start from.

        `total` is the packed total charge of the sector that is searched.
        """
        return even_density(self.legs, total)

    def symmetry_proof(self, states: Sequence[Mps]) -> SymmetryProof:
        return _NoProof()

    def ladder_operators(self) -> list[Any]:
        """Return operators like S+ and S-, which commute with H and change the charge sector.

        They give the rest of a ground multiplet from the states that DMRG found in
        `ground_sectors`.
        """
        return []

    def inversion(self) -> Symmetry | None:
        """Return the flip of all spins, if it is needed to complete the ground manifold; else None.

        It takes the states of `ground_sectors` to those of opposite S_z, which DMRG does not
        search.
        """
        return None
