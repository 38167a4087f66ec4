"""The sum over an infinite lattice: from overlaps at each distance to a series for each q."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mpsrixs.krylov._space import Array, ComplexArray, IndexArray, RealArray
from mpsrixs.spectra._scattering import Wave

_ALL_OF_IT = 1e-14  # the share of the Gaussian that an elastic line leaves out


@dataclass(frozen=True)
class Places:
    """For each of some states, the cell of the supercell and the scatterer where it began."""

    cells: IndexArray
    scatterers: IndexArray


@dataclass(frozen=True)
class Waves:
    """The phases exp(i q r) of a map's momenta, and the Gaussian of its resolution in q."""

    waves: Sequence[Wave]
    cells: int  # of the supercell

    def reach(self, negligible: float) -> int:
        """Return the distance in cells beyond which the resolution's Gaussian is `negligible`."""
        wave = self.waves[0]
        distance = math.sqrt(-2 * math.log(negligible)) + np.ptp(wave.places)
        return math.floor(distance / abs(wave.place_step))

    def summed(self, overlaps: Array, places: Places, coefficients: Array) -> ComplexArray:
        """Return sum_n exp(-i q r_n) Gaussian(r_n) <F_n|F_0> per cell, as [q, final state, z].

        `overlaps` is [bra, ket, distance] between some basis states, with the bra moved by -n to n
        supercells. `places` says where each basis state began, and `coefficients` [basis state,
        final state, z] expands the final states F in them.
        """
        first, farthest = self.waves[0], overlaps.shape[2] // 2
        moves = self.cells * np.arange(-farthest, farthest + 1)
        along = first.places[places.scatterers] + first.place_step * places.cells
        apart = (along - along[:, None])[..., None] - first.place_step * moves
        weighted, totals = overlaps * np.exp(-(apart**2) / 2), []
        for wave in self.waves:
            phases = np.exp(1j * (wave.phases[places.scatterers] + wave.phase_step * places.cells))
            states = phases[:, None, None] * coefficients
            images = np.tensordot(weighted @ np.exp(-1j * wave.phase_step * moves), states, 1)
            totals.append((states.conj() * images).sum(axis=0))
        return np.array(totals) / self.cells

    def elastic(self, means: Array) -> RealArray:
        """Return the weight [q, final state, z] of the Bragg peaks.

        `means` holds <G|F> as [cell, scatterer, final state, z].
        """
        places = Places(*np.indices(means.shape[:2]).reshape(2, -1))
        distances = 2 * supercells(self.reach(_ALL_OF_IT), self.cells) + 1
        ones = np.ones((len(places.cells), len(places.cells), distances))
        return np.maximum(self.summed(ones, places, means.reshape(-1, *means.shape[2:])).real, 0)


def supercells(reach: int, cells: int) -> int:
    """Return the largest shift, in supercells of `cells` cells, that brings two within `reach`."""
    return (reach + cells - 1) // cells
