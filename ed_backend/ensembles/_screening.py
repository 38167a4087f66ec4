"""Find, cheaply, the sectors that may hold the ground state."""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np

from ed_backend.engines._engine import Engine
from ed_backend.engines._groups import parities, standing_wave
from ed_backend.engines._space import ThreadedSpace
from mpsrixs.krylov._lanczos import Lanczos, lanczos_lowest, weight_below
from mpsrixs.krylov._space import Array
from mpsrixs.model._sites import Charge
from mpsrixs.model._symmetry import Character, System
from mpsrixs.runtime._task import Context

RESIDUAL, SCREENING_RESIDUAL = 3e-13, 1e-5  # of a bound on |H|
# A random vector has a weight of about 1 / dimension on a level. About once in a million it has
# under UNSEEN / dimension, and the search then misses that level.
UNSEEN = 1e-12
_SINGLE_ROUNDING = 3e-6  # of that bound: fifty roundings of every term of H, all the same way


@dataclass(frozen=True)
class Screen:
    """Lanczos from a random vector, until the lowest level is roughly known or surely too high."""

    context: Context
    system: System
    engine: Engine
    precision: str
    tie: float  # levels this close to the best must be found too

    @property
    def rounding(self) -> float:
        single = self.precision == "float32"
        return single * _SINGLE_ROUNDING * self.system.norm_bound()

    def _ceiling(self, best: float) -> float:
        return best + self.tie + self.rounding

    def lowest(
        self, electrons: Charge, character: Character, best: float
    ) -> tuple[float, list[float], list[float], float]:
        """Return the level, or infinity; the recurrence; and the weight that counts as none."""
        sector, threads = (
            self.engine.sector(electrons, character, self.precision),
            self.context.threads,
        )
        h = self.engine.hamiltonian(self.system.hamiltonian, sector, 0, threads)
        guess = h.sector.random(0)
        if not guess.any():
            return math.inf, [], [], 0.0
        bound, unseen = self.system.norm_bound() or 1.0, UNSEEN / len(guess)
        with self.context.monitor(
            "lanczos", "ground state: sectors", SCREENING_RESIDUAL * bound
        ) as monitor:
            level, run = lanczos_lowest(
                ThreadedSpace(threads, spare=1),
                h,
                guess,
                atol=RESIDUAL * bound,
                loose_atol=SCREENING_RESIDUAL * bound,
                noise=self.rounding,
                capacity=1,
                ceiling=self._ceiling(best),
                unseen=unseen,
                monitor=monitor,
            )
        return level, run.alphas, run.betas, unseen

    def survivors(
        self, sectors: list[tuple[Charge, Character]], best: float, slot: str
    ) -> list[tuple[float, int, Character]]:
        """Split the sectors by parity. Return the level, sector and part of each that is left."""
        found, remember = [], self.context.remember
        for k, (electrons, character) in enumerate(sectors):
            for j, part in enumerate(parities(self.system, character)):
                screen = partial(self.lowest, electrons, standing_wave(self.system, part))
                run = remember(f"{slot} {k}.{j}", partial(screen, best))
                best = min(best, run[0])
                found.append((k, j, part, screen, run))
        left, ceiling = [], self._ceiling(best)
        for k, j, part, screen, (level, alphas, betas, unseen) in found:
            if ceiling < level < math.inf:  # it was screened before a lower one was known
                steps = Lanczos[Array](1.0, [], 1, [], alphas, betas)
                if weight_below(steps, ceiling) < unseen:
                    continue
                level = remember(f"{slot} {k}.{j} again", partial(screen, best))[0]
            if np.isfinite(level):
                left.append((level, k, part))
        return sorted(left, key=lambda entry: entry[0])
