"""Tell from the numbers alone whether some rows hold more than one spectrum."""

import itertools

import numpy as np

from mpsrixs._errors import InputError
from mpsrixs.krylov._space import Array, IndexArray, RealArray
from mpsrixs.measured._grid import groupings
from mpsrixs.measured._points import ordered
from mpsrixs.measured._rows import Rows
from mpsrixs.measured._sections import listed

_SHORTEST_SWEEP = 4
_OVERLAP = 1.3  # parts whose spans add up to more than this times the whole one repeat each other


def is_a_long_map(position: RealArray, energy: RealArray) -> bool:
    """Tell whether two columns form a grid, or the first has a few values with a spectrum each."""
    whole = np.isfinite(position) & np.isfinite(energy)
    position, energy = position[whole], energy[whole]
    if (count := len(energy)) < 4 or not np.ptp(position) or (count > 6 and ordered(position)):
        return False
    for first, second in itertools.product(groupings(position, 0.15), groupings(energy, 0.15)):
        rows, columns = first.max() + 1, second.max() + 1
        if len(np.unique(first * columns + second)) < count:
            continue
        grid = min(rows, columns) > 1 and rows * columns < 1.3 * count
        spectra = np.sum(np.bincount(first) >= _SHORTEST_SWEEP) > max(1, rows / 2)
        if grid or (spectra and rows * max(rows, 3) <= count and rows < columns):
            return True
    return False


def _sweeps(energy: RealArray) -> IndexArray:
    """Return the rows where the energy jumps back, if whole sweeps lie between them."""
    steps = np.diff(energy)
    rising = np.count_nonzero(steps > 0) >= np.count_nonzero(steps < 0)
    starts = 1 + np.flatnonzero(steps < 0 if rising else steps > 0)
    return starts if np.diff([0, *starts, len(energy)]).min() >= _SHORTEST_SWEEP else starts[:0]


def starts_again(energy: RealArray, other: Array) -> bool:
    """Tell whether the energies all repeat, or sweep anew just where another column jumps."""
    if 1 < len(np.unique(energy)) <= len(energy) / 2:
        return True
    resets, jumps = _sweeps(energy) - 1, np.abs(np.diff(other))
    return bool(len(resets) and jumps[resets].min() > np.delete(jumps, resets).max())


def _overlap(energy: RealArray, starts: IndexArray) -> bool:
    if np.diff([*starts, len(energy)]).min() < 2:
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
    if wanted is not None or not joined:
        raise InputError(f"{rows.path} has {len(blocks)} block(s) of rows. {remedy}")
    rows.doubt(f"sweeps its energies {len(blocks)} times", "They were merged", remedy)
    return slice(None)
