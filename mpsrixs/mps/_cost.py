"""How long each refinement takes on one core. The constants are fitted to runs, not derived."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mpsrixs.mps._budget import Budget
from mpsrixs.mps.chains._chain import Chain
from mpsrixs.spectra._backend import Timeline
from mpsrixs.spectra._scattering import Grids, Pole, Scattering


def likely_bond(chain: Chain, accuracy: float) -> int:
    """Guess the bond dimension that an accuracy will need, to predict the time and the memory.

    A spin model or a half-filled Mott insulator needs less, since only its spins are entangled.
    """
    frozen = chain.frozen
    length = max(1, chain.sites / 32) ** (1 / 3) if frozen else min(1, chain.sites / 32) ** 0.7
    base = (60 if frozen else 200) * chain.reach**0.6 * chain.bond_share
    base *= 1.6 if chain.hops_skip else 1  # the bases need more room to grow
    return round(base * length * (1e-2 / accuracy) ** 0.35)


def likely_purified_bond(chain: Chain, accuracy: float, beta: float) -> int:
    """Guess the same for a thermal state, whose entanglement grows as log beta, not with length."""
    base = (55 if chain.frozen else 160) * (chain.reach / 2) ** 0.6 * chain.bond_share
    return round(base * (1 + 0.2 * math.log1p(beta * chain.hopping)) * (1e-2 / accuracy) ** 0.5)


@dataclass(frozen=True)
class Cost:
    chain: Chain
    grids: Grids
    scattering: Scattering
    accuracy: float

    @property
    def bond(self) -> int:
        return likely_bond(self.chain, self.accuracy)

    def _step(self, bond: int) -> float:
        """Predict the seconds of one two-site TDVP update at the bond dimension `bond`."""
        width = self.chain.reach**1.3 * (2 if self.chain.hops_skip else 1)
        return 6.5e-4 * (1 + (bond / 60) ** 1.8 + (bond / 110) ** 3) * width

    def _exact_stage(self, bond: int) -> float:
        return 0.05 + 25 * self._step(bond)

    @property
    def _search(self) -> float:
        return 0.5 + 100 * self.chain.sites * self._step(50)

    def _initial(self, budget: Budget) -> float:
        return 15 * self._sweep(budget.bond)

    def _sweep(self, bond: int) -> float:
        """Predict the seconds of one sweep. The bond dimensions near the ends are smaller."""
        sites = self.chain.sites
        return self._step(bond) * max(2, sites - math.log2(bond))

    def _intermediate(self, budget: Budget) -> float:
        chain, paths = self.chain, self.scattering.excitations
        solves = sum(not isinstance(path.potential, Pole) for path in paths)
        hops = budget.window(chain.hopping / self.grids.shifts.imag.min())
        window = min(chain.sites, (2 * hops + 1) * chain.reach)
        return 18 * solves * window * self._step(budget.bond) + len(paths) * self._sweep(
            budget.bond
        )

    def _final(self, budget: Budget) -> float:
        amplitudes, eta = self.scattering.amplitudes, float(self.grids.frequencies.imag.min())
        centre = amplitudes[0].bra is not None
        kets = len({amplitude.weights.tobytes() for amplitude in amplitudes})
        rank = min(2 * len(self.grids.shifts), 10) if self._resonant else 1
        steps = self.grids.line.envelope.time(4) / budget.longest_step(self.chain.hopping, eta)
        if centre:  # each step is followed by an overlap with every core hole's image
            sweeps = steps * (rank**0.6 + rank * len(self.scattering.excitations) / 60)
        else:
            sweeps = steps * rank**0.5 + rank * len(self.scattering.excitations) / 2
        return kets * sweeps * (2 - self.chain.real) * self._sweep(budget.bond)

    @property
    def _resonant(self) -> bool:
        return not all(isinstance(path.potential, Pole) for path in self.scattering.excitations)

    def timeline(self, bonds: Sequence[int], exact: int | None) -> Timeline:
        """Predict the seconds of each stage of each refinement, whose bond dimensions are `bonds`.

        If a single run with no truncation takes their place, `exact` is its bond dimension.
        """
        if exact:
            paths, amplitudes = self.scattering.excitations, self.scattering.amplitudes
            each = self._exact_stage(exact)
            stage = each, len(paths) * each, len(amplitudes) * each
            return Timeline([stage], 1, self.accuracy, self._search / 2)
        budgets = [Budget(k, bond, self.accuracy) for k, bond in enumerate(bonds)]
        stages = [(self._initial(x), self._intermediate(x), self._final(x)) for x in budgets]
        needed = 1 + int(np.argmin([abs(math.log(bond / self.bond)) for bond in bonds]))
        return Timeline(stages, max(2, needed), self.accuracy, self._search)


@dataclass(frozen=True)
class PurifiedCost(Cost):
    """A thermal state is cooled, not sought. It has so many sectors that its blocks stay small."""

    beta: float

    @property
    def bond(self) -> int:
        return likely_purified_bond(self.chain, self.accuracy, self.beta)

    def _step(self, bond: int) -> float:
        return (
            4.5e-4 * (1 + (bond / 100) ** 1.5 + (bond / 250) ** 3) * (self.chain.reach / 2) ** 1.3
        )

    def _exact_stage(self, bond: int) -> float:
        return 0.05 + 1e-6 * bond**2 * min(1, bond / 4000)

    @property
    def _search(self) -> float:
        """Return the time of the lowest level, which tells whether the ground state would do."""
        return 20 * self.chain.sites * self._step(50)

    def _initial(self, budget: Budget) -> float:
        steps = 5 + self.beta / budget.cooling_step(self.chain.hopping, self.chain.scale)
        return 2 * steps * self._sweep(budget.bond)


def described(abelian: str | None, bond: int, most: int) -> dict[str, str]:
    """Return the rows of a plan: the bond, and the symmetry with any reason that it is abelian."""
    return {
        "symmetry": f"abelian, since {abelian}" if abelian else "SU(2), if the ground state allows",
        "bond dimension": f"about {bond}{'' if abelian else ' multiplets'}; at most {most}",
    }
