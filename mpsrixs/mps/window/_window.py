"""A state that differs from the uniform ground state only in a window of its tensors.

    ... A_L A_L [ M M ... M ] A_R A_R ...

The window's two outer bonds are those of the ground state, and are never truncated.
"""

from dataclasses import dataclass, replace

import numpy as np

from mpsrixs.mps.blocks._state import Mps, legs_of, recentred
from mpsrixs.mps.blocks._tensor import as_left, as_right, product
from mpsrixs.mps.blocks._truncate import Truncation
from mpsrixs.mps.uniform._state import UniformMps
from mpsrixs.runtime._codec import record

_FEWEST_TENSORS = 2


def tail_weight(tolerance: float) -> float:
    """Return the share of a state's weight that may lie beyond its window.

    That tail is not orthogonal to the states of other cells, so the spectrum errs by its amplitude.
    """
    return max(tolerance / 8, 1e-6) ** 2


@record("Window")
@dataclass(frozen=True)
class Window:
    first: int  # the position of its first tensor
    tensors: Mps
    charge: int  # that it adds to the ground state
    centre: int  # the position of its orthogonality centre
    spectator: int | None = None  # that of its spectator spin, if it has one

    @staticmethod
    def of_ground(ground: UniformMps, positions: range) -> "Window":
        return Window(positions.start, ground.piece(positions, positions.start), 0, positions.start)

    @staticmethod
    def of(ground: UniformMps, first: int, tensors: Mps, charge: int, centre: int) -> "Window":
        """Make a window, and find its spectator spin by that tensor's longer leg."""
        legs = enumerate(legs_of(tensors), first)
        longer = (k for k, leg in legs if len(leg) > len(ground.cell.legs[k % ground.cell.sites]))
        return Window(first, tensors, charge, centre, next(longer, None))

    @property
    def meets_ground(self) -> bool:
        """Tell whether it has the ground state's quantum numbers, so that the two can overlap."""
        return not self.charge and self.spectator is None

    @property
    def positions(self) -> range:
        return range(self.first, self.first + len(self.tensors))

    def widened(self, ground: UniformMps, low: int, high: int) -> "Window":
        """Return the same state, in a window that reaches from `low` to before `high` at least."""
        kind, own = self.tensors[0].data.dtype, self.positions
        before = ground.outside(range(low, own.start), None, kind)
        after = ground.outside(range(own.stop, high), self.charge, kind)
        return replace(self, first=min(low, own.start), tensors=[*before, *self.tensors, *after])

    def centred(self, position: int) -> "Window":
        places = self.centre - self.first, position - self.first
        tensors = recentred(self.tensors, *places, Truncation(2**30, 1e-14))
        return replace(self, tensors=tensors, centre=position)

    def trimmed(self, ground: UniformMps, allowed: float, noise: float) -> tuple["Window", float]:
        """Drop the tensors that equal the ground state's, at the end that has the centre.

        The state is projected on A_L or A_R there, site by site, until it would have lost the share
        `allowed` of its weight, beyond `noise` for each tensor. Also return what the outermost
        tensor alone loses beyond that noise: the weight that has reached the window's end.
        """
        right, kind = self.centre > self.first, self.tensors[0].data.dtype
        inwards = self.tensors[:: -1 if right else 1]
        outer = ground.outside(self.positions, self.charge if right else None, kind)
        centre, dropped, losses = inwards[0], 0, list[float]()
        whole, lost = np.linalg.norm(centre.data) ** 2, 0.0
        while self.centre + (-dropped if right else dropped) != self.spectator:
            if right:
                link = product(centre := as_right(centre), outer[-1 - dropped], 2)
                kept = link @ outer[-1 - dropped]
            else:
                link = product(outer[dropped], centre := as_left(centre), 1)
                kept = outer[dropped] @ link
            lost += float(np.linalg.norm(centre.data - kept.data) ** 2 / whole) - noise
            losses.append(lost)
            if losses[-1] > allowed or len(inwards) - dropped == _FEWEST_TENSORS:
                break
            dropped += 1
            following = inwards[dropped]
            centre = as_left(following) @ link if right else link @ as_right(following)
        tensors = [centre, *inwards[dropped + 1 :]][:: -1 if right else 1]
        shift = -dropped if right else dropped
        first, centre_at = self.first + max(shift, 0), self.centre + shift
        return replace(self, first=first, tensors=tensors, centre=centre_at), max([0, *losses[:1]])
