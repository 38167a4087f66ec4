"""The error budget: every numerical setting of one refinement, from the accuracy alone.

Half of the accuracy is left to the bond dimension, whose error only a comparison of two refinements
can show. The other half is the `tolerance` of the steps from final state to map.
"""

import math
from dataclasses import dataclass, field, replace

from mpsrixs.mps.blocks._truncate import Truncation
from mpsrixs.runtime._codec import record

_FIRST_BOND, _GROWTH = 45, 1.5
LARGEST_BOND = 1400
_COMPLETE_TOLERANCE = 1e-10  # where nothing is truncated, a tight solve costs next to nothing


def bond_ladder(max_bond: int | None) -> list[int]:
    """Return the bond dimension of each refinement. There are two at least, to compare."""
    top = max_bond or LARGEST_BOND
    bonds = [_FIRST_BOND * _GROWTH**k for k in range(40)]
    ladder = [round(bond) for bond in bonds if 1.4 * bond <= top]
    return [*(ladder or [max(1, int(top / _GROWTH))]), top]


def polish_bond(accuracy: float) -> int:
    """Return the bond dimension up to which DMRG improves the ground energy for its own sake."""
    return round(80 * (1e-2 / accuracy) ** 0.7)


@record("Level", refinement="number", exact="complete")
@dataclass(frozen=True)
class Budget:
    """The bond dimension and the tolerances of one refinement. All tighten from one to the next."""

    refinement: int
    bond: int
    accuracy: float
    exact: bool = False  # the bond holds every state, so nothing is truncated
    # Below 1 if the refinement before found that the paths cancel: errors that are small beside a
    # state are then large beside the map.
    cancellation: float = 1.0
    # Likewise for one final state, if spectrum.omega misses most of its weight, or if a weak
    # spectrum is held to its own peak. An amplitude.
    contrast: float = 1.0

    def for_bras(self) -> "Budget":
        """Return the budget with the previous bond, which does for a state that is not evolved."""
        return self if self.exact else replace(self, bond=max(1, round(self.bond / _GROWTH)))

    @property
    def tolerance(self) -> float:
        """The error that one step from the final state to the map may add, over the peak."""
        return self.accuracy / 2 * 0.8**self.refinement

    @property
    def amplitude_tolerance(self) -> float:
        """The relative error allowed in a ground or intermediate state, apart from truncation."""
        if self.exact:
            return _COMPLETE_TOLERANCE
        return max(
            self.accuracy / 3 * 0.5**self.refinement * self.cancellation, _COMPLETE_TOLERANCE
        )

    @property
    def whole_state_residual(self) -> float:
        """The residual that MSBiCG on whole states aims for. The true one will be larger."""
        return self.accuracy / 30 * 0.5**self.refinement

    @property
    def cutoff(self) -> float:
        """The weight that one truncation may discard. A sweep's add up to under tolerance^2."""
        return 2e-3 * self.amplitude_tolerance**2

    @property
    def incident_rank(self) -> float:
        """The relative error allowed in writing all images with a few functions of omega_in.

        It is small, because those functions are chosen before the paths are added and cancel.
        """
        return min(self.tolerance / 4 * self.contrast, self.amplitude_tolerance)

    @property
    def evolved_rank(self) -> float:
        """The relative error allowed in writing |F(w_in)> with a few vectors.

        It is large, because each vector costs a whole evolution in time.
        """
        return 0.8 * self.tolerance * self.contrast

    @property
    def unmixed(self) -> float:
        """The relative weight below which a term is left out when a sum of MPS is compressed."""
        return self.incident_rank / 25

    @property
    def passes(self) -> int:
        """The number of sweeps that compress a sum of MPS: one, unless its terms nearly cancel."""
        return 1 if min(self.cancellation, self.contrast) == 1 else 3

    @property
    def correlation_tolerance(self) -> float:
        """The error allowed in <F|exp(-iHt)|F> / <F|F>, half for the step and half for aliasing."""
        return self.tolerance * self.contrast**2

    @property
    def tail_tolerance(self) -> float:
        """The time evolution stops once its latest steps change the map by less than this share."""
        return self.tolerance / 2

    @property
    def negligible(self) -> float:
        """An inelastic part below this share of the elastic line is bounded, and not computed."""
        return self.tolerance / 10

    @property
    def exact_lanczos(self) -> float:
        """The tolerance of block Lanczos, whose last change can be far below its error."""
        return self.accuracy / 30 * self.contrast**2

    @property
    def exact_rank(self) -> float:
        """The relative error allowed in the basis of |F(w_in)>, where nothing is truncated.

        It is tiny, as no earlier refinement has shown whether omega misses most of the weight.
        """
        return 1e-4 * self.accuracy * self.contrast

    def limits(self, weight: float = 1.0) -> Truncation:
        """Return the truncation for a state of this relative norm. A weak one gets a small bond."""
        if self.exact:
            return Truncation(16 * self.bond, self.cutoff)
        return Truncation(max(1, round(self.bond * max(0.4, weight**0.25))), self.cutoff)

    def window(self, lifetime: float) -> int:
        """Return how far from the core hole, in lattice bonds, the correction vector is optimized.

        `lifetime` is the hopping over the core-hole width: the number of hops that an electron
        makes while the hole lives. Further away, the state stays the ground state.
        """
        return math.ceil((1 + 0.4 * lifetime * math.log(1 / self.tolerance)) * 1.2**self.refinement)

    def longest_step(self, hopping: float, eta: float) -> float:
        """Return the longest time step, which is short beside 1 / hopping and 1 / eta."""
        return min(0.35 / hopping * (self.tolerance / 5e-3) ** 0.2, 0.5 / eta)


def local_exponential(correlation_tolerance: float, substeps: int) -> float:
    """Return the tolerance of one local exponential. Some hundred of them add up within 1 / eta."""
    return correlation_tolerance / 300 / substeps


@dataclass
class Lessons:
    """What earlier refinements have shown about the maps, such as their weakest peak.

    The next refinement tightens its tolerances by it.
    """

    cancellation: float = 1.0
    contrasts: dict[tuple[int, int], float] = field(default_factory=dict)  # by (member, ket)
