"""Models on a lattice: electrons with any phonons (Hubbard and t-J), and local spins."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import ClassVar

from mpsrixs.job import _lattices, _resolve
from mpsrixs.job._infinite import Filling, ring, span
from mpsrixs.job._resolve import Twist
from mpsrixs.job._tables import Job, Model, Spectrum
from mpsrixs.job._terms import cell_term, custom_paths, further_terms
from mpsrixs.job._units import temperature
from mpsrixs.job.models._cutoffs import PhononCutoffs
from mpsrixs.job.models._observables import Observables
from mpsrixs.model._elementary import SpinOperator, electron_spin, local_spin, n
from mpsrixs.model._exchange import exchange, heisenberg, heisenberg_limit, t_j
from mpsrixs.model._holstein import displaced, holstein
from mpsrixs.model._hubbard import hubbard
from mpsrixs.model._lattice import Bond, Cluster
from mpsrixs.model._operator import Operator, by_charge, interleaved, spins_mixed, total
from mpsrixs.model._sites import HUBBARD, T_J, Spaces, spin_space
from mpsrixs.model._symmetry import System, analyse
from mpsrixs.spectra.kinds._table import KINDS
from mpsrixs.spectra.paths._centres import bulk_centres
from mpsrixs.spectra.paths._momentum import CoreSum, LatticeSum, gaussian_width
from mpsrixs.spectra.paths._process import Channel, ScatteringPath, Setup
from mpsrixs.spectra.paths._reduction import Paths

_OF_ELECTRONS = (
    *("t", "t_prime", "t_rung", "V", "onsite", "electrons", "hole_doping"),
    *("twist_over_pi", "twist_grid", "phonons"),
)
_OF_EXCHANGE = ("J", "J_prime", "J_rung")


def _rewritten(channel: Channel, change: Callable[[Operator], Operator]) -> Channel:
    def step(old: ScatteringPath) -> ScatteringPath:
        potential = change(old.potential) if isinstance(old.potential, Operator) else old.potential
        return ScatteringPath(change(old.absorb), change(old.emit), potential, old.position)

    return replace(
        channel,
        amplitudes=[list(map(step, steps)) for steps in channel.amplitudes],
        absorption=channel.absorption and list(map(step, channel.absorption)),
    )


def _makes_holes(step: ScatteringPath) -> bool:
    return any(
        min(sum(first), sum(first + second)) < 0
        for first in by_charge(step.absorb)
        for second in by_charge(step.emit)
    )


class LatticeModel(ABC):
    keys: ClassVar[tuple[str, ...]]  # those of [model] that not every kind of model has
    required: ClassVar[tuple[str, ...]]
    space: Spaces

    def __init__(self, job: Job, filling: Filling | None, every_term: bool) -> None:
        """Only an infinite lattice has a `filling`."""
        hoppings = job.model.t, job.model.t_prime, job.model.t_rung
        if filling:
            self.cluster = ring(job.lattice, span(job), filling.cells, *hoppings)
            doping = filling.doping if filling.mean is None else filling.of_ring
            held = job.model.model_copy(update={"hole_doping": doping})
            job = job.model_copy(update={"model": held})
        else:
            self.cluster = _lattices.cluster_of(job.lattice, *hoppings)
        self.job, model, spectrum = job, job.model, job.spectrum
        self.channels = _resolve.channels_of(spectrum)
        self.momenta = _resolve.momenta_of(spectrum, self.cluster)
        twists = _resolve.twists(model, self.cluster)
        self.twists = dict.fromkeys(twists, 1 / len(twists))  # with their weights
        # The first twist of a grid is often zero, and so cheaper than the others.
        self._typical_twist = twists[min(1, len(twists) - 1)]
        self._electrons, self._up = _resolve.filling(model, self.cluster)
        self._mean_filling = filling.mean if filling else None
        self._every_term, self.cutoffs = every_term, None
        if model.phonons and model.phonons.max_quanta is None:
            self.cutoffs = PhononCutoffs(job, self.cluster, map(self.hamiltonian, self.twists))
        in_hamiltonian = [model.extra or Operator(), *(p.potential for p in spectrum.paths or [])]
        in_hamiltonian += [term.operator for term in model.terms or []]
        self._turns_spins = any(up for each in in_hamiltonian for up, _ in by_charge(each))
        # A plain Hubbard site splits into two, with half the states each.
        plain = isinstance(self, Hubbard) and not (model.phonons or filling)
        self._splits = self._turns_spins and plain
        self._systems: dict[Twist, System] = {}
        self._built: dict[Twist, tuple[Operator, list[Channel]]] = {}
        self._paths: dict[tuple[Twist, bool], Paths] = {}

    @abstractmethod
    def _own_terms(self, twist: Twist) -> Operator:
        """Return the part of H that the keys of this kind of model give."""

    def _acting(self, h: Operator, channels: list[Channel]) -> Operator:
        """Return the terms of H that can act on the states which these channels reach."""
        return h

    def hamiltonian(self, twist: Twist) -> Operator:
        model, cluster = self.job.model, self.cluster
        h = self._own_terms(twist) + further_terms(model, cluster, twist)
        if phonons := model.phonons:
            h += holstein(cluster.sites, phonons.frequency, phonons.coupling)
        return h

    def _setup(self, hamiltonian: Operator, twist: Twist, spectrum: Spectrum) -> Setup:
        model = self.job.model
        return Setup(
            cluster=self.cluster,
            hamiltonian=hamiltonian,
            extra=model.extra,
            terms=[cell_term(term, self.cluster) for term in model.terms or []],
            spin=self._spin,
            twist_over_pi=twist,
            unpolarized=self._up is None or 2 * self._up == self._electrons,
            core_potential=spectrum.core_potential,
            core_coupling=model.phonons.core_coupling if model.phonons else 0.0,
            ultrashort_lifetime=spectrum.approximation is not None,
            geometry=_resolve.geometry_of(spectrum),
            k_over_pi=spectrum.k_over_pi,
            custom=custom_paths(spectrum, self.cluster),
        )

    def operators(self, twist: Twist = ()) -> tuple[Operator, list[Channel]]:
        """Return H and the channels of each angle in turn; by default at a typical twist."""
        if (twist := twist or self._typical_twist) not in self._built:
            h = self.hamiltonian(twist)
            setups = [self._setup(h, twist, x) for x in _resolve.at_each_angle(self.job.spectrum)]
            build = KINDS[self.job.spectrum.kind].build
            channels = [build(setup, name) for setup in setups for name in self.channels]
            h, axis = h if self._every_term else self._acting(h, channels), self.cluster.open_axis()
            # On a torus every site is the centre, and the exact sum costs no more.
            if self.job.solver.core_sum == "centre" and axis is not None and not self.cluster.home:
                centres = partial(bulk_centres, self.cluster, axis, h, self.space)
                channels = [replace(c, centres=list(map(centres, c.amplitudes))) for c in channels]
            if shift := self.cutoffs.shift if self.cutoffs else 0.0:
                h = displaced(h, shift)
            self._built[twist] = h, channels
        return self._built[twist]

    def system(self, twist: Twist = ()) -> System:
        """Return H with its symmetries."""
        if (twist := twist or self._typical_twist) not in self._systems:
            h = self.operators(twist)[0]
            system = analyse(self.cluster, h, self._electrons, self._up, self.space)
            if self._turns_spins:
                system = system.as_one_species() if self._splits else system.with_spins_mixed()
            self._systems[twist] = replace(
                system, temperature=temperature(self.job), mean_filling=self._mean_filling
            )
        return self._systems[twist]

    def as_in_system(self, operator: Operator) -> Operator:
        """Rewrite an operator of the job's sites for the modes and the phonons of `system`."""
        shift = self.cutoffs.shift if self.cutoffs else 0.0
        operator = displaced(operator, shift) if shift else operator
        if self._turns_spins:
            return interleaved(operator) if self._splits else spins_mixed(operator)
        return operator

    @property
    def _spin(self) -> SpinOperator:
        return local_spin if isinstance(self, Spins) else electron_spin

    def observables(self) -> Observables:
        sites = range(self.cluster.sites)
        spin = [self.as_in_system(total(self._spin(i, axis) for i in sites)) for axis in "xyz"]
        counts = {(i, "n"): self.as_in_system(n(i)) for i in sites if not isinstance(self, Spins)}
        return Observables({"S": spin}, {"Sz": spin[2]}, counts)

    def _core_sum(self, mirrored: bool) -> CoreSum | LatticeSum:
        solver, periods = self.job.solver, self.cluster.periods
        width = gaussian_width(self.job.spectrum.q_resolution_over_pi or 0)
        if self.cluster.home:  # a path that removes an electron has the position -r
            step = self.cluster.tiling.cell.axes[0]
            return LatticeSum(-step if mirrored else step, periods, width)
        return CoreSum(
            axis=self.cluster.open_axis() or 0,
            width=width,
            period=float(periods[0, 0]) if len(periods) else 0.0,
            negligible=(solver.accuracy or (1e-2 if solver.backend == "mps" else 1e-5)) / 100,
        )

    @property
    def sides(self) -> list[bool]:
        """The channels that count omega downwards are computed apart from the others."""
        return sorted({channel.mirrored for channel in self.operators()[1]})

    def paths(self, twist: Twist = (), mirrored: bool = False) -> Paths:
        """Return the operators of the spectroscopy, for the channels of one side."""
        if (key := (twist or self._typical_twist, mirrored)) not in self._paths:
            channels = [
                c if c.mirrored == mirrored else Channel([]) for c in self.operators(twist)[1]
            ]
            channels = [_rewritten(channel, self.as_in_system) for channel in channels]
            momenta = self.momenta.repeat(len(self.channels), axis=0)
            self._paths[key] = Paths(channels, momenta, self._core_sum(mirrored))
        return self._paths[key]


def _hubbard_terms(model: Model, cluster: Cluster, twist: Twist) -> Operator:
    U, onsite = (_resolve.per_site(model, key, cluster) for key in ("U", "onsite"))
    return hubbard(cluster, U, onsite, model.V, twist)


def _J(model: Model, bond: Bond) -> float:
    rung = bond.displacement == (0, 1) and model.J_rung is not None
    return (model.J_rung if rung else model.J if bond.nearest else model.J_prime) or 0.0


class Hubbard(LatticeModel):
    keys, required, space = ("U", *_OF_ELECTRONS), ("U",), HUBBARD

    def _own_terms(self, twist: Twist) -> Operator:
        return _hubbard_terms(self.job.model, self.cluster, twist)


class TJ(LatticeModel):
    keys, required, space = (*_OF_EXCHANGE, *_OF_ELECTRONS), ("J",), T_J

    def _own_terms(self, twist: Twist) -> Operator:
        model, cluster = self.job.model, self.cluster
        J = [_J(model, bond) for bond in cluster.bonds]
        return _hubbard_terms(model, cluster, twist) + exchange(cluster, J, t_j)

    def _acting(self, h: Operator, channels: list[Channel]) -> Operator:
        """With no hole in any state, the model is Heisenberg's."""
        paths = (path for channel in channels for each in channel.amplitudes for path in each)
        filling = self._mean_filling or self._electrons / self.cluster.sites
        undoped = filling == 1 and not any(map(_makes_holes, paths))
        return heisenberg_limit(h) if undoped else h


class Spins(LatticeModel):
    keys, required = ("spin", *_OF_EXCHANGE), ("spin",)

    def __init__(self, job: Job, filling: Filling | None, every_term: bool) -> None:
        super().__init__(job, filling, every_term)
        spaces = tuple(map(spin_space, _resolve.twice_spins(job.model, self.cluster)))
        self.space = spaces if len(set(spaces)) > 1 else spaces[0]

    def _own_terms(self, twist: Twist) -> Operator:
        model, bonds = self.job.model, self.cluster.bonds
        # On a narrow torus a bond can return to its own site, where it would be a constant.
        J = [_J(model, bond) if bond.start != bond.end else 0.0 for bond in bonds]
        if self.job.lattice.kind == "custom":  # its bonds give their own J, which model.J scales
            J = [bond.hopping * (1.0 if model.J is None else model.J) for bond in bonds]
        return exchange(self.cluster, J, heisenberg)
