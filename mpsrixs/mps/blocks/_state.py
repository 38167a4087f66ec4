"""Matrix product states as lists of block-sparse tensors, and operations that need no sweep."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache
from itertools import pairwise
from typing import Any

import numpy as np

from mpsrixs.krylov._space import Array
from mpsrixs.mps.blocks._kernels import copy_blocks
from mpsrixs.mps.blocks._legs import NO_LEG, Leg, negated, steps_from, unpacked
from mpsrixs.mps.blocks._mpo import Mpo
from mpsrixs.mps.blocks._tensor import (
    Bond,
    Tensor,
    as_left,
    as_right,
    leg_of,
    product,
    regroup,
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


def canonical(state: Mps, limits: Truncation | None = None) -> Mps:
    """Sweep right and back, truncating to `limits`. The orthogonality centre ends on site 0.

    The truncation is optimal only if the centre was on site 0 already.
    """
    last = len(state) - 1
    return recentred(recentred(state, 0, last, limits), last, 0, limits)


def normalized(state: Mps) -> Mps:
    """Divide a state by its norm. Its orthogonality centre must be on site 0."""
    return MultiTargetMps.of(state).mixed(np.array([1 / float(np.linalg.norm(state[0].data))]))


def emitted(product: Mpo, family: MultiTargetMps) -> MultiTargetMps | None:
    """Apply a product of one-site operators to a family of MPS; return None if that gives zero."""
    sites = product.on(legs_of(family.tensors)).sites
    gates = [site.gate() for site in sites]

    def gated(site: int, tensor: Tensor) -> Tensor:
        tensor, (before,), (after,) = as_left(tensor), sites[site].left, sites[site].right
        tensor = regroup(tensor, gate) if (gate := gates[site]) else tensor
        if not (before or after):
            return tensor
        left, right = (
            Bond(x.keys + shift, x.dims)
            for x, shift in ((tensor.left, before), (tensor.right, after))
        )
        return Tensor.between(left, sites[site].out, right, NO_LEG, tensor.data)

    tensors = [gated(*each) for each in enumerate(family.tensors)]
    centre = family.tensors[family.site]
    centres = np.array([gated(family.site, centre.with_data(data)).data for data in family.centres])
    parts = [centres, *(tensor.data for k, tensor in enumerate(tensors) if k != family.site)]
    return MultiTargetMps(tensors, family.site, centres) if all(map(np.any, parts)) else None


def even_density(legs: Sequence[Leg], total: int) -> Array:
    """Return density[site, charge] with every site filled to the same fraction."""
    charges = [np.array([unpacked(key) for key in leg]) for leg in legs]
    low, high = (np.array([edge(c, axis=0) for c in charges]) for edge in (np.min, np.max))
    degree = (unpacked(total) - low.sum(axis=0)) / np.maximum((high - low).sum(axis=0), 1)
    return np.asarray(low + degree * (high - low))


def _keys_near(
    legs: Sequence[Leg], filled: Array, total: int, spread: int, edge: int
) -> list[set[int]]:
    """Return the packed charges that each bond of a random MPS with charge `total` may have.

    They lie less than 1 + `spread` steps from filled[site, charge], the mean charge up to that
    site. A step is the largest spacing between the charges of one site's states. The sum of the
    charges is held as near, or the first sweep could gather at one end what belongs at both.
    """
    values = [np.unique(column) for leg in legs for column in np.array([*map(unpacked, leg)]).T]
    reach = (1 + spread) * max(np.diff(column).max(initial=1) for column in values)
    bonds = [{edge}]
    for leg, mean in zip(legs, filled, strict=True):
        reached = {new for key in bonds[-1] for new in steps_from(key, leg)}
        offsets = {key: unpacked(key - edge) - mean for key in reached}
        bonds.append(
            {key for key, x in offsets.items() if max(*abs(x), abs(x.sum())) < reach - 1e-4}
        )
    bonds[-1] &= {edge + total}
    for site in reversed(range(len(legs))):
        bonds[site] &= {
            new for key in bonds[site + 1] for new in steps_from(key, negated(legs[site]))
        }
    return bonds


def random_state(
    legs: Sequence[Leg], total: int, density: Array, seed: int, spread: int = 0, edge: int = 0
) -> Mps:
    """Return a random MPS with the packed charge `total`, as a start for DMRG.

    Each bond has the charge sectors next to the cumulative sum of density[site, charge], and
    `spread` more on each side. The first bond has the key `edge`. The state is not in canonical
    form.
    """
    rng, filled = np.random.default_rng(seed), np.round(np.cumsum(density, axis=0), 6)
    filled = np.pad(filled, [(0, 0), (len(unpacked(0)) - filled.shape[1], 0)])
    widening = (
        _keys_near(legs, filled, total, spread + more, edge) for more in range(sum(map(len, legs)))
    )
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
