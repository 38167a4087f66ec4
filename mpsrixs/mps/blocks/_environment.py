"""Partial contractions of <bra| MPO |ket>, and the local operators that they make."""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np

from mpsrixs.krylov._space import Array
from mpsrixs.mps.blocks._mpo import Mpo, identity_mpo
from mpsrixs.mps.blocks._state import Mps, MultiTargetMps, legs_of
from mpsrixs.mps.blocks._tensor import (
    NO_LEG,
    Layout,
    Tensor,
    Terms,
    as_left,
    as_right,
    joined,
    layout_of,
    negated,
    plan_product,
    plan_regrouping,
    product,
    regroup,
    reshaped,
    reshaping,
    zeros,
)


def _edge(*shape: Any) -> Tensor:
    tensor = zeros(*shape, np.float64)  # type: ignore[call-arg]
    tensor.data[:] = 1
    return tensor


class Environment:
    """Built as needed, from lists that the caller may change; it then calls `forget`.

    Several environments with one ket and MPO may share a `memo`, and so the work on bra
    tensors that they have in common.
    """

    def __init__(self, bra: Mps, mpo: Mpo, ket: Mps, memo: dict[Any, Tensor] | None = None) -> None:
        self.bra, self.mpo, self.ket, self._memo = bra, mpo, ket, memo
        self._lefts = [_edge(bra[0].left, negated(mpo.channels[0]), ket[0].left, NO_LEG)]
        self._rights = [_edge(ket[-1].right, mpo.channels[-1], bra[-1].right, NO_LEG)]
        self._halves: dict[tuple[int, bool], Tensor] = {}

    def forget(self, site: int) -> None:
        del self._lefts[site + 1 :], self._rights[len(self.bra) - site :]
        # A half holds the ket's tensor of its site, but not the bra's.
        own = self.bra is not self.ket
        self._halves = {key: half for key, half in self._halves.items() if own and key[0] == site}

    def _grow(self, known: list[Tensor], site: int, rightwards: bool) -> None:
        key = self._memo is not None and (
            id(known[-1]) if len(known) > 1 else 0,
            rightwards,
            self.bra[site].digest,
        )
        if self._memo and key in self._memo:
            known.append(self._memo[key])
            return
        if rightwards:
            grown = product(as_left(self.bra[site]), self.half(site, True), 1)
            known.append(reshaped(grown, negated(grown.column_leg), NO_LEG))
        else:
            known.append(product(self.half(site, False), as_right(self.bra[site]), 2))
        self._halves.pop((site, rightwards))
        if self._memo is not None:
            self._memo[key] = known[-1]

    def left(self, site: int) -> Tensor:
        """Return all that lies before a site, as [(bra, channel), ket]."""
        while len(self._lefts) <= site:
            self._grow(self._lefts, len(self._lefts) - 1, True)
        return self._lefts[site]

    def right(self, site: int) -> Tensor:
        """Return all that lies after a site, as [(ket, channel), bra]."""
        while len(self._rights) < len(self.bra) - site:
            self._grow(self._rights, len(self.bra) - len(self._rights), False)
        return self._rights[len(self.bra) - 1 - site]

    def acted(self, site: int, ket: Tensor, terms: Terms, rightwards: bool) -> Tensor:
        """Return the environment behind a site, joined with a ket's tensor and the MPO's terms."""
        if rightwards:
            return regroup(self.left(site) @ as_right(ket), terms)
        right = self.right(site)
        return regroup(as_left(ket) @ reshaped(right, NO_LEG, negated(right.row_leg)), terms)

    def half(self, site: int, rightwards: bool) -> Tensor:
        """Return `acted` for the ket itself: [(bra, physical), (ket, channel)], or its mirror."""
        if (site, rightwards) not in self._halves:
            terms = self.mpo.terms(site, 1, rightwards)
            self._halves[site, rightwards] = self.acted(site, self.ket[site], terms, rightwards)
        return self._halves[site, rightwards]

    def projected(self, site: int) -> Tensor:
        """Return MPO |ket> in the bra's basis around this site and the next."""
        return self.half(site, True) @ self.half(site + 1, False)


@lru_cache(maxsize=256)
def _diagonal_mask(layout: Layout) -> Array:
    """Mark the entries of an environment that have the same state in the bra and the ket."""
    mask, rows = (
        layout.with_data(np.zeros(layout.size, dtype=bool)),
        layout.left.fused(layout.row_leg),
    )
    blocks, neutral = dict(mask.matrices()), rows.offset[rows.leg == 0]
    for key, offsets in zip(layout.left.keys.tolist(), neutral.T, strict=True):
        states = np.arange(blocks[key].shape[1])
        blocks[key][offsets[:, None] + states, states] = True
    return mask.data


class LocalOperator:
    """The MPO on the flat data of one or two sites, in the layout [left, (physical, right)]."""

    def __init__(
        self, environment: Environment, site: int, width: int, diagonal: bool = False
    ) -> None:
        left, right = environment.left(site), environment.right(site + width - 1)
        self._left, self._right = (
            side.data * _diagonal_mask(side.layout) if diagonal else side.data
            for side in (left, right)
        )
        terms = environment.mpo.terms(site, width, diagonal=diagonal)
        columns = negated(joined(*environment.mpo.legs[site : site + width]))
        self.source = layout_of(left.right, NO_LEG, right.left, columns)
        self._first = plan_product(left.layout, self.source)
        self._middle = plan_regrouping(self._first.target, terms)
        self._second = plan_product(self._middle.target, right.layout)
        self._back = reshaping(self._second.target, NO_LEG, columns)

    def flatten(self, tensor: Tensor) -> Array:
        return reshaped(tensor, NO_LEG, self.source.column_leg).data

    def tensor(self, x: Array) -> Tensor:
        return self.source.with_data(x)

    def __call__(self, x: Array) -> Array:
        return self._back(self._second(self._middle(self._first(self._left, x)), self._right))


def local_diagonal(environment: Environment, site: int) -> Array:
    """Return the diagonal of the operator on a pair of sites."""
    h = LocalOperator(environment, site, 2, diagonal=True)
    return h(np.ones(h.source.size)).real


def overlaps(bras: Sequence[MultiTargetMps], ket: Mps, mpo: Mpo | None = None) -> Array:
    """Return <member| MPO |ket> for every member of every family."""
    memo: dict[Any, Tensor] | None = {} if len(bras) > 1 else None
    values = []
    for family in bras:
        around = Environment(family.tensors, mpo or identity_mpo(legs_of(ket)), ket, memo)
        centre = family.tensors[family.site]
        local = reshaped(
            around.half(family.site, True) @ around.right(family.site),
            centre.row_leg,
            centre.column_leg,
        )
        values.append(family.centres.conj() @ local.data)
    return np.concatenate(values)


def overlap(bra: Mps, ket: Mps, mpo: Mpo | None = None) -> complex:
    return overlaps([MultiTargetMps.of(bra, len(bra) - 1)], ket, mpo)[0].item()


def matrix_in(families: Sequence[MultiTargetMps], mpo: Mpo | None = None) -> Array:
    """Return <k| MPO |l> over all the members."""
    if len(families) > 1:
        return np.array(
            [overlaps(families, member, mpo) for family in families for member in family.members()]
        ).T
    (family,) = families
    local = LocalOperator(
        Environment(family.tensors, mpo or identity_mpo(legs_of(family.tensors)), family.tensors),
        family.site,
        1,
    )
    flat = np.array(
        [
            local.flatten(family.tensors[family.site].layout.with_data(data))
            for data in family.centres
        ]
    )
    return np.asarray(flat.conj() @ np.array([local(x) for x in flat]).T)
