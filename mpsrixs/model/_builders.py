"""The ready-made unit cells, and the bonds that they come with."""

import itertools
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from mpsrixs.model._cell import Address, Cells, Tiling, UnitCell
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


def _cell(axes: Any, positions: Any, **more: Any) -> UnitCell:
    return UnitCell(np.array(axes, dtype=float), np.array(positions, dtype=float), **more)


_HEIGHT = 3**0.5 / 2
_SQUARE, _HEXAGONAL = [[1, 0], [0, 1]], [[1, 0], [0.5, _HEIGHT]]
CELLS = {
    "chain": _cell([[1]], [[0]], centred=True),
    "ladder": _cell([[1, 0]], [[0, 0], [0, 1]], across=((0, 0), (0, 1)), centred=True),
    "square": _cell(_SQUARE, [[0, 0]], centred=True),
    "betts": _cell(_SQUARE, [[0, 0]], centred=True),
    "triangular": _cell(_HEXAGONAL, [[0, 0]]),
    "honeycomb": _cell(_HEXAGONAL, [[0, 0], [0.5, _HEIGHT / 3]]),
    "kagome": _cell(_HEXAGONAL, [[0, 0], [0.5, 0], [0.25, _HEIGHT / 2]]),
    "cuo-chain": _cell([[1]], [[0], [0.5]], species=("Cu", "O"), centred=True),
    "cuo2": _cell(_SQUARE, [[0, 0], [0.5, 0], [0, 0.5]], species=("Cu", "O", "O"), centred=True),
}


def _bonds(tiling: Tiling, start: Address, end: Address, t: float, nearest: bool) -> list[Bond]:
    step = tuple((tiling.cell.position(end) - tiling.cell.position(start)).tolist())
    return [Bond(i, j, step, t, nearest) for _, (i, j) in tiling.placements([start, end])]


def one_band(
    cell: UnitCell, cells: Cells, t: float, t_prime: float, t_rung: float | None = None
) -> Cluster:
    """Put t on the nearest neighbours, or `t_rung` within a cell, and t' on the next nearest."""
    tiling, bonds = Tiling.of(cell, cells), []
    for start, end in cell.neighbours(0):
        hopping = t_rung if t_rung is not None and start[:-1] == end[:-1] else t
        bonds += _bonds(tiling, start, end, hopping, True)
    for start, end in cell.neighbours(1):
        bonds += _bonds(tiling, start, end, t_prime, False)
    return replace(Cluster.of(tiling), bonds=tuple(bonds))


def copper_oxide(cell: UnitCell, cells: Cells, t_pd: float, t_pp: float) -> Cluster:
    """Surround each Cu with oxygens, and hop with the orbitals' signs, for electrons."""
    copper = (0,) * (len(cell.axes) + 1)
    signs: dict[Address, int] = {(0, 1): -1, (-1, 1): 1}
    if len(cell.axes) == 2:
        signs = {(0, 0, 1): -1, (0, 0, 2): 1, (-1, 0, 1): 1, (0, -1, 2): -1}
    # On an open edge, the oxygen on the low side belongs to a cell that has no copper.
    addresses = {
        (*point, address[-1])
        for address in (copper, *signs)
        for point in cells.wrapped(cells.points + address[:-1]).tolist()
    }
    tiling = Tiling(cell, cells, tuple(sorted(addresses, key=lambda a: tuple(cell.position(a)))))
    bonds = [b for side, s in signs.items() for b in _bonds(tiling, copper, side, s * t_pd, True)]
    for first, second in itertools.combinations(signs, 2):
        if first[-1] != second[-1]:
            # This sign raises the oxygen state that bonds with d(x2-y2).
            bonds += _bonds(tiling, first, second, -t_pp * signs[first] * signs[second], False)
    cluster = Cluster.of(tiling)
    core = tuple(site for site, element in enumerate(cluster.species) if element == "Cu")
    return replace(cluster, bonds=tuple(bonds), core_sites=core)


def custom(
    positions: Sequence[Sequence[float]], bonds: Sequence[tuple[int, int, float]]
) -> Cluster:
    """Return a molecule: a single cell, with no axis along which it repeats."""
    cell = _cell(np.zeros((0, len(positions[0]))), positions, centred=True)
    tiling = Tiling.of(cell, Cells.box([], []))
    links = [bond for i, j, t in bonds for bond in _bonds(tiling, (i,), (j,), t, True)]
    return replace(Cluster.of(tiling), bonds=tuple(links))
