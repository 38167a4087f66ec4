"""The cuts of the phonons' ladders that stand for the uncut model."""

import math
from collections import Counter

import numpy as np

from mpsrixs._errors import InputError
from mpsrixs.job._fields import MAX_QUANTA
from mpsrixs.job._model import temperature
from mpsrixs.job._tables import Job, Model, energies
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


def _most_made(operator: Operator | None) -> int:
    terms = terms_of(operator or Operator())
    return max((sum(f[::2] == (BOSON, CREATE) for f in term) for term in terms), default=0)


def _may_pair(model: Model, attraction: float) -> bool:
    """Tell whether electrons may gain by sharing sites. Too low a cut would hide that state."""
    if model.U is None:
        return False
    U, onsite = (
        np.array([*x.values()] if isinstance(x, dict) else x) for x in (model.U, model.onsite)
    )
    return bool(attraction + 4 * abs(model.V) + np.ptp(onsite) > 0.9 * U.min())


class Cuts:
    """They apply to the phonons that are counted from the lattice's mean displacement."""

    def __init__(self, job: Job, sites: int, electrons: int) -> None:
        phonons, spectrum, density = job.model.phonons, job.spectrum, electrons / sites
        assert phonons and spectrum.eta
        self._frequency, self._sites, paths = phonons.frequency, sites, spectrum.paths or []
        coupling, doping = abs(phonons.coupling) + _pull(job.model.extra), abs(density - 1)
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
        in_h = map(_most_made, [job.model.extra, *(path.potential for path in paths)])
        self._made = max(0, max(in_h) - 1)
        self._made += max((_most_made(p.absorb) + _most_made(p.emit) for p in paths), default=0)
        # A weak harmonic still shows at its own resonance, or in a window that hides the others.
        self._gamma = spectrum.gamma or math.inf
        self._hidden = min(np.abs(energies(spectrum.omega)).min() / spectrum.eta, 1e8) ** 2

    def first(self, accuracy: float, in_total: bool) -> PhononCut:
        """Guess a cut that will do, from Poisson's distribution."""
        mean = self._hit + in_total * (self._sites - 1) * self._other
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
        return PhononCut(min(quanta, MAX_QUANTA), in_total)

    def smaller(self, cut: PhononCut) -> PhononCut:
        return PhononCut(cut.quanta - max(_STEP, cut.quanta // 9), cut.in_total)

    def larger(self, cut: PhononCut) -> PhononCut | None:
        quanta = cut.quanta + max(_STEP, cut.quanta // 8)
        return PhononCut(quanta, cut.in_total) if quanta <= MAX_QUANTA else None
