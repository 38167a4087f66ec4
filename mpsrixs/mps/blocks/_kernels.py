"""Compiled arithmetic on the charge blocks of a tensor. It runs without Python's global lock."""

from typing import Any

import numpy as np

from mpsrixs.mps.blocks._plans import Plan, Side, lay_out, plan_moves, plan_products, with_leg
from mpsrixs.mps.blocks._simd import add_block, multiply_blocks
from mpsrixs.runtime._jit import kernel

Array = Any
Packed = tuple[Side, Side, Array]  # a tensor's rows, columns and data
PackedTerms = tuple[Array, Array, Array, Array]  # indices, factors, and the two new legs
_BLAS_ABOVE = 48  # in each of the three sizes of a product


@kernel
def run_moves(plan: Plan, factors: Array, x: Array) -> Array:
    moves, out = plan[0], np.zeros(plan[1], x.dtype)
    for k in range(len(moves)):
        source, target = (moves[k, 1], moves[k, 2]), (moves[k, 3], moves[k, 4])
        add_block(factors[moves[k, 0]], x, out, source, target, (moves[k, 5], moves[k, 6]))
    return out


@kernel
def run_products(plan: Plan, x: Array, y: Array) -> Array:
    blocks, out = plan[0], np.empty(plan[1], x.dtype)
    for f in range(len(blocks)):
        i, j, at = blocks[f, 0], blocks[f, 1], blocks[f, 2]
        m, k, n = blocks[f, 3], blocks[f, 4], blocks[f, 5]
        if min(m, k, n) > _BLAS_ABOVE:
            a, b = x[i : i + m * k].reshape(m, k), y[j : j + k * n].reshape(k, n)
            np.dot(a, b, out[at : at + m * n].reshape(m, n))
        else:
            multiply_blocks(x, y, out, (i, j, at), (m, k, n))
    return out


@kernel
def adjoint(tensor: Packed) -> Packed:
    rows, columns, x = tensor
    table, out = lay_out(rows, columns)[0], np.empty(len(x), x.dtype)
    for f in range(len(table)):
        start, height, width = table[f, 1], table[f, 2], table[f, 3]
        for j in range(width):
            for i in range(height):
                out[np.uintp(start + j * height + i)] = np.conj(x[np.uintp(start + i * width + j)])
    return columns, rows, out


@kernel
def product(x: Packed, y: Packed, conjugated: int) -> Array:
    """Return the data of x y, x^+ y (conjugated = 1) or x y^+ (conjugated = 2)."""
    x, y = adjoint(x) if conjugated == 1 else x, adjoint(y) if conjugated == 2 else y
    return run_products(plan_products(x[0], x[1], y[0], y[1]), x[2], y[2])


@kernel
def regroup(x: Packed, terms: PackedTerms) -> Packed:
    rows, columns = with_leg(x[0], terms[2]), with_leg(x[1], terms[3])
    return rows, columns, run_moves(plan_moves(x[0], x[1], rows, columns, terms[0]), terms[1], x[2])
