"""How long to evolve, from the envelope by which the line shape damps the correlations."""

import math
from dataclasses import dataclass

from mpsrixs.mps.evolution._tdvp import SEGMENT
from mpsrixs.spectra._line_shape import Envelope


@dataclass(frozen=True)
class Duration:
    envelope: Envelope
    eta: float  # the effective half width: the envelope's integral is 1 / eta
    step: float  # between two samples of a correlation
    sides: int  # 2 if both the bra and the ket are evolved, and else 1
    tolerance: float  # about where the envelope will be when the evolution stops

    def rounds(self, samples: int, exponent: float) -> int:
        """Count the further segments of time steps over which the envelope falls by exp(-exponent).

        The envelope is the line shape's damping of the correlation function, of which `samples`
        times are known so far.
        """
        now = samples * self.step
        more = self.envelope.time(self.envelope.exponent(now) + exponent) - now
        return max(1, math.ceil(more / (SEGMENT * self.step * self.sides)))

    def delay(self, weakness: float) -> float:
        """Return the segments of time steps that a state of relative norm exp(-weakness) saves.

        A weak state can stop earlier for the same error in the map. For a Lorentzian line shape,
        the time saved is weakness / eta.
        """
        last = -math.log(self.tolerance)
        saved = self.envelope.time(last) - self.envelope.time(max(last - weakness, 0.0))
        return (saved + max(weakness - last, 0.0) / self.eta) / (SEGMENT * self.step)

    def stretch(self, samples: int) -> int:
        """Count the last times of a series of `samples` that add about as much as all later ones.

        What they add to the spectrum estimates the error of stopping the evolution. Over them a
        Lorentzian's envelope halves. A Gaussian's falls to a quarter, since its mean decay rate so
        far is half of its present one.
        """
        time = samples * self.step
        rate = max(self.eta, self.envelope.exponent(time) / time)
        return max(2, math.ceil(0.7 / rate / self.step))
