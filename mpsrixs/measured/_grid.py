"""Put the points of a map on a grid, though each motor's read-back jitters."""

import itertools
from collections.abc import Iterator

import numpy as np

from mpsrixs._errors import InputError
from mpsrixs.krylov._space import IndexArray, RealArray

_BREAK, _MOST_BREAKS = 3, 5  # between sorted gaps, so large a ratio may part jitter from steps
_FULL, _THINNEST = 0.6, 0.02  # shares of a grid's cells that hold a point
_STEADY = 1e-4  # of a photon energy: within this, its values may all be one


def _by_gaps(values: RealArray, most: float) -> IndexArray:
    distinct, place = np.unique(values, return_inverse=True)
    return np.append(0, np.cumsum(np.diff(distinct) > most))[place]


def groupings(values: RealArray, widest: float = 1.0) -> Iterator[IndexArray]:
    """Yield ways to number the values from the lowest, each coarser than the last.

    The first joins only equal ones. In the others, each group is narrower than `widest` of any gap.
    """
    distinct, place = np.unique(values, return_inverse=True)
    yield place
    gaps = np.diff(distinct)
    sizes = np.sort(gaps)
    for k in np.flatnonzero(sizes[1:] > _BREAK * sizes[:-1])[-_MOST_BREAKS:]:
        ends = np.flatnonzero(np.append(gaps, np.inf) > sizes[k])
        if np.max(distinct[ends] - distinct[np.append(0, ends[:-1] + 1)]) < widest * sizes[k + 1]:
            yield np.append(0, np.cumsum(gaps > sizes[k]))[place]


def _cells(rows: IndexArray, columns: IndexArray) -> int:
    return len(np.unique(rows * (columns.max() + 1) + columns))


def _size(rows: IndexArray, columns: IndexArray) -> int:
    return int(rows.max() + 1) * int(columns.max() + 1)


def _steps(rows: IndexArray, energy: RealArray) -> RealArray:
    """Return the steps along each spectrum, with NaN between two spectra."""
    order = np.lexsort([energy, rows])
    return np.where(np.diff(rows[order]) == 0, np.diff(energy[order]), np.nan)


def _evenness(rows: IndexArray, energy: RealArray) -> float:
    steps = _steps(rows, energy)
    return float(np.sum(np.abs(np.diff(steps)) < 0.3 * steps[1:]) / len(energy))


def spectra_of(
    position: RealArray, energy: RealArray, jitter: float | None, path: object
) -> IndexArray:
    """Return the spectrum that each point belongs to."""
    if jitter is not None:
        return _by_gaps(position, jitter)
    by_position, by_energy = list(groupings(position)), list(groupings(energy))
    if not by_position[0].any():
        return by_position[0]
    # The right groups fill their grid, and put no two points in one cell.
    points = _cells(by_position[0], by_energy[0])
    grids = [
        pair for pair in itertools.product(by_position, by_energy) if _size(*pair) * _FULL <= points
    ]
    for rows, columns in sorted(grids, key=lambda pair: _size(*pair)):
        if _size(rows, columns) >= points == _cells(rows, columns):
            return rows
    # Else each spectrum has energies of its own, whose steps are even only in the right groups.
    if np.ptp(position) < _STEADY * np.abs(position).min():
        by_position.append(0 * by_position[0])
    scores = [_evenness(rows, energy) for rows in by_position]
    best = by_position[int(np.argmax(scores))]
    plain = len(by_position) == 1 and np.bincount(best).min() > 1
    if max(scores) < 0.3 and not plain:
        raise InputError(
            f"{path}: its {by_position[0].max() + 1} incident energies, from {position.min():g} to "
            f"{position.max():g}, do not fall into clear groups. Check the column, or give the "
            "distance within which they count as one (--jitter, or jitter=)."
        )
    return best


def _along_the_longest(rows: IndexArray, energy: RealArray) -> IndexArray:
    """Give each point the nearest place of the longest spectrum, and then of the means there."""
    axis = np.unique(energy[rows == np.bincount(rows).argmax()])
    for _ in range(3):
        nearest = np.searchsorted((axis[1:] + axis[:-1]) / 2, energy)
        columns = np.unique(nearest, return_inverse=True)[1]
        axis = np.bincount(columns, energy) / np.bincount(columns)
    return columns


def _columns(rows: IndexArray, energy: RealArray) -> tuple[IndexArray, RealArray] | None:
    """Return each point's place on one energy axis, and that axis. Only repeats share a cell."""
    candidates = list(groupings(energy))
    steps = _steps(rows, energy)
    step = float(np.median(steps[steps > 0])) if np.any(steps > 0) else np.inf
    points = _cells(rows, candidates[0])

    def ways() -> Iterator[tuple[IndexArray, float]]:
        """Yield columns, the coarsest first, with how far a point may lie from its own."""
        yield from ((columns, step / 4) for columns in candidates[:0:-1])
        yield _along_the_longest(rows, energy), step / 2
        yield candidates[0], step / 4

    for columns, reach in ways():
        axis = np.bincount(columns, energy) / np.bincount(columns)
        tight = np.abs(energy - axis[columns]).max() < reach
        small = _size(rows, columns) <= max(4 * points, 10_000 * (columns is candidates[0]))
        if tight and small and _cells(rows, columns) == points:
            if columns.max() == candidates[0].max():
                axis = np.unique(energy)  # a mean could round
            return columns, axis
    # The spectra lie between each other's points, so each point goes to the nearest of even steps.
    if np.any(usual := np.abs(steps - step) < step / 2):
        step = float(steps[usual].mean())  # jitter cancels in it
    lows = np.full(rows.max() + 1, np.inf)
    np.minimum.at(lows, rows, energy)
    while np.ptp(energy) / step * len(lows) * _THINNEST < points:
        shifts = np.rint((lows - lows.min()) / step)[rows]
        columns = (shifts + np.rint((energy - lows[rows]) / step)).astype(np.int64)
        if _cells(rows, columns) == points and np.isfinite(step):
            return columns, lows.min() + step * np.arange(columns.max() + 1)
        if not np.isfinite(step := step / 2):
            break
    return None


def smallest_grid(
    rows: IndexArray, readings: list[RealArray], path: object
) -> tuple[IndexArray, RealArray]:
    """Return each point's column, and their axis, by the reading of its energy that needs least."""
    if not (grids := [grid for energy in readings if (grid := _columns(rows, energy))]):
        raise InputError(
            f"{path}: its spectra share too few energies to make a map. Check the columns, or save "
            "each spectrum in a file of its own."
        )
    return min(grids, key=lambda grid: len(grid[1]))
