"""A finite cluster: its sites and bonds, the momenta that fit it, and how it maps to itself."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mpsrixs.model._cell import Tiling

Permutation = tuple[int, ...]
_NUDGE = 1.0471976e-7  # keeps positions with few digits away from the edges of rounding


class Bond(NamedTuple):
    start: int
    end: int
    displacement: tuple[float, ...]  # its own, not the shortest one round a torus
    hopping: float
    nearest: bool  # V acts on it


def _reduced(periods: NDArray[np.float64]) -> NDArray[np.float64]:
    """Return the shortest vectors that span the same torus, by Gauss's reduction."""
    while len(periods) == 2:
        short, long = sorted(periods, key=lambda period: period @ period)
        shorter = long - np.round(long @ short / (short @ short)) * short
        if shorter @ shorter >= long @ long:
            break
        periods = np.array([short, shorter])
    return periods


def _folded(values: NDArray[np.float64]) -> NDArray[np.int64]:
    """Rank some values as the lowest, the highest, the second lowest, and so on."""
    rank = np.unique(values, return_inverse=True)[1]
    return np.asarray(np.minimum(2 * rank, 2 * (rank.max() - rank) + 1))


@dataclass(frozen=True, eq=False)
class Cluster:
    tiling: Tiling
    positions: NDArray[np.float64]  # [site, axis], in lattice constants
    periods: NDArray[np.float64]  # [vector, axis]; no rows if the cluster is open
    core_sites: tuple[int, ...]
    species: tuple[str, ...]  # of each site, where they differ
    bonds: tuple[Bond, ...] = ()
    # If it stands for an infinite lattice: the sites that the first axis repeats without end.
    home: range | None = None

    @staticmethod
    def of(tiling: Tiling) -> Cluster:
        """Return the sites, with no bonds. Each can hold a core hole."""
        cell, addresses = tiling.cell, tiling.addresses
        return Cluster(
            tiling,
            np.array([cell.position(address) for address in addresses]),
            tiling.cells.periods @ cell.axes,
            tuple(range(len(addresses))),
            tuple(cell.species[address[-1]] for address in addresses if cell.species),
        )

    @property
    def sites(self) -> int:
        return len(self.positions)

    @property
    def dimension(self) -> int:
        return int(self.positions.shape[1])

    @property
    def periodic(self) -> bool:
        return len(self.periods) > 0

    def p_orbital(self, site: int) -> int | None:
        """Return the axis of an oxygen's orbital, which points at its coppers; else None."""
        if not self.species or self.species[site] != "O":
            return None
        return int(np.argmax(self.positions[site] % 1))

    def open_axis(self) -> int | None:
        """Return the direction in which the cluster has ends. A ladder's legs are no ends."""
        if 0 < len(self.periods) == len(self.tiling.cell.axes):
            return None
        extents, closed = np.ptp(self.positions, axis=0), np.abs(self.periods).sum(axis=0) > 0
        axis = int(np.argmax(np.where(closed, -1, extents)))
        return None if closed[axis] or (self.periodic and extents[axis] <= 1) else axis

    def _keys(self, points: NDArray[np.float64]) -> list[tuple[float, ...]]:
        if self.periodic:
            windings = np.floor(points @ np.linalg.pinv(self.periods) + _NUDGE)
            points = points - windings @ self.periods
        return list(map(tuple, np.round(points + _NUDGE, 6).tolist()))

    @cached_property
    def _orbitals(self) -> dict[tuple[float, ...], list[int]]:
        """Return the sites at each position. Several there are the orbitals of one atom."""
        found: dict[tuple[float, ...], list[int]] = {}
        for site, key in enumerate(self._keys(self.positions)):
            found.setdefault(key, []).append(site)
        return found

    def _permutation(self, images: NDArray[np.float64]) -> Permutation | None:
        """Move each atom to its image, with its orbitals in order, if that permutes the sites."""
        keys, moved = self._keys(images), [0] * self.sites
        for own in self._orbitals.values():
            other = self._orbitals.get(keys[own[0]], [])
            # The sites of a custom lattice may share a position only because it is not used.
            if len(other) != len(own) or (len(own) > 1 and not len(self.tiling.cell.axes)):
                return None
            for site, image in zip(own, other, strict=True):
                moved[site] = image
        return tuple(moved) if len(set(moved)) == self.sites else None

    def _permutations(self, images: Iterable[NDArray[np.float64]]) -> list[Permutation]:
        moved = filter(None, map(self._permutation, images))
        return list(dict.fromkeys([tuple(range(self.sites)), *moved]))

    def translations(self) -> list[Permutation]:
        steps = self.positions - self.positions[0] if self.periodic else []
        return self._permutations(self.positions + step for step in steps)

    def centres(self) -> list[NDArray[np.float64]]:
        """Return the points about which the cluster may be symmetric; the likeliest first."""
        middle = self.positions.mean(axis=0)
        if not self.periodic:
            return [middle]
        along_periods = np.linalg.pinv(self.periods) @ self.periods
        points = self.positions[0], *self.tiling.cell.centres()
        return [middle + (point - middle) @ along_periods for point in points]

    def point_operations(
        self, centre: NDArray[np.float64], mirrors_only: bool = False
    ) -> list[Permutation]:
        """Return the rotations and mirrors about a point that map the sites to each other."""
        origin = self.positions[:1]
        return self._permutations(
            (self.positions - centre) @ matrix + centre
            for matrix in self.tiling.cell.rotations(mirrors_only)
            if set(self._keys(origin + self.periods @ matrix)) <= set(self._keys(origin))
        )

    def line(self) -> Permutation:
        """Return the sites in order along the longest side."""
        axes = np.argsort(-np.ptp(self.positions, axis=0), kind="stable")
        return tuple(np.lexsort(self.positions.round(12).T[axes[::-1]]).tolist())

    def shortest_steps(self, start: int, end: int) -> NDArray[np.float64]:
        """Return the shortest displacement between two sites; several, if they tie on a torus."""
        step = self.positions[end] - self.positions[start]
        if not self.periodic:
            return step[None]
        periods = _reduced(self.periods)
        around = np.array(list(itertools.product((-1, 0, 1), repeat=len(periods))))
        steps = step + (around - np.round(step @ np.linalg.pinv(periods))) @ periods
        lengths = np.linalg.norm(steps, axis=1)
        return np.asarray(steps[lengths < lengths.min() + 1e-9])

    def folded_line(self, links: Sequence[tuple[int, int]]) -> Permutation:
        """Return an order of the sites in which the pairs `links` lie close together.

        It runs along the longest side, with a closed side folded in two. A ring becomes
        0, N - 1, 1, N - 2, ..., so that no bond spans the whole line.
        """
        candidates = [self.line()]
        if self.periodic:
            periods = _reduced(self.periods)
            turns = np.round((self.positions - self.positions[0]) @ np.linalg.pinv(periods), 9) % 1
            across = self.positions - self.positions @ np.linalg.pinv(periods) @ periods
            candidates.append(tuple(np.lexsort([*turns.T, *across.round(9).T]).tolist()))
            for turn in turns.T:
                candidates.append(
                    tuple(np.lexsort([*self.positions.T[::-1], _folded(turn.round(6))]).tolist())
                )
        if not self.tiling.cell.centred:  # whole cells, row by row, also suit oblique axes
            *offsets, within = np.array(self.tiling.addresses).T
            for rows in (order(offset) for offset in offsets for order in (np.asarray, _folded)):
                candidates.append(tuple(np.lexsort([within, *offsets, rows]).tolist()))
        ends = np.array(links, dtype=int).reshape(-1, 2)
        return min(
            candidates, key=lambda line: np.sum(np.diff(np.argsort(line)[ends], axis=1) ** 2)
        )

    def fits(self, q_over_pi: NDArray[np.float64]) -> bool:
        waves = self.periods @ q_over_pi / 2
        return bool(np.all(np.abs(waves - np.round(waves)) < 1e-9))

    def nearest_momentum(self, q_over_pi: NDArray[np.float64]) -> NDArray[np.float64]:
        waves = self.periods @ q_over_pi / 2
        around = np.array(list(itertools.product(range(-3, 4), repeat=len(waves))))
        steps = 2 * (np.round(waves) + around - waves) @ np.linalg.pinv(self.periods).T
        return np.round(q_over_pi + steps[np.argmin(np.linalg.norm(steps, axis=1))], 12) + 0.0
