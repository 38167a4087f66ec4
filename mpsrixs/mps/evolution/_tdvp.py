"""Time evolution by the two-site time-dependent variational principle (TDVP).

It integrates i d/dt psi = P H psi, where P projects on the two-site variations of the MPS (Haegeman
et al., PRB 94, 165116). A pass evolves each pair of sites forwards in time, and the site that it
shares with the next pair backwards. Two opposite passes make a second-order integrator.
"""

import cmath
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mpsrixs.mps._budget import Budget, local_exponential
from mpsrixs.mps.blocks._environment import Environment
from mpsrixs.mps.blocks._expansion import Expansion
from mpsrixs.mps.blocks._local import LocalOperator
from mpsrixs.mps.blocks._mpo import Mpo
from mpsrixs.mps.blocks._state import Mps, converted
from mpsrixs.mps.blocks._sweep import Sweep, bonds
from mpsrixs.mps.blocks._truncate import Truncation
from mpsrixs.runtime._codec import record

SEGMENT = 4  # time steps in one task; even, so that the orthogonality centre returns to site 0
_SINGLE_ABOVE = 1e-4  # single precision suffices for tolerances above this


@record("Tdvp")
@dataclass(frozen=True)
class Tdvp:
    """The TDVP time step exp(-i (H - E_G - drift) step), made of `substeps` one-way passes.

    The methods take the MPO of H - E_G as `excess`. A negative imaginary `step` gives exp(-tau H).
    """

    hopping: float
    step: complex
    substeps: int
    limits: Truncation
    tolerance: float
    drift: complex = 0.0  # the spurious complex energy that truncation gives the ground state

    @staticmethod
    def within(budget: Budget, hopping: float, step: complex, substeps: int = 1) -> "Tdvp":
        return Tdvp(hopping, step, substeps, budget.limits(), budget.correlation_tolerance)

    def backward(self) -> "Tdvp":
        return replace(self, step=-self.step, drift=self.drift.conjugate())

    def _sweep(self, state: Mps, excess: Mpo, limits: Truncation) -> tuple[Sweep, Environment]:
        sweep = Sweep(state, limits)
        environment = sweep.against(excess)
        sweep.expansion = Expansion(environment, self.hopping)
        return sweep, environment

    def expanded(self, state: Mps, excess: Mpo, passes: int = 2) -> Mps:
        """Return the same state with its bases enlarged by subspace expansion, without evolving."""
        sweep, _ = self._sweep(state, excess, self.limits.fresh())
        for turn in range(passes):
            for site in bonds(len(state), turn % 2 == 0):
                sweep.split(site, [sweep.pair(site)], turn % 2 == 0)
        return sweep.state

    def prepared(self, state: Mps, excess: Mpo) -> Mps:
        """Prepare a state for TDVP: enlarge its bases by subspace expansion, and make it complex.

        Single precision is chosen if the tolerance lies well above its rounding error.
        """
        rounding = 1e-7 * excess.bound / self.hopping
        single = self.tolerance > max(_SINGLE_ABOVE, 10 * rounding)
        return converted(self.expanded(state, excess), np.complex64 if single else np.complex128)

    def _pass(self, sweep: Sweep, h: Environment, rightwards: bool) -> None:
        """Evolve the state by step / substeps, in one two-site TDVP pass along the chain."""
        time, rtol = self.step / self.substeps, local_exponential(self.tolerance, self.substeps)
        route = bonds(len(sweep.state), rightwards)
        for site in route:
            pair = LocalOperator(h, site, 2).evolved(sweep.pair(site), time, rtol)
            # No renormalization: the discarded weight lies mostly far from the energies asked for.
            (centre,), reached = sweep.split(site, [pair], rightwards), site + rightwards
            if site != route[-1]:
                sweep.put(reached, LocalOperator(h, reached, 1).evolved(centre, -time, rtol))
        if self.drift:
            phase = cmath.exp(1j * self.drift * time)
            sweep.put(reached, centre.with_data(centre.data * phase))

    def passed(
        self, state: Mps, excess: Mpo, rightwards: bool, limits: Truncation | None = None
    ) -> Mps:
        """Return a state evolved by step / substeps, in one TDVP pass along the chain.

        The pass moves the orthogonality centre from one end to the other. `limits` can be given to
        record the discarded weight.
        """
        sweep, h = self._sweep(state, excess, limits or self.limits.fresh())
        self._pass(sweep, h, rightwards)
        return sweep.state

    def advance(
        self, saved: dict[str, Any], excess: Mpo, note: Callable[[int], None]
    ) -> Truncation:
        """Evolve, appending each step's MPS to saved["states"], until SEGMENT steps are done.

        Whenever `note(steps done)` is called, `saved` holds what is needed to resume. The result
        records the weight that truncation discarded.
        """
        states, limits = saved["states"], saved.setdefault("limits", self.limits.fresh())
        sweep, h = self._sweep(states[-1], excess, limits)
        for done in range(len(states) - 1, SEGMENT):
            note(done)
            for turn in range(done * self.substeps, (done + 1) * self.substeps):
                self._pass(sweep, h, turn % 2 == 0)
            states.append(list(sweep.state))
        return sweep.limits
