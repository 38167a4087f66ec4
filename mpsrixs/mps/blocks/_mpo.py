"""Matrix product operators (MPOs), and the sparse maps that apply them to block-sparse tensors.

A "channel" is one value of the MPO's bond index. The MPO of a sum of local terms is a finite-state
automaton (Crosswhite and Bacon, PRA 78, 012356). At each bond, one channel is "waiting" (no term
has begun), one is "done" (a term has ended), and the "crossing" ones carry terms that span the
bond.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cache, cached_property, lru_cache
from itertools import compress
from typing import Any, NamedTuple

import numpy as np

from mpsrixs.krylov._space import Array
from mpsrixs.krylov._svd import singular_values
from mpsrixs.mps.blocks._tensor import NO_LEG, Leg, Terms, joined, negated


class Roles(NamedTuple):
    """The indices of one MPO bond: before any term begins, after it ends, and within a term."""

    waiting: int | None
    done: int | None
    crossing: list[int]


def _identity_from(row: Array, others: Array, excluded: int | None) -> int | None:
    """Return the MPO channel that `row` leads to by the identity and no other row leads to."""
    for k, block in enumerate(row):
        if k != excluded and np.array_equal(block, np.eye(len(block))) and not others[:, k].any():
            return k
    return None


class Mpo:
    """An MPO with the dense tensors W[site][left channel, right channel, out, in].

    A channel is a value of the MPO's bond index. `channels[bond]` holds the charge that each
    channel's operators add on the left of that bond, and `legs[site]` the charges of the physical
    states.
    """

    def __init__(self, legs: Sequence[Leg], channels: list[Leg], tensors: list[Array]) -> None:
        self.legs, self.channels, self.tensors = tuple(legs), channels, tensors
        self._terms: dict[tuple[Any, ...], Terms | None] = {}

    @cached_property
    def real(self) -> bool:
        return not any(map(np.iscomplexobj, self.tensors))

    @cached_property
    def norms(self) -> list[Array]:
        """Return the spectral norm of each operator W[site][left channel, right channel]."""
        found = [np.zeros(w.shape[:2]) for w in self.tensors]
        for norms, w in zip(found, self.tensors, strict=True):
            used = w.any(axis=(2, 3))
            norms[used] = singular_values(w[used])[:, 0]
        return found

    @cached_property
    def bound(self) -> float:
        """Return an upper bound on the spectral norm of the whole operator."""
        row = np.ones(1)
        for norms in self.norms:
            row = row @ norms
        return float(row[0])

    @cached_property
    def roles(self) -> list[Roles]:
        """Find each bond's identity channels: before any term begins, and after one ends."""
        sites = len(self.tensors)
        waiting: list[int | None] = [0, *[None] * sites]
        done: list[int | None] = [*[None] * sites, 0]
        for site in range(sites - 1, 0, -1):
            if (k := done[site + 1]) is not None:
                w = self.tensors[site].swapaxes(0, 1)
                done[site] = _identity_from(w[k], np.delete(w, k, 0), None)
        for site, w in enumerate(self.tensors[:-1]):
            if (k := waiting[site]) is not None:
                waiting[site + 1] = _identity_from(w[k], np.delete(w, k, 0), done[site + 1])
        return [
            Roles(first, last, [k for k in range(len(leg)) if k not in (first, last)])
            for leg, first, last in zip(self.channels, waiting, done, strict=True)
        ]

    @cached_property
    def factor_sizes(self) -> tuple[list[Array], list[Array]]:
        """Estimate |A_k| and |B_k| as [bond][k], where MPO = sum_k A_k (x) B_k at that bond."""
        lefts, rights = [np.ones(1)], [np.ones(1)]
        for forward, backward in zip(self.norms, reversed(self.norms), strict=True):
            lefts.append(np.sqrt(lefts[-1] ** 2 @ forward**2))
            rights.append(np.sqrt(backward**2 @ rights[-1] ** 2))
        return lefts, rights[::-1]

    def factors(self) -> tuple[list[Array], list[int]]:
        """Return a product operator's matrix on each site, and its charge left of each bond."""
        return [w[0, 0] for w in self.tensors], [leg[0] for leg in self.channels]

    def passing(self, site: int) -> Array:
        """Mark the [left channel, right channel] of terms that start before and end past a site."""
        block = np.ix_(self.roles[site].crossing, self.roles[site + 1].crossing)
        marks = np.zeros(self.norms[site].shape, dtype=bool)
        marks[block] = self.norms[site][block] > 0
        return marks

    def _entries(self, site: int, width: int) -> tuple[Array, ...]:
        """Return (left, right, out, in, value) of the nonzero entries of W on `width` sites."""
        w = self.tensors[site]
        if width == 2:
            w = np.tensordot(w, self.tensors[site + 1], (1, 0)).transpose(0, 3, 1, 4, 2, 5)
            w = w.reshape(*w.shape[:2], w.shape[2] * w.shape[3], -1)
        found = np.nonzero(w)
        return *found, w[found]

    def _regrouping(
        self,
        site: int,
        width: int = 1,
        rightwards: bool = True,
        weights: Array | None = None,
        diagonal: bool = False,
    ) -> Terms:
        """Build the map of `terms`. `weights` scale the outgoing channels; a zero drops one."""
        a, b, new, old, values = self._entries(site, width)
        inner, outer = (a, b) if rightwards else (b, a)
        leg, used = self.channels[site + width * rightwards], (new == old) | (not diagonal)
        if weights is not None:
            values, used = values * weights[outer], weights[outer] != 0
            outer, leg = np.cumsum(weights != 0)[outer] - 1, tuple(compress(leg, weights))
        physical = joined(*self.legs[site : site + width])
        if rightwards:
            indices, legs = [inner, old, new, outer], (physical, leg)
        else:
            indices, legs = [old, inner, outer, new], (leg, negated(physical))
        return Terms(np.column_stack(indices)[used], values[used], *legs)

    def terms(
        self, site: int, width: int = 1, rightwards: bool = True, diagonal: bool = False
    ) -> Terms:
        """Return the MPO tensor of `width` sites, as a sparse map on (environment x ket)."""
        key = site, width, rightwards, diagonal
        terms = self._terms.get(key) or self._regrouping(site, width, rightwards, None, diagonal)
        self._terms[key] = terms
        return terms

    def crossing_terms(
        self, site: int, rightwards: bool, hopping: float, neighbours: bool
    ) -> Terms | None:
        """Return the map that applies A_k, for the terms A_k (x) B_k that cross the next bond.

        This is for subspace expansion: A_k acts on `site` and the block behind it, and is scaled to
        the norm min(1, |A_k| |B_k| / hopping). Terms that end on the next site count only if
        `neighbours` is set. The result is None if no term counts.
        """
        key, bond = (site, rightwards, hopping, neighbours, "crossing"), site + rightwards
        if key not in self._terms:
            far: Any = self.passing(bond).any(1) if rightwards else self.passing(bond - 1).any(0)
            left, right = (sizes[bond] for sizes in self.factor_sizes)
            weights = np.zeros(len(far))
            for k in self.roles[bond].crossing:
                if (neighbours or far[k]) and (size := left[k] * right[k]):
                    weights[k] = min(1, size / hopping) / (left[k] if rightwards else right[k])
            self._terms[key] = (
                self._regrouping(site, 1, rightwards, weights) if weights.any() else None
            )
        return self._terms[key]

    def block_terms(self, site: int, rightwards: bool) -> Terms:
        """Return the map that applies the terms lying wholly in `site` and the block behind it."""
        bond, leg = site + rightwards, self.legs[site]
        if (channel := self.roles[bond].done if rightwards else self.roles[bond].waiting) is None:
            legs = (leg, NO_LEG) if rightwards else (NO_LEG, negated(leg))
            return Terms(np.zeros((0, 4)), np.zeros(0), *legs)
        return self._regrouping(site, 1, rightwards, np.eye(len(self.channels[bond]))[channel])

    @cached_property
    def squared(self) -> Mpo:
        return _Squared(self)

    def __add__(self, other: Mpo) -> Mpo:
        """Add two charge-conserving sums of local terms, merging their identity channels."""
        names: list[dict[Any, int]] = []  # for each bond: a channel's name -> its charge
        indices: list[list[list[int]]] = []  # [bond][summand][channel]: its index in the sum
        for bond in range(len(self.channels)):
            own = [
                [
                    {mpo.roles[bond].waiting: "waiting", mpo.roles[bond].done: "done"}.get(
                        k, (n, k)
                    )
                    for k in range(len(mpo.channels[bond]))
                ]
                for n, mpo in enumerate((self, other))
            ]
            charges = self.channels[bond] + other.channels[bond]
            names.append(dict(zip(own[0] + own[1], charges, strict=True)))
            indices.append([list(map(list(names[-1]).index, each)) for each in own])
        tensors = []
        for site, parts in enumerate(zip(self.tensors, other.tensors, strict=True)):
            rows, columns, size = list(names[site]), list(names[site + 1]), parts[0].shape[2]
            w = np.zeros((len(rows), len(columns), size, size), np.result_type(*parts))
            for part, left, right in zip(parts, indices[site], indices[site + 1], strict=True):
                w[np.ix_(left, right)] += part
            for shared in {"waiting", "done"} & {*rows} & {*columns}:
                w[rows.index(shared), columns.index(shared)] = np.eye(size)
            tensors.append(w)
        return Mpo(self.legs, [tuple(bond.values()) for bond in names], tensors)


class _Squared(Mpo):
    """The square of an MPO, kept sparse: dense tensors would take gigabytes on a cylinder."""

    def __init__(self, root: Mpo) -> None:
        super().__init__(root.legs, [joined(leg, leg) for leg in root.channels], [])
        self._factor = [(w.shape[:2], root._entries(k, 1)) for k, w in enumerate(root.tensors)]

    def _entries(self, site: int, width: int) -> tuple[Array, ...]:
        (rows, columns), (a, b, new, old, values) = self._factor[site]
        i, j = np.nonzero(old[:, None] == new)
        return a[i] * rows + a[j], b[i] * columns + b[j], new[i], old[j], values[i] * values[j]


@cache
def identity_mpo(legs: tuple[Leg, ...]) -> Mpo:
    return Mpo(legs, [NO_LEG] * (len(legs) + 1), [np.eye(len(leg))[None, None] for leg in legs])


@lru_cache(maxsize=8)
def shifted(mpo: Mpo, energy: float) -> Mpo:
    """Return MPO - energy. The result is cached, so that its sparse maps are built only once."""
    one = identity_mpo(mpo.legs)
    return mpo + Mpo(one.legs, one.channels, [-energy * one.tensors[0], *one.tensors[1:]])
