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
        """Count the further rounds in which the envelope falls by the factor exp(-exponent)."""
        now = samples * self.step
        more = self.envelope.time(self.envelope.exponent(now) + exponent) - now
        return max(1, math.ceil(more / (SEGMENT * self.step * self.sides)))

    def delay(self, weakness: float) -> float:
        """Return the rounds that a vector of relative size exp(-weakness) can do without.

        For a Lorentzian, that is the time weakness / eta.
        """
        last = -math.log(self.tolerance)
        saved = self.envelope.time(last) - self.envelope.time(max(last - weakness, 0.0))
        return (saved + max(weakness - last, 0.0) / self.eta) / (SEGMENT * self.step)

    def stretch(self, samples: int) -> int:
        """Count the last samples of a series that add about as much as all later ones would.

        Over them a Lorentzian's envelope halves. A Gaussian's falls to a quarter, since its mean
        rate so far is half of its present one.
        """
        time = samples * self.step
        rate = max(self.eta, self.envelope.exponent(time) / time)
        return max(2, math.ceil(0.7 / rate / self.step))
