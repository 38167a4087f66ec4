"""From a checked job to its physics: the lattice, H, the scattering paths and the grids."""

from collections import defaultdict
from collections.abc import Callable

from mpsrixs.job import _resolve
from mpsrixs.job._infinite import Lengths, length_key
from mpsrixs.job._tables import Job, energies
from mpsrixs.model._hubbard import hubbard
from mpsrixs.model._operator import Operator, by_charge, interleaved
from mpsrixs.model._symmetry import System, analyse
from mpsrixs.spectra._backend import Grids
from mpsrixs.spectra._kinds import KINDS
from mpsrixs.spectra._momentum import CoreSum, gaussian_width
from mpsrixs.spectra._paths import Paths
from mpsrixs.spectra._process import Channel, ScatteringPath, Setup


def _rewritten(channel: Channel, change: Callable[[Operator], Operator]) -> Channel:
    def step(old: ScatteringPath) -> ScatteringPath:
        potential = change(old.potential) if isinstance(old.potential, Operator) else old.potential
        return ScatteringPath(change(old.absorb), change(old.emit), potential, old.position)

    amplitudes = [list(map(step, steps)) for steps in channel.amplitudes]
    return Channel(amplitudes, channel.absorption and list(map(step, channel.absorption)))


class Problem:
    def __init__(self, job: Job, cells: int = 0) -> None:
        """An infinite lattice is cut to so many cells, or else to the first length to try."""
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
        self._systems: dict[tuple[float, ...], System] = {}
        self._paths: dict[tuple[float, ...], Paths] = {}

    def _hamiltonian(self, twist: tuple[float, ...]) -> Operator:
        model = self.job.model
        U, onsite = (_resolve.per_site(model, key, self.cluster) for key in ("U", "onsite"))
        return hubbard(self.cluster, U, onsite, model.V, twist) + (model.extra or 0)

    def _setup(self, hamiltonian: Operator, twist: tuple[float, ...]) -> Setup:
        spectrum, custom = self.job.spectrum, defaultdict(list)
        for path in spectrum.paths or []:
            position = None if path.position is None else tuple(path.position)
            custom[path.channel].append(
                ScatteringPath(path.absorb, path.emit, path.potential, position)
            )
        return Setup(
            cluster=self.cluster,
            hamiltonian=hamiltonian,
            extra=self.job.model.extra,
            twist_over_pi=twist,
            core_potential=spectrum.core_potential,
            ultrashort_lifetime=spectrum.approximation is not None,
            geometry=_resolve.geometry_of(spectrum),
            k_over_pi=spectrum.k_over_pi,
            custom=custom,
        )

    def system(self, twist: tuple[float, ...] = ()) -> System:
        """Return H with its symmetries, at the typical twist if none is given."""
        twist = twist or self.typical_twist
        if twist not in self._systems:
            electrons, up = _resolve.filling(self.job.model, self.cluster)
            system = analyse(self.cluster, self._hamiltonian(twist), electrons, up)
            self._systems[twist] = system.as_one_species() if self.turns_spins else system
        return self._systems[twist]

    def _core_sum(self) -> CoreSum:
        solver, periods = self.job.solver, self.cluster.periods
        return CoreSum(
            # On a torus every site is the centre, and the exact sum costs no more.
            centre=solver.core_sum == "centre" and not self.cluster.periodic,
            width=gaussian_width(self.job.spectrum.q_resolution_over_pi or 0),
            period=float(periods[0, 0]) if len(periods) else 0.0,
            negligible=(solver.accuracy or (1e-2 if solver.backend == "mps" else 1e-5)) / 100,
            offsets=self.lengths.offsets() if self.lengths else (),
        )

    def paths(self, twist: tuple[float, ...]) -> Paths:
        """Return the operators of the spectroscopy."""
        if twist not in self._paths:
            setup = self._setup(self._hamiltonian(twist), twist)
            channels = [KINDS[self.job.spectrum.kind].build(setup, name) for name in self.channels]
            if self.turns_spins:
                channels = [_rewritten(channel, interleaved) for channel in channels]
            self._paths[twist] = Paths(channels, self.momenta, self._core_sum())
        return self._paths[twist]

    @property
    def typical_twist(self) -> tuple[float, ...]:
        """The first twist of a grid is often zero, and so cheaper than the others."""
        return self.twists[min(1, len(self.twists) - 1)]
