"""The two-site time-dependent variational principle, which takes any MPO."""

import cmath
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mpsrixs.mps._budget import local_exponential
from mpsrixs.mps.blocks._environment import Environment
from mpsrixs.mps.blocks._expansion import Expansion
from mpsrixs.mps.blocks._local import LocalOperator
from mpsrixs.mps.blocks._mpo import Mpo
from mpsrixs.mps.blocks._state import Mps, converted
from mpsrixs.mps.blocks._sweep import Sweep, bonds
from mpsrixs.mps.blocks._truncate import Truncation
from mpsrixs.runtime._codec import record

SEGMENT = 4  # steps; even, so that every segment starts with its centre on site 0
_SINGLE_ABOVE = 1e-4  # the tolerance down to which single precision does


@record("Tdvp")
@dataclass(frozen=True)
class Tdvp:
    """exp(-i (H - E_G - drift) step), in `substeps` passes that alternate in direction.

    Its methods take the MPO of H - E_G as `excess`.
    """

    hopping: float
    step: complex
    substeps: int
    limits: Truncation
    tolerance: float
    drift: complex = 0.0  # the energy and the decay that these passes give the ground state

    def backward(self) -> "Tdvp":
        return replace(self, step=-self.step, drift=self.drift.conjugate())

    def _sweep(self, state: Mps, excess: Mpo, limits: Truncation) -> tuple[Sweep, Environment]:
        sweep = Sweep(state, limits)
        environment = sweep.against(excess)
        sweep.expansion = Expansion(environment, self.hopping)
        return sweep, environment

    def expanded(self, state: Mps, excess: Mpo, passes: int = 2) -> Mps:
        """Return the same state, with its bases grown by passes that take no time."""
        sweep, _ = self._sweep(state, excess, self.limits.fresh())
        for turn in range(passes):
            for site in bonds(len(state), turn % 2 == 0):
                sweep.split(site, [sweep.pair(site)], turn % 2 == 0)
        return sweep.state

    def prepared(self, state: Mps, excess: Mpo) -> Mps:
        rounding = 1e-7 * excess.bound / self.hopping
        single = self.tolerance > max(_SINGLE_ABOVE, 10 * rounding)
        return converted(self.expanded(state, excess), np.complex64 if single else np.complex128)

    def _pass(self, sweep: Sweep, h: Environment, rightwards: bool) -> None:
        time, rtol = self.step / self.substeps, local_exponential(self.tolerance, self.substeps)
        route = bonds(len(sweep.state), rightwards)
        for site in route:
            pair = LocalOperator(h, site, 2).evolved(sweep.pair(site), time, rtol)
            # The norm is not restored: what is cut lies mostly far from the energies asked for.
            (centre,), reached = sweep.split(site, [pair], rightwards), site + rightwards
            if site != route[-1]:
                sweep.put(reached, LocalOperator(h, reached, 1).evolved(centre, -time, rtol))
        sweep.put(reached, centre.with_data(centre.data * cmath.exp(1j * self.drift * time)))

    def advance(
        self, saved: dict[str, Any], excess: Mpo, note: Callable[[int], None]
    ) -> Truncation:
        """Append to the list saved["states"] until it spans a segment.

        `saved` holds what is needed to resume whenever `note` is called, with the steps done.
        """
        states, limits = saved["states"], saved.setdefault("limits", self.limits.fresh())
        sweep, h = self._sweep(states[-1], excess, limits)
        for done in range(len(states) - 1, SEGMENT):
            note(done)
            for turn in range(done * self.substeps, (done + 1) * self.substeps):
                self._pass(sweep, h, turn % 2 == 0)
            states.append(list(sweep.state))
        return sweep.limits
