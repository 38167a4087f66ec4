"""The cuts of the phonons' ladders that stand for the uncut model."""

import math
from collections import Counter

import numpy as np

from mpsrixs.job._model import temperature
from mpsrixs.job._tables import MAX_QUANTA, Job, energies
from mpsrixs.model._operator import Operator, terms_of
from mpsrixs.model._sites import BOSON, CREATE, PhononCut

CUT_SHARE = 0.3  # of the accuracy
_STEP = 2  # one quantum more changes nothing if they come in pairs
_FLUCTUATION = 0.1  # a typical <(n - <n>)^2> of an undoped site


def _pull(operator: Operator | None) -> float:
    """Return the size of the terms that make a phonon, on the site where that is largest."""
    squares: Counter[int] = Counter()
    for term, amplitude in terms_of(operator or Operator()).items():
        for site in {site for mode, site, kind in term if (mode, kind) == (BOSON, CREATE)}:
            squares[site] += abs(amplitude) ** 2  # type: ignore[assignment]
    return math.sqrt(max(squares.values(), default=0))


class Cuts:
    """They apply to the phonons that are counted from the lattice's mean displacement."""

    def __init__(self, job: Job, sites: int, electrons: int) -> None:
        phonons, spectrum, density = job.model.phonons, job.spectrum, electrons / sites
        assert phonons
        self._frequency, self._sites = phonons.frequency, sites
        self.shift = -phonons.coupling * (density - 1) / phonons.frequency
        coupling, further = abs(phonons.coupling), _pull(job.model.extra)
        doping = abs(density - 1)
        pulls = [_pull(path.potential) for path in spectrum.paths or []]
        core = coupling * (1 + doping) + abs(phonons.core_coupling) + further + max([0, *pulls])
        warmth = temperature(job) / phonons.frequency
        thermal = 1 / math.expm1(1 / warmth) if warmth > 0.01 else 0.0
        # The mean number of quanta on the site that is hit, and on each other.
        self._hit = (core / phonons.frequency) ** 2 + thermal
        variance = doping * (1 - doping) + _FLUCTUATION
        self._other = variance * ((coupling + further) / phonons.frequency) ** 2 + thermal
        # A weak harmonic still shows at its own resonance, or in a window that hides the others.
        self._gamma = spectrum.gamma or math.inf
        self._hidden = (np.abs(energies(spectrum.omega)).min() / spectrum.eta) ** 2

    def first(self, accuracy: float, in_total: bool) -> PhononCut:
        """Guess a cut that will do, from Poisson's distribution."""
        mean = self._hit + in_total * (self._sites - 1) * self._other
        quanta = min(math.ceil(mean) + 1, MAX_QUANTA)
        while mean and quanta < MAX_QUANTA:
            odds = math.exp(quanta * math.log(mean) - mean - math.lgamma(quanta + 1))
            lifted = (1 + (quanta * self._frequency / self._gamma) ** 2) * (1 + self._hidden)
            if odds * lifted < accuracy:
                break
            quanta += 1
        return PhononCut(min(max(quanta + 1, 2 * _STEP), MAX_QUANTA), in_total)

    def smaller(self, cut: PhononCut) -> PhononCut:
        return PhononCut(cut.quanta - max(_STEP, cut.quanta // 9), cut.in_total)

    def larger(self, cut: PhononCut) -> PhononCut | None:
        quanta = cut.quanta + max(_STEP, cut.quanta // 8)
        return PhononCut(quanta, cut.in_total) if quanta <= MAX_QUANTA else None
