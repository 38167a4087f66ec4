"""Uniform matrix product states as the backend of an infinite lattice."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from mpsrixs.krylov._space import ComplexArray
from mpsrixs.model._operator import Operator
from mpsrixs.model._symmetry import System
from mpsrixs.mps._budget import BOND_FOR_A_THREAD, Budget, Lessons, bond_ladder
from mpsrixs.mps._cost import described
from mpsrixs.mps._refinement import NO_TERMS, BondDimension, settled_energy, stopped_by_memory
from mpsrixs.mps.ground._dmrg import PENALTY
from mpsrixs.mps.thermal._cooling import OMITTED, segments
from mpsrixs.mps.thermal._uniform import cool, thermal_state
from mpsrixs.mps.uniform._precedents import Precedents
from mpsrixs.mps.uniform._search import Precedent, find_ground, manifold_means, scout
from mpsrixs.mps.uniform._supercell import Supercell
from mpsrixs.mps.window._cost import WindowCost
from mpsrixs.runtime._local import Runner
from mpsrixs.runtime._resources import GIB
from mpsrixs.runtime._store import Store
from mpsrixs.runtime._task import Task
from mpsrixs.spectra._backend import Estimate, SolverOptions
from mpsrixs.spectra._convergence import Refinement, Setting
from mpsrixs.spectra._ensemble import Ensemble, with_omitted_states
from mpsrixs.spectra._formula import kramers_heisenberg
from mpsrixs.spectra._scattering import Grids, Scattering
from mpsrixs.spectra._spectra import Spectra

GROUND_STAGE = "uniform-ground"
_STAGES_OF_PIECES = "mps-ground", "mps-ground-5"  # a finite lattice's, in earlier releases
_COHERENT_CELLS = 30  # that scatter in phase, at the default resolution in q
_SPEED = 8  # of the light cone, in cells per unit of time, over the hopping


class UniformBackend:
    def __init__(self, system: System, grids: Grids, options: SolverOptions) -> None:
        self.system, self.grids, self.options = system, grids, options
        self._cell, self._lessons = Supercell.smallest(system, not options.abelian), Lessons()
        self._bonds = bond_ladder(options.max_bond, self._cell.chain.bond_share)
        self._precedents, self._grounds = Precedents(), list[Task]()
        self._omitted = 0.0  # the weight of the excited states, if the ground state stands for all

    def refusal(self, memory: int) -> str | None:
        if not self._cell.terms:
            return NO_TERMS
        return None

    def estimate(self, scattering: Scattering, memory: int) -> Estimate:
        cost = WindowCost(self._cell, self.grids, scattering, self.options.accuracy)
        bond, least, refusal = (
            min(self._bonds[-1], cost.bond),
            cost.bytes(max(self._bonds[:2])),
            None,
        )
        if least > memory:
            refusal = (
                f"The mps backend needs {least / GIB:.3g} GiB of memory at least, and "
                f"{memory / GIB:.3g} GiB is the limit. Raise solver.memory_limit or spectrum.eta."
            )
        sizes = {
            "unit cell": f"{self._cell.cells} cell(s) of the lattice, unless its order needs more",
            **described(self.options.abelian, bond, self._bonds[-1]),
        }
        timeline, parallel = cost.timeline(self._bonds), bond / (bond + 60)
        return Estimate(min(cost.bytes(bond), memory), timeline, sizes, refusal, parallel)

    def refinements(self) -> list[Refinement]:
        return [BondDimension(self._bonds, self.options)]

    def tasks_at_once(self, setting: Setting, memory: int) -> int:
        return max(2, self._bonds[setting.refinement] // BOND_FOR_A_THREAD)

    def adopt(self, store: Store) -> str | None:
        if store.names(GROUND_STAGE) or not any(map(store.names, _STAGES_OF_PIECES)):
            return None
        return (
            f"The checkpoint in {store.folder} holds the finite pieces by which an earlier release "
            "imitated an infinite lattice. A uniform state is far quicker than finishing those, so "
            "the run begins anew. Nothing is deleted."
        )

    def follow(self, earlier: dict[str, object]) -> None:
        self._precedents = earlier.setdefault(GROUND_STAGE, self._precedents)  # type: ignore[assignment]

    def _budget(self, refinement: int) -> Budget:
        return Budget(refinement, self._bonds[refinement], self.options.accuracy)

    def choose_ensemble(self, runner: Runner) -> None:
        """Take the ground manifold for the thermal state, if the temperature is far below a gap."""
        from mpsrixs.mps.window._gap import gap_of

        cell, T = self._cell, self.system.temperature
        if not cell.purified or len(self._bonds) < 2:
            return
        # An excitation counts wherever it lies within the coherence length or the light cone, and
        # all those cells may scatter from it in phase.
        cells = _COHERENT_CELLS + cell.chain.hopping * _SPEED / self.grids.frequencies.imag.min()
        states = cells**2 * sum(map(len, cell.legs)) / 2
        least = T * math.log(states / (OMITTED * self.options.accuracy))
        plain = Supercell.smallest(replace(self.system, temperature=0.0), cell.su2)
        held = math.isclose(self.system.filling, self.system.electrons / self.system.sites)
        if least > PENALTY * cell.chain.hopping or not held:
            return
        self._cell = plain
        task = Task("uniform-gap", gap_of, (self._ground(Setting(1)),), {"budget": self._budget(1)})
        if (gap := runner.compute([task], keep=[*self._grounds, task])[0]) > least:
            self._omitted = states * math.exp(-gap / T)
        else:
            self._cell = cell

    def initial_states(self, setting: Setting) -> Task:
        if not setting.omits_light_states:
            self._cell, self._omitted = Supercell.smallest(self.system, self._cell.su2), 0.0
        if not (cell := self._cell).purified:
            return self._ground(setting)
        budget, beta = self._budget(setting.refinement), 1 / self.system.temperature
        cooling = segments("uniform-cooling", cool, beta, cell.chain, cell=cell, budget=budget)
        return Task("uniform-thermal", thermal_state, tuple(cooling), {"budget": budget})

    def _ground(self, setting: Setting) -> Task:
        """Return the ground manifold at a refinement's bond, grown from that at the one before."""
        while (k := len(self._grounds)) <= setting.refinement:
            earlier = self._grounds[-1].part("rivals") if k else self._scouting
            start = Precedent(self._precedents.nearest(self.system, self._bonds[k]))
            settings = {"budget": self._budget(k), "precedent": start}
            self._grounds.append(Task(GROUND_STAGE, find_ground, (earlier,), settings))
        return self._grounds[setting.refinement]

    @cached_property
    def _scouting(self) -> Task:
        return Task("uniform-scout", scout, (), {"smallest": self._cell})

    def ground_manifold(self, runner: Runner) -> Ensemble:
        def at(refinement: int) -> Ensemble:
            self._shown = states = self.initial_states(Setting(refinement))
            return runner.compute([states.part("summary")], keep=[states])[0]  # type: ignore[no-any-return]

        return settled_energy(at, self._bonds, self.options.accuracy * self._cell.chain.hopping)

    def means(self, runner: Runner, operators: list[Operator]) -> ComplexArray:
        task = Task("uniform-means", manifold_means, (self._shown,), {"operators": operators})
        return np.asarray(runner.compute([task])[0])

    def spectra(
        self,
        runner: Runner,
        setting: Setting,
        states: Task,
        ensemble: Ensemble,
        scatterings: Sequence[Scattering],
    ) -> Iterator[Spectra]:
        from mpsrixs.mps.window._representation import WindowRepresentation

        budget = self._budget(setting.refinement)
        check, rivals = runner.compute([states.part("check"), states.part("rivals")])
        if rivals:
            self._precedents.add(self.system, budget.bond, [each.state for each in rivals])
        cost = WindowCost(check.cell, self.grids, scatterings[0], self.options.accuracy)
        if setting.refinement and cost.bytes(budget.bond) > runner.environment.memory:
            raise stopped_by_memory(self._bonds[setting.refinement - 1])
        for scattering in scatterings:
            shared = self.grids, self.options, budget, states, check, self._lessons
            windows = WindowRepresentation(runner, *shared)
            (found,) = kramers_heisenberg(windows, [scattering], self.grids)
            found.note([], {"bond_dimension": budget.bond, "length": 0} | windows.details)
            found.truncated = found.first_order = True
            if self.system.temperature:
                energy = ensemble.mean_energy
                found.note([], {"thermal_energy": energy, "omitted_weight": self._omitted})
            bound = self.system.norm_bound
            yield with_omitted_states(found, scattering, self.grids, self._omitted, bound)
