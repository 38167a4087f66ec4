"""Matrix product states as lists of block-sparse tensors, and operations that need no sweep."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache
from itertools import pairwise
from typing import Any

import numpy as np

from mpsrixs.krylov._space import Array
from mpsrixs.mps.blocks._kernels import copy_blocks
from mpsrixs.mps.blocks._tensor import (
    NO_LEG,
    Bond,
    Leg,
    Tensor,
    Terms,
    as_left,
    as_right,
    leg_of,
    product,
    regroup,
    unpacked,
    zeros,
)
from mpsrixs.mps.blocks._truncate import Truncation, isometry
from mpsrixs.runtime._codec import record

Mps = list[Tensor]


@record("Bundle")
@dataclass(frozen=True)
class MultiTargetMps:
    """A family of MPS that share all tensors but the one at `site`, as in multi-target DMRG."""

    tensors: Mps
    site: int
    centres: Array  # [member, flat data]: each state's own tensor, laid out as tensors[site]

    @staticmethod
    def of(state: Mps, site: int = 0) -> "MultiTargetMps":
        return MultiTargetMps(state, site, state[site].data[None])

    def mixed(self, weights: Array) -> Mps:
        """Return the superposition sum_k weights[k] |member k>."""
        centre = self.tensors[self.site].with_data(weights @ self.centres)
        return [*self.tensors[: self.site], centre, *self.tensors[self.site + 1 :]]

    def members(self) -> list[Mps]:
        return [self.mixed(row) for row in np.eye(len(self.centres))]


def total_charge(state: Mps) -> int:
    return int(state[-1].right.keys[0])


def legs_of(state: Mps) -> tuple[Leg, ...]:
    return tuple(map(leg_of, state))


def bond_dimension(state: Mps) -> int:
    return max(int(tensor.right.dims.sum()) for tensor in state)


def scaled(state: Mps, factor: complex, site: int = 0) -> Mps:
    return MultiTargetMps.of(state, site).mixed(np.array([factor if factor.imag else factor.real]))


def converted(state: Mps, dtype: Any) -> Mps:
    return [tensor.with_data(tensor.data.astype(dtype)) for tensor in state]


def conjugated(state: Mps) -> Mps:
    return [tensor.with_data(tensor.data.conj()) for tensor in state]


def recentred(state: Mps, source: int, target: int, limits: Truncation | None = None) -> Mps:
    """Move the orthogonality centre from `source` to `target`, truncating to `limits` if given."""
    state, limits = list(state), limits or Truncation(2**30, 1e-28)
    for i in range(source, target):
        centre = as_left(state[i])
        state[i] = isometry([centre], True, limits)
        state[i + 1] = product(state[i], centre, 1) @ as_right(state[i + 1])
    for i in range(source, target, -1):
        centre = as_right(state[i])
        state[i] = isometry([centre], False, limits)
        state[i - 1] = as_left(state[i - 1]) @ product(centre, state[i], 2)
    return state


def particles(state: Mps) -> Array:
    """Return the expectation value of the particle number (all charges summed) on each site."""
    state, means = recentred(state, len(state) - 1, 0), []
    for site in range(len(state)):
        state = recentred(state, max(site - 1, 0), site)
        centre = as_left(state[site])
        weights = [
            (np.linalg.norm(block) ** 2, sum(unpacked(centre.row_leg[index])))
            for _, index, _, block in centre.blocks()
        ]
        weight, count = np.transpose(weights)
        means.append(weight @ count / weight.sum())
    return np.array(means)


def emitted(
    gates: Sequence[Array], charges: Sequence[int], family: MultiTargetMps
) -> MultiTargetMps | None:
    """Apply a product of one-site operators to a family of MPS; return None if that gives zero.

    `gates[site]` is the matrix [out, in]. `charges[bond]` is what the gates left of that bond add.
    """

    def gated(site: int, tensor: Tensor) -> Tensor:
        tensor, gate, (before, after) = as_left(tensor), gates[site], charges[site : site + 2]
        leg = tensor.row_leg
        if not np.array_equal(gate, np.eye(len(gate))):
            new, old = np.nonzero(gate)
            within = tuple(charge + before - after for charge in leg)
            indices = np.column_stack([old, 0 * old, new, 0 * new])
            tensor = regroup(tensor, Terms(indices, gate[new, old], within, NO_LEG))
        if not (before or after):
            return tensor
        left, right = (
            Bond(x.keys + shift, x.dims)
            for x, shift in ((tensor.left, before), (tensor.right, after))
        )
        return Tensor.between(left, leg, right, NO_LEG, tensor.data)

    tensors = [gated(*each) for each in enumerate(family.tensors)]
    centre = family.tensors[family.site]
    centres = np.array([gated(family.site, centre.with_data(data)).data for data in family.centres])
    parts = [centres, *(tensor.data for k, tensor in enumerate(tensors) if k != family.site)]
    return MultiTargetMps(tensors, family.site, centres) if all(map(np.any, parts)) else None


def _keys_near(legs: Sequence[Leg], filled: Array, total: int, spread: int) -> list[set[int]]:
    """Return the charge keys that each bond of a random MPS with charge `total` may have.

    They lie within 1 + `spread` steps of filled[site, charge], the mean charge up to that site.
    """
    values = [np.unique(column) for leg in legs for column in np.array([*map(unpacked, leg)]).T]
    reach = (1 + spread) * max(np.diff(column).max(initial=1) for column in values)
    bonds = [{0}]
    for leg, mean in zip(legs, filled, strict=True):
        reached = {key + step for key in bonds[-1] for step in leg}
        bonds.append({key for key in reached if np.abs(unpacked(key) - mean).max() < reach})
    bonds[-1] &= {total}
    for site in reversed(range(len(legs))):
        bonds[site] &= {key - step for key in bonds[site + 1] for step in legs[site]}
    return bonds


def random_state(
    legs: Sequence[Leg], total: int, density: Array, seed: int, spread: int = 0
) -> Mps:
    """Return a random MPS, not in canonical form, that follows density[site, charge].

    Each bond has the charge sectors next to the cumulative density, and `spread` more on each side.
    """
    rng, filled = np.random.default_rng(seed), np.round(np.cumsum(density, axis=0), 6)
    filled = np.pad(filled, [(0, 0), (len(unpacked(0)) - filled.shape[1], 0)])
    widening = (_keys_near(legs, filled, total, spread + more) for more in range(len(legs) + 1))
    keys = next(bonds for bonds in widening if bonds[0])
    bonds = [
        Bond.of(dict.fromkeys(each, 2 if 0 < bond < len(legs) else 1))
        for bond, each in enumerate(keys)
    ]
    state = [
        zeros(left, leg, right, NO_LEG, float)
        for leg, (left, right) in zip(legs, pairwise(bonds), strict=True)
    ]
    for tensor in state:
        tensor.data[:] = rng.normal(size=len(tensor.data)) / 2
    return state


def transformed(
    family: MultiTargetMps,
    mirror: bool,
    on_site: Callable[[Leg], Array],
    relabel: Callable[[int], int],
) -> MultiTargetMps:
    """Apply an on-site symmetry to a family of MPS, and reverse the sites if `mirror` is set.

    `on_site(leg)` is the signed permutation [out, in] of a site's states, and `relabel(key)` is its
    effect on a charge key.
    """
    total = total_charge(family.tensors)
    label = cache(lambda key: relabel(total - key if mirror else key))

    @cache
    def permutation(leg: Leg) -> tuple[Array, Array]:
        matrix = on_site(leg)
        return np.abs(matrix).argmax(axis=0), matrix.sum(axis=0)

    def moved(tensor: Tensor) -> Tensor:
        tensor, (images, signs) = as_left(tensor), permutation(leg_of(tensor))
        left, right = (
            Bond.of(dict(zip(map(label, bond.keys.tolist()), bond.dims.tolist(), strict=True)))
            for bond in (tensor.left, tensor.right)[:: -1 if mirror else 1]
        )
        new, old = zeros(left, leg_of(tensor), right, NO_LEG, tensor.data.dtype), tensor.table()
        lefts = list(map(label, old[:, 2 if mirror else 0].tolist()))
        old = old[np.lexsort(np.array([lefts, images[old[:, 1]]]))]
        return new.with_data(copy_blocks(tensor.data, old, new.table(), signs[old[:, 1]], mirror))

    tensors, centre = list(map(moved, family.tensors)), family.tensors[family.site]
    centres = np.array([moved(centre.with_data(data)).data for data in family.centres])
    if mirror:
        return MultiTargetMps(tensors[::-1], len(tensors) - 1 - family.site, centres)
    return MultiTargetMps(tensors, family.site, centres)
