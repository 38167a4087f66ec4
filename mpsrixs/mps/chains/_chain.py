"""A model with its sites ordered in a line. A "position" is the index of an MPS tensor."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol

import numpy as np

from mpsrixs.krylov._space import Array
from mpsrixs.model._symmetry import Symmetry, identity
from mpsrixs.mps.blocks._complete import ChargeSector, sector_of
from mpsrixs.mps.blocks._mpo import Mpo
from mpsrixs.mps.blocks._state import Mps, MultiTargetMps
from mpsrixs.mps.blocks._tensor import Leg, unpacked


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
        """Tell whether the states form an irreducible representation, and so are degenerate."""


class _NoProof:
    outside, irreducible = 0.0, False


class Chain(ABC):
    """A model as MPS algorithms see it. The defaults assume no symmetry but the U(1) charges."""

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
        """Return the packed total charges of the sectors to search for the ground state."""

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
        """Return the first and last MPS position within `distance` hops (terms of H) of these."""
        reached = set(positions)
        for _ in range(min(distance, self.sites)):
            reached = reached.union(*(self.neighbours[position] for position in reached))
        first, last = min(*reached, min(positions) - 1), max(*reached, max(positions) + 1)
        return max(0, first), min(self.sites - 1, last)

    def sector(self, total: int) -> ChargeSector:
        return sector_of(self.legs, total)

    @property
    def hops_skip(self) -> bool:
        """Tell whether most hops skip an MPS tensor, as when phonons lie between the sites.

        At full bond dimension, TDVP's projection error is then ordinary truncation error. It stays
        large, but lies far from the energies asked for, and changes with the bond dimension.
        """
        return False

    @property
    def frozen(self) -> bool:
        """Tell whether this is a half-filled Mott insulator, where only the spins are entangled."""
        electrons = sum(unpacked(self.ground_sectors()[0]))
        return electrons == self.sites and self.scale > 5 * self.hopping

    def symmetries(self) -> list[Symmetry]:
        """Return the symmetries of H that `moved` can apply to an MPS, with the identity first."""
        return [identity(self.sites)]

    def moved(self, g: Symmetry, family: MultiTargetMps) -> MultiTargetMps:
        """Apply g, one of `symmetries()`, to every state of a multi-target MPS."""
        return family

    def conserves(self, paths: Sequence[tuple[complex, Symmetry, Any, Any]]) -> bool:
        """Tell whether sum w g (emit absorb) g^-1 over (w, g, emit, absorb) commutes with H."""
        return False

    def even_density(self, total: int) -> Array:
        """Return density[position, charge] with every site filled to the same fraction."""
        charges = [np.array([unpacked(key) for key in leg]) for leg in self.legs]
        low, high = (np.array([edge(c, axis=0) for c in charges]) for edge in (np.min, np.max))
        degree = (unpacked(total) - low.sum(axis=0)) / np.maximum((high - low).sum(axis=0), 1)
        return low + degree * (high - low)

    def likely_density(self, total: int) -> Array:
        """Guess the ground state's density[position, charge], for DMRG to start from."""
        return self.even_density(total)

    def symmetry_proof(self, states: Sequence[Mps]) -> SymmetryProof:
        return _NoProof()

    def ladder_operators(self) -> list[Any]:
        """Return operators like S+ and S-, which commute with H and lead to unsearched sectors."""
        return []

    def inversion(self) -> Symmetry | None:
        """Return spin inversion if it gives the ground states of unsearched sectors, else None."""
        return None
