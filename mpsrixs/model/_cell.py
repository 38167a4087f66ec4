"""A unit cell, and a finite lattice as copies of it."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

# A cell's offset along each axis, followed by the site within the cell.
Address = tuple[int, ...]


@dataclass(frozen=True, eq=False)
class UnitCell:
    axes: NDArray[np.float64]  # the primitive vectors, [axis, Cartesian]; none for a molecule
    positions: NDArray[np.float64]  # [site, Cartesian]
    species: tuple[str, ...] = ()  # of each site, where they differ
    across: tuple[tuple[float, ...], ...] = ()  # the q / pi within a cell, as across a ladder
    centred: bool = False  # whether the first site is known to be the centre of highest symmetry

    @property
    def sites(self) -> int:
        return len(self.positions)

    def position(self, address: Address) -> NDArray[np.float64]:
        return np.asarray(address[:-1] @ self.axes + self.positions[address[-1]])

    def neighbours(self, shell: int) -> list[tuple[Address, Address]]:
        """Return each pair of nearest (shell 0) or next-nearest (1) neighbours, once for a cell."""
        offsets = list(itertools.product(range(-2, 3), repeat=len(self.axes)))
        by_distance: dict[float, list[tuple[Address, Address]]] = {}
        for i, offset, j in itertools.product(range(self.sites), offsets, range(self.sites)):
            start, end = (*[0] * len(offset), i), (*offset, j)
            step = np.round(self.position(end) - self.position(start), 9)
            if tuple(step) > tuple(0 * step):
                by_distance.setdefault(round(float(step @ step), 6), []).append((start, end))
        return by_distance[sorted(by_distance)[shell]]

    def centres(self) -> list[NDArray[np.float64]]:
        """Return the points about which a lattice may be symmetric: sites, bonds and plaquettes."""
        if self.centred:
            return []
        first, corners = self.positions[0], itertools.product((0, 1), repeat=len(self.axes))
        images = [corner @ self.axes + site for corner in corners for site in self.positions]
        thirds = [first + k / 3 * self.axes.sum(axis=0) for k in (1, 2)]
        return [*self.positions, *((first + image) / 2 for image in images), *thirds]

    def rotations(self, mirrors_only: bool) -> list[NDArray[np.float64]]:
        """Return a group of orthogonal matrices that may map the lattice onto itself.

        In the plane it is that of a dodecagon on the first axis, which contains those of the
        square and the hexagon.
        """
        axes = np.eye(dimension := self.positions.shape[1])
        signs = list(itertools.product((1, -1), repeat=dimension))
        if dimension != 2 or np.array_equal(self.axes, axes[: len(self.axes)]):
            orders = (
                [range(dimension)] if mirrors_only else itertools.permutations(range(dimension))
            )
            return [axes[list(order)] * sign for order in orders for sign in signs]

        def turned(angle: float) -> NDArray[np.float64]:
            return np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])

        frame = turned(np.arctan2(*self.axes[0, ::-1]))
        angles = np.arange(0, 12, 6 if mirrors_only else 1) * np.pi / 6
        return [frame.T @ (turned(angle) * sign) @ frame for angle in angles for sign in signs[:2]]


@dataclass(frozen=True, eq=False)
class Cells:
    """The cells of a finite lattice, counted along the axes of the unit cell."""

    points: NDArray[np.int64]  # [cell, axis]
    periods: NDArray[np.int64]  # [vector, axis]; no rows if the lattice is open
    spans: NDArray[np.int64]  # the edges of the box or torus, [vector, axis]

    @staticmethod
    def box(shape: Sequence[int], periodic: Sequence[bool]) -> Cells:
        """Return a row, a rectangle or a block of cells. The last axis counts fastest."""
        points = np.array(list(itertools.product(*map(range, shape))), dtype=np.int64)
        spans = np.diag(np.array(shape, dtype=np.int64))
        return Cells(points, spans[np.array(periodic, dtype=bool)], spans)

    @staticmethod
    def torus(vectors: Sequence[Sequence[int]]) -> Cells:
        """Return the cells inside two spanning vectors, by the first axis and then the second."""
        (a, b), (c, d) = vectors
        count, periods = abs(a * d - b * c), np.array(vectors, dtype=np.int64)
        # One point of each class: x repeats after gcd(a, c) steps, and y after the rest.
        width = int(np.gcd(a, c))
        points = np.array(list(itertools.product(range(width), range(count // width))))
        inside = Cells(points, periods, periods).wrapped(points)
        return Cells(np.unique(inside, axis=0), periods, periods)

    def wrapped(self, points: NDArray[np.int64]) -> NDArray[np.int64]:
        """Bring some cells back into the lattice, by its periods."""
        if not len(self.periods):
            return points
        windings = np.floor(points @ np.linalg.pinv(self.periods) + 1e-9).astype(np.int64)
        return np.asarray(points - windings @ self.periods)

    def momenta(self) -> NDArray[np.float64]:
        """Return the phases over pi, along each axis and in (-1, 1], that fit the box or torus."""
        count, reach = len(self.points), np.abs(self.spans).sum(axis=1)
        waves = np.array(list(itertools.product(*(range(-r, r + 1) for r in reach))))
        steps = np.rint(waves @ np.linalg.inv(self.spans).T * count).astype(int) % count
        steps = np.unique(np.where(2 * steps > count, steps - count, steps), axis=0)
        return np.asarray(2 * steps / count, dtype=float)


class Placement(NamedTuple):
    """Where some addresses fall, as seen from one cell."""

    origin: NDArray[np.float64]  # of that cell, Cartesian
    sites: tuple[int, ...]


@dataclass(frozen=True, eq=False)
class Tiling:
    """Copies of a unit cell. An edge may have sites of a further, incomplete cell."""

    cell: UnitCell
    cells: Cells
    addresses: tuple[Address, ...]  # of each site

    @staticmethod
    def of(cell: UnitCell, cells: Cells) -> Tiling:
        whole = ((*point, k) for point in cells.points.tolist() for k in range(cell.sites))
        return Tiling(cell, cells, tuple(whole))

    @cached_property
    def _site_of(self) -> dict[Address, int]:
        return {address: site for site, address in enumerate(self.addresses)}

    @cached_property
    def _origins(self) -> NDArray[np.int64]:
        """Return every cell that has a site, the incomplete ones too."""
        return np.array(sorted({address[:-1] for address in self.addresses}), dtype=np.int64)

    def placements(self, addresses: Sequence[Address]) -> Iterator[Placement]:
        """Yield the sites at these addresses, from each cell for which all of them exist."""
        origins = self._origins
        columns = [
            [
                self._site_of.get((*point, address[-1]), -1)
                for point in self.cells.wrapped(origins + np.array(address[:-1], int)).tolist()
            ]
            for address in addresses
        ]
        for origin, *sites in zip(origins @ self.cell.axes, *columns, strict=True):
            if min(sites) >= 0:
                yield Placement(origin, tuple(sites))

    def momenta(self) -> NDArray[np.float64]:
        """Return the lattice's own Cartesian q / pi; those of the same box if it is open."""
        along = self.cells.momenta() @ np.linalg.pinv(self.cell.axes).T
        return np.array([q + across for q in along for across in self.cell.across or [0.0]])
