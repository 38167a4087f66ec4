"""The backend of a finite lattice at a temperature."""

from collections.abc import Iterator, Sequence

import numpy as np

from mpsrixs._errors import InputError
from mpsrixs.mps._budget import BASELINE, Budget, polish_bond
from mpsrixs.mps._cost import Cost, PurifiedCost, likely_purified_bond
from mpsrixs.mps._finite import FiniteBackend
from mpsrixs.mps._refinement import settled_energy
from mpsrixs.mps.chains._lattice_chain import LatticeChain
from mpsrixs.mps.chains._purified_chain import purified
from mpsrixs.mps.chains._su2_chain import Su2Chain
from mpsrixs.mps.thermal._cooling import OMITTED, segments
from mpsrixs.runtime._local import Runner
from mpsrixs.runtime._store import Store
from mpsrixs.runtime._task import Task
from mpsrixs.spectra._backend import SolverOptions
from mpsrixs.spectra._convergence import Setting
from mpsrixs.spectra._ensemble import Ensemble, with_omitted_states
from mpsrixs.spectra._scattering import Grids, Scattering
from mpsrixs.spectra._spectra import Spectra

# Nothing is truncated if that takes no more than this multiple of the bond needed, nor this bond.
_WHOLE_OVER_NEEDED, _LARGEST_WHOLE = 40, 6000


class WarmBackend(FiniteBackend):
    """The thermal average from a purified state, or from the ground manifold far below its gap.

    `chain` has ancillas in the first case, and none in the second.
    """

    def __init__(
        self, chain: LatticeChain | Su2Chain, grids: Grids, options: SolverOptions
    ) -> None:
        super().__init__(chain, grids, options)
        self.system, self._thermal_energy = chain.system, np.nan
        self._beta = 1 / self.system.temperature
        doubled = purified(chain.abelian if isinstance(chain, Su2Chain) else chain)
        self._purified: LatticeChain | Su2Chain = doubled if options.abelian else Su2Chain(doubled)
        self.chain = self._purified

    @property
    def _cold(self) -> bool:
        return self.chain is not self._purified

    def _bytes(self, bond: int) -> float:
        """A short line is held whole, and then only the tensors near its middle are large."""
        if self._cold:
            return super()._bytes(bond)
        sizes = np.array(list(map(len, self.chain.legs)))
        logs = np.cumsum([0, *np.log(sizes)])
        bonds = np.exp(np.minimum(np.minimum(logs, logs[-1] - logs), np.log(bond)))
        # Electrons and their ancillas are counted apart, which leaves fewer entries.
        kept = 0.1 if self.system.of_spins else 0.03
        entries = kept * np.sum(bonds[:-1] * sizes * bonds[1:])
        return float(BASELINE + entries * 8 * (200 + 3 * self.chain.sites))

    def _within_reach(self, whole: int, refinement: int) -> bool:
        """A cold state fills much of the whole space, in which Lanczos is far quicker than TDVP."""
        if self._cold:
            return super()._within_reach(whole, refinement)
        likely = likely_purified_bond(self.chain, self.options.accuracy, self._beta)
        needed = max(likely, self._bonds[refinement])
        return whole <= min(_WHOLE_OVER_NEEDED * needed, self.options.max_bond or _LARGEST_WHOLE)

    def _cost(self, scattering: Scattering) -> Cost:
        return PurifiedCost(self.chain, self.grids, scattering, self.options.accuracy, self._beta)

    def adopt(self, store: Store) -> None:
        return None

    def initial_states(self, setting: Setting, for_itself: bool = False) -> Task:
        from mpsrixs.mps.thermal._finite import lowest_level, thermal_ensemble

        accuracy, h = self.options.accuracy, self.hamiltonian(self._searched)
        bond = min(polish_bond(accuracy), self._bonds[-1])
        lowest = Task("mps-lowest", lowest_level, (h,), {"accuracy": accuracy, "bond": bond})
        settings = {
            "line": self._purified,
            "beta": self._beta,
            "allowed": setting.omits_light_states * OMITTED * accuracy / self.system.sites,
            "budget": Budget(0, self._bonds[0], accuracy),
            "bond": bond,
        }
        return Task("mps-ensemble", thermal_ensemble, (h, lowest), settings)

    def _follow(self, ensemble: Ensemble) -> None:
        self.chain = self._purified if ensemble.batches[0].purified else self._searched
        if self._cold:
            super()._follow(ensemble)
        elif not self.grids.elastic:
            raise InputError(
                "spectrum.elastic = false cannot be had on a finite MPS at this temperature, since "
                "a purified state does not tell its levels apart. Keep the elastic line, or use "
                "solver.backend = 'ed' or an infinite lattice."
            )

    def _cooled(self, runner: Runner, budget: Budget) -> Task:
        """Cool to the temperature. The runner keeps every segment, for a scan's next point."""
        from mpsrixs.mps.thermal._finite import cool

        line = self._purified
        cooling = segments("mps-cooling", cool, self._beta, line, line=line, budget=budget)
        (self._thermal_energy,) = runner.compute([cooling[-1].part("energy")], keep=cooling)
        return cooling[-1]

    def _manifold(self, runner: Runner, states: Task, budget: Budget) -> Task:
        from mpsrixs.mps.thermal._finite import thermal_state

        if self._cold:
            return super()._manifold(runner, states, budget)
        inputs = self.hamiltonian(), self._cooled(runner, budget)
        return Task("mps-thermal", thermal_state, inputs, {"budget": budget})

    def ground_manifold(self, runner: Runner) -> Ensemble:
        from mpsrixs.mps.thermal._finite import with_state

        if not (found := super().ground_manifold(runner)).batches[0].purified:
            return found
        announced, accuracy = self._shown, self.options.accuracy

        def at(refinement: int) -> Ensemble:
            cooled = self._cooled(runner, Budget(refinement, self._bonds[refinement], accuracy))
            self._shown = Task("mps-thermal-means", with_state, (announced, cooled), stored=False)
            return runner.compute([self._shown.part("summary")], keep=[self._shown])[0]  # type: ignore[no-any-return]

        return settled_energy(at, self._bonds, accuracy * self.chain.hopping, self.system.sites)

    def spectra(
        self,
        runner: Runner,
        setting: Setting,
        states: Task,
        ensemble: Ensemble,
        scatterings: Sequence[Scattering],
    ) -> Iterator[Spectra]:
        found = super().spectra(runner, setting, states, ensemble, scatterings)
        for own, scattering in zip(found, scatterings, strict=True):
            energy = self._thermal_energy if ensemble.batches[0].purified else own.ground_energy
            own.note([], {"thermal_energy": energy, "omitted_weight": ensemble.omitted})
            bound = self.system.norm_bound
            yield with_omitted_states(own, scattering, self.grids, ensemble.omitted, bound)
