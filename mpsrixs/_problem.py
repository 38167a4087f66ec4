"""From a checked job to operators, a backend, and the plan of its cost."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mpsrixs import _resolve
from mpsrixs._errors import InputError
from mpsrixs._job import Job, energies
from mpsrixs.model._hubbard import hubbard
from mpsrixs.model._operator import Operator, by_charge, interleaved
from mpsrixs.model._symmetry import System, analyse, identity
from mpsrixs.spectra._backend import Backend, Estimate, Grids, Settings, load_backend
from mpsrixs.spectra._kinds import KINDS
from mpsrixs.spectra._paths import Paths
from mpsrixs.spectra._process import Channel, Setup, Step

# Exact diagonalization is a thousand times more accurate, so it wins while it takes under this.
_AFFORDABLE_SECONDS = 120


def _rewritten(channel: Channel, change: Callable[[Operator], Operator]) -> Channel:
    def step(old: Step) -> Step:
        potential = change(old.potential) if isinstance(old.potential, Operator) else old.potential
        return Step(change(old.absorb), change(old.emit), potential, old.position)

    amplitudes = [list(map(step, steps)) for steps in channel.amplitudes]
    return Channel(amplitudes, channel.absorption and list(map(step, channel.absorption)))


@dataclass(frozen=True)
class Plan:
    backend: type[Backend]
    settings: Settings
    estimate: Estimate


class Problem:
    def __init__(self, job: Job) -> None:
        self.job, model, spectrum = job, job.model, job.spectrum
        self.cluster = _resolve.cluster_of(job.lattice, model.t, model.t_prime, model.t_rung)
        self.channels = _resolve.channels_of(spectrum)
        self.momenta = _resolve.momenta_of(spectrum, self.cluster)
        self.twists = _resolve.twists(model, self.cluster)
        self.omega_in, self.omega = energies(spectrum.omega_in), energies(spectrum.omega)
        self.shape = (len(self.channels), len(self.momenta), len(self.omega_in), len(self.omega))
        self.grids = Grids(
            self.omega_in - spectrum.edge + 1j * (spectrum.gamma or 1.0),
            self.omega + 1j * spectrum.eta,
            spectrum.elastic,
        )
        in_hamiltonian = [
            model.extra or Operator(),
            *(path.potential for path in spectrum.paths or []),
        ]
        self.turns_spins = any(up for operator in in_hamiltonian for up, _ in by_charge(operator))

    def _hamiltonian(self, twist: tuple[float, ...]) -> Operator:
        model = self.job.model
        U, onsite = (_resolve.per_site(model, key, self.cluster) for key in ("U", "onsite"))
        return hubbard(self.cluster, U, onsite, model.V, twist) + (model.extra or 0)

    def _system(self, twist: tuple[float, ...]) -> System:
        electrons, up = _resolve.filling(self.job.model, self.cluster)
        system = analyse(self.cluster, self._hamiltonian(twist), electrons, up)
        return system.as_one_species() if self.turns_spins else system

    def _paths(self, twist: tuple[float, ...]) -> Paths:
        setup = Setup(self.job, self.cluster, self._hamiltonian(twist), twist)
        channels = [KINDS[self.job.spectrum.kind].build(setup, name) for name in self.channels]
        if self.turns_spins:
            channels = [_rewritten(channel, interleaved) for channel in channels]
        # On a torus every site is the centre, and the exact sum costs no more.
        centre = self.job.solver.core_sum == "centre" and not self.cluster.periodic
        return Paths(channels, self.momenta, centre)

    @cached_property
    def _typical(self) -> System:
        return self._system(self.twists[min(1, len(self.twists) - 1)])

    def _consider(self, name: str, memory: int) -> Plan:
        solver, kind, system = self.job.solver, load_backend(name), self._typical
        settings = Settings(
            solver.accuracy or kind.default_accuracy,
            solver.method,
            solver.tolerance,
            solver.max_bond,
        )
        backend = kind(system, self.grids, settings)
        if refusal := backend.refusal(memory):
            return Plan(kind, settings, Estimate(np.inf, np.inf, {}, refusal))
        up, down = system.sectors()[0]
        flips = [False, True] if system.spin_inversion and up == down else [False]
        character = {
            g.after(identity(system.sites, flip)): 1 + 0j for flip in flips for g in system.abelian
        }
        scattering = (
            self._paths(self.twists[min(1, len(self.twists) - 1)]).recipe(0, character).scattering
        )
        return Plan(kind, settings, backend.estimate(scattering, memory))

    def plan(self, memory: int) -> Plan:
        """Choose the backend. The estimate says if the job does not fit."""
        if name := self.job.solver.backend:
            return self._consider(name, memory)
        exact = self._consider("ed", memory)
        if self.cluster.periodic or (
            not exact.estimate.refusal and exact.estimate.seconds < _AFFORDABLE_SECONDS
        ):
            return exact
        plans = [exact, self._consider("mps", memory)]
        if fitting := [plan for plan in plans if not plan.estimate.refusal]:
            return min(fitting, key=lambda plan: plan.estimate.seconds)
        reasons = " ".join(str(plan.estimate.refusal) for plan in plans)
        return replace(
            exact,
            estimate=replace(exact.estimate, refusal=f"No backend can run this job. {reasons}"),
        )

    def models(self, plan: Plan) -> list[tuple[Backend, Paths]]:
        if plan.estimate.refusal:
            raise InputError(plan.estimate.refusal)
        return [
            (plan.backend(self._system(twist), self.grids, plan.settings), self._paths(twist))
            for twist in self.twists
        ]
