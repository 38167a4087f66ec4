"""From a checked multiplet job to its physics."""

from functools import cached_property

import numpy as np

from mpsrixs.job import _ions, _model
from mpsrixs.job._problem import Problem, Twist
from mpsrixs.job._tables import Job, energies
from mpsrixs.model._sites import VALENCE_ORBITAL
from mpsrixs.model._symmetry import System, identity
from mpsrixs.spectra._backend import Grids
from mpsrixs.spectra.kinds._dipole import DipolePaths

_USUAL_WINDOW = np.linspace(0, 40, 101)  # times gamma; it stands in until omega_in is chosen


def edges_wanted(job: Job) -> str | None:
    """Return the edges around which omega_in is still to be chosen."""
    axis = job.spectrum.omega_in or "L3"
    return axis if job.model.kind == "multiplet" and isinstance(axis, str) else None


class IonProblem(Problem):
    def __init__(self, job: Job) -> None:
        self.job, self.cluster = job, _ions.cluster_of(job.lattice)
        self.lengths, self.cells, self.cut, self.cuts, self.twists = None, 0, None, None, [()]
        self.ions = _ions.ions_of(job, self.cluster)
        self.channels = _ions.channels_of(job.spectrum)
        self.momenta = _ions.momenta_of(job.spectrum, self.cluster)
        self.use(job)

    def use(self, job: Job) -> None:
        """Take the energy axes of the same job, once its edges are placed."""
        self.job, spectrum = job, job.spectrum
        self.omega_in = energies(spectrum.omega_in)
        if edges_wanted(job):
            self.omega_in = _USUAL_WINDOW * (spectrum.gamma or 1)
        self.omega = energies(spectrum.omega if spectrum.kind == "rixs" else None)
        self.shape = (len(self.channels), len(self.momenta), len(self.omega_in), len(self.omega))

    def system(self, twist: Twist = ()) -> System:
        ions = self.ions
        sites = ions.valence_orbitals + ions.core_orbitals
        return System(
            sites,
            ions.hamiltonian,
            ions.electrons,
            up=ions.electrons,
            abelian=(identity(sites),),
            point_group=(identity(sites),),
            spin_inversion=False,
            spin_rotation=False,
            line=(),
            space=VALENCE_ORBITAL,
            temperature=_model.temperature(self.job),
            core=ions.core_orbitals,
        )

    @property
    def sides(self) -> list[bool]:
        return [False]

    def grids(self, mirrored: bool = False) -> Grids:
        spectrum = self.job.spectrum
        at_L2 = self.omega_in >= (np.inf if spectrum.L2_from is None else spectrum.L2_from)
        gamma = np.where(at_L2, spectrum.gamma_L2 or 0.0, spectrum.gamma or 1.0)
        shifts = self.omega_in - spectrum.edge + 1j * gamma
        return Grids(shifts, self.omega + 1j * self.eta, spectrum.elastic)

    @cached_property
    def light(self) -> DipolePaths:
        spectrum = self.job.spectrum
        momenta = self.momenta if spectrum.kind == "rixs" else np.zeros((0, 0))
        return DipolePaths(
            self.ions, self.cluster, _ions.beams_of(spectrum), self.channels, momenta
        )

    def paths(self, twist: Twist, mirrored: bool = False) -> DipolePaths:
        return self.light


def problem_of(job: Job) -> Problem:
    return IonProblem(job) if job.model.kind == "multiplet" else Problem(job)
