"""A system with its sites put in a line."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mpsrixs.model._lattice import Permutation
from mpsrixs.model._operator import NUMBER, Operator, largest, relabel, terms_of
from mpsrixs.model._symmetry import Symmetry, System, identity
from mpsrixs.mps._mpo import Mpo, build_mpo


@dataclass(frozen=True)
class Chain:
    system: System
    line: Permutation  # the site at each place

    @staticmethod
    def of(system: System) -> "Chain":
        return Chain(system, system.folded)

    @property
    def sites(self) -> int:
        return self.system.sites

    @cached_property
    def scale(self) -> float:
        return largest(self.system.hamiltonian) or 1.0

    @cached_property
    def hopping(self) -> float:
        """Return the largest amplitude that moves electrons, which sets their speed."""
        terms = terms_of(self.system.hamiltonian).items()
        return max(
            (abs(a) for term, a in terms if any(kind != NUMBER for _, _, kind in term)),
            default=self.scale,
        )

    @cached_property
    def _places(self) -> list[int]:
        return np.argsort(self.line).tolist()

    @cached_property
    def reach(self) -> int:
        """Return how far along the line one term of H can span."""
        spans = (
            np.ptp([self._places[site] for _, site, _ in term])
            for term in terms_of(self.system.hamiltonian)
            if term
        )
        return max(1, int(max(spans, default=1)))

    @cached_property
    def _neighbours(self) -> list[set[int]]:
        found: list[set[int]] = [{place} for place in range(self.sites)]
        for term in terms_of(self.system.hamiltonian):
            places = {self._places[site] for _, site, _ in term}
            for place in places:
                found[place] |= places
        return found

    def window(self, places: Sequence[int], distance: int) -> tuple[int, int]:
        """Return the first and last place within so many terms of H; a pair at least."""
        reached = set(places)
        for _ in range(min(distance, self.sites)):
            reached = reached.union(*(self._neighbours[place] for place in reached))
        return max(0, min(*reached, min(places) - 1)), min(
            self.sites - 1, max(*reached, max(places) + 1)
        )

    def in_line(self, operator: Operator) -> Operator:
        return relabel(operator, self._places)

    def mpo(self, extra: Operator | float = 0.0) -> Mpo:
        return build_mpo(self.in_line(self.system.hamiltonian + extra), self.sites)

    def symmetries(self) -> dict[Symmetry, tuple[bool, bool]]:
        """Return those of H that an MPS can use, each as (reverses the line, exchanges spins)."""
        reversal = Symmetry(tuple(self.line[-1 - place] for place in self._places))
        mirrors = {identity(self.sites): False}
        # On a folded ring, the reversal is the translation by half of it.
        if reversal in (*self.system.point_group, *self.system.abelian):
            mirrors[reversal] = True
        flips = [False, True] if self.system.spin_inversion else [False]
        return {
            Symmetry(g.sites, flip): (mirror, flip)
            for flip in flips
            for g, mirror in mirrors.items()
        }
