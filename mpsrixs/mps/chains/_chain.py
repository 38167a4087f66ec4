"""A Hamiltonian on a line of sites: all that the stages know of a model."""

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
    """What is known of an operator without applying it."""

    support: list[int]  # the places on the line where it acts, strings aside
    size: float  # a typical one
    charge: int  # that it adds
    real: bool


class SymmetryProof(Protocol):
    outside: float  # the largest share of a moved state that the states do not span

    @property
    def irreducible(self) -> bool:
        """Tell whether symmetry forces the states to share one energy."""


class _NoProof:
    outside, irreducible = 0.0, False


class Chain(ABC):
    """The defaults assume no symmetry beyond the charges. Operators are of the model's own kind."""

    @property
    @abstractmethod
    def legs(self) -> tuple[Leg, ...]:
        """Return the charge of each state of each site."""

    @property
    @abstractmethod
    def scale(self) -> float:
        """Return the largest term of H."""

    @property
    @abstractmethod
    def hopping(self) -> float:
        """Return the largest amplitude that moves anything, which sets its speed."""

    @property
    @abstractmethod
    def neighbours(self) -> list[set[int]]:
        """Return the places that share a term of H with each place, itself included."""

    @abstractmethod
    def mpo_of(self, operator: Any = None) -> Mpo:
        """Return the blocks of an operator, or of H."""

    @abstractmethod
    def facts(self, operator: Any) -> OperatorFacts: ...

    @abstractmethod
    def ground_sectors(self) -> list[int]:
        """Return the total charges that the search must try."""

    @property
    def sites(self) -> int:
        return len(self.legs)

    @cached_property
    def real(self) -> bool:
        return self.mpo_of().real

    @cached_property
    def reach(self) -> int:
        """Return how far along the line one term of H can span."""
        return max(1, *(max(near) - place for place, near in enumerate(self.neighbours)))

    def window(self, places: Sequence[int], distance: int) -> tuple[int, int]:
        """Return the first and last place within so many terms of H; a pair at least."""
        reached = set(places)
        for _ in range(min(distance, self.sites)):
            reached = reached.union(*(self.neighbours[place] for place in reached))
        first, last = min(*reached, min(places) - 1), max(*reached, max(places) + 1)
        return max(0, first), min(self.sites - 1, last)

    def sector(self, total: int) -> ChargeSector:
        return sector_of(self.legs, total)

    @property
    def hops_skip(self) -> bool:
        """Tell whether most hops skip a place.

        Once the bond is full, what no pair can reach is then the usual truncation. It stays large,
        far from the energies asked for, and two bonds do not share its effect.
        """
        return False

    @property
    def frozen(self) -> bool:
        """Tell whether the charges hardly move, so that only the spins are entangled."""
        electrons = sum(unpacked(self.ground_sectors()[0]))
        return electrons == self.sites and self.scale > 5 * self.hopping

    def symmetries(self) -> list[Symmetry]:
        """Return those of H that `moved` can apply, the identity first."""
        return [identity(self.sites)]

    def moved(self, g: Symmetry, family: MultiTargetMps) -> MultiTargetMps:
        return family

    def conserves(self, paths: Sequence[tuple[complex, Symmetry, Any, Any]]) -> bool:
        """Tell whether sum weight g emit absorb g^-1 is known to commute with H."""
        return False

    def even_density(self, total: int) -> Array:
        """Return the charges [site, charge], with every site filled to the same degree."""
        charges = [np.array([unpacked(key) for key in leg]) for leg in self.legs]
        low, high = (np.array([edge(c, axis=0) for c in charges]) for edge in (np.min, np.max))
        degree = (unpacked(total) - low.sum(axis=0)) / np.maximum((high - low).sum(axis=0), 1)
        return low + degree * (high - low)

    def likely_density(self, total: int) -> Array:
        return self.even_density(total)

    def symmetry_proof(self, states: Sequence[Mps]) -> SymmetryProof:
        return _NoProof()

    def ladder_operators(self) -> list[Any]:
        """Return operators that commute with H, and lead to sectors that were not searched."""
        return []

    def inversion(self) -> Symmetry | None:
        """Return a symmetry that leads to the sectors that were not searched, if there is one."""
        return None
