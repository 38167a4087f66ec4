"""Initial states for DMRG, made in independent ways so that they share no local minimum."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from mpsrixs.mps.blocks._growth import LowStates, grow
from mpsrixs.mps.blocks._state import Mps, even_density, random_state, total_charge
from mpsrixs.mps.blocks._sweep import fit
from mpsrixs.mps.blocks._tensor import Tensor
from mpsrixs.mps.blocks._truncate import Truncation
from mpsrixs.mps.chains._hamiltonian import Hamiltonian
from mpsrixs.mps.ground._dmrg import PENALTY


def explores(turn: int) -> bool:
    """Tell whether DMRG's start number `turn` is a given or a random state, and not a grown one.

    DMRG then also tries random local guesses and other fillings, to escape local minima.
    """
    return turn == 0 or turn % 3 == 1


class Starts:
    """The sequence of initial states for DMRG.

    Start 0 is a given state, or a random MPS with the mean-field density. Then three kinds take
    turns: a random MPS of uniform density, and NRG-like blocks grown from the left and the right.
    """

    def __init__(self, hamiltonian: Hamiltonian, given: Sequence[Mps]) -> None:
        self.hamiltonian, self.given = hamiltonian, given
        self._grown: dict[tuple[int, int, bool], LowStates] = {}

    def __call__(self, sector: int, turn: int, bond: int, known: Sequence[Mps], levels: int) -> Mps:
        """Return the initial MPS for DMRG run number `turn` in a symmetry sector.

        A start that is grown site by site avoids the `known` states, and keeps more states the more
        `levels` have been found.
        """
        chain = self.hamiltonian.chain
        if turn == 0 and (given := [x for x in self.given if total_charge(x) == sector]):
            return given[0]
        if explores(turn):
            density = even_density(chain.legs, sector) if turn else chain.likely_density(sector)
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


def states_within(stored: Any) -> Iterator[Mps]:
    """Yield every MPS in a stored task result or checkpoint, in reverse order of storage.

    They are candidates for the first start of DMRG.
    """
    if isinstance(stored, list) and stored and all(isinstance(item, Tensor) for item in stored):
        yield stored
    elif isinstance(stored, list | tuple):
        for item in reversed(stored):
            yield from states_within(item)
    elif isinstance(stored, dict):
        # The keys "second..." hold excited states, which would be a poor start.
        yield from states_within([v for k, v in stored.items() if not k.startswith("second")])
    elif hasattr(stored, "states"):
        yield from states_within(stored.states)
