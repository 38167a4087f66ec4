"""Tell from the numbers alone whether some rows hold more than one spectrum."""

import itertools
from collections.abc import Iterator

import numpy as np

from mpsrixs._errors import InputError
from mpsrixs.krylov._space import Array, IndexArray, RealArray
from mpsrixs.measured._grid import groupings
from mpsrixs.measured._points import ordered
from mpsrixs.measured._rows import Rows
from mpsrixs.measured._sections import listed

_SHORTEST_SWEEP, _SHORTEST_RUN = 4, 6  # rows
_OVERLAP = 1.3  # parts whose spans add up to more than this times the whole one repeat each other
_TURN = 0.2  # of the whole span: a smaller step back is jitter
_JITTER = 0.15, 0.6  # of a step: in both columns of a grid, and in that of whole spectra
_DISTINCT = 0.45  # of the points: each may have been measured twice


def _are_spectra(groups: IndexArray, energy: RealArray) -> bool:
    """Most have one length and span, as the rows with 0, 1 or 2 counts of a spectrum do not."""
    sizes, order = np.bincount(groups), np.argsort(groups)
    starts, usual = np.cumsum(sizes) - sizes, np.median(sizes)
    spans = np.maximum.reduceat(energy[order], starts) - np.minimum.reduceat(energy[order], starts)
    alike = (abs(sizes - usual) <= usual / 4) & (spans >= np.ptp(energy) / 2)
    return bool(usual >= _SHORTEST_SWEEP and np.sum(alike) > max(1, 0.6 * len(sizes)))


def is_a_long_map(position: RealArray, energy: RealArray) -> bool:
    """Tell whether two columns form a grid, or the first has a few values with a spectrum each."""
    whole = np.isfinite(position) & np.isfinite(energy)
    position, energy = position[whole], energy[whole]
    if (count := len(energy)) < 4 or not np.ptp(position) or (count > 6 and ordered(position)):
        return False
    seconds = list(groupings(energy, _JITTER[0]))
    for widest in _JITTER:
        for first, second in itertools.product(groupings(position, widest), seconds):
            rows, columns = first.max() + 1, second.max() + 1
            cells = len(np.unique(first * columns + second))
            if cells < (_DISTINCT * count if cells > 20 else count):  # few fill a grid by chance
                continue
            grid = widest == _JITTER[0] and min(rows, columns) > 1 and rows * columns < 1.3 * cells
            few = rows * max(rows, 3) <= count and rows < columns
            if grid or (few and _are_spectra(first, energy)):
                return True
    return False


def runs_in_each(position: RealArray, energy: RealArray) -> bool:
    """Tell whether the second column runs on evenly while the first stands still."""
    if len(energy) <= _SHORTEST_RUN or np.isnan(position + energy).any() or ordered(position):
        return False
    steps = np.diff(energy)
    even = np.abs(np.diff(steps)) < 0.5 * np.abs(steps[1:])
    groups = max(np.mean(np.diff(each) == 0) for each in groupings(position, _JITTER[1]))
    return bool(min(np.mean(even), groups) > 1 - 1.5 / _SHORTEST_RUN)


def _turns(energy: RealArray, least: float) -> Iterator[int]:
    """Yield the rows at which the energy turns back by more than jitter."""
    values = energy.tolist()
    low = high = way = 0
    for k, value in enumerate(values):
        low, high = k if value < values[low] else low, k if value > values[high] else high
        if way <= 0 and value > values[low] + least:
            if way:
                yield low
            way, high = 1, k
        elif way >= 0 and value < values[high] - least:
            if way:
                yield high
            way, low = -1, k


def _sweeps(energy: RealArray) -> IndexArray:
    """Return the rows where a new sweep begins, after a jump back or a turn."""
    starts, rows = [0], np.flatnonzero(np.isfinite(energy))
    if len(rows) <= _SHORTEST_SWEEP or ordered(energy):
        return rows[:0]
    values = energy[rows]
    least = _TURN * np.ptp(values)
    for turn in _turns(values, least):
        if starts[-1] and abs(values[turn] - values[starts[-1]]) < least:
            continue  # a jump back ends here
        # Jitter may put the extreme a little before the jump.
        steps = np.abs(np.diff(values[turn : turn + _SHORTEST_SWEEP]))
        start = turn + 1 + int(np.argmax(steps > least))
        if start - starts[-1] < _SHORTEST_SWEEP:
            return rows[:0]  # they are in no order
        starts.append(start)
    return rows[starts[1:]]


def starts_again(energy: RealArray, other: Array) -> bool:
    """Tell whether the energies all repeat, or sweep anew just where another column jumps."""
    if 1 < len(np.unique(energy)) <= len(energy) / 2:
        return True
    resets, jumps = _sweeps(energy) - 1, np.abs(np.diff(other))
    return bool(len(resets) and jumps[resets].min() > np.delete(jumps, resets).max())


def _overlap(energy: RealArray, starts: IndexArray) -> bool:
    if np.diff(starts).min(initial=2) < 2:
        return False
    lows, highs = np.fmin.reduceat(energy, starts), np.fmax.reduceat(energy, starts)
    return bool(np.sum(highs - lows) > _OVERLAP * (highs.max() - lows.min()))


def one_scan(rows: Rows, energy: RealArray) -> slice:
    """Blocks that cover the same energies are scans, which must not be merged unasked."""
    wanted = rows.choices.scan
    if wanted == "all" or rows.section.is_scan:
        return slice(None)
    starts = np.flatnonzero(np.diff(rows.rows, prepend=-2) > 1)
    if joined := len(starts) == 1:  # no line stands between them
        starts = np.append(0, _sweeps(energy))
    blocks = list(map(slice, starts, [*starts[1:], len(energy)]))
    if wanted is not None and str(wanted).isdecimal() and 1 <= int(wanted) <= len(blocks):
        return blocks[int(wanted) - 1]
    if wanted is None and not _overlap(energy, starts):
        return slice(None)
    entries = [
        f"{k}: from {rows.section.unit_of_place} {rows.rows[b.start] + 1}, {b.stop - b.start} rows"
        for k, b in enumerate(blocks, 1)
    ]
    remedy = f"Choose one scan (--scan, or scan=), or 'all' to merge them:{listed(entries)}"
    if rows.table.width > 2:
        remedy = f"If it is a map, give --incident-column or incident=. {remedy}"
    if wanted is not None or not joined:
        raise InputError(f"{rows.path} has {len(blocks)} block(s) of rows. {remedy}")
    rows.choices.doubt(f"sweeps its energies {len(blocks)} times", "They were merged", remedy)
    return slice(None)
