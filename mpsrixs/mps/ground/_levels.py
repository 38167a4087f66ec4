"""The low levels that DMRG has found, and which of them can be told from the lowest."""

from dataclasses import dataclass

import numpy as np

from mpsrixs.mps.blocks._state import Mps, total_charge
from mpsrixs.mps.chains._chain import Chain, SymmetryProof
from mpsrixs.mps.chains._su2_chain import Su2Chain
from mpsrixs.mps.ground._dmrg import PENALTY, Optimized
from mpsrixs.spectra._ensemble import DEGENERATE

NEAR = 1e-3  # of the hopping: a level this close to the lowest is refined along with it


@dataclass(frozen=True)
class Candidate:
    """A state from DMRG that may belong to the ground manifold."""

    found: Optimized
    noise: float  # how far a larger bond may lower its energy
    turn: int = 0  # the start that found it
    earlier: tuple[float, ...] = ()  # its energies at the bond dimensions before, the latest first

    @property
    def energy(self) -> float:
        return self.found.energy

    @property
    def state(self) -> Mps:
        return self.found.state


class KnownLevels:
    def __init__(self, chain: Chain, settled: float) -> None:
        """`settled` is the change of energy at which the sweeps stop."""
        self.chain, self.settled, self.tie = chain, settled, DEGENERATE * chain.scale
        self.levels: dict[int, list[Candidate]] = {}  # by sector, from the lowest up
        self._proven: tuple[list[Candidate], SymmetryProof] | None = None
        self._by_spin = isinstance(chain, Su2Chain)

    @property
    def lowest(self) -> Candidate:
        return min((x for each in self.levels.values() for x in each), key=lambda x: x.energy)

    def _blur(self, level: Candidate) -> float:
        """Return the uncertainty of the energy difference between a level and the lowest one."""
        noise = min(max(level.noise, self.lowest.noise), self._change_of_gap(level))
        return 2 * noise + 3 * self.settled

    def _change_of_gap(self, level: Candidate) -> float:
        """Return how much the gap to another total spin changes with the bond, or else infinity.

        Levels that differ only in how distant spins are coupled share most of their truncation
        error. One small change could be chance. So with the changes d of the gap and f of the
        lowest energy at the last two steps, the result is max(d_last, d_before f_last / f_before).
        """
        lowest = self.lowest
        other_spin = self._by_spin and total_charge(level.state) != total_charge(lowest.state)
        if not other_spin or min(len(level.earlier), len(lowest.earlier)) < 2:
            return np.inf
        own, low = (np.diff([x.energy, *x.earlier[:2]]) for x in (level, lowest))
        last, before = np.abs(own - low)
        return float(max(last, before * low[0] / low[1])) if min(low) > 0 else np.inf

    def _close(self, level: Candidate) -> bool:
        blur = self._blur(level)
        return level.energy - self.lowest.energy <= self.tie + (blur if blur > self.tie else 0)

    def _near(self, level: Candidate) -> bool:
        return self._close(level) or level.energy - self.lowest.energy < NEAR * self.chain.hopping

    def close(self) -> list[Candidate]:
        """Return the levels whose energy equals the lowest within its uncertainty.

        They are the candidates for the ground manifold, and include any within the tolerance for
        degeneracy.
        """
        return [level for each in self.levels.values() for level in each if self._close(level)]

    def _proof(self, levels: list[Candidate]) -> SymmetryProof:
        if self._proven is None or [*map(id, self._proven[0])] != [*map(id, levels)]:
            self._proven = levels, self.chain.symmetry_proof([level.state for level in levels])
        return self._proven[1]

    def gap(self) -> float:
        """Return the energy from the ground manifold to the next level found in one of its sectors.

        It is at most `PENALTY` times the hopping, since the search sees no level higher than that.
        """
        above = [
            level.energy - self.lowest.energy
            for each in self.levels.values()
            for level in each
            if self._close(each[0]) and not self._close(level)
        ]
        return min([*above, PENALTY * self.chain.hopping])
