"""Compiled index tables: where a tensor's charge blocks lie, and which ones an operation pairs.

A `Side` describes the rows or the columns of a tensor: a bond fused with a small index (a leg). It
is one integer array, so that it passes into compiled code at no cost. A `Plan` is a table of the
blocks that one operation works on, together with the size of the result.
"""

from typing import Any

import numpy as np

from mpsrixs.runtime._jit import inner, kernel

Side = Any
Table = Any
Plan = tuple[Table, int]
# The rows of a Side: the lengths of bond, leg and fused index; the bond's charge keys and
# dimensions; the leg's keys; the fused index's keys and dimensions.
COUNTS, KEYS, DIMS, LEG, FUSED, SIZES, _MAPS = range(7)
# Three more rows for each value of the leg: the fused sector of each bond sector; the bond sector
# of each fused sector, or -1; and the offset of that bond sector within the fused one.
_TO_FUSED, _TO_BOND, _OFFSET = _MAPS, _MAPS + 1, _MAPS + 2


@kernel
def fuse(keys: Table, dims: Table, leg: Table) -> Side:
    """Return the index table (`Side`) of a bond's charge sectors combined with a small index."""
    fused, merged = np.empty((2, len(keys) * len(leg)), np.int64)
    count = 0
    for charge in leg:
        old = new = 0
        for key in keys:
            while old < count and fused[old] <= key + charge:
                merged[new] = fused[old]
                new += fused[old] < key + charge
                old += 1
            merged[new] = key + charge
            new += 1
        for rest in range(old, count):
            merged[new + rest - old] = fused[rest]
        fused, merged, count = merged, fused, new + count - old
    side = np.zeros((_MAPS + 3 * len(leg), max(3, count, len(leg))), np.int64)
    side[COUNTS, 0], side[COUNTS, 1], side[COUNTS, 2] = len(keys), len(leg), count
    for i in range(len(keys)):
        side[KEYS, i], side[DIMS, i] = keys[i], dims[i]
    for a in range(len(leg)):
        side[LEG, a], i = leg[a], 0
        for f in range(count):
            side[FUSED, f], side[_TO_BOND + 3 * a, f] = fused[f], -1
            if i < len(keys) and keys[i] + leg[a] == fused[f]:
                side[_TO_FUSED + 3 * a, i], side[_TO_BOND + 3 * a, f] = f, i
                side[_OFFSET + 3 * a, f] = side[SIZES, f]
                side[SIZES, f] += dims[i]
                i += 1
    return side


@inner
def with_leg(side: Side, leg: Table) -> Side:
    """Return the index table of the same bond as in `side`, fused with another small index."""
    return fuse(side[KEYS, : side[COUNTS, 0]], side[DIMS, : side[COUNTS, 0]], leg)


@kernel
def lay_out(rows: Side, columns: Side) -> Plan:
    """Return (column sector, start, height, width or 0) of each row block, and the data size."""
    table, size, g = np.zeros((rows[COUNTS, 2], 4), np.int64), 0, 0
    for f in range(len(table)):
        while g < columns[COUNTS, 2] - 1 and columns[FUSED, g] < rows[FUSED, f]:
            g += 1
        table[f, 0], table[f, 1], table[f, 2] = g, size, rows[SIZES, f]
        table[f, 3] = columns[SIZES, g] if columns[FUSED, g] == rows[FUSED, f] else 0
        size += table[f, 2] * table[f, 3]
    return table, size


@kernel
def site_blocks(rows: Side, columns: Side) -> Table:
    """List an MPS tensor's blocks as (left key, physical, right key, start, height, width)."""
    table = lay_out(rows, columns)[0]
    found, count = np.empty((rows[COUNTS, 0] * rows[COUNTS, 1], 6), np.int64), 0
    for a in range(rows[COUNTS, 1]):
        for i in range(rows[COUNTS, 0]):
            f, row = rows[_TO_FUSED + 3 * a, i], found[count]
            row[0], row[1], row[2] = rows[KEYS, i], a, rows[FUSED, f]
            row[3] = table[f, 1] + rows[_OFFSET + 3 * a, f] * table[f, 3]
            row[4], row[5] = rows[DIMS, i], table[f, 3]
            count += table[f, 3] > 0
    return found[:count]


@inner
def plan_moves(rows: Side, columns: Side, new_rows: Side, new_columns: Side, terms: Table) -> Plan:
    """Plan `regroup`: list (term, start, stride, new start, new stride, height, width)."""
    old, (new, size) = lay_out(rows, columns)[0], lay_out(new_rows, new_columns)
    plan, count = np.empty((len(terms) * rows[COUNTS, 0], 7), np.int64), 0
    for i in range(rows[COUNTS, 0]):
        for t in range(len(terms)):
            a, b, new_a, new_b = 3 * terms[t, 0], 3 * terms[t, 1], 3 * terms[t, 2], 3 * terms[t, 3]
            f, h = rows[_TO_FUSED + a, i], new_rows[_TO_FUSED + new_a, i]
            j = columns[_TO_BOND + b, old[f, 0]]
            if old[f, 3] and j >= 0:
                plan[count, 0], plan[count, 2], plan[count, 4] = t, old[f, 3], new[h, 3]
                plan[count, 1] = (
                    old[f, 1] + rows[_OFFSET + a, f] * old[f, 3] + columns[_OFFSET + b, old[f, 0]]
                )
                plan[count, 3] = (
                    new[h, 1]
                    + new_rows[_OFFSET + new_a, h] * new[h, 3]
                    + new_columns[_OFFSET + new_b, new[h, 0]]
                )
                plan[count, 5], plan[count, 6] = rows[DIMS, i], columns[DIMS, j]
                count += 1
    return plan[:count], size


@inner
def plan_products(rows: Side, middle: Side, other_middle: Side, columns: Side) -> Plan:
    """Plan z[m, n] = x[m, k] y[k, n]: list the starts in x, y, z and (m, k, n) for each charge."""
    first, second = lay_out(rows, middle)[0], lay_out(other_middle, columns)[0]
    result, size = lay_out(rows, columns)
    plan, g = np.empty((len(result), 6), np.int64), 0
    for f in range(len(result)):
        while g < len(second) - 1 and other_middle[FUSED, g] < rows[FUSED, f]:
            g += 1
        plan[f, 0], plan[f, 1], plan[f, 2] = first[f, 1], second[g, 1], result[f, 1]
        plan[f, 3], plan[f, 5] = result[f, 2], result[f, 3]
        plan[f, 4] = first[f, 3] if other_middle[FUSED, g] == rows[FUSED, f] else 0
    return plan, size


@kernel
def diagonal_mask(rows: Side, columns: Side) -> Table:
    """Mark the entries of an environment tensor whose bra and ket bond indices are equal."""
    table, size = lay_out(rows, columns)
    mask = np.zeros(size, np.bool_)
    for a in range(rows[COUNTS, 1]):
        for i in range(0 if rows[LEG, a] else rows[COUNTS, 0]):
            f = rows[_TO_FUSED + 3 * a, i]
            for state in range(table[f, 3]):
                mask[table[f, 1] + (rows[_OFFSET + 3 * a, f] + state) * table[f, 3] + state] = True
    return mask
