"""Matrix product operators (MPOs): their sums, squares and norms, and the parts that sweeps use.

A "channel" is one value of the MPO's bond index. The MPO of a sum of local terms is a finite-state
automaton (Crosswhite and Bacon, PRA 78, 012356). At each bond, one channel is "waiting" (no term
has begun), one is "done" (a term has ended), and the "crossing" ones carry terms that span the
bond.
"""

from __future__ import annotations

import copy
from collections.abc import Sequence
from functools import cache, cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np

from mpsrixs.krylov._space import Array
from mpsrixs.krylov._svd import singular_values
from mpsrixs.mps.blocks._legs import NO_LEG, Leg, multiplet, negated
from mpsrixs.mps.blocks._mpo_tensor import MpoTensor, SquaredTensor
from mpsrixs.mps.blocks._spectator import conjugation, on_both, rank_in, spectator_leg
from mpsrixs.mps.blocks._tensor import Tensor, Terms

Ends = tuple[Tensor, Tensor]


class Roles(NamedTuple):
    """The indices of one MPO bond: before any term begins, after it ends, and within a term."""

    waiting: int | None
    done: int | None
    crossing: list[int]


def _identity_from(row: Array, others: Array, excluded: int | None) -> int | None:
    """Return the MPO channel that `row` leads to by the identity, and none of `others` leads to.

    `row` and `others` are the rows of one MPO tensor. The channel `excluded` is skipped, and None
    means that there is no such channel.
    """
    for k, block in enumerate(row):
        if k != excluded and np.array_equal(block, np.eye(len(block))) and not others[:, k].any():
            return k
    return None


class Mpo:
    """An MPO with the dense tensors W[site][left channel, right channel, out, in].

    A channel is a value of the MPO's bond index. `channels[bond]` holds the charge that each
    channel's operators add on the left of that bond, and `legs[site]` the charges of the physical
    states. `out_legs` differ from them where an operator changes a spectator spin. With SU(2) the
    tensors are still those between states of definite Sz, and each multiplet of channels is a
    tensor operator.
    """

    ends: Ends | None = None  # the environments beyond it, if it is part of an infinite line

    def __init__(
        self,
        legs: Sequence[Leg],
        channels: list[Leg],
        tensors: list[Array],
        out_legs: Sequence[Leg] = (),
    ) -> None:
        self.legs, self.channels, self.tensors = tuple(legs), channels, tensors
        self.out_legs = tuple(out_legs or legs)
        self._known: dict[Any, Any] = {}

    @staticmethod
    def of(sites: list[MpoTensor]) -> Mpo:
        channels = [sites[0].left, *(site.right for site in sites)]
        mpo = Mpo([s.into for s in sites], channels, [s.w for s in sites], [s.out for s in sites])
        mpo.sites = sites
        return mpo

    @cached_property
    def sites(self) -> list[MpoTensor]:
        legs = self.channels, self.channels[1:], self.out_legs, self.legs
        return list(map(MpoTensor, self.tensors, *legs))

    def on(self, legs: tuple[Leg, ...]) -> Mpo:
        """Return this MPO for a state with these legs, of which one may hold a spectator spin."""
        if legs == self.legs:
            return self
        if legs not in self._known:
            other = copy.copy(self)
            other.sites = list(map(MpoTensor.on, self.sites, legs))
            other.legs, other.out_legs = legs, tuple(site.out for site in other.sites)
            self._known[legs] = other
        return self._known[legs]  # type: ignore[no-any-return]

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
        """Estimate |A_k| and |B_k| as [bond][k], where MPO = sum_k A_k (x) B_k at that bond.

        Subspace expansion weights each term by these operator norms.
        """
        lefts, rights = [np.ones(1)], [np.ones(1)]
        for forward, backward in zip(self.norms, reversed(self.norms), strict=True):
            lefts.append(np.sqrt(lefts[-1] ** 2 @ forward**2))
            rights.append(np.sqrt(backward**2 @ rights[-1] ** 2))
        return lefts, rights[::-1]

    @property
    def is_product(self) -> bool:
        """Tell whether this is a product of one-site operators, which keeps a state's bases."""
        return max(map(len, self.channels)) == 1

    def passing(self, site: int) -> Array:
        """Return a mask [left channel, right channel] of the terms that pass over a site.

        These are the terms that begin left of `site` and end right of it.
        """
        block = np.ix_(self.roles[site].crossing, self.roles[site + 1].crossing)
        marks = np.zeros(self.norms[site].shape, dtype=bool)
        marks[block] = self.norms[site][block] > 0
        return marks

    def terms(
        self, site: int, width: int = 1, rightwards: bool = True, diagonal: bool = False
    ) -> Terms:
        """Return `MpoTensor.terms` of one site, or of two if that is the `width`."""
        tensor = self.sites[site]
        tensor = tensor if width == 1 else tensor.followed_by(self.sites[site + 1])
        return tensor.terms(rightwards, diagonal)

    def crossing_weights(
        self, site: int, rightwards: bool, hopping: float, neighbours: bool
    ) -> Array | None:
        """Return the factor of each channel in `crossing_terms`, or None if all are zero."""
        key, bond = (site, rightwards, hopping, neighbours), site + rightwards
        if key not in self._known:
            far: Any = self.passing(bond).any(1) if rightwards else self.passing(bond - 1).any(0)
            left, right = (sizes[bond] for sizes in self.factor_sizes)
            weights = np.zeros(len(far))
            for k in self.roles[bond].crossing:
                if (neighbours or far[k]) and (size := left[k] * right[k]):
                    weights[k] = min(1, size / hopping) / (left[k] if rightwards else right[k])
            self._known[key] = weights if weights.any() else None
        return self._known[key]  # type: ignore[no-any-return]

    def crossing_terms(
        self, site: int, rightwards: bool, hopping: float, neighbours: bool
    ) -> Terms | None:
        """Return the map that applies A_k, for the terms A_k (x) B_k that cross the next bond.

        This is for subspace expansion: A_k acts on `site` and the block behind it, and is scaled to
        the norm min(1, |A_k| |B_k| / hopping). Terms that end on the next site count only if
        `neighbours` is set. The result is None if no term counts.
        """
        weights = self.crossing_weights(site, rightwards, hopping, neighbours)
        return None if weights is None else self.sites[site].terms(rightwards, False, weights)

    def block_terms(self, site: int, rightwards: bool) -> Terms:
        """Return the sparse map that applies the Hamiltonian of a block to (environment x ket).

        The block is `site` and all sites left (if `rightwards`) or right of it. Terms that reach
        outside it are left out.
        """
        bond, leg = site + rightwards, self.legs[site]
        if (channel := self.roles[bond].done if rightwards else self.roles[bond].waiting) is None:
            legs = (leg, NO_LEG) if rightwards else (NO_LEG, negated(leg))
            return Terms(np.zeros((0, 4)), np.zeros(0), *legs)
        return self.sites[site].terms(rightwards, False, np.eye(len(self.channels[bond]))[channel])

    @cached_property
    def squared(self) -> Mpo:
        return Mpo.of(list(map(SquaredTensor, self.sites)))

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
        total = Mpo(self.legs, [tuple(bond.values()) for bond in names], tensors)
        for k, (old, new) in enumerate(zip(self.sites, total.sites, strict=True)):
            if (old.left, old.right) == (new.left, new.right) and np.array_equal(old.w, new.w):
                total.sites[k] = old  # its sparse maps are then not made again
        return total


@cache
def passing_on(channel: Leg, leg: Leg) -> MpoTensor:
    """Return the tensor that is the identity on a site, and passes a multiplet of channels on."""
    return MpoTensor(
        np.multiply.outer(np.eye(len(channel)), np.eye(len(leg))), channel, channel, leg, leg
    )


@cache
def spectator_end(out: Leg, into: Leg, opens: bool) -> MpoTensor:
    """Return the tensor that adds or removes a site's spectator, and hands its spin to a channel.

    The channel lies on the right if the tensor `opens` it, and else on the left.
    """
    adds, (leg, merged) = len(out) > len(into), sorted((out, into), key=len)
    rank = rank_in(merged, leg)
    states = np.eye(rank + 1) if adds == opens else conjugation(rank).T
    w = on_both(leg, np.eye(len(leg)), states[:, :, None] if adds else states[:, None, :])
    # The channel holds the particle that a half-integer spectator counts as, or lacks it.
    channel = spectator_leg(rank) if adds == opens else multiplet(-(rank % 2), rank)
    if opens:
        return MpoTensor(w[None], NO_LEG, channel, out, into)
    return MpoTensor(w[:, None], channel, NO_LEG, out, into)


@lru_cache(maxsize=1024)
def identity_mpo(
    legs: tuple[Leg, ...], out_legs: tuple[Leg, ...] = (), from_left: bool = False
) -> Mpo:
    """Return the identity, which moves a spectator spin to where `out_legs` have it.

    If only one side has a spectator, its spin is handed on to the right end of the line, or is
    taken over `from_left`.
    """
    pairs, sites, channel = list(zip(out_legs or legs, legs, strict=True)), [], NO_LEG
    for out, into in pairs if from_left else ():
        channel = channel if len(out) == len(into) else spectator_end(out, into, False).left
    for out, into in pairs:
        if len(out) == len(into):
            sites.append(passing_on(channel, into))
        else:
            sites.append(spectator_end(out, into, channel == NO_LEG))
            channel = sites[-1].right
    return Mpo.of(sites)


@lru_cache(maxsize=8)
def shifted(mpo: Mpo, energy: float) -> Mpo:
    """Return MPO - energy. The result is cached, so that its sparse maps are built only once."""
    one = identity_mpo(mpo.legs)
    return mpo + Mpo(one.legs, one.channels, [-energy * one.tensors[0], *one.tensors[1:]])
