"""Matrix product states, and the exact operations on them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np

from mpsrixs.krylov._space import Matrix
from mpsrixs.model._operator import Charge, Operator, added_charge, support
from mpsrixs.mps._mpo import site_matrix
from mpsrixs.mps._tensor import (
    NO_LEG,
    SITE,
    Bond,
    Tensor,
    as_left,
    as_right,
    charge_of,
    key_of,
    product,
    zeros,
)
from mpsrixs.mps._truncate import Truncation, isometry

Mps = list[Tensor]


@dataclass(frozen=True)
class Bundle:
    """States that differ only in the tensor of one site: the family index rides on it."""

    tensors: Mps
    site: int
    centres: Matrix  # [member, data], in the layout of tensors[site]

    @staticmethod
    def of(state: Mps, site: int = 0) -> "Bundle":
        return Bundle(state, site, state[site].data[None])

    def mixed(self, weights: Matrix) -> Mps:
        centre = self.tensors[self.site].layout.holding(weights @ self.centres)
        return [*self.tensors[: self.site], centre, *self.tensors[self.site + 1 :]]

    def members(self) -> list[Mps]:
        return [self.mixed(row) for row in np.eye(len(self.centres))]


def electrons_of(state: Mps) -> Charge:
    return charge_of(state[-1].right.keys[0])


def bond_dimension(state: Mps) -> int:
    return max(int(tensor.right.dims.sum()) for tensor in state)


def scaled(state: Mps, factor: complex, site: int = 0) -> Mps:
    return Bundle.of(state, site).mixed(np.array([factor if factor.imag else factor.real]))


def converted(state: Mps, dtype: Any) -> Mps:
    return [tensor.layout.holding(tensor.data.astype(dtype)) for tensor in state]


def conjugated(state: Mps) -> Mps:
    return [tensor.layout.holding(tensor.data.conj()) for tensor in state]


def recentred(state: Mps, source: int, target: int, limits: Truncation | None = None) -> Mps:
    """Move the orthogonality centre. Without limits, nothing is lost."""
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


def random_state(density: Matrix, seed: int, spread: int = 0) -> Mps:
    """Return a state whose charges follow a density [site, spin]. It is not canonical.

    Each bond holds the whole numbers next to the density's sum, and `spread` more on each side.
    """
    rng, bonds, sites = np.random.default_rng(seed), [], len(density)
    filled = np.round(np.vstack([[0, 0], np.cumsum(density, axis=0)]), 6)
    for bond, before in enumerate(filled):
        ups, downs = (
            range(
                max(0, round(n) - (sites - bond), math.floor(mean) - spread),
                min(round(n), bond, math.ceil(mean) + spread) + 1,
            )
            for mean, n in zip(before, filled[-1], strict=True)
        )
        bonds.append(
            Bond.of({key_of((u, d)): 2 if 0 < bond < sites else 1 for u in ups for d in downs})
        )
    state = [zeros(left, SITE, right, NO_LEG, float) for left, right in pairwise(bonds)]
    for tensor in state:
        tensor.data[:] = rng.normal(size=len(tensor.data)) / 2
    return state


def _rebuilt(left: Bond, right: Bond, blocks: dict[tuple[int, int], Matrix], dtype: Any) -> Tensor:
    tensor = zeros(left, SITE, right, NO_LEG, dtype)
    for key, s, _, view in tensor.blocks():
        view[:] = blocks.get((key, s), 0)
    return tensor


def _relabelled(bond: Bond, keys: Sequence[int]) -> Bond:
    return Bond.of(dict(zip(keys, bond.dims.tolist(), strict=True)))


def _transformed_site(tensor: Tensor, total: int, mirror: bool, flip: bool) -> Tensor:
    def label(key: int) -> int:
        up, down = charge_of(total - key if mirror else key)
        return key_of((down, up) if flip else (up, down))

    blocks = {}
    for left, s, right, block in as_left(tensor).blocks():
        # Either operation reverses the two electrons of a doubly occupied site.
        block = -block if s == 3 and mirror != flip else block
        blocks[label(right if mirror else left), (0, 2, 1, 3)[s] if flip else s] = (
            block.T if mirror else block
        )
    left_bond, right_bond = (
        _relabelled(b, list(map(label, b.keys))) for b in (tensor.left, tensor.right)
    )
    bonds = (right_bond, left_bond) if mirror else (left_bond, right_bond)
    return _rebuilt(*bonds, blocks, tensor.data.dtype)


def transformed(bundle: Bundle, mirror: bool, flip: bool) -> Bundle:
    """Reverse the chain, exchange the spins, or both."""
    if not (mirror or flip):
        return bundle
    total, count = int(bundle.tensors[-1].right.keys[0]), sum(electrons_of(bundle.tensors))
    tensors = [_transformed_site(tensor, total, mirror, flip) for tensor in bundle.tensors]
    layout = bundle.tensors[bundle.site].layout
    centres = np.array(
        [
            _transformed_site(layout.holding(data), total, mirror, flip).data
            for data in bundle.centres
        ]
    )
    if not mirror:
        return Bundle(tensors, bundle.site, centres)
    return Bundle(tensors[::-1], len(tensors) - 1 - bundle.site, (-1) ** (count // 2) * centres)


def apply_on_site(operator: Operator, bundle: Bundle) -> Bundle:
    """Apply an operator of one site. The other tensors keep their data, so they can be shared."""
    if not support(operator):
        return replace(bundle, centres=bundle.centres * site_matrix(operator)[0, 0])
    (site,), matrix, added = support(operator), site_matrix(operator), added_charge(operator)

    def shifted(bond: Bond) -> Bond:
        return _relabelled(bond, (bond.keys + key_of(added)).tolist())

    def applied(tensor: Tensor) -> Tensor:
        blocks = {}
        for key, s, _, block in as_left(tensor).blocks():
            string = (-1) ** (sum(added) * sum(charge_of(key)) % 2)
            for new in np.flatnonzero(matrix[:, s]).tolist():
                blocks[key, new] = string * matrix[new, s] * block
        return _rebuilt(
            tensor.left, shifted(tensor.right), blocks, np.result_type(matrix, tensor.data)
        )

    beyond = [
        replace(t, left=shifted(t.left), right=shifted(t.right)) for t in bundle.tensors[site + 1 :]
    ]
    tensors, centres = (
        [*bundle.tensors[:site], applied(bundle.tensors[site]), *beyond],
        bundle.centres,
    )
    if site == bundle.site:
        centres = np.array(
            [applied(bundle.tensors[site].layout.holding(data)).data for data in centres]
        )
    return Bundle(tensors, bundle.site, centres)
