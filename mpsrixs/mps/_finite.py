"""The backend of a finite lattice: its ground manifold, the costs, and each bond dimension."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from mpsrixs.krylov._space import ComplexArray
from mpsrixs.model._operator import Operator
from mpsrixs.mps._budget import (
    BASELINE,
    BOND_FOR_A_THREAD,
    LARGEST_BOND,
    Budget,
    Lessons,
    bond_ladder,
    polish_bond,
)
from mpsrixs.mps._cost import Cost, described
from mpsrixs.mps._refinement import NO_TERMS, BondDimension, stopped_by_memory
from mpsrixs.mps.blocks._legs import key_of
from mpsrixs.mps.blocks._state import Mps
from mpsrixs.mps.chains._chain import Chain
from mpsrixs.mps.chains._lattice_chain import LatticeChain
from mpsrixs.mps.chains._su2_chain import Su2Chain, without_su2
from mpsrixs.runtime._local import Runner
from mpsrixs.runtime._resources import GIB
from mpsrixs.runtime._store import Store
from mpsrixs.runtime._task import Task
from mpsrixs.spectra._backend import Estimate, SolverOptions
from mpsrixs.spectra._convergence import Refinement, Setting
from mpsrixs.spectra._ensemble import Ensemble
from mpsrixs.spectra._formula import kramers_heisenberg
from mpsrixs.spectra._scattering import Grids, Scattering
from mpsrixs.spectra._spectra import DoubletTerms, Spectra

# Every other piece is named after the ground state's. So a new number here renames them all.
GROUND_STAGE, _EARLIER_STAGE = "mps-ground-5", "mps-ground"
_CHEAP_COMPLETE_BOND = 300  # up to here, one exact run is faster than two truncated ones
# If the largest term of H is over so many eta, TDVP takes so long that a larger exact run pays.
_WIDE_BAND, _WIDE_BAND_COMPLETE_BOND = 200, 1024
_WHOLE_BOND = 128  # MSBiCG on whole states gets no further than this unless asked to


class FiniteBackend:
    def __init__(
        self,
        chain: Chain,
        grids: Grids,
        options: SolverOptions,
        ground: Mps | None = None,
    ) -> None:
        self.chain, self.grids, self.options = chain, grids, options
        self._given, self._lessons = ground, Lessons()
        self._whole_states = options.method == "msbicg-whole"
        self._searched = chain  # `chain` differs from it if multiplets have turned out not to serve
        self._hamiltonians: dict[Chain, Task] = {}

    @property
    def _bonds(self) -> list[int]:
        top = self.options.max_bond or (_WHOLE_BOND if self._whole_states else None)
        return bond_ladder(top, self._searched.bond_share)

    @property
    def _abelian(self) -> Chain:
        return without_su2(self.chain)

    def refusal(self, memory: int) -> str | None:
        if self.chain.sites < 2:
            return "The mps backend needs two sites at least."
        if isinstance(plain := self._abelian, LatticeChain) and not plain.system.hamiltonian:
            return NO_TERMS
        return None

    def _bytes(self, bond: int) -> float:
        # With two charges, a state keeps about a tenth of its entries. Some hundred are alive.
        sites, leg = self.chain.sites, max(self.chain.legs, key=len)
        kept = 0.1 if any(map(any, self.chain.legs)) else 1
        entries = len(leg) * min(bond, len(leg) ** (sites // 2)) ** 2 * kept
        return BASELINE + entries * sites * 8 * (200 + 3 * sites)

    def _cost(self, scattering: Scattering) -> Cost:
        return Cost(self.chain, self.grids, scattering, self.options.accuracy)

    def estimate(self, scattering: Scattering, memory: int) -> Estimate:
        plain = self._abelian  # a spectator spin takes about as much room as multiplets save
        cost = self._cost(scattering)
        whole = max(plain.sector(total).complete_bond for total in plain.ground_sectors())
        exact = whole if self._within_reach(whole, 0) else None
        bond, refusal = exact or min(self._bonds[-1], cost.bond), None
        if (least := self._bytes(max(self._bonds[:2]))) > memory:
            refusal = (
                f"The mps backend needs {least / GIB:.3g} GiB of memory at "
                f"least, and {memory / GIB:.3g} GiB is the limit. Raise solver.memory_limit; a "
                "shorter chain would fit."
            )
        sizes = described(self.options.abelian, bond, self._bonds[-1])
        timeline, parallel = cost.timeline(self._bonds, exact), bond / (bond + 120)
        return Estimate(min(self._bytes(bond), memory), timeline, sizes, refusal, parallel)

    def refinements(self) -> list[Refinement]:
        return [BondDimension(self._bonds, self.options)]

    def tasks_at_once(self, setting: Setting, memory: int) -> int:
        """Return how many tasks may run in parallel threads within `memory` bytes.

        A larger bond dimension allows more, since less of the time is then spent under Python's
        global lock. The smallest kernels take less time than it does to hand that lock over.
        """
        bond = self._bonds[setting.refinement]
        if self._whole_states or bond * self.chain.reach < 2 * BOND_FOR_A_THREAD:
            return 1
        # A running task holds about a tenth as much as all the results that are kept.
        fitting = 1 + 10 * (memory - self._bytes(bond)) / (self._bytes(bond) - BASELINE)
        return int(max(1, min(max(2, bond / BOND_FOR_A_THREAD), fitting)))

    def adopt(self, store: Store) -> str | None:
        if isinstance(self.chain, Su2Chain):
            # Work that was begun with abelian charges, as by an earlier release, goes on with them.
            other = FiniteBackend(self._abelian, self.grids, self.options).initial_states(Setting())
            own = self.initial_states(Setting())
            stored = {*store.names(GROUND_STAGE), *store.names(_EARLIER_STAGE)}
            begun = {other.key, other.state_key} & stored and not {own.key, own.state_key} & stored
            if begun or (store.names(_EARLIER_STAGE) and not store.names(GROUND_STAGE)):
                self.chain = self._searched = self._abelian
        if not store.names(_EARLIER_STAGE) or store.names(GROUND_STAGE):
            return None
        return (
            f"The checkpoint in {store.folder} was made by an earlier MPS method, which could be "
            "wrong without saying so. Its ground state serves as a start, and the rest is "
            "computed again. Nothing is deleted."
        )

    # The stages load quimb, which a plan does not need. So they are imported on first use.

    def hamiltonian(self, chain: Chain | None = None) -> Task:
        from mpsrixs.mps.chains._hamiltonian import build_hamiltonian

        if (chain := chain or self.chain) not in self._hamiltonians:
            task = Task("mps-h", build_hamiltonian, (), {"chain": chain}, stored=False)
            self._hamiltonians[chain] = task
        return self._hamiltonians[chain]

    def _follow(self, ensemble: Ensemble) -> None:
        """Go on in the symmetry with which the search for the ground state has ended."""
        if not ensemble.batches[0].multiplet:
            self.chain = self._abelian

    def initial_states(self, setting: Setting, for_itself: bool = False) -> Task:
        """Return the task that finds the ground manifold, which all refinements share.

        `for_itself` says that the ground state is the result asked for, and not a step towards a
        map. Otherwise its bond dimension stays modest, since a map needs only differences of
        energy, and each refinement optimizes the state again.
        """
        from mpsrixs.mps.ground._manifold import adopt_ground, find_ground

        accuracy, top = self.options.accuracy, self.options.max_bond or LARGEST_BOND
        if self._given:
            given = {"state": self._given, "accuracy": accuracy}
            return Task("mps-given-ground", adopt_ground, (self.hamiltonian(),), given)
        # This bond counts states, and the search turns it into multiplets by `bond_share`.
        polish = math.ceil(top / self._searched.bond_share) if for_itself else polish_bond(accuracy)
        bonds = {"max_bond": top, "polish_bond": polish}
        settings = {"accuracy": accuracy, **bonds, "start_from": _EARLIER_STAGE}
        return Task(GROUND_STAGE, find_ground, (self.hamiltonian(self._searched),), settings)

    def ground_manifold(self, runner: Runner) -> Ensemble:
        self._shown = states = self.initial_states(Setting(), for_itself=True)
        found: Ensemble = runner.compute([states.part("summary")], keep=[*states.inputs, states])[0]
        self._follow(found)
        return found

    def means(self, runner: Runner, operators: list[Operator]) -> ComplexArray:
        from mpsrixs.mps.ground._means import manifold_means

        inputs = self.hamiltonian(), self._shown
        task = Task("mps-means", manifold_means, inputs, {"operators": operators})
        return np.asarray(runner.compute([task])[0])

    def _within_reach(self, whole: int, refinement: int) -> bool:
        """Tell whether to skip to the bond dimension `whole`, at which nothing is truncated.

        It must be allowed by `max_bond`, and either be cheap or no larger than the next
        refinement's.
        """
        wide = self.chain.scale > _WIDE_BAND * self.grids.frequencies.imag.min()
        cheap = _WIDE_BAND_COMPLETE_BOND if wide else _CHEAP_COMPLETE_BOND
        return whole <= min(max(*self._bonds[refinement : refinement + 2], cheap), self._bonds[-1])

    def _budget(
        self, refinement: int, ensemble: Ensemble, scatterings: Sequence[Scattering], memory: int
    ) -> Budget:
        """Return the bond dimension and the tolerances of the refinement with this number.

        Nothing is truncated if a bond that holds the initial, intermediate and final charge sectors
        whole is cheap enough, and fits in `memory` bytes.
        """
        reached, sectors = self.chain.reached, set()
        for batch, scattering in zip(ensemble.batches, scatterings, strict=True):
            sectors.add(self.chain.sector(initial := key_of(batch.electrons)))
            for path in scattering.excitations:
                sectors.add(reached(initial, [path.absorb]))
                sectors |= {reached(initial, [path.absorb, o], rank) for o, rank in path.decays}
        whole = max(sector.complete_bond for sector in sectors)
        bond, accuracy = self._bonds[refinement], self.options.accuracy
        if refinement and self._bytes(bond) > memory:
            raise stopped_by_memory(self._bonds[refinement - 1])
        if self._within_reach(whole, refinement) and self._bytes(whole) <= memory:
            return Budget(refinement, max(bond, whole), accuracy, exact=True)
        return Budget(refinement, bond, accuracy, cancellation=self._lessons.cancellation)

    def _manifold(self, runner: Runner, states: Task, budget: Budget) -> Task:
        """Return the task for the initial states at the bond dimension of one refinement."""
        from mpsrixs.mps.ground._manifold import ground_at

        return Task("mps-manifold", ground_at, (self.hamiltonian(), states), {"budget": budget})

    def spectra(
        self,
        runner: Runner,
        setting: Setting,
        states: Task,
        ensemble: Ensemble,
        scatterings: Sequence[Scattering],
    ) -> Iterator[Spectra]:
        from mpsrixs.mps._representation import MpsRepresentation

        self._follow(ensemble)
        budget = self._budget(setting.refinement, ensemble, scatterings, runner.environment.memory)
        manifold = self._manifold(runner, states, budget)
        model = self.hamiltonian(), manifold
        (check,) = runner.compute([manifold.part("check")], keep=model)
        shared = self.chain, self.grids, self.options, budget, model, ensemble, check.error
        for scattering in scatterings:
            tensors = MpsRepresentation(runner, *shared, self._lessons)
            (found,) = kramers_heisenberg(tensors, [scattering], self.grids)
            found.note(check.shortfalls, {"bond_dimension": budget.bond} | tensors.details)
            found.truncated, found.ground_energy = not budget.exact, check.energy
            if ensemble.doublet:
                solves = [report.solve for report in tensors.reports]
                across = [
                    0 * r.absorption if r.cross_absorption is None else r.cross_absorption
                    for r in solves
                ]
                found.doublet = DoubletTerms(check.doublet_overlap, np.array(across))
            yield found
        runner.release([manifold])
