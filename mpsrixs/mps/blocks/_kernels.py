"""Compiled arithmetic on the charge blocks of tensors. It releases Python's global lock."""

from typing import Any

import numpy as np

from mpsrixs.mps.blocks._plans import (
    COUNTS,
    LEG,
    Plan,
    Side,
    lay_out,
    opposite,
    plan_moves,
    plan_products,
    with_leg,
)
from mpsrixs.mps.blocks._simd import add_block, multiply_blocks
from mpsrixs.runtime._jit import brief_kernel, inner, kernel

Array = Any
Packed = tuple[Side, Side, Array]  # a tensor's rows, columns and data
# Indices, factors, the two new legs, and the number of factors for each row of the indices.
PackedTerms = tuple[Array, Array, Array, Array, int]
_BLAS_ABOVE = 96  # BLAS multiplies two blocks if all three dimensions exceed this


@inner
def run_moves(plan: Plan, factors: Array, x: Array) -> Array:
    moves, out = plan[0], np.zeros(plan[1], x.dtype)
    for k in range(len(moves)):
        source, target = (moves[k, 1], moves[k, 2]), (moves[k, 3], moves[k, 4])
        add_block(factors[moves[k, 0]], x, out, source, target, (moves[k, 5], moves[k, 6]))
    return out


@inner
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


@brief_kernel
def adjoint(tensor: Packed) -> Packed:
    rows, columns, x = tensor
    table, out = lay_out(rows, columns)[0], np.empty(len(x), x.dtype)
    for f in range(len(table)):
        start, height, width = table[f, 1], table[f, 2], table[f, 3]
        for j in range(width):
            for i in range(height):
                out[np.uintp(start + j * height + i)] = np.conj(x[np.uintp(start + i * width + j)])
    return columns, rows, out


@brief_kernel
def copy_blocks(x: Array, old: Array, new: Array, factors: Array, transposed: bool) -> Array:
    """Return the flat data x with its charge block old[k], times factors[k], moved to new[k].

    `old` and `new` are tables of blocks from `site_blocks`. Each block is also `transposed` if that
    is set. This applies a symmetry to an MPS tensor.
    """
    out = np.empty(len(x), x.dtype)
    for k in range(len(old)):
        height, width = old[k, 4], old[k, 5]
        down, across = (1, height) if transposed else (width, 1)
        for i in range(height):
            for j in range(width):
                out[new[k, 3] + i * down + j * across] = factors[k] * x[old[k, 3] + i * width + j]
    return out


@inner
def times(x: Packed, y: Packed) -> Packed:
    return x[0], y[1], run_products(plan_products(x[0], x[1], y[0], y[1]), x[2], y[2])


@brief_kernel
def product(x: Packed, y: Packed, conjugated: int) -> Array:
    """Multiply two block-diagonal matrices, and return the product's entries, block after block.

    The product is x y, x^+ y or x y^+, if `conjugated` is 0, 1 or 2.
    """
    return times(adjoint(x) if conjugated == 1 else x, adjoint(y) if conjugated == 2 else y)[2]


@brief_kernel
def regroup(x: Packed, terms: PackedTerms) -> Packed:
    rows, columns = with_leg(x[0], terms[2]), with_leg(x[1], terms[3])
    plan = plan_moves(x[0], x[1], rows, columns, terms[0], terms[4])
    return rows, columns, run_moves(plan, terms[1], x[2])


@inner
def gathered(x: Packed, in_rows: bool) -> Packed:
    """Reshape a tensor so that its only small index is in its rows (if `in_rows`) or columns.

    A small index is a physical index or an MPO channel, as opposed to an MPS bond.
    """
    side = x[1] if in_rows else x[0]
    count = side[COUNTS, 1]
    if count == 1 and side[LEG, 0] == 0:
        return x
    indices, leg = np.zeros((count, 4), np.int64), np.empty(count, np.int64)
    factors, none = np.empty(count, x[2].dtype), np.zeros(1, np.int64)
    for k in range(count):
        indices[k, 1 if in_rows else 0] = indices[k, 2 if in_rows else 3] = k
        leg[k], factors[k] = opposite(side[LEG, k]), 1
    legs = (leg, none) if in_rows else (none, leg)
    return regroup(x, (indices, factors, legs[0], legs[1], np.int64(1)))


@brief_kernel
def joined_sites(first: Packed, second: Packed) -> Packed:
    return times(gathered(first, True), gathered(second, False))


@kernel
def acted(behind: Packed, ket: Packed, terms: PackedTerms, rightwards: bool) -> Packed:
    """Contract an environment with the next site's ket tensor, and then with its MPO tensor.

    `behind` is the left environment if `rightwards`, and else the right one.
    """
    first, second = (behind, ket) if rightwards else (ket, behind)
    return regroup(joined_sites(first, second), terms)


@kernel
def closed(half: Packed, bra: Packed, rightwards: bool) -> Packed:
    """Contract (environment x ket x MPO) with the bra tensor, to give the next environment."""
    bra = adjoint(gathered(bra, rightwards))
    first, second = (bra, half) if rightwards else (half, bra)
    return gathered(times(first, second), True)


@kernel
def grown(behind: Packed, ket: Packed, terms: PackedTerms, bra: Packed, rightwards: bool) -> Packed:
    """Extend an environment by one site, given that site's ket, MPO and bra tensors.

    `behind` is the left environment if `rightwards`, and else the right one.
    """
    return closed(acted(behind, ket, terms, rightwards), bra, rightwards)
