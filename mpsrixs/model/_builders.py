"""The ready-made clusters."""

import itertools
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from mpsrixs.model._lattice import Bond, Cluster

# Betts, Lin and Flynn, Can. J. Phys. 77, 353 (1999).
BETTS = {
    "4A": ((2, 0), (0, 2)),
    "8A": ((2, 2), (-2, 2)),
    "10A": ((2, 3), (-2, 2)),
    "10B": ((1, 3), (-3, 1)),
    "12A": ((2, 2), (-4, 2)),
    "12B": ((2, 3), (-2, 3)),
    "12D": ((1, 3), (4, 0)),
    "14A": ((3, 2), (-1, 4)),
    "14B": ((4, 2), (-1, 3)),
    "16A": ((4, 2), (0, 4)),
    "16B": ((4, 0), (0, 4)),
    "18A": ((3, 3), (-3, 3)),
}


def box(shape: Sequence[int], periodic: Sequence[bool]) -> Cluster:
    """Return the points of a chain or rectangle. The last axis counts fastest."""
    points = np.array(list(itertools.product(*map(range, shape))), dtype=float)
    return Cluster(points, np.diag(shape)[list(periodic)].astype(float), cells=tuple(shape))


def torus(vectors: Sequence[Sequence[int]]) -> Cluster:
    """Return the points of the square lattice inside two spanning vectors, by x and then y."""
    (a, b), (c, d) = vectors
    count, periods = abs(a * d - b * c), np.array(vectors, dtype=float)
    # One point of each class: x repeats after gcd(a, c) steps, and y after the rest.
    width = int(np.gcd(a, c))
    points = np.array(list(itertools.product(range(width), range(count // width))), dtype=float)
    points -= np.floor(points @ np.linalg.inv(periods) + 1e-9) @ periods
    return Cluster(np.unique(points, axis=0) + 0.0, periods)


def _bonds(
    cluster: Cluster, starts: NDArray[np.float64], step: Sequence[float], t: float, nearest: bool
) -> list[Bond]:
    pairs = zip(cluster.sites_at(starts), cluster.sites_at(starts + step), strict=True)
    return [Bond(i, j, tuple(step), t, nearest) for i, j in pairs if min(i, j) >= 0]


def one_band(points: Cluster, t: float, t_prime: float, t_y: float | None = None) -> Cluster:
    steps: list[tuple[tuple[float, ...], float, bool]] = [((1,), t, True), ((2,), t_prime, False)]
    if points.dimension == 2:
        steps = [((1, 0), t, True), ((0, 1), t if t_y is None else t_y, True)]
        steps += [((1, 1), t_prime, False), ((1, -1), t_prime, False)]
    bonds = [bond for step in steps for bond in _bonds(points, points.positions, *step)]
    return replace(points, bonds=tuple(bonds), core_sites=tuple(range(points.sites)))


def copper_oxide(cells: Cluster, t_pd: float, t_pp: float) -> Cluster:
    """Put Cu on each point and O on each side of it, with the orbitals' signs, for electrons."""
    signs: dict[tuple[float, ...], int] = {(0.5,): -1, (-0.5,): 1}
    if cells.dimension == 2:
        signs = {(0.5, 0): -1, (0, 0.5): 1, (-0.5, 0): 1, (0, -0.5): -1}
    copper = cells.positions
    # On an open edge the oxygen on the low side belongs to no other cell, so it is added.
    points = [copper] + [
        (copper + side)[
            (np.array(cells.sites_at(copper + 2 * np.array(side))) < 0) | (sum(side) > 0)
        ]
        for side in signs
    ]
    cluster = replace(cells, positions=np.unique(np.concatenate(points), axis=0))
    bonds = [b for side, s in signs.items() for b in _bonds(cluster, copper, side, s * t_pd, True)]
    for first, second in itertools.combinations(signs, 2):
        if np.dot(first, second) == 0:
            # This sign raises the oxygen state that bonds with d(x2-y2).
            t = -t_pp * signs[first] * signs[second]
            bonds += _bonds(cluster, copper + first, np.subtract(second, first).tolist(), t, False)
    core = sorted(cluster.sites_at(copper))
    species = tuple("Cu" if site in core else "O" for site in range(cluster.sites))
    return replace(cluster, bonds=tuple(bonds), core_sites=tuple(core), species=species)


def custom(
    positions: Sequence[Sequence[float]], bonds: Sequence[tuple[int, int, float]]
) -> Cluster:
    points = np.array(positions, dtype=float)
    links = tuple(Bond(i, j, tuple((points[j] - points[i]).tolist()), t, True) for i, j, t in bonds)
    return Cluster(points, np.zeros((0, points.shape[1])), links, tuple(range(len(points))))
