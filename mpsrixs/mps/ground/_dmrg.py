"""Two-site DMRG in one charge sector (White, PRL 69, 2863; Schollwoeck, Ann. Phys. 326, 96).

It minimizes <H> + w sum_k |<avoid_k|psi>|^2 over normalized MPS, with subspace expansion. The
penalty w = PENALTY * hopping leads to excited states, or to further degenerate ones.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from mpsrixs.krylov._space import Array
from mpsrixs.mps.blocks._environment import overlap
from mpsrixs.mps.blocks._expansion import Expansion
from mpsrixs.mps.blocks._local import LocalOperator, local_diagonal
from mpsrixs.mps.blocks._mpo import Mpo
from mpsrixs.mps.blocks._state import Mps, canonical, normalized
from mpsrixs.mps.blocks._sweep import Sweep, bonds
from mpsrixs.mps.blocks._truncate import Truncation
from mpsrixs.runtime._codec import record

PENALTY = 4.0
# Truncation undoes a finer local solve than this * hopping * sqrt(discarded weight).
_USEFUL_RESIDUAL = 0.3
MOST_SWEEPS = 60


@record("Optimized")
@dataclass(frozen=True)
class Optimized:
    """The result of DMRG: a normalized MPS with its orthogonality centre on site 0."""

    energy: float  # <H>, with no penalty
    state: Mps
    discarded: float  # the largest discarded weight in the last sweep
    settled: bool  # whether the energy converged within MOST_SWEEPS


@dataclass(frozen=True)
class Dmrg:
    mpo: Mpo
    hopping: float
    limits: Truncation
    settled: float  # the run has converged once a sweep lowers the energy by less than this
    atol: float  # the residual allowed in a two-site eigenvector
    avoid: Sequence[Mps] = ()
    explore: bool = False  # whether to try random local guesses and other fillings of the blocks
    rival: float = np.inf  # the lowest energy known. A level far above it needs less care.

    def _lowest(
        self,
        h: LocalOperator,
        diagonal: Array,
        guess: Array,
        avoid: list[Array],
        seed: int,
        discarded: float,
    ) -> tuple[float, Array]:
        """Return the lowest eigenpair of the two-site Hamiltonian `h`, with a penalty on `avoid`.

        The allowed residual grows as the square root of `discarded`, the weight that the last
        truncation lost, since the next truncation would undo a finer solve.
        """
        hopping = self.hopping
        atol = max(self.atol, _USEFUL_RESIDUAL * hopping * discarded**0.5)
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

    def swept(
        self, state: Mps, route: Sequence[tuple[int, bool]], seed: int = 0
    ) -> tuple[float, float, Sweep]:
        """Make one two-site DMRG update at each (first of two sites, rightwards) of `route`.

        The route starts at the orthogonality centre. Return the last update's energy, how far
        truncation has raised it above the lowest on the route, and the `Sweep` with the new state.
        """
        sweep = Sweep(state, self.limits.fresh())
        environment = sweep.against(self.mpo)
        sweep.expansion = Expansion(environment, self.hopping, self.explore)
        others = [sweep.against(None, other) for other in self.avoid]
        lowest, discarded = np.inf, 0.0
        for site, rightwards in route:
            h = LocalOperator(environment, site, 2)
            energy, vector = self._lowest(
                h,
                local_diagonal(environment, site),
                h.flatten(sweep.pair(site)),
                [h.flatten(other.projected(site)) for other in others],
                2 * (seed * len(state) + site) + rightwards,
                discarded,
            )
            lowest, before = min(lowest, energy), sweep.limits.lost
            sweep.split(site, [h.tensor(vector)], rightwards)
            discarded = sweep.limits.lost - before
        return energy, energy - lowest, sweep

    def run(
        self,
        state: Mps,
        note: Callable[[int, float, Mps], None] = lambda *_: None,
        done: int = 0,
        energy: float = np.inf,
    ) -> Optimized:
        """Sweep from `state` until the energy converges, or `MOST_SWEEPS` sweeps are done.

        Between sweeps, `note(done, energy, state)` can save a checkpoint. Passing that number of
        sweeps `done`, `energy` and `state` back in resumes the run.
        """
        sites = len(state)
        there_and_back = [(i, way) for way in (True, False) for i in bonds(sites, way)]
        while True:
            before, done = energy, done + 1
            energy, cost, sweep = self.swept(state, there_and_back, done)
            above = energy - self.rival
            state, settled = sweep.state, before - energy < max(self.settled, cost, above / 100)
            if settled or done >= MOST_SWEEPS:
                break
            note(done, energy, state)
        # Remove the basis states that subspace expansion added, which have no weight.
        limits = self.limits.fresh()
        state = normalized(canonical(state, limits))
        return Optimized(
            overlap(state, state, self.mpo).real,
            state,
            max(sweep.limits.discarded, limits.discarded),
            bool(settled),
        )
