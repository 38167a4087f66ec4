"""Two-site DMRG in one sector of the charges."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from mpsrixs.krylov._space import Array
from mpsrixs.mps.blocks._environment import overlap
from mpsrixs.mps.blocks._expansion import Expansion
from mpsrixs.mps.blocks._local import LocalOperator, local_diagonal
from mpsrixs.mps.blocks._state import Mps, recentred, scaled
from mpsrixs.mps.blocks._sweep import Sweep, bonds
from mpsrixs.mps.blocks._truncate import Truncation
from mpsrixs.mps.chains._hamiltonian import Hamiltonian
from mpsrixs.runtime._codec import record

PENALTY = 4.0  # on a state to avoid, in units of the hopping
_BELOW_CUT = 0.3
MOST_SWEEPS = 60


@record("Optimized")
@dataclass(frozen=True)
class Optimized:
    """A normalized state with its centre on site 0, and how the sweeps that made it ended."""

    energy: float  # <H>, with no penalty
    state: Mps
    discarded: float  # the most at one bond, in the last sweep
    settled: bool  # false if the sweeps ran out


@dataclass(frozen=True)
class Dmrg:
    h: Hamiltonian
    limits: Truncation
    settled: float  # a fall in energy over one sweep that no longer matters
    atol: float  # the residual of a local eigenvector
    avoid: Sequence[Mps] = ()
    explore: bool = False  # look for lower states that no hop leads to
    rival: float = np.inf  # the lowest energy known. A level far above it needs less care.

    def _lowest(
        self,
        h: LocalOperator,
        diagonal: Array,
        guess: Array,
        avoid: list[Array],
        seed: int,
        cut: float,
    ) -> tuple[float, Array]:
        """`cut` is the weight that the last cut took. The next undoes all that is much finer."""
        hopping = self.h.chain.hopping
        atol = max(self.atol, _BELOW_CUT * hopping * cut**0.5)
        avoid = [(PENALTY * hopping) ** 0.5 * other for other in avoid]

        def solve(start: Array) -> tuple[float, Array]:
            return h.lowest(start, avoid, diagonal, hopping / 10, atol)

        energy, vector = solve(guess)
        if self.explore:  # the guess may be an eigenvector, but not the lowest
            noise = np.random.default_rng(seed).normal(size=len(guess))
            other = solve(noise / (diagonal - diagonal.min() + hopping) ** 2)
            if other[0] < energy - self.settled / 10:
                return other
        return energy, vector

    def _sweep(self, state: Mps, seed: int) -> tuple[float, float, Sweep]:
        """Go there and back from site 0. Return the energy, and what truncation added to it."""
        sweep = Sweep(state, self.limits.fresh())
        environment = sweep.against(self.h.blocks)
        sweep.expansion = Expansion(environment, self.h.chain.hopping, self.explore)
        others = [sweep.against(None, other) for other in self.avoid]
        lowest, cut = np.inf, 0.0
        for rightwards in (True, False):
            for site in bonds(len(state), rightwards):
                h = LocalOperator(environment, site, 2)
                energy, vector = self._lowest(
                    h,
                    local_diagonal(environment, site),
                    h.flatten(sweep.pair(site)),
                    [h.flatten(other.projected(site)) for other in others],
                    2 * (seed * len(state) + site) + rightwards,
                    cut,
                )
                lowest, before = min(lowest, energy), sweep.limits.lost
                sweep.split(site, [h.tensor(vector)], rightwards)
                cut = sweep.limits.lost - before
        return energy, energy - lowest, sweep

    def run(
        self,
        state: Mps,
        note: Callable[[int, float, Mps], None] = lambda *_: None,
        done: int = 0,
        energy: float = np.inf,
    ) -> Optimized:
        """Sweep until the energy settles. `note` gets the arguments that resume the run."""
        while True:
            before, done = energy, done + 1
            energy, cost, sweep = self._sweep(state, done)
            above = energy - self.rival
            state, settled = sweep.state, before - energy < max(self.settled, cost, above / 100)
            if settled or done >= MOST_SWEEPS:
                break
            note(done, energy, state)
        # The states that the expansion added have no weight, and go again.
        last, limits = len(state) - 1, self.limits.fresh()
        state = recentred(recentred(state, 0, last, limits), last, 0, limits)
        state = scaled(state, 1 / float(np.linalg.norm(state[0].data)))
        return Optimized(
            overlap(state, state, self.h.blocks).real,
            state,
            max(sweep.limits.discarded, limits.discarded),
            bool(settled),
        )
