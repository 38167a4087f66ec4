"""A checked job as physics: its model and its energy axes."""

from __future__ import annotations

import copy
from dataclasses import replace

import numpy as np

from mpsrixs.job._infinite import filling_of, length_key, with_defaults
from mpsrixs.job._resolve import Twist
from mpsrixs.job._tables import Job, energies
from mpsrixs.job._widths import line_shape
from mpsrixs.job.ions._light import LOWER
from mpsrixs.job.models._kinds import MODELS
from mpsrixs.model._operator import is_real
from mpsrixs.model._sites import PhononCutoff
from mpsrixs.model._symmetry import System
from mpsrixs.spectra._scattering import Grids

_USUAL_WINDOW = np.linspace(0, 40, 101)  # times gamma; it stands in until omega_in is chosen


def edges_wanted(job: Job) -> str | None:
    """Return the edges of an ion around which omega_in is still to be chosen."""
    axis = job.spectrum.omega_in or LOWER
    return axis if job.model.kind == "multiplet" and isinstance(axis, str) else None


class Problem:
    def __init__(self, job: Job, every_term: bool = False) -> None:
        """With `every_term`, H keeps even the terms that cannot act in this spectrum."""
        infinite = length_key(job.lattice)
        self.job = job = with_defaults(job) if infinite else job
        self.filling = filling_of(job) if infinite else None
        self.model = model = MODELS[job.model.kind](
            job, filling=self.filling, every_term=every_term
        )
        self.cluster, self.channels = model.cluster, model.channels
        self.momenta = model.momenta[0]  # at the first angle
        quanta = job.model.phonons.max_quanta if job.model.phonons else None
        self.cutoff = None if quanta is None else PhononCutoff(quanta)

    def with_cutoff(self, cutoff: PhononCutoff | None) -> Problem:
        other = copy.copy(self)
        other.cutoff = cutoff
        return other

    def with_axes(self, job: Job) -> Problem:
        """Take the energies of a job that differs in nothing else, and share the operators."""
        other = copy.copy(self)
        other.job = job
        return other

    def system(self, twist: Twist = ()) -> System:
        return replace(self.model.system(twist), phonons=self.cutoff)

    @property
    def eta(self) -> float:
        """Return the effective half width of the narrowest line."""
        return float(line_shape(self.job.spectrum).frequencies.imag.min())

    def grids(self, mirrored: bool = False) -> Grids:
        """Return the complex energies. A `mirrored` channel counts omega downwards."""
        spectrum, gamma = self.job.spectrum, self.job.spectrum.gamma or 1.0
        omega_in = _USUAL_WINDOW * gamma if edges_wanted(self.job) else energies(spectrum.omega_in)
        at_L2 = omega_in >= (np.inf if spectrum.L2_from is None else spectrum.L2_from)
        shifts = omega_in - spectrum.edge + 1j * np.where(at_L2, spectrum.gamma_L2 or 0.0, gamma)
        line = line_shape(spectrum, mirrored)
        by_spectrum = self.job.solver.accuracy_of == "spectrum" and spectrum.kind != "xas"
        elastic = spectrum.elastic or (spectrum.kind == "xas" and bool(spectrum.fluorescence))
        return Grids(shifts, line.frequencies, elastic, line.voigt, by_spectrum)

    @property
    def shape(self) -> tuple[int, ...]:
        """Return that of the maps. The channels are repeated for each angle."""
        grids, channels = self.grids(), len(self.model.momenta) * len(self.channels)
        return channels, len(self.momenta), len(grids.shifts), len(grids.frequencies)

    @property
    def in_detailed_balance(self) -> bool:
        """Tell whether S(q, -w) = exp(-w / T) S(q, w). It takes a real H to make q and -q alike."""
        warm = self.job.spectrum.kind == "structure-factor" and self.system().temperature
        hamiltonians = (self.system(twist).hamiltonian for twist in self.model.twists)
        return bool(warm) and all(map(is_real, hamiltonians))
