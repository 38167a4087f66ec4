"""A lattice model with an ancilla beside each of its MPS tensors, to hold a thermal state."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from mpsrixs.krylov._space import Array
from mpsrixs.model._operator import Operator
from mpsrixs.model._purification import ancilla_space, pair_state, transposed
from mpsrixs.model._sites import Fixed, LocalSpace, ancilla_mode, charge_added
from mpsrixs.mps.blocks._legs import key_of
from mpsrixs.mps.chains._lattice_chain import LatticeChain
from mpsrixs.runtime._codec import record


@record("PurifiedChain")
@dataclass(frozen=True)
class PurifiedChain(LatticeChain):
    """Its states evolve by L = H - H^T, as `model/_purification.py` explains.

    Any operator that is applied to them acts on the physical tensors alone.
    """

    ladder: LocalSpace | None  # of each site's phonon

    @property
    def fixed(self) -> Fixed:
        """A finite lattice is canonical, and an infinite one grand canonical."""
        if self.system.period or self.system.of_spins:
            return Fixed.NONE
        return Fixed.TOTAL if self.system.up is None else Fixed.EACH_SPIN

    def spaces_on(self, site: int) -> tuple[LocalSpace, ...]:
        physical = filter(None, (self.ladder, self.system.spaces[site]))
        return sum(((ancilla_space(space, self.fixed), space) for space in physical), ())

    @cached_property
    def generator(self) -> Operator:
        h = self.system.hamiltonian
        return h - transposed(h, self.system.spaces[0].modes, self.fixed)

    @cached_property
    def neighbours(self) -> list[set[int]]:
        """A tensor and its ancilla count as neighbours too, since they are entangled."""
        return [near | {position ^ 1} for position, near in enumerate(super().neighbours)]

    def is_physical(self, position: int) -> bool:
        return self.spaces[position] in (self.ladder, self.system.spaces[self.owners[position]])

    def pairs(self) -> Iterator[Array]:
        """Yield the amplitudes of |I> on the tensors (0, 1), then (2, 3), and so on."""
        for position in range(0, self.sites, 2):
            first, second = self.spaces[position : position + 2]
            if self.is_physical(position):
                yield pair_state(first)
            else:  # with the ancilla first, its fermions have passed the physical ones
                yield pair_state(second).T * (-1) ** np.outer(first.fermions, second.fermions)

    def ground_sectors(self) -> list[int]:
        """Return the one sector that holds the thermal state."""
        modes, counts = self.system.spaces[0].modes, self.system.sectors()[0]
        ancillas = [ancilla_mode(mode, self.fixed) for mode in modes]
        holes = [sum(self.system.capacities) - count for count in counts]
        return [key_of(charge_added(zip([*modes, *ancillas], [*counts, *holes], strict=True)))]

    def conserves(self, paths: Sequence[Any]) -> bool:
        """A conserved operator has a line at no loss that is more than its mean, and is evolved."""
        return False


def purified(chain: LatticeChain) -> PurifiedChain:
    """The temperature is left out of it, so that the cooling to one serves the next."""
    system = replace(chain.system, temperature=0.0)
    ladder = system.phonons.space if system.phonons else None
    return PurifiedChain(system, chain.line, chain.space, ladder)
