"""Every numerical setting of one level, from the accuracy alone."""

import math
from dataclasses import dataclass

from mpsrixs.mps._truncate import Truncation

_FIRST_BOND, _GROWTH = 45, 1.5
LARGEST_BOND = 1400
_COMPLETE_TOLERANCE = 1e-10  # where nothing is cut, a tight solve costs next to nothing


def bond_ladder(sites: int, max_bond: int | None) -> list[int]:
    """Return the bond dimension of each level: two at least, so that there is a comparison."""
    top = max_bond or LARGEST_BOND
    # A gapless chain needs a bond that grows as a small power of its length.
    bonds = [_FIRST_BOND * max(1, sites / 32) ** (1 / 3) * _GROWTH**k for k in range(40)]
    ladder = [round(bond) for bond in bonds if 1.4 * bond <= top]
    return [*(ladder or [max(1, int(top / _GROWTH))]), top]


@dataclass(frozen=True)
class Level:
    """All settings tighten from one level to the next."""

    number: int
    bond: int
    accuracy: float
    complete: bool = False  # the bond holds every state, so nothing is cut
    # Below 1 if the level before found that the paths cancel, or that spectrum.omega misses most
    # of the weight: errors that are small beside a state are then large beside the map.
    cancellation: float = 1.0

    @property
    def tolerance(self) -> float:
        """The error allowed in a step from the final state to the map."""
        return self.accuracy / 2 * 0.8**self.number

    @property
    def amplitude_tolerance(self) -> float:
        """The error allowed in a ground or intermediate state, apart from the bond's."""
        if self.complete:
            return _COMPLETE_TOLERANCE
        return max(self.accuracy / 3 * 0.5**self.number * self.cancellation, _COMPLETE_TOLERANCE)

    @property
    def cutoff(self) -> float:
        """The weights that all the cuts of a sweep discard add up to under tolerance^2."""
        return 2e-3 * self.amplitude_tolerance**2

    def limits(self, weight: float = 1.0) -> Truncation:
        """The error of a weak vector counts for less, so it gets by with a smaller bond."""
        if self.complete:
            return Truncation(16 * self.bond, self.cutoff)
        return Truncation(max(1, round(self.bond * max(0.4, weight**0.25))), self.cutoff)

    def window(self, lifetime: float) -> int:
        """Return how many hops an excitation can make, given its lifetime times the hopping."""
        return math.ceil((1 + 0.4 * lifetime * math.log(1 / self.tolerance)) * 1.2**self.number)

    def longest_step(self, hopping: float) -> float:
        return 0.35 / hopping * (self.tolerance / 5e-3) ** 0.2
