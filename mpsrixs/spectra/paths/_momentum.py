"""The sum over the core holes' positions: exact or from the centre site, at a resolution in q."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mpsrixs.krylov._space import Array, RealArray
from mpsrixs.spectra.paths._process import Position


def gaussian_width(resolution_over_pi: float) -> float:
    """Return s, the standard deviation in q, from the full width."""
    return math.pi * resolution_over_pi / math.sqrt(8 * math.log(2))


class Term(NamedTuple):
    """Re <bra| L(w) |ket>, with a factor for each path in each. With no bra, the ket is its own."""

    q: int
    ket: Array
    bra: Array | None = None
    edge: bool = False  # if so, it adds to the edge error and not to the map


@dataclass(frozen=True)
class CoreSum:
    axis: int = 0  # along which the lattice has ends
    width: float = 0.0  # s, along the first axis
    period: float = 0.0  # of a ring
    negligible: float = 1e-8  # the share of the Gaussian that may be left out
    # If the lattice stands for an infinite one: how far from the middle each of its centres lies.
    offsets: tuple[float, ...] = ()

    def terms(
        self, positions: RealArray, momenta: RealArray, centres: Mapping[Position, float]
    ) -> Iterator[Term]:
        """Yield the terms of I(q) for each q / pi. `positions` is [path, axis].

        `centres` says how many core sites each centre stands for. With none, the sum is exact.
        """
        sites = np.unique(positions, axis=0)
        stand_ins = list(centres.items())
        if self.offsets:
            stand_ins = [(tuple(c), len(sites) / len(self.offsets)) for c in self._centres(sites)]
        if stand_ins:
            yield from self._from_centres(positions, stand_ins, momenta)
            return
        windows = self._windows(positions[:, 0])
        for k, q in enumerate(momenta):
            yield from (Term(k, window * np.exp(1j * np.pi * positions @ q)) for window in windows)

    def absorbing(self, positions: RealArray) -> RealArray:
        """Return the weight of each path in the XAS."""
        if not (self.offsets and len(positions)):
            return np.ones(len(positions))
        sites = np.unique(positions, axis=0)
        chosen = [np.all(positions == centre, axis=1) for centre in self._centres(sites)]
        return np.asarray(len(sites) * np.mean(chosen, axis=0))

    def _windows(self, x: RealArray) -> list[Array]:
        """Return the few u(x) with sum u(x) u(x')* = exp(-s^2 (x - x')^2 / 2).

        Their intensities add up to the convolution. A ring has only its own momenta to add.
        """
        if not self.width:
            return [np.ones(len(x))]
        if self.period:
            step = 2 * np.pi / self.period
            reach = int(self.width * math.sqrt(-2 * math.log(self.negligible)) / step)
            shifts = step * np.arange(-reach, reach + 1)
            weights = np.exp(-((shifts / self.width) ** 2) / 2)
            return list(
                np.sqrt(weights / weights.sum())[:, None] * np.exp(1j * np.outer(shifts, x))
            )
        places, place_of = np.unique(x, return_inverse=True)
        weights, modes = np.linalg.eigh(
            np.exp(-((self.width * (places[:, None] - places)) ** 2) / 2)
        )
        needed = np.cumsum(weights) > max(self.negligible, 1e-13) * len(places)
        return list((modes[place_of][:, needed] * np.sqrt(weights[needed])).T)

    def _centres(self, sites: RealArray) -> list[RealArray]:
        along = np.eye(sites.shape[1])[0]
        targets = (sites.mean(axis=0) - offset * along for offset in self.offsets)
        return [sites[np.argmin(np.round(np.linalg.norm(sites - r, axis=1), 9))] for r in targets]

    def _from_centres(
        self, positions: RealArray, centres: list[tuple[Position, float]], momenta: RealArray
    ) -> Iterator[Term]:
        """I(q) = sum_j cos(q.(r_j - r_c)) exp(-s^2 (x_j - x_c)^2 / 2) Re <G| A_j^+ L(w) A_c |G>."""
        x = positions[:, self.axis]
        # The ends matter as far as the excitation reaches them.
        outer = ((x - (x.min() + x.max()) / 2) / (np.ptp(x) / 2 + 0.5)) ** 2
        for centre, count in centres:
            steps = positions - centre
            if not (ket := count * np.all(steps == 0, axis=1)).any():
                continue
            window = np.exp(-((self.width * steps[:, 0]) ** 2) / 2)
            window[window < self.negligible] = 0
            for k, q in enumerate(momenta):
                waves = np.cos(np.pi * steps @ q)
                yield Term(k, ket, window * waves)
                if not self.offsets:  # with no window, since an echo returns to within it
                    yield Term(k, ket, outer * waves, edge=True)
