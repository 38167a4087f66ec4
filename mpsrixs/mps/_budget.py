"""The error budget: every numerical setting of one level, from the accuracy alone.

Half of the accuracy is left to the bond dimension, whose error only two levels can show.
"""

import math
from dataclasses import dataclass, field, replace

from mpsrixs.mps.blocks._truncate import Truncation
from mpsrixs.runtime._codec import record

_FIRST_BOND, _GROWTH = 45, 1.5
LARGEST_BOND = 1400
_COMPLETE_TOLERANCE = 1e-10  # where nothing is cut, a tight solve costs next to nothing


def bond_ladder(max_bond: int | None) -> list[int]:
    """Return the bond dimension of each level: two at least, so that there is a comparison."""
    top = max_bond or LARGEST_BOND
    bonds = [_FIRST_BOND * _GROWTH**k for k in range(40)]
    ladder = [round(bond) for bond in bonds if 1.4 * bond <= top]
    return [*(ladder or [max(1, int(top / _GROWTH))]), top]


def polish_bond(accuracy: float) -> int:
    """Return the bond up to which the search improves the ground energy for its own sake."""
    return round(80 * (1e-2 / accuracy) ** 0.7)


@record("Level", refinement="number", exact="complete")
@dataclass(frozen=True)
class Budget:
    """All settings tighten from one level to the next."""

    refinement: int
    bond: int
    accuracy: float
    exact: bool = False  # the bond holds every state, so nothing is cut
    # Below 1 if the level before found that the paths cancel: errors that are small beside a
    # state are then large beside the map.
    cancellation: float = 1.0
    # Likewise for one final state, if spectrum.omega misses most of its weight. An amplitude.
    contrast: float = 1.0

    def for_bras(self) -> "Budget":
        """A state that is never evolved is as good at the bond of the level before."""
        return self if self.exact else replace(self, bond=max(1, round(self.bond / _GROWTH)))

    @property
    def tolerance(self) -> float:
        """The error allowed in a step from the final state to the map."""
        return self.accuracy / 2 * 0.8**self.refinement

    @property
    def amplitude_tolerance(self) -> float:
        """The error allowed in a ground or intermediate state, apart from the bond's."""
        if self.exact:
            return _COMPLETE_TOLERANCE
        return max(
            self.accuracy / 3 * 0.5**self.refinement * self.cancellation, _COMPLETE_TOLERANCE
        )

    @property
    def whole_state_residual(self) -> float:
        """The recurrence runs further than a local one, since truncation holds the true one up."""
        return self.accuracy / 30 * 0.5**self.refinement

    @property
    def cutoff(self) -> float:
        """The weights that all the cuts of a sweep discard add up to under tolerance^2."""
        return 2e-3 * self.amplitude_tolerance**2

    @property
    def incident_rank(self) -> float:
        """For the functions of omega_in. It is small, as they are chosen before paths cancel."""
        return min(self.tolerance / 4 * self.contrast, self.amplitude_tolerance)

    @property
    def evolved_rank(self) -> float:
        """For the vectors that are evolved. It is large, as each costs a whole evolution."""
        return 0.8 * self.tolerance * self.contrast

    @property
    def unmixed(self) -> float:
        """A sum that adds less than this to a vector is left out of it."""
        return self.incident_rank / 25

    @property
    def passes(self) -> int:
        """A fit starts from bases that hold each term. One pass will do, unless they cancel."""
        return 1 if min(self.cancellation, self.contrast) == 1 else 3

    @property
    def correlation_tolerance(self) -> float:
        """For <F|exp(-iHt)|F> over <F|F>. The time step and aliasing may each take half."""
        return self.tolerance * self.contrast**2

    @property
    def tail_tolerance(self) -> float:
        """For the last stretch of time, which is about as large as all that follows it."""
        return self.tolerance / 2

    @property
    def negligible(self) -> float:
        """Below this share of the elastic line, the rest is bounded and not computed."""
        return self.tolerance / 10

    @property
    def exact_lanczos(self) -> float:
        """The last steps of a continued fraction can move it far less than its error."""
        return self.accuracy / 30

    @property
    def exact_rank(self) -> float:
        """No level before has shown whether spectrum.omega misses most of the weight."""
        return 1e-4 * self.accuracy

    def limits(self, weight: float = 1.0) -> Truncation:
        """The error of a weak vector counts for less, so it gets by with a smaller bond."""
        if self.exact:
            return Truncation(16 * self.bond, self.cutoff)
        return Truncation(max(1, round(self.bond * max(0.4, weight**0.25))), self.cutoff)

    def window(self, lifetime: float) -> int:
        """Return how many hops an excitation can make, given its lifetime times the hopping."""
        return math.ceil((1 + 0.4 * lifetime * math.log(1 / self.tolerance)) * 1.2**self.refinement)

    def longest_step(self, hopping: float, eta: float) -> float:
        """The first limit is the sweep's. The second leaves a narrow band enough samples."""
        return min(0.35 / hopping * (self.tolerance / 5e-3) ** 0.2, 0.5 / eta)


def local_exponential(correlation_tolerance: float, substeps: int) -> float:
    """The errors of some hundred local steps within 1 / eta add up."""
    return correlation_tolerance / 300 / substeps


@dataclass
class Lessons:
    """What the refinements so far have shown of the maps, for the next one's budget."""

    cancellation: float = 1.0
    contrasts: dict[tuple[int, int], float] = field(default_factory=dict)  # by (member, ket)
