"""Bases that hold every state of a block. Where one fits in the bond, nothing is cut there."""

import math
from functools import cache

import numpy as np

from mpsrixs.model._operator import Charge
from mpsrixs.mps._state import Mps
from mpsrixs.mps._tensor import NO_LEG, SITE, Bond, Tensor, charge_of, key_of, negated, zeros
from mpsrixs.mps._truncate import Truncation, from_columns


@cache
def _block_states(block: int, sites: int, electrons: Charge) -> int:
    """Count the states of a block that the other sites can fill up to `electrons`."""
    return math.prod(
        sum(math.comb(block, k) for k in range(max(0, n - sites + block), min(n, block) + 1))
        for n in electrons
    )


def middle(sites: int) -> int:
    """Return the first site of the middle pair."""
    return sites // 2 - 1


def complete_bond(sites: int, electrons: Charge) -> int:
    """Return a bond dimension at which the middle pair spans the whole sector."""
    return max(_block_states(block, sites, electrons) for block in (sites // 2, (sites - 1) // 2))


def sectors_of(
    tensor: Tensor, bond: int, sites: int, electrons: Charge, rightwards: bool
) -> dict[int, int]:
    """Return the sizes of those sectors of the rows, or columns, that a state can have."""
    fused = tensor.left.fused(SITE) if rightwards else tensor.right.fused(negated(SITE))
    return {
        key: size
        for key, size in zip(fused.keys.tolist(), fused.sizes.tolist(), strict=True)
        if all(
            0 <= before <= bond and 0 <= n - before <= sites - bond
            for before, n in zip(charge_of(key), electrons, strict=True)
        )
    }


def complete_isometry(
    pair: Tensor, bond: int, sites: int, electrons: Charge, rightwards: bool, limits: Truncation
) -> Tensor | None:
    """Return the identity on the block before `bond`, or after it, if the whole block fits."""
    size = _block_states(bond if rightwards else sites - bond, sites, electrons)
    if size > limits.max_bond:
        return None
    sectors = sectors_of(pair, bond, sites, electrons, rightwards)
    if sum(sectors.values()) < size:
        return None
    limits.record(0.0, size)
    identities = {key: np.eye(count, dtype=pair.data.dtype) for key, count in sectors.items()}
    return from_columns(pair, rightwards, identities)


def complete_bases(sites: int, electrons: Charge) -> Mps:
    """Return complete bases on both sides of the middle pair, whose own tensors are zero."""

    def side(edge: Bond, bonds: range, rightwards: bool) -> tuple[Mps, Bond]:
        tensors = []
        for bond in bonds:
            like = zeros(edge, SITE, edge, negated(SITE), float)
            sectors = sectors_of(like, bond, sites, electrons, rightwards)
            tensors.append(
                from_columns(like, rightwards, {key: np.eye(n) for key, n in sectors.items()})
            )
            edge = tensors[-1].right if rightwards else tensors[-1].left
        return tensors, edge

    before, left = side(Bond.of({0: 1}), range(1, middle(sites) + 1), True)
    after, right = side(
        Bond.of({key_of(electrons): 1}), range(sites - 1, middle(sites) + 1, -1), False
    )
    pair = [zeros(left, SITE, left, NO_LEG, float), zeros(left, SITE, right, NO_LEG, float)]
    return [*before, *pair, *after[::-1]]
