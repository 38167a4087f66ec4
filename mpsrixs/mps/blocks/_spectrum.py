"""Compiled steps of a truncation: diagonalize a block-diagonal density matrix, and select states.

Each charge sector has `counts` eigenvalues (`weights`) in ascending order, and its eigenvectors
(`states`) as the columns of a matrix. So the states to keep are always a sector's last ones.
"""

from typing import Any

import numpy as np

from mpsrixs.mps.blocks._eigen import eigenvectors
from mpsrixs.mps.blocks._kernels import Packed
from mpsrixs.mps.blocks._plans import COUNTS, FUSED, SIZES, Side, fuse
from mpsrixs.runtime._jit import brief_kernel, kernel

Array = Any
_NO_WEIGHT = 1e-290  # a smaller trace counts as zero, since 1 / trace could overflow


@kernel
def diagonalize(side: Side, density: Array, fixed: Array, resolution: float) -> tuple[Array, Array]:
    """Return the eigenvalues and eigenvectors of each charge block of a density matrix.

    The last fixed[sector] basis states are left out: they are not rotated, and get the eigenvalue
    0. Eigenvalues are accurate to `resolution` times the trace of their block.
    """
    weights, states = np.zeros(side[SIZES].sum()), np.zeros(len(density), density.dtype)
    first = start = 0
    for f in range(side[COUNTS, 2]):
        size, free, trace = side[SIZES, f], side[SIZES, f] - fixed[f], 0.0
        for i in range(size):
            states[start + i * size + i] = 1
            trace += density[start + i * size + i].real if i < free else 0.0
        if not trace < np.inf:
            raise ValueError("not finite")
        if free == 1 or trace < _NO_WEIGHT:
            weights[first] = trace if free == 1 else 0
        else:
            block = np.empty(free * free, density.dtype)
            for i in range(free):
                for j in range(free):
                    block[i * free + j] = density[start + i * size + j] * (1 / trace)
            values, vectors = eigenvectors(block, free, resolution)
            for i in range(free):
                weights[first + i] = trace * values[i]
                for j in range(free):
                    states[start + i * size + j] = vectors[j * free + i]
        first, start = first + size, start + size * size
    return weights, states


@brief_kernel
def share_out(weights: Array, counts: Array, edge: float, room: int) -> Array:
    """Return how many states each charge sector keeps: those whose weight is at least `edge`.

    `weights` lists counts[sector] eigenvalues for one sector after another. At most `room` states
    are kept in all, and those exactly at `edge` are taken last.
    """
    kept = np.zeros(len(counts), np.int64)
    for ties in (False, True):
        first = 0
        for f in range(len(counts)):
            for weight in weights[first : first + counts[f]]:
                if room and (weight == edge if ties else weight > edge):
                    kept[f] += 1
                    room -= 1
            first += counts[f]
    return kept


@brief_kernel
def choose_kept(
    weights: Array, ordered: Array, counts: Array, max_bond: int, cutoff: float, floor: float
) -> tuple[Array, int, float]:
    """Return the states kept in each charge sector, their total, and the discarded weight.

    `ordered` is `weights` sorted. At most `max_bond` states are kept. The smallest weights also go
    while their summed share is below `cutoff`, or each is below `floor` times the largest.
    """
    total = 0.0
    for weight in ordered:
        total += max(weight, 0)
    if not 0 < total < np.inf:
        return 0 * counts, 0, 0.0
    room, lost = len(ordered), 0.0
    for weight in ordered[:-1]:
        needed = lost + max(weight, 0) >= cutoff * total and weight >= floor * ordered[-1]
        if needed and room <= max_bond:
            break
        room, lost = room - 1, lost + max(weight, 0)
    return share_out(weights, counts, ordered[-room], room), room, lost / total


@brief_kernel
def last_columns(side: Side, states: Array, counts: Array, kept: Array, scales: Array) -> Packed:
    """Return the MPS tensor made of the last kept[sector] eigenvectors of each charge sector.

    These are the density matrix's eigenvectors of largest weight, out of counts[sector] in
    `states`. Each is multiplied by its entry of `scales`.
    """
    keys, dims = np.empty((2, len(kept)), np.int64)
    size = sectors = 0
    for f in range(len(kept)):
        keys[sectors], dims[sectors] = side[FUSED, f], kept[f]
        sectors, size = sectors + (kept[f] > 0), size + side[SIZES, f] * kept[f]
    out, at, first, start = np.empty(size, states.dtype), 0, 0, 0
    for f in range(len(kept)):
        for i in range(side[SIZES, f]):
            for j in range(counts[f] - kept[f], counts[f]):
                out[at] = scales[first + j] * states[start + i * counts[f] + j]
                at += 1
        first, start = first + counts[f], start + side[SIZES, f] * counts[f]
    return side, fuse(keys[:sectors], dims[:sectors], np.zeros(1, np.int64)), out
