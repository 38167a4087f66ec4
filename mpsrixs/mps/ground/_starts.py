"""States for DMRG to start from. They share nothing, so that they do not share a local minimum."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from mpsrixs.mps.blocks._growth import LowStates, grow
from mpsrixs.mps.blocks._state import Mps, random_state, total_charge
from mpsrixs.mps.blocks._sweep import fit
from mpsrixs.mps.blocks._tensor import Tensor
from mpsrixs.mps.blocks._truncate import Truncation
from mpsrixs.mps.chains._hamiltonian import Hamiltonian
from mpsrixs.mps.ground._dmrg import PENALTY


def explores(turn: int) -> bool:
    """Tell whether a start knows too little of H for plain sweeps."""
    return turn == 0 or turn % 3 == 1


class Starts:
    """A given state or the mean field; then in turn a random one, and a block from each end."""

    def __init__(self, hamiltonian: Hamiltonian, given: Sequence[Mps]) -> None:
        self.hamiltonian, self.given = hamiltonian, given
        self._grown: dict[tuple[int, int, bool], LowStates] = {}

    def __call__(self, sector: int, turn: int, bond: int, known: Sequence[Mps], levels: int) -> Mps:
        """`known` are the states that earlier turns led to, and `levels` of them are kept."""
        chain = self.hamiltonian.chain
        if turn == 0 and (given := [x for x in self.given if total_charge(x) == sector]):
            return given[0]
        if explores(turn):
            density = chain.even_density(sector) if turn else chain.likely_density(sector)
            guess = random_state(chain.legs, sector, density, turn, spread=min(turn, 1))
            state = fit([(1, None, guess)], Truncation(bond, 1e-14), np.inf)
            assert state
            return state
        kept, rightwards = 12 * 2 ** int(math.log2(1 + levels / 4)), turn % 3 == 2
        if (key := (sector, kept, rightwards)) not in self._grown:
            self._grown[key] = grow(
                self.hamiltonian.blocks,
                sector,
                chain.likely_density(sector),
                kept,
                rightwards,
                noise=1e-11 * chain.scale,
            )
        return self._grown[key].lowest(known, PENALTY * chain.hopping, bond)


def states_within(piece: Any) -> Iterator[Mps]:
    """Yield the states that a stored piece holds, the last one first."""
    if isinstance(piece, list) and piece and all(isinstance(item, Tensor) for item in piece):
        yield piece
    elif isinstance(piece, list | tuple):
        for item in reversed(piece):
            yield from states_within(item)
    elif isinstance(piece, dict):
        # Levels above the lowest are stored too, and would be a poor start.
        yield from states_within([v for k, v in piece.items() if not k.startswith("second")])
    elif hasattr(piece, "states"):
        yield from states_within(piece.states)
