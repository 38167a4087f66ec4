"""A finite cluster: its sites and bonds, the momenta that fit it, and how it maps to itself."""

import itertools
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

Permutation = tuple[int, ...]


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


@dataclass(frozen=True, eq=False)
class Cluster:
    positions: NDArray[np.float64]  # [site, axis], in lattice constants
    periods: NDArray[np.float64]  # [vector, axis]; no rows if the cluster is open
    bonds: tuple[Bond, ...] = ()
    core_sites: tuple[int, ...] = ()
    species: tuple[str, ...] = ()  # of each site, where they differ
    cells: tuple[int, ...] = ()  # along each axis, where the cluster is a box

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
        extents, closed = np.ptp(self.positions, axis=0), np.abs(self.periods).sum(axis=0) > 0
        axis = int(np.argmax(np.where(closed, -1, extents)))
        return None if closed[axis] or (self.periodic and extents[axis] <= 1) else axis

    def _keys(self, points: NDArray[np.float64]) -> list[tuple[float, ...]]:
        if self.periodic:
            windings = np.floor(points @ np.linalg.pinv(self.periods) + 1e-7)
            points = points - windings @ self.periods
        return list(map(tuple, np.round(points, 6).tolist()))

    @cached_property
    def _site_of(self) -> dict[tuple[float, ...], int]:
        return {key: site for site, key in enumerate(self._keys(self.positions))}

    def sites_at(self, points: NDArray[np.float64]) -> list[int]:
        """Return the site at each point, or -1 where there is none."""
        return [self._site_of.get(key, -1) for key in self._keys(points)]

    def _permutations(self, images: list[NDArray[np.float64]]) -> list[Permutation]:
        identity = tuple(range(self.sites))
        moved = [tuple(self.sites_at(points)) for points in images]
        return list(dict.fromkeys([identity, *(p for p in moved if tuple(sorted(p)) == identity)]))

    def translations(self) -> list[Permutation]:
        steps = self.positions - self.positions[0] if self.periodic else []
        return self._permutations([self.positions + step for step in steps])

    def point_operations(self, mirrors_only: bool = False) -> list[Permutation]:
        """Return the rotations and mirrors of a square that map the sites to each other."""
        centre = self.positions.mean(axis=0)
        if self.periodic:
            along_periods = np.linalg.pinv(self.periods) @ self.periods
            centre += (self.positions[0] - centre) @ along_periods
        axes = np.eye(self.dimension)
        orders = (
            [range(self.dimension)] if mirrors_only else itertools.permutations(range(len(axes)))
        )
        matrices = [
            axes[list(order)] * signs
            for order in orders
            for signs in itertools.product((1, -1), repeat=self.dimension)
        ]
        origin = self.positions[0]
        return self._permutations(
            [
                (self.positions - centre) @ matrix + centre
                for matrix in matrices
                if not any(self.sites_at(origin + self.periods @ matrix))
            ]
        )

    def line(self) -> Permutation:
        """Return the sites in order along the longest side."""
        axes = np.argsort(-np.ptp(self.positions, axis=0), kind="stable")
        return tuple(np.lexsort(self.positions.T[axes[::-1]]).tolist())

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

    def folded_line(self) -> Permutation:
        """Return the sites in order along the longest side, with a closed side folded in two.

        A ring becomes 0, N - 1, 1, N - 2, ..., so that no bond spans the whole line.
        """
        if not self.periodic:
            return self.line()
        periods = _reduced(self.periods)
        turns = np.round((self.positions - self.positions[0]) @ np.linalg.pinv(periods), 9) % 1
        across = self.positions - self.positions @ np.linalg.pinv(periods) @ periods
        candidates = [self.line(), tuple(np.lexsort([*turns.T, *across.round(9).T]).tolist())]
        for turn in turns.T:
            rank = np.unique(turn.round(6), return_inverse=True)[1]
            folded = np.minimum(2 * rank, 2 * (rank.max() - rank) + 1)
            candidates.append(tuple(np.lexsort([*self.positions.T[::-1], folded]).tolist()))
        ends = np.array([bond[:2] for bond in self.bonds if bond.nearest]).reshape(-1, 2)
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

    def momenta(self) -> NDArray[np.float64]:
        """Return the cluster's own q / pi in (-1, 1]; those of the same box if it is open."""
        spans = np.diag(self.cells) if self.cells else self.periods
        count = round(abs(np.linalg.det(spans)))
        reach = np.abs(spans).sum(axis=1).astype(int)
        waves = np.array(list(itertools.product(*(range(-r, r + 1) for r in reach))))
        steps = np.rint(waves @ np.linalg.inv(spans).T * count).astype(int) % count
        steps = np.unique(np.where(2 * steps > count, steps - count, steps), axis=0)
        return np.asarray(2 * steps / count, dtype=float)
