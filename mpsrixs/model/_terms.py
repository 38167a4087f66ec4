"""A term of H that is written once for a unit cell."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mpsrixs.model._cell import Address, Tiling
from mpsrixs.model._operator import Operator, electrons_gained, relabel, terms_of, total


class CellTerm(NamedTuple):
    addresses: tuple[Address, ...]
    operator: Operator  # its sites count the addresses

    def placed(
        self, tiling: Tiling, twist_over_pi: Sequence[float] = (), current: int | None = None
    ) -> Operator:
        """Return the sum over all cells; or the current that it carries along one axis.

        A product that moves charge by d gains the Peierls phase exp(i pi twist.d), and in the
        current a further factor -i d. The addresses give d, also round a small torus.
        """
        positions = np.array([tiling.cell.position(address) for address in self.addresses])
        terms = {}
        for term, amplitude in terms_of(self.operator).items():
            gained = electrons_gained(term)
            moved = np.round(list(gained.values()) @ positions[list(gained)], 14)
            if any(twist_over_pi):
                amplitude *= complex(np.round(np.exp(1j * np.pi * (moved @ twist_over_pi)), 15))
            terms[term] = amplitude if current is None else -1j * moved[current] * amplitude
        operator = Operator(terms)
        return total(relabel(operator, sites) for _, sites in tiling.placements(self.addresses))
