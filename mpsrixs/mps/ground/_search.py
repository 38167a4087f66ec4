"""The search for the lowest levels of H, until it is plain which of them are the ground states.

DMRG can end in a local minimum, which no residual reveals. So each sector gets several independent
starts, each with a penalty on the states found so far (Stoudenmire and White, Annu. Rev. Condens.
Matter Phys. 3, 111). The bond dimension grows until the gap above the lowest levels is resolved.
"""

from bisect import bisect
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import scipy.linalg

from mpsrixs._errors import InputError
from mpsrixs.mps.blocks._environment import matrix_in, overlap
from mpsrixs.mps.blocks._state import (
    Mps,
    MultiTargetMps,
    bond_dimension,
    normalized,
    recentred,
    total_charge,
)
from mpsrixs.mps.blocks._sweep import Summand, fit
from mpsrixs.mps.blocks._truncate import Truncation
from mpsrixs.mps.chains._chain import SymmetryProof
from mpsrixs.mps.chains._hamiltonian import Hamiltonian
from mpsrixs.mps.ground._dmrg import MOST_SWEEPS, Dmrg, Optimized
from mpsrixs.mps.ground._levels import Candidate, KnownLevels
from mpsrixs.mps.ground._spins import Sample, SpinScreen
from mpsrixs.mps.ground._starts import Starts, explores
from mpsrixs.runtime._task import Context
from mpsrixs.spectra._shortfalls import Cause, Shortfall

MOST_STATES = 32  # in one sector
_FIRST_BOND, _GROWTH = 20, 1.6
_START_BOND = 100  # the largest at which a search for further members begins
# Of the hopping. A bond at which the energy is further off can rank two local minima wrongly, as it
# does the holes of a ladder with an attractive V: paired at one end, or one at each.
_MISLEADING = 0.05
_GAP_BOND = 256  # a small gap raises the bond dimension no further than this,
_COMPLETE_GAP_BOND = 1024  # or than this, if that holds every state and so settles the matter
# A gap that has last changed by less than this multiple of itself seems to have a limit above 0.
# One that is only truncation error changes by 3 to 20 times itself.
_STEADY = 1.5
_UNRESOLVED = 1e-7  # of the hopping: a gap known to be below this counts as none at that bond
_GAP_OVER_NOISE = 8
_MOST_REPLACEMENTS = 8
_MOST_SECTORS, _SCREENING_BOND = 20, 16  # more sectors are first screened, at that bond dimension
_SCREENING_MULTIPLETS = 12
_ROUGH = 1 / 30  # of the hopping: the change of energy at which such a run stops
_FAR = 1.5  # in units of the hopping; well above the error of such a run
# A sector is done after so many starts in a row have ended above its lowest level. One that is
# degenerate, or has caught a start in a local minimum, needs the second number.
_MISSES, _MISSES_IF_RUGGED = 3, 6


class LevelSearch(KnownLevels):
    """The search by DMRG for the degenerate ground states among several charge sectors.

    It keeps the lowest levels of each sector, and adds starts, bond dimension and sweeps until it
    can tell which of them are degenerate with the lowest.
    """

    def __init__(
        self,
        context: Context,
        h: Hamiltonian,
        accuracy: float,
        max_bond: int,
        starts: Starts,
        polish_bond: float = np.inf,
    ) -> None:
        """Prepare the search, which takes its initial states from `starts`.

        `accuracy` is that of the maps, and sets the allowed error of the energies. Above
        `polish_bond`, the bond dimension grows only if levels cannot yet be told apart.
        """
        self.noise_allowed = max(10 * accuracy**2, 1e-10) * h.chain.hopping
        super().__init__(chain := h.chain, self.noise_allowed / 100)
        self.polish_bond = polish_bond
        self.context, self.h, self.accuracy = context, h, accuracy
        self.max_bond, self.starts = max_bond, starts
        self.bonds = [min(round(_FIRST_BOND * chain.bond_share), max_bond)]  # all so far
        self.shortfalls: list[Shortfall] = []
        self.undecided: list[Candidate] = []  # levels of unknown order
        self.doubt = Shortfall(Cause.UNRESOLVED_GAP)  # it says so, if there are any
        self._dismissed: defaultdict[int, list[Mps]] = defaultdict(list)
        self._runs = self._replacements = 0
        self._turns: Counter[int] = Counter()
        self._rugged: set[int] = set()
        self._first = 0  # the place among `bonds` at which new starts begin
        self._falls: list[float] = []  # of the lowest energy, at each step of the bond

    def _optimize(
        self,
        start: Mps,
        bond: int,
        avoid: Sequence[Mps],
        before: float = np.inf,
        explore: bool = False,
        settled: float = 0.0,
    ) -> Candidate:
        """Run DMRG from `start` at the bond dimension `bond`, with a penalty on the states `avoid`.

        `before` is the state's energy from its previous run, unless it is new. `explore` adds
        random local guesses, and `settled` overrides the change of energy at which the sweeps stop.
        """
        context, chain = self.context, self.chain
        settled = settled or self.settled
        cutoff = min(1e-7, settled / chain.scale / chain.sites / 100)
        # A level that lies `gap` higher, mixed in, costs residual^2 / gap of energy.
        gap = min(chain.hopping, settled / self.accuracy**2)
        atol = 0.1 * (settled * gap / chain.sites) ** 0.5
        limits = Truncation(bond, cutoff)
        dmrg = Dmrg(self.h.blocks, self.h.chain.hopping, limits, settled, atol, avoid, explore)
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
        kind = "multiplet " * self._by_spin + "repeated " * bool(self._first)
        found = context.remember(f"{kind}run {self._runs}", compute)
        return self._candidate(found, abs(before - found.energy))

    def _candidate(self, found: Optimized, noise: float) -> Candidate:
        """Attach to a DMRG result an estimate of the error of its energy.

        The estimate is `noise`, the energy's change since the previous run, or less if the sweeps
        discarded little weight.
        """
        from_weight = 30 * self.chain.sites * found.discarded * self.chain.scale
        return Candidate(found, min(noise, from_weight))

    def level_beside(self, state: Mps) -> float:
        """Estimate the lowest energy in a state's sector, among the states orthogonal to it.

        This gives the gap above a ground state that the user supplied.
        """
        start = self.starts(total_charge(state), 1, self.bonds[0], [], 0)
        limits = Truncation(2 * self.bonds[0], 1e-9)
        loose = 1e-3 * self.chain.hopping
        dmrg = Dmrg(self.h.blocks, self.chain.hopping, limits, loose, loose, [state], True)
        return dmrg.run(start).energy

    def _short_run(self, sector: int, turn: int, bond: int) -> Candidate:
        start = self.starts(sector, turn, bond := min(bond, self.max_bond), [], 0)
        return self._optimize(start, bond, [], settled=_ROUGH * self.chain.hopping)

    def _spin_sample(self, sector: int) -> Sample:
        """Estimate the lowest energy of one total spin by short DMRG runs at the bonds D and 2 D.

        The error is 3 (|E(D) - E(2 D)| + the change of energy at which the sweeps stop).
        """
        rough = _ROUGH * self.chain.hopping
        first = self._short_run(sector, 0, _SCREENING_MULTIPLETS)
        bond = min(2 * _SCREENING_MULTIPLETS, self.max_bond)
        energy = self._optimize(first.state, bond, [], settled=rough).energy
        return Sample(energy, 3 * (abs(first.energy - energy) + rough))

    def _screened(self, sectors: Sequence[int]) -> list[int]:
        """Return the charge sectors that are worth a full search.

        If there are over `_MOST_SECTORS`, a low-accuracy DMRG run in each drops those that lie
        `_FAR` times the hopping or more above the lowest.
        """
        if len(sectors) <= _MOST_SECTORS:
            return list(sectors)
        energies = {s: self._short_run(s, 2, _SCREENING_BOND).energy for s in sectors}
        return [
            s for s in sectors if energies[s] < min(energies.values()) + _FAR * self.chain.hopping
        ]

    def _partner(self) -> Mps | None:
        """Return an image of the lowest state under a symmetry, if one lies outside those known."""
        state = self.lowest.state
        levels = self.levels[sector := total_charge(state)]
        for g in self.chain.symmetries([sector])[1:]:
            image = self.chain.image(g, state)
            known = (abs(overlap(level.state, image)) ** 2 for level in levels)
            if total_charge(image) == sector and sum(known) < 0.5:
                return recentred(image, len(image) - 1, 0)
        return None

    def _add_level(self, sector: int, start: Mps | None = None) -> None:
        """Run DMRG from a new start in a sector, orthogonal to the low levels known there.

        A `start` that is given is taken to be good already, and keeps the whole bond dimension.
        """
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
        bonds = self.bonds[bisect(self.bonds, _START_BOND) - 1 if tied > 1 else self._first :]
        known = [*(level.state for level in levels), *self._dismissed[sector]]
        if start:
            new = self._optimize(start, (bonds := bonds[-1:])[0], lower)
        else:
            start = self.starts(sector, turn, bonds[0], known, len(levels))
            new = self._optimize(start, bonds[0], lower, explore=explores(turn))
        if len(bonds) == 1 < len(self.bonds):  # it has no earlier energy, but the lowest has one
            new = replace(new, noise=min(new.noise, self.lowest.noise))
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
            state = normalized(state)
            found = replace(level.found, energy=overlap(state, state, mpo).real, state=state)
            mixed.append(replace(level, found=found))
        if mixed[0].energy < levels[0].energy:
            self.levels[sector] = mixed

    def _refine(self, grown: bool) -> None:
        """Run DMRG again on the levels found so far, to lower the errors of their energies.

        If the bond dimension has just `grown`, only those near the lowest are run. Otherwise the
        tolerance of the sweeps has been tightened, and all are.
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
                    earlier = (level.energy, *level.earlier) if grown else level.earlier
                    level = replace(new, turn=level.turn, earlier=earlier)
                better.append(level)
            self._diagonalize(sector, better)

    def _start_again(self, at_the_end: bool) -> bool:
        """Repeat all starts at a larger bond, once it is known that the first one could mislead."""
        misleading = [fall > _MISLEADING * self.chain.hopping for fall in self._falls]
        capped = self.bonds[-1] > _START_BOND
        if self._first or not any(misleading) or (misleading[-1] and not (at_the_end or capped)):
            return False
        self._first = min(
            len(misleading) - misleading[::-1].index(True), bisect(self.bonds, _START_BOND) - 1
        )
        self._turns.clear()
        for sector, levels in self.levels.items():
            self.levels[sector] = [replace(level, turn=0) for level in levels]
        return True

    def _unfinished(self, sure: bool) -> int | None:
        """Return a charge sector that needs DMRG from another start, or None if all are done.

        A sector is done once several starts in a row have found no new lowest or degenerate level.
        One with several candidates for the ground manifold is skipped until it is `sure` that they
        are degenerate, since more of them would not help.
        """
        for sector, levels in self.levels.items():
            turns = [level.turn for level in levels if level is levels[0] or self._close(level)]
            if len(turns) > 1 and not sure:
                continue
            misses = self._turns[sector] - 1 - max(turns, default=0)
            rugged = len(turns) > 1 or sector in self._rugged
            needed = _MISSES_IF_RUGGED if rugged else _MISSES
            # All total spins share their local minima, so one sector shows whether there are any.
            if self._by_spin and levels and not self._rugged and levels[0] is not self.lowest:
                needed = needed if sure and self._close(levels[0]) else 1
            if misses < needed:
                return sector
        return None

    def run(self, sectors: Sequence[int]) -> list[Candidate]:
        """Return the degenerate ground states among these charge sectors, the lowest first.

        If a small gap cannot be told from a degeneracy, only the lowest state is returned, and
        `shortfalls` records the doubt.
        """
        spins = SpinScreen(sectors, self._spin_sample) if self._by_spin else None
        sectors = spins.likely() if spins else self._screened(sectors)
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
            # A gap that has nearly ceased to shrink will soon be resolved.
            steady = any(
                self._change_of_gap(x) < _STEADY * (x.energy - self.lowest.energy) for x in close
            )
            top = _COMPLETE_GAP_BOND / _GROWTH if steady else gap_bond
            may_grow = self.bonds[-1] < min(self.max_bond, max(top, gap_bond))
            sure = (
                len(close) == 1
                or blur <= max(self.tie, 0 if may_grow else _UNRESOLVED * self.chain.hopping)
                or self._proof(close).irreducible
            )
            if (sector := self._unfinished(sure)) is not None:
                self._add_level(sector)
                continue
            if spins and (sure or exhausted):
                lowest = [total_charge(level.state) for level in (close if sure else [self.lowest])]
                found = {sector: each[0].energy for sector, each in self.levels.items()}
                if new := [s for s in spins.possible(lowest, found) if s not in found]:
                    self.levels |= {sector: [] for sector in new}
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
                for sector in self.levels:
                    for _ in range(_MISSES):
                        self._add_level(sector)
                continue
            elif self._proof(close).outside > 0.1 and searched_for_partner < _MOST_REPLACEMENTS:
                searched_for_partner += 1
                self._add_level(total_charge(self.lowest.state), self._partner())
                continue
            elif self._start_again(at_the_end=True):
                continue
            else:
                break
            self._refine(grow)
            if grow:
                self._falls.append(self.lowest.noise)
                self._start_again(at_the_end=False)
        self._judge(close, sure, blur, self._proof(close))
        return sorted(close, key=lambda level: level.energy) if sure else [self.lowest]

    def _judge(
        self, close: list[Candidate], sure: bool, blur: float, action: SymmetryProof
    ) -> None:
        """Record the shortfalls: an unresolved gap, a missing partner, or sweeps that ran out.

        `close` are the candidates for the ground manifold, and `sure` says that they are known to
        be degenerate. `blur` is the uncertainty of their energy differences, and `action` tells
        whether a symmetry leads out of their span.
        """
        if not sure:
            gap = sorted(level.energy for level in close)[1] - self.lowest.energy
            self.undecided = close
            self.doubt = Shortfall(Cause.UNRESOLVED_GAP, gap, blur, self.bonds[-1])
            self.shortfalls.append(self.doubt)
        elif action.outside > 0.1:
            self.shortfalls.append(Shortfall(Cause.NO_PARTNER))
        if not all(level.found.settled for level in close):
            self.shortfalls.append(Shortfall(Cause.DMRG_UNSETTLED, 0, MOST_SWEEPS, self.bonds[-1]))
