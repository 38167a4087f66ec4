"""The correlations in time of an infinite lattice, as they grow, and their spectra."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from mpsrixs.krylov._space import Array, ComplexArray, RealArray
from mpsrixs.mps.evolution._fourier import Band, fourier_weights
from mpsrixs.mps.evolution._prediction import transformed
from mpsrixs.mps.evolution._tdvp import SEGMENT
from mpsrixs.mps.window._overlaps import samples_added
from mpsrixs.spectra._line_shape import LineShape


class Series:
    """The samples of C(q, t) so far, and their Fourier transform with linear prediction.

    Weak basis states take fewer steps, so C is kept as one series for each kind of pair of them.
    `steps` holds each basis state's steps in a segment, and `first` their overlaps [bra, ket,
    distance] at t = 0. `summed` turns such overlaps into a sample [q, final state, z]. No time
    beyond `longest` counts.
    """

    def __init__(
        self,
        steps: Sequence[int],
        first: Array,
        summed: Callable[[Array], ComplexArray],
        band: Band,
        line: LineShape,
        longest: float,
    ) -> None:
        more, fewer = np.maximum.outer(steps, steps), np.minimum.outer(steps, steps)
        kinds = sorted({(a, b) for a in steps for b in steps if a >= b and a})
        self._pairs = {(a, b): ((more == a) & (fewer == b))[..., None] for a, b in kinds}
        self._samples = {kind: [summed(first * chosen)] for kind, chosen in self._pairs.items()}
        self._summed, self._step = summed, band.step
        times = band.step * np.arange(math.ceil(longest / band.step) + 4 * SEGMENT)
        self._fourier = fourier_weights(band, line, len(times))
        self._decay = np.exp(-np.array([line.envelope.exponent(time) for time in times]))

    @property
    def time(self) -> float:
        """Return the last time that is known of the strongest pairs."""
        return (max(map(len, self._samples.values())) - 1) * self._step

    def extend(self, segment: Sequence[Array]) -> None:
        """Add the overlaps that `correlate` has given for each tick of a segment."""
        for tick, overlaps in enumerate(segment, 1):
            for kind, chosen in self._pairs.items():
                new = overlaps[: samples_added(*kind, tick)]
                self._samples[kind] += [self._summed(each * chosen) for each in new]

    def spectra(self) -> tuple[RealArray, RealArray]:
        """Return the maps [q, sum, z, omega], and the error that the later times leave in them."""
        stacks = [np.stack(samples, axis=-1) for samples in self._samples.values()]
        found = np.zeros((2, *stacks[0].shape[:-1], len(self._fourier)))
        for stack in stacks:
            for q, s in np.ndindex(stack.shape[:2]):
                found[:, q, s] += transformed(stack[q, s], self._fourier, self._decay)
        return found[0], found[1]
