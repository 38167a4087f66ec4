"""Overlaps over many sites in one compiled call, for states that meet at many relative shifts."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from mpsrixs.krylov._space import Array
from mpsrixs.mps.blocks._kernels import acted, gathered, run_products, times
from mpsrixs.mps.blocks._legs import negated
from mpsrixs.mps.blocks._mpo_tensor import MpoTensor
from mpsrixs.mps.blocks._plans import plan_products, plan_transfer, with_leg
from mpsrixs.mps.blocks._tensor import Tensor, as_left
from mpsrixs.runtime._jit import kernel

# An MPS in four arrays: each tensor's rows and columns, where its data start, and all the data.
Strip = tuple[Array, Array, Array, Array]


# Likewise some MPO tensors: their indices and factors; their left, right and outgoing legs; and the
# lengths of those five, followed by the number of factors for each row of the indices.
Operators = tuple[Array, Array, Array, Array]


def _stacked(sides: Sequence[Array]) -> Array:
    stack = np.zeros((len(sides), *np.max([side.shape for side in sides], axis=0)), sides[0].dtype)
    for padded, side in zip(stack, sides, strict=True):
        padded[: side.shape[0], : side.shape[1]] = side
    return stack


def strip_of(state: Sequence[Tensor], as_bra: bool, dtype: Any) -> Strip:
    tensors = list(map(as_left, state))
    data = [(tensor.adjoint() if as_bra else tensor).data for tensor in tensors]
    rows, columns = _stacked([t.rows for t in tensors]), _stacked([t.columns for t in tensors])
    return rows, columns, np.cumsum([0, *map(len, data)]), np.concatenate(data, dtype=dtype)


def operators_of(tensors: Sequence[MpoTensor], dtype: Any, top_spin: int) -> Operators:
    parts, sizes = [], []
    for tensor in tensors:
        indices, factors, out, right, spins = tensor.terms(True).packed(dtype, top_spin)
        legs = [np.array([leg]) for leg in (negated(tensor.left), right, out)]
        parts.append((indices, factors[None], _stacked(legs)[:, 0]))
        sizes.append([len(indices), len(factors), len(tensor.left), len(right), len(out), spins])
    indices, factors, all_legs = map(_stacked, zip(*parts, strict=True))
    return indices, factors[:, 0], all_legs, np.array(sizes)


@kernel
def carried(edge: Array, bra: Strip, ket: Strip, i: int, j: int, count: int) -> Array:
    """Extend a left environment of <bra|ket> over `count` sites, from their tensors i and j on.

    `edge` is that environment's flat data, and `bra` and `ket` are MPS packed into arrays by
    `strip_of`.
    """
    for k in range(count):
        rows, columns, right = bra[0][i + k], bra[1][i + k], ket[1][j + k]
        half = run_products(
            plan_transfer(rows, ket[0][j + k], right), edge, ket[3][ket[2][j + k] :]
        )
        edge = run_products(
            plan_products(columns, rows, rows, right), bra[3][bra[2][i + k] :], half
        )
    return edge


@kernel
def carried_through(
    edge: Array, bra: Strip, ket: Strip, i: int, j: int, operators: Operators, chosen: Array
) -> Array:
    """Do as `carried` does, with the MPO tensor number chosen[k] on the k-th of the sites."""
    indices, factors, legs, sizes = operators
    for k, w in enumerate(chosen):
        rows, own = bra[0][i + k], ket[0][j + k]
        left, right, out = (
            legs[w, 0, : sizes[w, 2]],
            legs[w, 1, : sizes[w, 3]],
            legs[w, 2, : sizes[w, 4]],
        )
        behind = with_leg(rows, left), with_leg(own, np.zeros(1, np.int64)), edge
        terms = indices[w, : sizes[w, 0]], factors[w, : sizes[w, 1]], out, right, sizes[w, 5]
        half = acted(behind, (own, ket[1][j + k], ket[3][ket[2][j + k] :]), terms, True)
        edge = gathered(times((bra[1][i + k], rows, bra[3][bra[2][i + k] :]), half), True)[2]
    return edge
