"""The search for the lowest levels of H, until it is plain which of them are the ground states.

DMRG can end in a local minimum, which no residual reveals. So each sector gets several independent
starts, each with a penalty on the states found so far (Stoudenmire and White, Annu. Rev. Condens.
Matter Phys. 3, 111). The bond dimension grows until the gap above the lowest levels is resolved.
"""

from bisect import bisect
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg

from mpsrixs._errors import InputError
from mpsrixs.mps.blocks._environment import matrix_in, overlap
from mpsrixs.mps.blocks._state import Mps, MultiTargetMps, bond_dimension, scaled, total_charge
from mpsrixs.mps.blocks._sweep import Summand, fit
from mpsrixs.mps.blocks._truncate import Truncation
from mpsrixs.mps.chains._chain import SymmetryProof
from mpsrixs.mps.chains._hamiltonian import Hamiltonian
from mpsrixs.mps.ground._dmrg import MOST_SWEEPS, PENALTY, Dmrg, Optimized
from mpsrixs.mps.ground._starts import Starts, explores
from mpsrixs.runtime._task import Context
from mpsrixs.spectra._ensemble import DEGENERATE
from mpsrixs.spectra._shortfalls import Cause, Shortfall

MOST_STATES = 32  # in one sector
_FIRST_BOND, _GROWTH = 20, 1.6
_START_BOND = 100  # the largest at which a search for further members begins
_GAP_BOND = 256  # a small gap raises the bond dimension no further than this,
_COMPLETE_GAP_BOND = 1024  # or than this, if that holds every state and so settles the matter
_UNRESOLVED = 1e-7  # of the hopping: a gap known to be below this counts as none at that bond
NEAR = 1e-3  # of the hopping: a level this close to the lowest is refined along with it
_GAP_OVER_NOISE = 8
_MOST_REPLACEMENTS = 8
_MOST_SECTORS, _SCREENING_BOND = 20, 16  # more sectors are first screened, at that bond dimension
_FAR = 1.5  # in units of the hopping; well above the error of such a run
# A sector is done after so many starts in a row have ended above its lowest level. One that is
# degenerate, or has caught a start in a local minimum, needs the second number.
_MISSES, _MISSES_IF_RUGGED = 3, 6


@dataclass(frozen=True)
class Candidate:
    """A state from DMRG that may belong to the ground manifold."""

    found: Optimized
    noise: float  # how far a larger bond may lower its energy
    turn: int = 0  # the start that found it

    @property
    def energy(self) -> float:
        return self.found.energy

    @property
    def state(self) -> Mps:
        return self.found.state


class LevelSearch:
    """Keeps the lowest levels of each sector, and improves them until `run` can decide."""

    def __init__(
        self,
        context: Context,
        h: Hamiltonian,
        accuracy: float,
        max_bond: int,
        starts: Starts,
        polish_bond: float = np.inf,
    ) -> None:
        """Prepare the search.

        Above `polish_bond`, the bond dimension grows only if levels cannot yet be told apart.
        """
        self.polish_bond = polish_bond
        self.context, self.h, self.accuracy = context, h, accuracy
        self.chain = chain = h.chain
        self.max_bond, self.starts = max_bond, starts
        self.tie = DEGENERATE * chain.scale
        self.noise_allowed = max(10 * accuracy**2, 1e-10) * chain.hopping
        self.settled = self.noise_allowed / 100  # where the sweeps stop
        self.bonds = [min(_FIRST_BOND, max_bond)]  # all so far
        self.levels: dict[int, list[Candidate]] = {}
        self.shortfalls: list[Shortfall] = []
        self.undecided: list[Candidate] = []  # levels of unknown order
        self.doubt = Shortfall(Cause.UNRESOLVED_GAP)  # it says so, if there are any
        self._dismissed: defaultdict[int, list[Mps]] = defaultdict(list)
        self._runs = self._replacements = 0
        self._turns: Counter[int] = Counter()
        self._proven: tuple[list[Candidate], SymmetryProof] | None = None
        self._rugged: set[int] = set()

    def _optimize(
        self,
        start: Mps,
        bond: int,
        avoid: Sequence[Mps],
        before: float = np.inf,
        explore: bool = False,
        settled: float = 0.0,
    ) -> Candidate:
        """Run DMRG from `start`, orthogonal to the states in `avoid`.

        `before` is the energy that the state had at the previous bond dimension, unless it is new.
        """
        context, chain = self.context, self.chain
        settled = settled or self.settled
        cutoff = min(1e-7, settled / chain.scale / chain.sites / 100)
        # A level that lies `gap` higher, mixed in, costs residual^2 / gap of energy.
        gap = min(chain.hopping, settled / self.accuracy**2)
        atol = 0.1 * (settled * gap / chain.sites) ** 0.5
        dmrg = Dmrg(self.h, Truncation(bond, cutoff), settled, atol, avoid, explore)
        if avoid and any(self.levels.values()):
            dmrg = replace(dmrg, rival=self.lowest.energy)

        def note(done: int, energy: float, state: Mps) -> None:
            context.state["sweep"] = state, done, energy
            context.tick(
                "ground state: search" if before == np.inf else "ground state: bond dimension", bond
            )

        def compute() -> Optimized:
            state, *progress = context.state.get("sweep", (start,))
            found = dmrg.run(state, note, *progress)
            context.state.pop("sweep", None)
            return found

        self._runs += 1
        found = context.remember(f"run {self._runs}", compute)
        return self._candidate(found, abs(before - found.energy))

    def _candidate(self, found: Optimized, noise: float) -> Candidate:
        """Make a candidate of a DMRG result, with an estimate of the error of its energy.

        That is its last change, or less if the sweeps discarded little weight.
        """
        from_weight = 30 * self.chain.sites * found.discarded * self.chain.scale
        return Candidate(found, min(noise, from_weight))

    def level_beside(self, state: Mps) -> float:
        """Estimate the lowest energy in a state's sector, among the states orthogonal to it."""
        start = self.starts(total_charge(state), 1, self.bonds[0], [], 0)
        limits = Truncation(2 * self.bonds[0], 1e-9)
        return (
            Dmrg(
                self.h, limits, 1e-3 * self.chain.hopping, 1e-3 * self.chain.hopping, [state], True
            )
            .run(start)
            .energy
        )

    def _screened(self, sectors: Sequence[int]) -> list[int]:
        """If there are many sectors, drop those that a quick DMRG run finds far too high."""
        if len(sectors) <= _MOST_SECTORS:
            return list(sectors)
        energies, bond = {}, min(_SCREENING_BOND, self.max_bond)
        for sector in sectors:
            start = self.starts(sector, 2, bond, [], 0)
            energies[sector] = self._optimize(
                start, bond, [], settled=self.chain.hopping / 30
            ).energy
        return [
            s for s in sectors if energies[s] < min(energies.values()) + _FAR * self.chain.hopping
        ]

    def _add_level(self, sector: int) -> None:
        """Run DMRG from a new start in a sector, orthogonal to the low levels known there."""
        levels, turn = self.levels[sector], self._turns[sector]
        self._turns[sector] += 1
        if (tied := sum(map(self._close, levels))) > MOST_STATES:
            raise InputError(
                f"In one sector, the ground state is more than {MOST_STATES}-fold "
                "degenerate, which is the limit of the mps backend. Use solver.backend = 'ed' if "
                "it fits, or split the levels with a small term in model.extra."
            )
        # A higher level is known only approximately, and a penalty on it would bias the new one.
        kept = [level for k, level in enumerate(levels) if k == 0 or self._near(level)]
        lower, others = [level.state for level in kept], levels[len(kept) :]
        # At too small a bond, a member of a manifold can lie above a level that is less entangled.
        bonds = self.bonds[bisect(self.bonds, _START_BOND) - 1 if tied > 1 else 0 :]
        known = [*(level.state for level in levels), *self._dismissed[sector]]
        start = self.starts(sector, turn, bonds[0], known, len(levels))
        new = self._optimize(start, bonds[0], lower, explore=explores(turn))
        for bond in bonds[1:]:
            if self._near(new):
                new = self._optimize(new.state, bond, lower, new.energy)
        if sum(abs(overlap(state, new.state)) ** 2 for state in lower) > 0.5:
            return  # no further level lies within the penalty
        new, before = replace(new, turn=turn), levels[0].energy if levels else np.inf
        if levels and not self._near(new):  # one higher level is enough, for the gap
            new, *others = sorted([new, *others], key=lambda level: level.energy)
        self._dismissed[sector] += [level.state for level in others]
        self._diagonalize(sector, [*kept, new])
        if levels and self.levels[sector][0].energy < before - self._blur(new):
            # The first search was caught in a local minimum, and so this one may be too.
            self._replacements += 1
            self._rugged.add(sector)
            if self._replacements <= _MOST_REPLACEMENTS:
                self.levels[sector] = [replace(self.levels[sector][0], turn=turn)]
            else:
                self.shortfalls.append(Shortfall(Cause.DMRG_FINDS_LOWER))

    def _diagonalize(self, sector: int, levels: list[Candidate]) -> None:
        """Sort a sector's levels, and diagonalize H among them if that lowers the first.

        This is the Rayleigh-Ritz method. Sweeps alone separate two close levels only slowly.
        """
        self.levels[sector] = levels = sorted(levels, key=lambda level: level.energy)
        if len(levels) == 1:
            return
        families, mpo = [MultiTargetMps.of(level.state) for level in levels], self.h.blocks
        overlaps = matrix_in(families)
        if np.linalg.eigvalsh(overlaps)[0] < 0.01:
            return
        energies, mixing = scipy.linalg.eigh(matrix_in(families, mpo), overlaps)
        if energies[0] > levels[0].energy - 3 * self.settled:
            return
        limits, mixed = Truncation(min(2 * self.bonds[-1], self.max_bond), 1e-14), []
        for level, column in zip(levels, mixing.T.tolist(), strict=True):
            parts: list[Summand] = [(w, None, x.state) for w, x in zip(column, levels, strict=True)]
            state = fit(parts, limits, 1e-12)
            assert state
            state = scaled(state, 1 / float(np.linalg.norm(state[0].data)))
            found = replace(level.found, energy=overlap(state, state, mpo).real, state=state)
            mixed.append(replace(level, found=found))
        if mixed[0].energy < levels[0].energy:
            self.levels[sector] = mixed

    def _refine(self, grown: bool) -> None:
        """Run DMRG again on the candidates.

        If the bond dimension has `grown`, only the low ones are run; otherwise all, more tightly.
        """
        close = {id(x) for each in self.levels.values() for x in each if self._near(x)}
        for sector, levels in self.levels.items():
            better: list[Candidate] = []
            for level in levels:
                if id(level) in close or not grown:
                    lower = [each.state for each in better]
                    own = max(self.bonds[0], min(bond_dimension(level.state), self.bonds[-1]))
                    bond = self.bonds[-1] if id(level) in close else own
                    new = self._optimize(level.state, bond, lower, level.energy)
                    new = self._candidate(new.found, max(new.noise, 0 if grown else level.noise))
                    level = replace(new, turn=level.turn)
                better.append(level)
            self._diagonalize(sector, better)

    @property
    def lowest(self) -> Candidate:
        return min((x for each in self.levels.values() for x in each), key=lambda x: x.energy)

    def _blur(self, level: Candidate) -> float:
        """Return the uncertainty of a level's distance from the lowest."""
        return 2 * max(level.noise, self.lowest.noise) + 3 * self.settled

    def _close(self, level: Candidate) -> bool:
        blur = self._blur(level)
        return level.energy - self.lowest.energy <= self.tie + (blur if blur > self.tie else 0)

    def _near(self, level: Candidate) -> bool:
        return self._close(level) or level.energy - self.lowest.energy < NEAR * self.chain.hopping

    def close(self) -> list[Candidate]:
        """Return the levels that cannot be told from the lowest."""
        return [level for each in self.levels.values() for level in each if self._close(level)]

    def _proof(self, levels: list[Candidate]) -> SymmetryProof:
        if self._proven is None or [*map(id, self._proven[0])] != [*map(id, levels)]:
            self._proven = levels, self.chain.symmetry_proof([level.state for level in levels])
        return self._proven[1]

    def gap(self) -> float:
        """Return the distance to the next level in a sector of the ground state."""
        above = [
            level.energy - self.lowest.energy
            for each in self.levels.values()
            for level in each
            if self._close(each[0]) and not self._close(level)
        ]
        return min([*above, PENALTY * self.chain.hopping])

    def _unfinished(self, sure: bool) -> int | None:
        """Return a sector that needs another start, because too few in a row have ended higher.

        Until it is `sure` that the close levels are degenerate, more of them would not help.
        """
        for sector, levels in self.levels.items():
            turns = [level.turn for level in levels if level is levels[0] or self._close(level)]
            if len(turns) > 1 and not sure:
                continue
            misses = self._turns[sector] - 1 - max(turns, default=0)
            rugged = len(turns) > 1 or sector in self._rugged
            if misses < (_MISSES_IF_RUGGED if rugged else _MISSES):
                return sector
        return None

    def run(self, sectors: Sequence[int]) -> list[Candidate]:
        """Return the ground states of these sectors, the lowest first."""
        sectors = self._screened(sectors)
        self.levels = {sector: [] for sector in sectors}
        if (whole := max(self.chain.sector(s).complete_bond for s in sectors)) <= 64:
            self.bonds = [min(max(whole, _FIRST_BOND), self.max_bond)]
        searched_for_partner, gap_bond = 0, whole if whole <= _COMPLETE_GAP_BOND else _GAP_BOND
        exhausted = False
        while True:
            if (sector := self._unfinished(sure=False)) is not None:
                self._add_level(sector)
                continue
            close, gap = self.close(), self.gap()
            noise, blur = max(x.noise for x in close), max(map(self._blur, close))
            may_grow = self.bonds[-1] < min(self.max_bond, gap_bond)
            sure = (
                len(close) == 1
                or blur <= max(self.tie, 0 if may_grow else _UNRESOLVED * self.chain.hopping)
                or self._proof(close).irreducible
            )
            if (sector := self._unfinished(sure)) is not None:
                self._add_level(sector)
                continue
            if sure:  # errors of energy must be small beside the gap, or levels mix
                allowed = min(self.noise_allowed, gap * self.accuracy if may_grow else np.inf)
                if self.bonds[-1] >= self.polish_bond:
                    allowed = gap / _GAP_OVER_NOISE if may_grow else np.inf
                grow = noise > allowed and self.bonds[-1] < self.max_bond
                settled = gap * self.accuracy**2
            else:
                grow = noise > 3 * self.settled and may_grow
                settled = self.settled / (30 if noise <= 3 * self.settled else 1)
            if grow:
                self.bonds.append(min(round(self.bonds[-1] * _GROWTH), self.max_bond))
            elif self.settled > max(settled, self.tie / 10):
                self.settled = max(settled / 3, self.tie / 10)
            elif not (sure or exhausted):
                exhausted = True  # a doubt about the gap must not hide a lower state
                for sector in sectors:
                    for _ in range(_MISSES):
                        self._add_level(sector)
                continue
            elif self._proof(close).outside > 0.1 and searched_for_partner < _MOST_REPLACEMENTS:
                searched_for_partner += 1
                self._add_level(total_charge(self.lowest.state))
                continue
            else:
                break
            self._refine(grow)
        self._judge(close, sure, blur, self._proof(close))
        return sorted(close, key=lambda level: level.energy) if sure else [self.lowest]

    def _judge(
        self, close: list[Candidate], sure: bool, blur: float, action: SymmetryProof
    ) -> None:
        """Record the shortfalls: an unresolved gap, a missing partner, or sweeps that ran out."""
        if not sure:
            gap = sorted(level.energy for level in close)[1] - self.lowest.energy
            self.undecided = close
            self.doubt = Shortfall(Cause.UNRESOLVED_GAP, gap, blur, self.bonds[-1])
            self.shortfalls.append(self.doubt)
        elif action.outside > 0.1:
            self.shortfalls.append(Shortfall(Cause.NO_PARTNER))
        if not all(level.found.settled for level in close):
            self.shortfalls.append(Shortfall(Cause.DMRG_UNSETTLED, 0, MOST_SWEEPS, self.bonds[-1]))
