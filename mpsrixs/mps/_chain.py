"""A system with its sites put in a line."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mpsrixs.model._operator import NUMBER, Operator, largest, relabel, terms_of
from mpsrixs.model._symmetry import Symmetry, System, identity
from mpsrixs.mps._mpo import Mpo, build_mpo


@dataclass(frozen=True)
class Chain:
    system: System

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
        return np.argsort(self.system.line).tolist()

    @cached_property
    def reach(self) -> int:
        """Return how far along the line one term of H can span."""
        spans = (
            np.ptp([self._places[site] for _, site, _ in term])
            for term in terms_of(self.system.hamiltonian)
            if term
        )
        return max(1, int(max(spans, default=1)))

    def in_line(self, operator: Operator) -> Operator:
        return relabel(operator, self._places)

    def mpo(self, extra: Operator | float = 0.0) -> Mpo:
        return build_mpo(self.in_line(self.system.hamiltonian + extra), self.sites)

    def symmetries(self) -> dict[Symmetry, tuple[bool, bool]]:
        """Return those of H that an MPS can use, each as (reverses the line, exchanges spins)."""
        reversal = Symmetry(tuple(self.system.line[-1 - place] for place in self._places))
        mirrors = {identity(self.sites): False} | (
            {reversal: True} if reversal in self.system.point_group else {}
        )
        flips = [False, True] if self.system.spin_inversion else [False]
        return {
            Symmetry(g.sites, flip): (mirror, flip)
            for flip in flips
            for g, mirror in mirrors.items()
        }
