"""The sum over the core holes' positions: exact, from the centre site, or without end."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mpsrixs.krylov._space import Array, RealArray
from mpsrixs.spectra._line_shape import SIGMA
from mpsrixs.spectra._scattering import Wave
from mpsrixs.spectra.paths._process import Position


def gaussian_width(resolution_over_pi: float) -> float:
    """Return s, the standard deviation in q, from the full width."""
    return math.pi * resolution_over_pi * SIGMA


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

    def terms(
        self, positions: RealArray, momenta: RealArray, centres: Mapping[Position, float]
    ) -> Iterator[Term]:
        """Yield the terms of I(q) for each q / pi. `positions` is [path, axis].

        `centres` says how many core sites each centre stands for. With none, the sum is exact.
        """
        if centres:
            yield from self._from_centres(positions, list(centres.items()), momenta)
            return
        windows = self._windows(positions[:, 0])
        for k, q in enumerate(momenta):
            yield from (Term(k, window * np.exp(1j * np.pi * positions @ q)) for window in windows)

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
                # This one has no window, since an echo returns to within it.
                yield Term(k, ket, outer * waves, edge=True)


@dataclass(frozen=True)
class LatticeSum:
    """The sum over the cells of an infinite lattice, which the representation has to carry out."""

    step: RealArray  # what a path's position gains from one cell to the next
    periods: RealArray  # round a cylinder, [vector, axis]
    width: float  # s, along the direction in which q may vary

    @property
    def _direction(self) -> RealArray:
        along = self.step - self.step @ np.linalg.pinv(self.periods) @ self.periods
        return np.asarray(along / np.linalg.norm(along))

    def scatterers(self, positions: RealArray, momenta: RealArray) -> tuple[RealArray, RealArray]:
        """Group the paths of a cell, since each group costs a time evolution of its own.

        Return the groups' positions, and each path's factor in them as [scatterer, path]. Paths
        abreast of each other belong together if every q gives them the same relative sign, as
        q_y = pi does the two sites of a rung.
        """
        found, factors, free = [], [], np.ones(len(positions), bool)
        for position in np.unique(positions, axis=0):
            steps = positions - position
            phases = np.exp(1j * np.pi * steps @ momenta.T)
            signs = np.sign(phases[:, 0].real)
            misfit = np.abs(phases - signs[:, None]).max(axis=1) + np.abs(steps @ self._direction)
            if (joined := free & (misfit < 1e-12)).any():
                found.append(position)
                factors.append(signs * joined)
                free &= ~joined
        return np.array(found), np.array(factors)

    def waves(self, positions: RealArray, momenta: RealArray) -> Iterator[Wave]:
        """Yield the wave of each q / pi. `positions` is [scatterer, axis]."""
        scaled = self.width * self._direction
        for q in np.pi * momenta:
            yield Wave(
                positions @ q, float(self.step @ q), positions @ scaled, float(self.step @ scaled)
            )
