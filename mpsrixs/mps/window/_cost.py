"""The time and the memory of an infinite lattice. The constants are fitted to runs, not derived."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

from mpsrixs.model._operator import added_charge
from mpsrixs.mps._budget import BASELINE, Budget
from mpsrixs.mps.evolution._tdvp import SEGMENT
from mpsrixs.mps.uniform._supercell import Supercell
from mpsrixs.spectra._backend import Timeline
from mpsrixs.spectra._scattering import Grids, Pole, Scattering

_DECAY = 3.0  # the envelope falls by exp(-this) before the prediction takes over


@dataclass(frozen=True)
class WindowCost:
    cell: Supercell
    grids: Grids
    scattering: Scattering
    accuracy: float

    @cached_property
    def _solves(self) -> int:
        paths = self.scattering.excitations
        return self.cell.cells * sum(not isinstance(path.potential, Pole) for path in paths)

    @cached_property
    def _frozen(self) -> bool:
        """Tell whether charges are frozen, so that only spins move. A photohole always moves."""
        charged = not self._solves and any(
            sum(added_charge(p.absorb)) for p in self.scattering.excitations
        )
        return self.cell.chain.frozen and not charged

    @property
    def _density(self) -> float:
        """Return the entries of a tensor, over those of a Hubbard site that keeps N and Sz."""
        charges = (not self.cell.system.of_spins) + self.cell.keeps_sz
        return (6, 2, 1)[charges] * max(map(len, self.cell.legs)) / 4

    @property
    def bond(self) -> int:
        """Guess the bond dimension needed. RIXS of a metal needs most, and soon more."""
        base, power = 50 if self.cell.system.of_spins else 85 if self._frozen else 70, 0.35
        if self._solves and not self._frozen:
            base, power = 190, 0.9
        chain = self.cell.chain
        reach = chain.reach / (1 + 2 * self.cell.purified)  # ancillas lengthen the hops
        return round(base * chain.bond_share * reach**0.4 * (2e-2 / self.accuracy) ** power)

    @cached_property
    def _vectors(self) -> float:
        """Guess how many states are evolved in time. A weak one counts as half."""
        sums = {id(each.weights): each.weights.shape[1] for each in self.scattering.amplitudes}
        rank = min(1 + len(self.grids.shifts) / 2, 3) if self._solves else 1
        return self.cell.cells * sum(list(sums.values())[:3]) * rank * (2 - self.cell.chain.real)

    @cached_property
    def _window(self) -> float:
        """Guess the number of tensors in the window at the end of the evolution."""
        chain = self.cell.chain
        speed = math.pi * chain.hopping if self.cell.system.of_spins else 2 * chain.hopping
        if self._frozen and not self.cell.system.of_spins:
            speed *= min(1, math.pi * chain.hopping / chain.scale)
        return 12 * chain.reach + self.cell.width * speed * self.grids.line.envelope.time(_DECAY)

    def _update(self, bond: int) -> float:
        """Predict the seconds of one two-site TDVP update, with its share of the overlaps."""
        size = (bond / 68) ** 2 + (bond / 170) ** 3
        return 1.2e-3 * (0.7 + size * self._density) * self.cell.chain.reach

    def _final(self, budget: Budget) -> float:
        chain, eta = self.cell.chain, float(self.grids.frequencies.imag.min())
        # A filter allows steps five times as long, each with twice the work.
        filtered = self._frozen and chain.hopping > 8 * eta and not self.cell.purified
        step = budget.longest_step(chain.hopping, eta) * (2.5 if filtered else 1)
        steps = self.grids.line.envelope.time(_DECAY) / 2 / step + SEGMENT
        return self._vectors * steps * 0.7 * self._window * self._update(budget.bond)

    def bytes(self, bond: int) -> float:
        # A wider lattice spreads a bond over more sectors, which leaves fewer entries.
        entries = 0.5 * self._density * bond**2 / (self.cell.system.period or 1)
        return BASELINE + 16 * entries * (
            4 * SEGMENT * self._vectors * self._window + 100 * self._solves
        )

    def timeline(self, bonds: Sequence[int]) -> Timeline:
        stages = [
            (
                40 * self.cell.sites * self._update(bond),
                12 * self._solves * 10 * self.cell.width * self._update(bond),
                self._final(Budget(refinement, bond, self.accuracy)),
            )
            for refinement, bond in enumerate(bonds)
        ]
        nearest = min(range(len(bonds)), key=lambda k: abs(math.log(bonds[k] / self.bond)))
        return Timeline(
            stages, min(len(bonds), max(2, nearest + 1)), self.accuracy, 1.5 + 0.4 * self.cell.sites
        )
