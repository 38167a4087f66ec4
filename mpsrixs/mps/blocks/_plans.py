"""Compiled index tables: where a tensor's charge blocks lie, and which ones an operation pairs.

A `Side` describes the rows or the columns of a tensor: a bond fused with a small index (a leg). It
is one integer array, so that it passes into compiled code at no cost. A `Plan` is a table of the
blocks that one operation works on, together with the size of the result.
"""

from typing import Any

import numpy as np

from mpsrixs.runtime._jit import brief_kernel, inner

Side = Any
Table = Any
Plan = tuple[Table, int]
# The rows of a Side: the lengths of bond, leg and fused index, and twice the bond's largest spin;
# the bond's charge keys and dimensions; the leg's entries; the fused index's keys and dimensions.
COUNTS, KEYS, DIMS, LEG, FUSED, SIZES, _MAPS = range(7)
# Three more rows for each value of the leg: the fused sector of each bond sector, and the bond
# sector of each fused sector, or -1; and the offset of that bond sector within the fused one.
_TO_FUSED, _TO_BOND, _OFFSET = _MAPS, _MAPS + 1, _MAPS + 2


# A key is a number in this base, with a charge for each digit. `_legs.py` explains the rest.
BASE = 2**16
LIMIT = BASE**3


@inner
def limit_in(entry: int) -> int:
    """Return 1 + the least 2 j from which a leg's entry can step, or 0 if it sets no limit."""
    return (entry + LIMIT // 2) // LIMIT


@inner
def key_in(entry: int) -> int:
    return entry - limit_in(entry) * LIMIT


@inner
def twice_spin(key: int) -> int:
    """Return N_up - N_down."""
    up = (key + BASE // 2) // BASE
    return up - (key - up * BASE)


@inner
def opposite(entry: int) -> int:
    """Return the entry of a leg that undoes this one's step."""
    key, limit = key_in(entry), limit_in(entry)
    return (limit + twice_spin(key)) * LIMIT - key if limit else -key


@brief_kernel
def fuse(keys: Table, dims: Table, leg: Table) -> Side:
    """Return the index table (`Side`) of a bond's charge sectors combined with a small index.

    The bond has the packed charges `keys` with the dimensions `dims`. `leg` lists the entries
    of the small index, which is a physical index or an MPO channel.
    """
    fused, merged = np.empty((2, len(keys) * len(leg)), np.int64)
    count = 0
    for entry in leg:
        charge, limit, old, new = key_in(entry), limit_in(entry), 0, 0
        for key in keys:
            if limit and twice_spin(key) < limit - 1:
                continue
            while old < count and fused[old] <= key + charge:
                merged[new] = fused[old]
                new += fused[old] < key + charge
                old += 1
            merged[new] = key + charge
            new += 1
        for rest in range(old, count):
            merged[new + rest - old] = fused[rest]
        fused, merged, count = merged, fused, new + count - old
    side = np.zeros((_MAPS + 3 * len(leg), max(4, count, len(leg), len(keys))), np.int64)
    side[COUNTS, 0], side[COUNTS, 1], side[COUNTS, 2] = len(keys), len(leg), count
    for i in range(len(keys)):
        side[KEYS, i], side[DIMS, i] = keys[i], dims[i]
        side[COUNTS, 3] = max(side[COUNTS, 3], twice_spin(keys[i]))
    for a in range(len(leg)):
        side[LEG, a], charge, limit = leg[a], key_in(leg[a]), limit_in(leg[a])
        for f in range(count):
            side[FUSED, f], side[_TO_BOND + 3 * a, f] = fused[f], -1
        f = 0
        for i in range(len(keys)):
            side[_TO_FUSED + 3 * a, i] = -1
            if not limit or twice_spin(keys[i]) >= limit - 1:
                while fused[f] < keys[i] + charge:
                    f += 1
                side[_TO_FUSED + 3 * a, i], side[_TO_BOND + 3 * a, f] = f, i
                side[_OFFSET + 3 * a, f] = side[SIZES, f]
                side[SIZES, f] += dims[i]
    return side


@inner
def with_leg(side: Side, leg: Table) -> Side:
    """Return the index table of the same bond as in `side`, fused with another small index."""
    return fuse(side[KEYS, : side[COUNTS, 0]], side[DIMS, : side[COUNTS, 0]], leg)


@brief_kernel
def lay_out(rows: Side, columns: Side) -> Plan:
    """Return where each charge block lies in a tensor's flat data, and the length of the data.

    The table has (column sector, start, height, width) for each charge sector of `rows`. The width
    is 0 if no sector of `columns` has that charge.
    """
    table, size, g = np.zeros((rows[COUNTS, 2], 4), np.int64), 0, 0
    for f in range(len(table)):
        while g < columns[COUNTS, 2] - 1 and columns[FUSED, g] < rows[FUSED, f]:
            g += 1
        table[f, 0], table[f, 1], table[f, 2] = g, size, rows[SIZES, f]
        table[f, 3] = columns[SIZES, g] if columns[FUSED, g] == rows[FUSED, f] else 0
        size += table[f, 2] * table[f, 3]
    return table, size


@brief_kernel
def site_blocks(rows: Side, columns: Side) -> Table:
    """List an MPS tensor's blocks as (left key, physical, right key, start, height, width).

    A key is the packed charge of a bond sector, and the start is an offset into the flat data.
    """
    table = lay_out(rows, columns)[0]
    found, count = np.empty((rows[COUNTS, 0] * rows[COUNTS, 1], 6), np.int64), 0
    for a in range(rows[COUNTS, 1]):
        for i in range(rows[COUNTS, 0]):
            f, row = rows[_TO_FUSED + 3 * a, i], found[count]
            if f < 0:
                continue
            row[0], row[1], row[2] = rows[KEYS, i], a, rows[FUSED, f]
            row[3] = table[f, 1] + rows[_OFFSET + 3 * a, f] * table[f, 3]
            row[4], row[5] = rows[DIMS, i], table[f, 3]
            count += table[f, 3] > 0
    return found[:count]


@inner
def plan_moves(
    rows: Side, columns: Side, new_rows: Side, new_columns: Side, terms: Table, spins: int
) -> Plan:
    """List the block copies with which `regroup` maps a tensor's physical and MPO indices.

    Each is (factor, start, stride, new start, new stride, height, width) in the flat data. A row of
    `terms` has `spins` factors: one, or one for each 2 j of the left bond. The length of the new
    data is returned too.
    """
    old, (new, size) = lay_out(rows, columns)[0], lay_out(new_rows, new_columns)
    plan, count = np.empty((len(terms) * rows[COUNTS, 0], 7), np.int64), 0
    for i in range(rows[COUNTS, 0]):
        spin = twice_spin(rows[KEYS, i]) if spins > 1 else 0
        for t in range(len(terms)):
            a, b, new_a, new_b = 3 * terms[t, 0], 3 * terms[t, 1], 3 * terms[t, 2], 3 * terms[t, 3]
            f, h = rows[_TO_FUSED + a, i], new_rows[_TO_FUSED + new_a, i]
            if f < 0 or h < 0 or not (old[f, 3] and new[h, 3]):
                continue
            j = columns[_TO_BOND + b, old[f, 0]]
            if j >= 0 and new_columns[_TO_BOND + new_b, new[h, 0]] >= 0:
                plan[count, 0] = t * spins + spin
                plan[count, 2], plan[count, 4] = old[f, 3], new[h, 3]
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
    """List the block products that make up the block-diagonal product z[m, n] = x[m, k] y[k, n].

    For each charge, the table has the starts in the flat data of x, y and z, and then (m, k, n).
    The length of the data of z is returned too.
    """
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


@brief_kernel
def diagonal_mask(rows: Side, columns: Side) -> Table:
    """Mark the entries of an environment tensor whose bra and ket bond indices are equal.

    They give the diagonal of the effective Hamiltonian, which preconditions Davidson's method.
    """
    table, size = lay_out(rows, columns)
    mask = np.zeros(size, np.bool_)
    for a in range(rows[COUNTS, 1]):
        for i in range(0 if key_in(rows[LEG, a]) else rows[COUNTS, 0]):
            f = rows[_TO_FUSED + 3 * a, i]
            for state in range(table[f, 3] if f >= 0 else 0):
                mask[table[f, 1] + (rows[_OFFSET + 3 * a, f] + state) * table[f, 3] + state] = True
    return mask


@inner
def plan_transfer(bra: Side, ket: Side, columns: Side) -> Plan:
    """List the block products of z[(a, s), r] = e[a, b] x[(b, s), r], a step of an overlap.

    Here e is the left environment of <bra|ket>, x a ket tensor, and s its physical index. `bra`,
    `ket` and `columns` are the layouts (`Side`) of (a, s), (b, s) and r. Each row of the result has
    the starts of three blocks in the flat data of e, x and z, and then their sizes (m, k, n).
    """
    own, (result, size) = lay_out(ket, columns)[0], lay_out(bra, columns)
    plan = np.zeros((bra[COUNTS, 0] * bra[COUNTS, 1], 6), np.int64)
    start, j = 0, 0
    for i in range(bra[COUNTS, 0]):
        while j < ket[COUNTS, 0] - 1 and ket[KEYS, j] < bra[KEYS, i]:
            j += 1
        shared = ket[DIMS, j] if ket[KEYS, j] == bra[KEYS, i] else 0
        for s in range(bra[COUNTS, 1]):
            row = plan[i * bra[COUNTS, 1] + s]
            f, g = bra[_TO_FUSED + 3 * s, i], ket[_TO_FUSED + 3 * s, j]
            if f < 0:
                continue
            width = result[f, 3]
            row[0], row[1] = start, own[g, 1] + ket[_OFFSET + 3 * s, g] * own[g, 3]
            row[2] = result[f, 1] + bra[_OFFSET + 3 * s, f] * width
            row[3], row[4], row[5] = bra[DIMS, i], shared, width
        start += bra[DIMS, i] * shared
    return plan, size
