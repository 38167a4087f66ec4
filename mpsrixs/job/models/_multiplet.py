"""Real ions, with their multiplets and the transition operators of their light."""

import math
from typing import Any

from mpsrixs.job._resolve import Twist
from mpsrixs.job._tables import Job
from mpsrixs.job._units import temperature
from mpsrixs.job.ions import _light
from mpsrixs.job.ions._build import LIMIT_KEYS, clusters_of
from mpsrixs.job.ions._composition import Composition
from mpsrixs.job.models._observables import Observables
from mpsrixs.model._multiplet import Ions
from mpsrixs.model._operator import Operator
from mpsrixs.model._sites import VALENCE_ORBITAL
from mpsrixs.model._symmetry import System, identity
from mpsrixs.spectra.kinds._multipole import MultipolePaths


class Multiplet:
    """Inequivalent sites are averaged as twists are. The "twist" (k,) is the site number k."""

    keys = (
        *("U", "onsite", "electrons", "ion", "reduction", "shell", "core", "F2", "F4", "F6"),
        *("zeta", "exchange_field", "magnetic_field", "crystal_field", "core_hole", "ligands"),
        *("frames", "weights", *LIMIT_KEYS),
    )
    required = ()
    sides, cutoffs = (False,), None

    def __init__(self, job: Job, **_: Any) -> None:
        self.job, self.composition = job, Composition.of(job)
        self.cluster, self.channels = self.composition.cluster, _light.channels_of(job.spectrum)
        self.momenta = _light.momenta_of(job.spectrum, self.cluster)
        shares = _light.shares("model.weights", job.model.weights or [1.0])
        self.twists: dict[Twist, float] = {(k,): w for k, w in enumerate(shares) if w}
        self._ions = clusters_of(self.composition)
        self._paths: dict[Ions, MultipolePaths] = {}

    def ions(self, twist: Twist = ()) -> Ions:
        """By default, return the site that decides a plan: the largest, or one with no state."""
        if twist:
            return self._ions[int(twist[0])]
        return max(map(self.ions, self.twists), key=lambda ions: ions.states_with_hole or math.inf)

    def system(self, twist: Twist = ()) -> System:
        """Return H. Each spin-orbital is a site, and no symmetry is used."""
        ions = self.ions(twist)
        sites = ions.valence_orbitals + ions.core.size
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
            core=ions.core.size,
            limits=ions.limits if any(ions.limits) else None,
        )

    def paths(self, twist: Twist = (), mirrored: bool = False) -> MultipolePaths:
        if (ions := self.ions(twist)) not in self._paths:
            spectrum = self.job.spectrum
            momenta = self.momenta if _light.emits(spectrum) else self.momenta[:, :0]
            beams = _light.beams_of(spectrum, self.composition.rank)
            positions = self.cluster.positions
            self._paths[ions] = MultipolePaths(ions, positions, beams, self.channels, momenta)
        return self._paths[ions]

    def as_in_system(self, operator: Operator) -> Operator:
        """Rewrite an operator of named orbitals for the sites of `system`."""
        return self.ions().on_orbitals(operator)

    def observables(self) -> Observables:
        return Observables(self.ions().momenta(), {}, self.ions().occupations())
