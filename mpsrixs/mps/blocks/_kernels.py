"""Compiled loops over the charge blocks of a tensor.

Each operation first writes a plan, one row for each block, and then runs it. A Krylov solver
makes the plan once and runs it many times.
"""

from typing import Any

import numpy as np
from numba import uintp

from mpsrixs.runtime._jit import kernel

Array = Any


@kernel
def _find(keys: Array, key: int) -> int:
    low, high = 0, len(keys)
    while low < high:
        middle = (low + high) // 2
        if keys[middle] < key:
            low = middle + 1
        else:
            high = middle
    return low if low < len(keys) and keys[low] == key else -1


@kernel
def fuse(keys: Array, dims: Array, leg: Array) -> tuple[Array, Array, Array, Array]:
    """Return the fused keys and sizes, and the sector and offset of each [leg, bond sector]."""
    fused = np.empty(len(keys) * len(leg), np.int64)
    count = 0
    for charge in leg:
        for key in keys:
            if _find(fused[:count], key + charge) < 0:
                at = count
                while at and fused[at - 1] > key + charge:
                    fused[at] = fused[at - 1]
                    at -= 1
                fused[at] = key + charge
                count += 1
    fused, sizes = fused[:count], np.zeros(count, np.int64)
    sector = np.empty((len(leg), len(keys)), np.int64)
    offset = np.empty((len(leg), len(keys)), np.int64)
    for a in range(len(leg)):
        for i in range(len(keys)):
            sector[a, i] = _find(fused, keys[i] + leg[a])
            offset[a, i] = sizes[sector[a, i]]
            sizes[sector[a, i]] += dims[i]
    return fused, sizes, sector, offset


@kernel
def lay_out(
    row_keys: Array, row_sizes: Array, column_keys: Array, column_sizes: Array
) -> tuple[Array, int]:
    """Return (key, start, height, width) for each row sector, and the size. Width 0: no block."""
    table, size = np.zeros((len(row_keys), 4), np.int64), 0
    for k in range(len(row_keys)):
        column = _find(column_keys, row_keys[k])
        table[k, 0], table[k, 1], table[k, 2] = row_keys[k], size, row_sizes[k]
        table[k, 3] = column_sizes[column] if column >= 0 else 0
        size += table[k, 2] * table[k, 3]
    return table, size


@kernel
def plan_moves(terms: Array, left: Any, right: Any, source: Any, target: Any) -> Array:
    """Return (term, from, to, height, width, stride from, stride to) for each block to move."""
    (left_keys, left_dims), (right_keys, right_dims) = left, right
    table, sector, row_offset, column_offset, column_leg = source
    new_table, new_sector, new_row_offset, new_column_offset, _ = target
    plan, count = np.empty((len(terms) * len(left_keys), 7), np.int32), 0
    for t in range(len(terms)):
        a, b, new_a, new_b = terms[t, 0], terms[t, 1], terms[t, 2], terms[t, 3]
        for i in range(len(left_keys)):
            old, new = sector[a, i], new_sector[new_a, i]
            j = _find(right_keys, table[old, 0] - column_leg[b])
            if j >= 0:
                plan[count, 0] = t
                plan[count, 1] = (
                    table[old, 1] + row_offset[a, i] * table[old, 3] + column_offset[b, j]
                )
                plan[count, 2] = (
                    new_table[new, 1]
                    + new_row_offset[new_a, i] * new_table[new, 3]
                    + new_column_offset[new_b, j]
                )
                plan[count, 3], plan[count, 4] = left_dims[i], right_dims[j]
                plan[count, 5], plan[count, 6] = table[old, 3], new_table[new, 3]
                count += 1
    return plan[:count]


@kernel
def run_moves(plan: Array, factors: Array, x: Array, out: Array, pitch: int) -> None:
    """Add the planned blocks to out. Complex data may come as reals, with pitch 2."""
    for k in range(len(plan)):
        factor, width = factors[plan[k, 0]], plan[k, 4] * pitch
        for row in range(plan[k, 3]):
            source = (plan[k, 1] + row * plan[k, 5]) * pitch
            target = (plan[k, 2] + row * plan[k, 6]) * pitch
            for column in range(width):
                out[uintp(target + column)] += factor * x[uintp(source + column)]


@kernel
def plan_products(first: Array, second: Array, result: Array) -> Array:
    """Return (start, height, width) of both factors, and the result's start, for each block."""
    plan, count = np.empty((len(result), 7), np.int64), 0
    for k in range(len(result)):
        a, b = _find(first[:, 0], result[k, 0]), _find(second[:, 0], result[k, 0])
        if a >= 0 and b >= 0 and first[a, 3] and second[b, 3]:
            for field in range(3):
                plan[count, field], plan[count, 3 + field] = (
                    first[a, 1 + field],
                    second[b, 1 + field],
                )
            plan[count, 6] = result[k, 1]
            count += 1
    return plan[:count]


@kernel
def run_products(plan: Array, x: Array, y: Array, out: Array, transposed: int) -> None:
    """Multiply block by block. `transposed` is 0 for neither factor, 1 for x, 2 for y."""
    for k in range(len(plan)):
        i, m, n, j, p, q, at = plan[k]
        a, b = x[i : i + m * n].reshape(m, n), y[j : j + p * q].reshape(p, q)
        if transposed == 0:
            np.dot(a, b, out[at : at + m * q].reshape(m, q))
        elif transposed == 1:
            np.dot(a.T, b, out[at : at + n * q].reshape(n, q))
        else:
            np.dot(a, b.T, out[at : at + m * p].reshape(m, p))
