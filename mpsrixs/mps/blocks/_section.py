"""A stretch of an infinite MPO, between the environments of the two half lines beyond it.

These are the infinite boundary conditions of Phien, Vidal and McCulloch, PRB 86, 245107. With them
every sweep over a finite MPS serves an infinite line too.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from mpsrixs.krylov._space import Array
from mpsrixs.mps.blocks._legs import NO_LEG, joined, keys_of, negated
from mpsrixs.mps.blocks._mpo import Ends, Mpo
from mpsrixs.mps.blocks._tensor import Tensor, zeros


def _squared_end(end: Tensor, left: bool) -> Tensor:
    """Return the environment of H^2 beyond the `left` or right end of a stretch of sites.

    It is made from `end`, the environment of H there, with H projected on the bond's states.
    """
    leg, found = end.row_leg, {(key, a): block for key, a, _, block in end.blocks()}
    both = negated(joined(negated(leg), negated(leg))) if left else joined(leg, leg)
    keys, square = keys_of(leg), zeros(end.left, both, end.right, NO_LEG, end.data.dtype)
    for key, channels, _, block in square.blocks():
        a, b = divmod(channels, len(leg))[:: -1 if left else 1]
        if (key, a) in found and (key + keys[a], b) in found:
            np.matmul(found[key, a], found[key + keys[a], b], out=block)
    return square


class Section(Mpo):
    """The MPO of a stretch of sites within a longer MPO, with the environments `ends` beyond it.

    It lets the sweeps of a finite MPS run on part of an infinite line. `places` lists which tensors
    of `whole` it has, and may repeat them, as for a periodic MPO. It shares the cached sparse maps
    of `whole`.
    """

    def __init__(self, whole: Mpo, places: Sequence[int], ends: Ends | None) -> None:
        channels = [whole.channels[bond] for bond in (*places, places[-1] + 1)]
        super().__init__(
            [whole.legs[k] for k in places], channels, [whole.tensors[k] for k in places]
        )
        self._whole, self._places, self.ends = whole, places, ends
        self.sites = [whole.sites[k] for k in places]

    def crossing_weights(self, site: int, *how: Any, **named: Any) -> Array | None:
        return self._whole.crossing_weights(self._places[site], *how, **named)

    @cached_property
    def bound(self) -> float:
        return self._whole.bound * len(self._places) / len(self._whole.tensors)

    @cached_property
    def squared(self) -> Mpo:
        assert self.ends
        square = super().squared
        square.ends = _squared_end(self.ends[0], True), _squared_end(self.ends[1], False)
        return square
