"""The error budget: every numerical setting of one refinement, from the accuracy alone.

Half of the accuracy is left to the bond dimension, whose error only a comparison of two refinements
can show. The other half is the `tolerance` of the steps from final state to map.
"""

import math
from dataclasses import dataclass, field, replace

from mpsrixs.krylov._space import RealArray
from mpsrixs.mps.blocks._truncate import Truncation
from mpsrixs.runtime._codec import record
from mpsrixs.runtime._resources import GIB

_FIRST_BOND, _GROWTH = 45, 1.5
LARGEST_BOND = 1400
_COMPLETE_TOLERANCE = 1e-10  # where nothing is truncated, a tight solve costs next to nothing
GRAM_RESOLUTION = 2e-7  # overlaps of states resolve a sum to this share of its terms
MOST_SUBSTEPS = 16  # TDVP passes in one time step
BASELINE = 0.4 * GIB  # Python, the libraries and the kernels
BOND_FOR_A_THREAD = 25

# By (whether time is real, whether there is a filter): a TDVP pass's length, and its error.
PassLengths = dict[tuple[bool, bool], tuple[float, float]]


def bond_ladder(max_bond: int | None, share: float = 1.0) -> list[int]:
    """Return the rising bond dimensions of the refinements, of which the last is `max_bond`.

    With no `max_bond`, it is `LARGEST_BOND`. The truncation error is estimated by comparing their
    maps, so there are two different ones unless `max_bond` is 1. The first is smaller by `share`
    if a bond holds multiplets.
    """
    top = max_bond or LARGEST_BOND
    bonds = [share * _FIRST_BOND * _GROWTH**k for k in range(40)]
    ladder = [round(bond) for bond in bonds if 1.4 * bond <= top]
    return sorted({*(ladder or [max(1, int(top / _GROWTH))]), top})


def polish_bond(accuracy: float) -> int:
    """Return the bond dimension up to which the ground-state search grows just to lower the energy.

    Above it, the bond grows only to tell close levels apart. `accuracy` is that asked of the maps.
    """
    return round(80 * (1e-2 / accuracy) ** 0.7)


@record("Level", refinement="number", exact="complete")
@dataclass(frozen=True)
class Budget:
    """The bond dimension and the tolerances of one refinement, derived from the maps' accuracy.

    The bond grows from one refinement to the next, and most tolerances tighten with it.
    """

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
        """Return this budget with a bond dimension smaller by one refinement, unless it is exact.

        That is enough for the intermediate states of a centre-site sum that enter only the bras and
        the absorption, since they are not evolved in time.
        """
        return self if self.exact else replace(self, bond=max(1, round(self.bond / _GROWTH)))

    @property
    def tolerance(self) -> float:
        """The error, relative to the map's peak, allowed in each approximation of the final state.

        The tolerances of its basis, its time step and its total time are derived from this one.
        """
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
        """The relative residual at which the solver `msbicg-whole` stops.

        That solver holds each Krylov vector as a truncated MPS, so its true residual will be
        larger.
        """
        return self.accuracy / 30 * 0.5**self.refinement

    @property
    def cutoff(self) -> float:
        """The relative weight that one truncation may discard, even where the bond has room.

        Up to 500 such truncations together stay within `amplitude_tolerance` squared.
        """
        return 2e-3 * self.amplitude_tolerance**2

    @property
    def incident_rank(self) -> float:
        """The relative tolerance of the SVD that compresses the images along the incident energy.

        It decides how many functions of omega_in are kept. It is small, because they are chosen
        before the paths are added and cancel.
        """
        return min(self.tolerance / 4 * self.contrast, self.amplitude_tolerance)

    @property
    def evolved_rank(self) -> float:
        """The relative tolerance that decides how many states are evolved in time.

        The final states of all incident energies are expanded in a few orthonormal MPS, which may
        miss this share of their norm. It is large, because each MPS costs a whole time evolution.
        """
        return 0.8 * self.tolerance * self.contrast

    @property
    def unmixed(self) -> float:
        """The relative norm below which a term is left out of the sum that forms a state to evolve.

        It is relative to the largest of the states that are evolved in time.
        """
        return self.incident_rank / 25

    @property
    def passes(self) -> int:
        """The number of one-way sweeps in the variational compression of a sum of MPS.

        It is 1, or 3 if an earlier refinement found the maps weak beside the states that are
        summed.
        """
        return 1 if min(self.cancellation, self.contrast) == 1 else 3

    @property
    def correlation_tolerance(self) -> float:
        """The error allowed in the time correlation function <F|exp(-iHt)|F> / <F|F>.

        Half of it is for TDVP's time-step error, and half for aliasing in the Fourier transform.
        """
        return self.tolerance * self.contrast**2

    @property
    def tail_tolerance(self) -> float:
        """The change of the map, relative to its peak, below which the time evolution stops.

        The change is that from the latest steps, which add about as much as all later ones would.
        """
        return self.tolerance / 2

    @property
    def negligible(self) -> float:
        """The relative size below which a contribution to the map is not worth computing.

        An inelastic part below this share of the elastic peak is only bounded. An energy drift of
        TDVP below this share of eta is not corrected.
        """
        return self.tolerance / 10

    @property
    def exact_lanczos(self) -> float:
        """The relative tolerance of block Lanczos, which gives the spectrum with no truncation.

        It lies well below the accuracy, since the spectrum's last change can be far below its
        error.
        """
        return self.accuracy / 30 * self.contrast**2

    @property
    def exact_rank(self) -> float:
        """The relative tolerance of the basis for all final states, if no bond is truncated.

        It decides the block size of block Lanczos. It is tiny, since no earlier refinement has
        shown whether the energy losses asked for miss most of the spectral weight.
        """
        return 1e-4 * self.accuracy * self.contrast

    def limits(self, weight: float = 1.0) -> Truncation:
        """Return the largest bond dimension and the cutoff for truncating a state.

        `weight` is the state's norm relative to the largest in its sum or basis. A weak state gets
        a smaller bond, down to 0.4 of the full one.
        """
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
        """Return the longest TDVP time step, which is short beside 1 / hopping and 1 / eta.

        `hopping` is the largest off-diagonal amplitude of H, and eta the half width of the line
        shape.
        """
        return min(0.35 / hopping * (self.tolerance / 5e-3) ** 0.2, 0.5 / eta)

    def cooling_step(self, hopping: float, scale: float) -> float:
        """Return the step in beta = 1 / T, of which each TDVP pass takes a quarter.

        A pass that is long beside 1 / `scale`, the largest term of H, magnifies truncation errors.
        """
        if self.exact:
            return 4 / hopping
        return min(0.5 / hopping * (self.tolerance / 5e-3) ** 0.5, 4 / scale * 0.9**self.refinement)

    @property
    def cooling_tolerance(self) -> float:
        """The error allowed in all the local exponentials of the cooling."""
        return self.amplitude_tolerance / 10


def local_exponential(correlation_tolerance: float, substeps: int) -> float:
    """Return the relative tolerance of one Lanczos exponential within a TDVP pass.

    The errors of some hundred of them add up within the time 1 / eta, and together must stay within
    the `correlation_tolerance`.
    """
    return correlation_tolerance / 300 / substeps


def map_bound(wrong: float, peak: RealArray, eta: float) -> RealArray:
    """Bound the error of a spectrum <F|L|F> of height `peak`, if |F> has an error of norm `wrong`.

    With d = `wrong`, the bound is 2 d sqrt(peak |L|) + d^2 |L|, where |L| = 1 / (pi eta) is the
    height of a Lorentzian of half width eta.
    """
    line = 1 / (math.pi * eta)
    return 2 * wrong * (peak * line) ** 0.5 + wrong**2 * line


def tightened(ratio: float, base: int) -> float:
    """Return the factor by which to tighten a tolerance: `ratio` rounded down to a power of `base`.

    The ratio is first clipped to between 1e-4 and 1. Rounding keeps noise in it from renaming the
    checkpointed tasks.
    """
    return float(base ** min(0, math.floor(math.log(max(ratio, 1e-4), base))))


@dataclass
class Lessons:
    """What earlier refinements have found out, from which the next one sets its tolerances.

    Errors are controlled relative to the norms of states, but are judged against the peak of a map.
    So the tolerances must tighten if the paths largely cancel in the final state (`cancellation`),
    or if little of that state's weight lies at the losses asked for (`contrasts`). Both are factors
    of at most 1. On an infinite lattice, `passes` holds the tested lengths of a TDVP pass.
    """

    cancellation: float = 1.0
    contrasts: dict[tuple[int, int], float] = field(default_factory=dict)  # by (member, ket)
    passes: dict[tuple[int, int], PassLengths] = field(default_factory=dict)  # likewise
