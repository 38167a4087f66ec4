"""The phonon cutoffs that stand for the model with none: where to begin, and how to step."""

import math
from collections import Counter
from collections.abc import Iterable

import numpy as np

from mpsrixs._errors import InputError
from mpsrixs.job._fields import MAX_QUANTA
from mpsrixs.job._resolve import filling
from mpsrixs.job._tables import Job, Model, energies
from mpsrixs.job._terms import further_terms
from mpsrixs.job._units import temperature
from mpsrixs.job._widths import narrowest
from mpsrixs.model._classical import classical_wells
from mpsrixs.model._lattice import Cluster
from mpsrixs.model._operator import Operator, electrons_gained, terms_of
from mpsrixs.model._sites import BOSON, CREATE, PhononCutoff

CUTOFF_SHARE = 0.3  # of the accuracy
_STEP = 2  # one quantum more changes nothing if they come in pairs
_FLUCTUATION = 0.1  # a typical <(n - <n>)^2> of an undoped site
_REACH = 1.2 * MAX_QUANTA**0.5  # of the search for classical displacements
_WARM_WELLS = 12  # a well this many k_B T above the lowest has no thermal weight


def _pull(operator: Operator | None) -> float:
    """Return the size of the terms that make a phonon, on the site where that is largest."""
    squares: Counter[int] = Counter()
    for term, amplitude in terms_of(operator or Operator()).items():
        for site in {site for mode, site, kind in term if (mode, kind) == (BOSON, CREATE)}:
            squares[site] += abs(amplitude) ** 2  # type: ignore[assignment]
    return math.sqrt(max(squares.values(), default=0))


def _most_made(operator: Operator | None) -> int:
    terms = terms_of(operator or Operator())
    return max((sum(f[::2] == (BOSON, CREATE) for f in term) for term in terms), default=0)


def _may_pair(model: Model, attraction: float) -> bool:
    """Tell whether electrons may gain by sharing sites. Too low a cutoff would hide that state."""
    if model.U is None:
        return False
    U, onsite = (
        np.array([*x.values()] if isinstance(x, dict) else x) for x in (model.U, model.onsite)
    )
    return bool(attraction + 4 * abs(model.V) + np.ptp(onsite) > 0.9 * U.min())


class PhononCutoffs:
    """The cutoffs apply to phonons that are counted from the lattice's mean displacement."""

    def __init__(self, job: Job, cluster: Cluster, hamiltonians: Iterable[Operator]) -> None:
        sites, (electrons, up) = cluster.sites, filling(job.model, cluster)
        phonons, spectrum, density = job.model.phonons, job.spectrum, electrons / sites
        assert phonons
        self._frequency, self._sites, paths = phonons.frequency, sites, spectrum.paths or []
        further = further_terms(job.model, cluster)
        coupling, doping = abs(phonons.coupling) + _pull(further), abs(density - 1)
        core = abs(phonons.core_coupling) + max((_pull(p.potential) for p in paths), default=0)
        core += coupling * (1 + doping)
        if core > MAX_QUANTA**0.5 * phonons.frequency:
            raise InputError(
                f"The couplings are so far above model.phonons.frequency = {phonons.frequency} "
                f"that a site would need over {MAX_QUANTA} phonons. Check their units."
            )
        self.shift = -phonons.coupling * (density - 1) / phonons.frequency
        self._warmth = min(temperature(job) / phonons.frequency, MAX_QUANTA)
        thermal = 1 / math.expm1(1 / self._warmth) if self._warmth > 0.01 else 0.0
        paired = _may_pair(job.model, 2 * coupling**2 / phonons.frequency)
        variance = 1 - doping**2 if paired else doping * (1 - doping) + _FLUCTUATION
        # The mean number of quanta on the site that is hit, and on each other.
        self._hit = (core / phonons.frequency) ** 2 + thermal
        self._other = variance * (coupling / phonons.frequency) ** 2 + thermal
        in_h = map(_most_made, [further, *(path.potential for path in paths)])
        self._made = max(0, max(in_h) - 1)
        self._made += max((_most_made(p.absorb) + _most_made(p.emit) for p in paths), default=0)
        # A weak harmonic still shows at its own resonance, or in a window that hides the others.
        self._gamma = spectrum.gamma or math.inf
        self._hidden = min(np.abs(energies(spectrum.omega)).min() / narrowest(spectrum), 1e8) ** 2
        # The guesses above are the classical limit of Einstein phonons. Further terms can soften a
        # mode or open a second well, which the cutoff would not show until it reaches that far.
        self.energy_bound, self._wells = math.inf, np.zeros((1, sites))
        if further:
            self._find_wells(hamiltonians, electrons, up, job.model.kind != "t-J")
        if cluster.home:  # the energy of a short ring is no bound for an infinite lattice
            self.energy_bound = math.inf

    def _find_wells(
        self, models: Iterable[Operator], electrons: int, up: int | None, double_occupancy: bool
    ) -> None:
        """Set the variational bound, and the quanta [well, site] of the wells that compete."""
        bounds, quanta = [], []
        for h in models:
            wells = classical_wells(h, self._sites, electrons, up, double_occupancy, _REACH)
            if np.abs(wells[0].displacements).max() ** 2 > MAX_QUANTA:
                raise InputError(
                    "With model.extra or model.terms, the energy still falls where a site holds "
                    f"{MAX_QUANTA} phonons: a mode is unstable, or nearly so. Check those terms, "
                    "or give model.phonons.max_quanta to keep the lattice near its rest."
                )
            # The trial state lacks zero-point motion and correlations, which can reorder wells.
            hops = (abs(a) for term, a in terms_of(h).items() if electrons_gained(term))
            margin = self._frequency * (1 + _WARM_WELLS * self._warmth) + max(hops, default=0)
            bounds.append(wells[0].energy)
            close = (well for well in wells if well.energy < wells[0].energy + margin)
            quanta += [np.abs(well.displacements - self.shift) ** 2 for well in close]
        self.energy_bound, self._wells = float(np.mean(bounds)), np.array(quanta)

    def first(self, accuracy: float, in_total: bool) -> PhononCutoff:
        """Guess a cutoff that will do, from Poisson's distribution."""
        mean = self._hit + in_total * (self._sites - 1) * self._other
        mean = max(mean, self._wells.sum(axis=1).max() if in_total else self._wells.max())
        quanta = min(math.ceil(mean) + 1, MAX_QUANTA)
        while mean and quanta < MAX_QUANTA:
            odds = math.exp(quanta * math.log(mean) - mean - math.lgamma(quanta + 1))
            detuned = min(quanta * self._frequency / self._gamma, 1e8)
            if odds * (1 + detuned**2) * (1 + self._hidden) < accuracy:
                break
            quanta += 1
        quanta = max(quanta + 1, 2 * _STEP) + self._made
        if self._sites == 1:  # it costs nothing to hold the displaced levels whole
            highest = quanta + self._warmth * math.log(1 / accuracy)
            quanta = math.ceil((math.sqrt(highest) + math.sqrt(self._hit)) ** 2)
        return PhononCutoff(min(quanta, MAX_QUANTA), in_total)

    def smaller(self, cutoff: PhononCutoff) -> PhononCutoff:
        return PhononCutoff(cutoff.quanta - max(_STEP, cutoff.quanta // 9), cutoff.in_total)

    def larger(self, cutoff: PhononCutoff) -> PhononCutoff | None:
        quanta = cutoff.quanta + max(_STEP, cutoff.quanta // 8)
        return PhononCutoff(quanta, cutoff.in_total) if quanta <= MAX_QUANTA else None
