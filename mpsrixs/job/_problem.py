"""From a checked job to its physics: the lattice, H, the scattering paths and the grids."""

from __future__ import annotations

import copy
from collections import defaultdict
from collections.abc import Callable
from dataclasses import replace
from functools import partial

from mpsrixs.job import _model, _resolve
from mpsrixs.job._cuts import PhononCutoffs
from mpsrixs.job._infinite import Lengths, length_key
from mpsrixs.job._tables import Job, energies
from mpsrixs.model._holstein import displaced
from mpsrixs.model._operator import IDENTITY, Operator, by_charge, interleaved, spins_mixed
from mpsrixs.model._sites import HUBBARD, T_J, PhononCutoff
from mpsrixs.model._symmetry import System, analyse
from mpsrixs.model._tj import heisenberg_limit
from mpsrixs.spectra._backend import Grids, Pole
from mpsrixs.spectra.kinds._table import KINDS
from mpsrixs.spectra.paths._centres import bulk_centres
from mpsrixs.spectra.paths._momentum import CoreSum, gaussian_width
from mpsrixs.spectra.paths._process import Channel, ScatteringPath, Setup
from mpsrixs.spectra.paths._reduction import Paths, PathSource

Twist = tuple[float, ...]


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


class Problem:
    def __init__(self, job: Job, cells: int = 0, every_term: bool = False) -> None:
        """An infinite lattice is cut to so many cells, or else to the first length to try.

        With `every_term`, H keeps even those that cannot act in this spectrum.
        """
        self.lengths = Lengths(job) if length_key(job.lattice) else None
        self.cells = cells or (self.lengths.first() if self.lengths else 0)
        job = self.lengths.finite(self.cells) if self.lengths else job
        self.job, model, spectrum = job, job.model, job.spectrum
        self.cluster = _resolve.cluster_of(job.lattice, model.t, model.t_prime, model.t_rung)
        self.channels = _resolve.channels_of(spectrum)
        self.momenta = _resolve.momenta_of(spectrum, self.cluster)
        self.twists = _resolve.twists(model, self.cluster)
        self.omega_in, self.omega = energies(spectrum.omega_in), energies(spectrum.omega)
        self.shape = (len(self.channels), len(self.momenta), len(self.omega_in), len(self.omega))
        self._electrons, self._up = _resolve.filling(model, self.cluster)
        self._space, self._every_term = _model.site_space(model), every_term
        quanta = model.phonons.max_quanta if model.phonons else None
        self.cut = None if quanta is None else PhononCutoff(quanta)
        grows = model.phonons and quanta is None
        self.cuts = PhononCutoffs(job, self.cluster) if grows else None
        in_hamiltonian = [
            model.extra or Operator(),
            *(path.potential for path in spectrum.paths or []),
        ]
        self._turns_spins = any(up for each in in_hamiltonian for up, _ in by_charge(each))
        # A plain Hubbard site splits into two, with half the states each.
        self._splits = self._turns_spins and self._space == HUBBARD and not model.phonons
        self._systems: dict[Twist, System] = {}
        self._built: dict[Twist, tuple[Operator, list[Channel]]] = {}
        self._paths: dict[tuple[Twist, bool], Paths] = {}

    def with_cut(self, cut: PhononCutoff) -> Problem:
        other = copy.copy(self)
        other.cut = cut
        return other

    def _setup(self, hamiltonian: Operator, twist: Twist) -> Setup:
        model, spectrum, custom = self.job.model, self.job.spectrum, defaultdict(list)
        for path in spectrum.paths or []:
            position = None if path.position is None else tuple(path.position)
            custom[path.channel].append(
                ScatteringPath(path.absorb, IDENTITY, Pole(), position)
                if path.emit is None
                else ScatteringPath(path.absorb, path.emit, path.potential, position)
            )
        return Setup(
            cluster=self.cluster,
            infinite=bool(self.lengths),
            hamiltonian=hamiltonian,
            extra=model.extra,
            twist_over_pi=twist,
            unpolarized=self._up is None or 2 * self._up == self._electrons,
            core_potential=spectrum.core_potential,
            core_coupling=model.phonons.core_coupling if model.phonons else 0.0,
            ultrashort_lifetime=spectrum.approximation is not None,
            geometry=_resolve.geometry_of(spectrum),
            k_over_pi=spectrum.k_over_pi,
            custom=custom,
        )

    def _operators(self, twist: Twist) -> tuple[Operator, list[Channel]]:
        """Return H and the channels."""
        if twist not in self._built:
            h = _model.hamiltonian(self.job, self.cluster, twist)
            setup, build = self._setup(h, twist), KINDS[self.job.spectrum.kind].build
            channels = [build(setup, name) for name in self.channels]
            steps = (step for channel in channels for each in channel.amplitudes for step in each)
            full = self._space == T_J and self._electrons == self.cluster.sites
            if full and not self._every_term and not any(map(_makes_holes, steps)):
                h = heisenberg_limit(h)
            axis = self.cluster.open_axis()
            # On a torus every site is the centre, and the exact sum costs no more.
            if self.job.solver.core_sum == "centre" and axis is not None and not self.lengths:
                centres = partial(bulk_centres, self.cluster, axis, h)
                channels = [replace(c, centres=list(map(centres, c.amplitudes))) for c in channels]
            if shift := self.cuts.shift if self.cuts else 0.0:
                h = displaced(h, shift)
                channels = [_rewritten(c, lambda o: displaced(o, shift)) for c in channels]
            self._built[twist] = h, channels
        return self._built[twist]

    def system(self, twist: Twist = ()) -> System:
        """Return H with its symmetries, at the typical twist if none is given."""
        twist = twist or self.typical_twist
        if twist not in self._systems:
            system = analyse(self.cluster, self._operators(twist)[0], self._electrons, self._up)
            system = replace(system, space=self._space)
            if self._turns_spins:
                system = system.as_one_species() if self._splits else system.with_spins_mixed()
            self._systems[twist] = replace(system, temperature=_model.temperature(self.job))
        return replace(self._systems[twist], phonons=self.cut)

    def _core_sum(self) -> CoreSum:
        solver, periods = self.job.solver, self.cluster.periods
        return CoreSum(
            axis=self.cluster.open_axis() or 0,
            width=gaussian_width(self.job.spectrum.q_resolution_over_pi or 0),
            period=float(periods[0, 0]) if len(periods) else 0.0,
            negligible=(solver.accuracy or (1e-2 if solver.backend == "mps" else 1e-5)) / 100,
            offsets=self.lengths.offsets() if self.lengths else (),
        )

    @property
    def eta(self) -> float:
        """Absorption alone has no final state, and any width will do."""
        return self.job.spectrum.eta or 1.0

    @property
    def sides(self) -> list[bool]:
        """The channels that count omega downwards are computed apart from the others."""
        return sorted({channel.mirrored for channel in self._operators(self.typical_twist)[1]})

    def grids(self, mirrored: bool = False) -> Grids:
        spectrum = self.job.spectrum
        return Grids(
            self.omega_in - spectrum.edge + 1j * (spectrum.gamma or 1.0),
            (-self.omega if mirrored else self.omega) + 1j * self.eta,
            spectrum.elastic,
        )

    def paths(self, twist: Twist, mirrored: bool = False) -> PathSource:
        """Return the operators of the spectroscopy."""
        if (twist, mirrored) not in self._paths:
            channels = [
                channel if channel.mirrored == mirrored else Channel([])
                for channel in self._operators(twist)[1]
            ]
            if self._turns_spins:
                change = interleaved if self._splits else spins_mixed
                channels = [_rewritten(channel, change) for channel in channels]
            self._paths[twist, mirrored] = Paths(channels, self.momenta, self._core_sum())
        return self._paths[twist, mirrored]

    @property
    def typical_twist(self) -> Twist:
        """The first twist of a grid is often zero, and so cheaper than the others."""
        return self.twists[min(1, len(self.twists) - 1)]
