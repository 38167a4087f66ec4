"""Real ions, with their multiplets and the dipole operators of their light."""

from functools import cached_property
from typing import Any

import numpy as np

from mpsrixs.job import _ions
from mpsrixs.job._resolve import Twist
from mpsrixs.job._tables import Job
from mpsrixs.job._units import temperature
from mpsrixs.job.models._observables import Observables
from mpsrixs.model._operator import Operator
from mpsrixs.model._sites import VALENCE_ORBITAL
from mpsrixs.model._symmetry import System, identity
from mpsrixs.spectra.kinds._dipole import DipolePaths


class Multiplet:
    keys = (
        *("U", "onsite", "electrons", "ion", "reduction", "shell", "core", "F2", "F4", "zeta"),
        *("exchange_field", "magnetic_field", "crystal_field", "core_hole", "ligands"),
    )
    required = ()
    twists, sides, cutoffs = ((),), (False,), None

    def __init__(self, job: Job, **_: Any) -> None:
        self.job, self.cluster = job, _ions.cluster_of(job.lattice)
        self.ions = _ions.ions_of(job, self.cluster)
        self.channels = _ions.channels_of(job.spectrum)
        self.momenta = _ions.momenta_of(job.spectrum, self.cluster)

    def system(self, twist: Twist = ()) -> System:
        """Return H. Each spin-orbital is a site, and no symmetry is used."""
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
            temperature=temperature(self.job),
            core=ions.core_orbitals,
        )

    @cached_property
    def light(self) -> DipolePaths:
        spectrum = self.job.spectrum
        momenta = self.momenta if spectrum.kind == "rixs" else np.zeros((0, 0))
        beams = _ions.beams_of(spectrum)
        return DipolePaths(self.ions, self.cluster, beams, self.channels, momenta)

    def paths(self, twist: Twist = (), mirrored: bool = False) -> DipolePaths:
        return self.light

    def as_in_system(self, operator: Operator) -> Operator:
        """Rewrite an operator of named orbitals for the sites of `system`."""
        return self.ions.on_orbitals(operator)

    def observables(self) -> Observables:
        ions = self.ions
        counts = [operator for ion in range(ions.count) for operator in ions.occupations(ion)]
        return Observables(ions.momenta(), {}, ions.orbital_names, counts)
