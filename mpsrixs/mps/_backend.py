"""Matrix product states behind the Backend protocol: the costs, and the ladder of levels."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING

from mpsrixs.model._symmetry import System
from mpsrixs.mps._budget import LARGEST_BOND, Budget, bond_ladder, polish_bond
from mpsrixs.mps._cost import Cost
from mpsrixs.mps.blocks._state import Mps
from mpsrixs.mps.blocks._tensor import key_of
from mpsrixs.mps.chains._chain import Chain
from mpsrixs.mps.chains._lattice_chain import chain_of
from mpsrixs.runtime._local import Runner
from mpsrixs.runtime._resources import GIB
from mpsrixs.runtime._store import Store
from mpsrixs.runtime._task import Task
from mpsrixs.spectra._backend import (
    Estimate,
    Grids,
    GroundSummary,
    Outcome,
    Scattering,
    Settings,
)

if TYPE_CHECKING:
    from mpsrixs.mps._representation import TaskGraph

# Every other piece is named after the ground state's. So a new number here renames them all.
GROUND_STAGE, _EARLIER_STAGE = "mps-ground-5", "mps-ground"
_CHEAP_COMPLETE_BOND = 300  # up to here, one uncut level is faster than two cut ones
# Steps in time multiply as the largest term over eta, and Lanczos steps far more slowly.
_WIDE_BAND, _WIDE_BAND_COMPLETE_BOND = 200, 1024
_BASELINE = 0.4 * GIB
_BOND_FOR_A_THREAD = 25
_WHOLE_BOND = 128  # MSBiCG on whole states gets no further than this unless asked to


class MpsBackend:
    name = "mps"
    default_accuracy = 1e-2
    records = "mpsrixs.mps._representation"

    @classmethod
    def of(cls, system: System, grids: Grids, settings: Settings) -> "MpsBackend":
        return cls(system, grids, settings)

    def __init__(
        self, system: System | Chain, grids: Grids, settings: Settings, ground: Mps | None = None
    ) -> None:
        self.chain = system if isinstance(system, Chain) else chain_of(system)
        self.grids, self.settings, self._given = grids, settings, ground
        self._bonds = bond_ladder(
            settings.max_bond or (_WHOLE_BOND if settings.method == "msbicg-whole" else None)
        )
        self._warm = isinstance(system, System) and bool(system.temperature)
        self._memory = math.inf
        self._now = Budget(0, self._bonds[0], settings.accuracy)

    @cached_property
    def graph(self) -> "TaskGraph":
        from mpsrixs.mps._representation import (
            TaskGraph,  # it loads quimb, which a plan does not need
        )

        return TaskGraph(self.chain, self.grids, self.settings)

    def refusal(self, memory: int) -> str | None:
        if self.chain.sites < 2:
            return "The mps backend needs two sites at least."
        if self._warm:
            return (
                "The mps backend treats only the ground state, and runs only with no temperature."
            )
        return None

    def _bytes(self, bond: int) -> float:
        # With two charges, a state keeps about a tenth of its entries. Some hundred are alive.
        sites, leg = self.chain.sites, max(self.chain.legs, key=len)
        kept = 0.1 if any(map(any, self.chain.legs)) else 1
        entries = len(leg) * min(bond, len(leg) ** (sites // 2)) ** 2 * kept
        return _BASELINE + entries * sites * 8 * (200 + 3 * sites)

    def estimate(self, scattering: Scattering, memory: int) -> Estimate:
        cost = Cost(self.chain, self.grids, scattering, self.settings.accuracy)
        whole = max(self.chain.sector(total).complete_bond for total in self.chain.ground_sectors())
        uncut = whole if self._within_reach(whole, 0) else None
        bond, refusal = uncut or min(self._bonds[-1], cost.bond), None
        if self._bytes(self._bonds[1]) > memory:
            refusal = (
                f"The mps backend needs {self._bytes(self._bonds[1]) / GIB:.3g} GiB of memory at "
                f"least, and {memory / GIB:.3g} GiB is the limit. Raise solver.memory_limit; a "
                "shorter chain would fit. An infinite one is cut shorter at a larger spectrum.eta "
                "or solver.accuracy, or at a model.hole_doping that a shorter one can hold."
            )
        sizes = {"bond dimension": f"about {bond}; at most {self._bonds[-1]}"}
        timeline, parallel = cost.timeline(self._bonds, uncut), bond / (bond + 120)
        return Estimate(min(self._bytes(bond), memory), timeline, sizes, refusal, parallel)

    def levels(self) -> int:
        return len(self._bonds)

    def tasks_at_once(self, level: int, memory: int) -> int:
        """Python's share of the time, which threads cannot divide, falls as the bond grows."""
        if self.settings.method == "msbicg-whole":  # that is all Python
            return 1
        bond = self._bonds[level]
        # A running task holds about a tenth as much as all the results that are kept.
        fitting = 1 + 10 * (memory - self._bytes(bond)) / (self._bytes(bond) - _BASELINE)
        return int(max(1, min(max(2, bond / _BOND_FOR_A_THREAD), fitting)))

    def gives_up(self, errors: Sequence[float], problems: Sequence[str]) -> bool:
        whole_states = self.settings.method == "msbicg-whole"
        if self._now.exact and not whole_states:
            return True
        following = self._bonds[min(self._now.refinement + 1, len(self._bonds) - 1)]
        stalled = len(errors) > 4 and not min(errors[-2:]) < 0.9 * min(errors[:-2])
        # A wider bond cannot mend a doubtful ground state, once the map itself has settled.
        settled = errors[-1] <= self.settings.accuracy and not whole_states
        return stalled or settled or self._bytes(following) > self._memory

    def advice(self, level: int, source: str) -> str:
        bond, tolerance = self._now.bond, self.settings.tolerance
        cause = f"Most of it comes from the {source}. " if source else ""
        if tolerance and source == "intermediate state":
            return f"{cause}Lower solver.tolerance = {tolerance:g}, or leave it out."
        if self._now.exact:
            return (
                f"{cause}Nothing was truncated, so rounding sets the limit: the map is a tiny "
                "difference of large terms. Ask for less with solver.accuracy."
            )
        return cause + self._bond_advice(level, bond)

    def _bond_advice(self, level: int, bond: int) -> str:
        if level + 1 == len(self._bonds):
            return (
                f"The bond dimension stopped at its cap of {bond}. Raise solver.max_bond, to "
                f"{2 * bond} or so."
            )
        if self._bytes(self._bonds[level + 1]) > self._memory:
            return f"Memory stopped the bond dimension at {bond}. Raise solver.memory_limit."
        return (
            f"The error had stopped falling at bond dimension {bond}. The map may be zero by "
            "symmetry, or spectrum.omega may miss its weight."
        )

    def adopt(self, store: Store) -> str | None:
        if not store.names(_EARLIER_STAGE) or store.names(GROUND_STAGE):
            return None
        return (
            f"The checkpoint in {store.folder} was made by an earlier MPS method, which could be "
            "wrong without saying so. Its ground state serves as a start, and the rest is "
            "computed again. Nothing is deleted."
        )

    def ground(self, level: int, for_itself: bool = False) -> Task:
        """A map needs only differences of energy, and each level refines the state anyway."""
        if self._given:
            return self.graph.given_ground(self._given)
        top = self.settings.max_bond or LARGEST_BOND
        polished = top if for_itself else polish_bond(self.settings.accuracy)
        return self.graph.ground(GROUND_STAGE, top, polished, _EARLIER_STAGE)

    def _within_reach(self, whole: int, level: int) -> bool:
        wide = self.chain.scale > _WIDE_BAND * self.grids.frequencies.imag.min()
        cheap = _WIDE_BAND_COMPLETE_BOND if wide else _CHEAP_COMPLETE_BOND
        return whole <= min(max(*self._bonds[level : level + 2], cheap), self._bonds[-1])

    def _level(
        self, number: int, summary: GroundSummary, scatterings: Sequence[Scattering]
    ) -> Budget:
        """Return a level's settings. If a bond within reach holds every state, go there at once."""
        facts, sectors = self.chain.facts, set(map(key_of, summary.electrons))
        for scattering in scatterings:
            for path in scattering.excitations:
                inside = key_of(summary.electrons[scattering.member]) + facts(path.absorb).charge
                sectors |= {inside, *(inside + facts(emit).charge for emit in path.emissions)}
        whole = max(self.chain.sector(total).complete_bond for total in sectors)
        bond = self._bonds[number]
        if self._within_reach(whole, number) and self._bytes(whole) <= self._memory:
            return Budget(number, max(bond, whole), self.settings.accuracy, exact=True)
        return Budget(number, bond, self.settings.accuracy, cancellation=self.graph.cancellation)

    def scatter(
        self, runner: Runner, level: int, ground: Task, scatterings: Sequence[Scattering]
    ) -> list[Outcome]:
        self._memory = runner.environment.memory
        (summary,) = runner.compute([ground.part("summary")])
        self._now = self._level(level, summary, scatterings)
        return self.graph.scatter(runner, self._now, ground, summary, scatterings)
