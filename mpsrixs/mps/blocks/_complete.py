"""Complete bases of a block of sites. A bond that can hold one needs no truncation."""

from collections import Counter
from functools import cache, lru_cache

import numpy as np

from mpsrixs.mps.blocks._state import Mps
from mpsrixs.mps.blocks._tensor import (
    NO_LEG,
    Bond,
    Leg,
    Tensor,
    negated,
    sectors_of,
    unpacked,
    zeros,
)
from mpsrixs.mps.blocks._truncate import Truncation, from_columns

_TOO_MANY = 10**6


def middle(sites: int) -> int:
    """Return the first of the two sites in the middle of a chain."""
    return sites // 2 - 1


def _with_sum(key: int) -> tuple[int, ...]:
    """Return a key's charges and their sum, which has its own limits without double occupancy."""
    return *unpacked(key), sum(unpacked(key))


class ChargeSector:
    """The Hilbert space of a chain at one total charge: which charges each bond can have."""

    def __init__(self, legs: tuple[Leg, ...], total: int) -> None:
        self.legs, self.total = legs, total
        charges = [np.array([_with_sum(key) for key in leg]) for leg in legs]
        low, high = (
            np.cumsum([0 * charges[0][0], *(edge(site, axis=0) for site in charges)], axis=0)
            for edge in (np.min, np.max)
        )
        # The range of the charge left of each bond, given that the right must supply the rest.
        self._low = np.maximum(low, _with_sum(total) - (high[-1] - high)).tolist()
        self._high = np.minimum(high, _with_sum(total) - (low[-1] - low)).tolist()
        self.allows = cache(self._allows)
        self._counts = {rightwards: self._count(rightwards) for rightwards in (True, False)}

    def _allows(self, bond: int, key: int) -> bool:
        limits = zip(self._low[bond], _with_sum(key), self._high[bond], strict=True)
        return all(low <= charge <= high for low, charge, high in limits)

    def _count(self, rightwards: bool) -> list[int]:
        found, counts = Counter({0 if rightwards else self.total: 1}), [1]
        for site in range(len(self.legs))[:: 1 if rightwards else -1]:
            before, found = found, Counter()
            for key, count in before.items():
                for step in self.legs[site] if rightwards else negated(self.legs[site]):
                    if self.allows(site + rightwards, key + step):
                        found[key + step] += count
            counts.append(found.total())
            if counts[-1] > _TOO_MANY:
                break
        return counts

    def block_states(self, bond: int, before: bool) -> int:
        """Count the basis states left (`before`) or right of a bond. Counting stops past 10^6."""
        counts = self._counts[before]
        return counts[min(bond if before else len(self.legs) - bond, len(counts) - 1)]

    @property
    def empty(self) -> bool:
        return not self._counts[True][-1]

    @property
    def complete_bond(self) -> int:
        """Return the bond dimension at which the middle two-site tensor spans the whole sector."""
        inner = middle(len(self.legs)) + 1
        return max(
            self.block_states(inner, True), self.block_states(inner + len(self.legs) % 2, False), 1
        )

    def sizes(self, pair: Tensor, bond: int, rightwards: bool) -> dict[int, int]:
        """Return {charge key: dimension} of a two-site tensor's allowed row or column sectors."""
        keys, sizes = sectors_of(pair.rows if rightwards else pair.columns)
        found = zip(keys.tolist(), sizes.tolist(), strict=True)
        return {key: size for key, size in found if self.allows(bond, key)}

    def complete_isometry(
        self, pair: Tensor, bond: int, rightwards: bool, limits: Truncation
    ) -> Tensor | None:
        """Return the identity that splits `pair` and keeps a complete block basis, if that fits."""
        size = self.block_states(bond, rightwards)
        if size > limits.max_bond:
            return None
        sizes = self.sizes(pair, bond, rightwards)
        if sum(sizes.values()) < size:
            return None
        limits.record(0.0, size)
        identities = {key: np.eye(count, dtype=pair.data.dtype) for key, count in sizes.items()}
        return from_columns(pair, rightwards, identities)

    def complete_bases(self) -> Mps:
        """Return an MPS whose two middle tensors are zero, with complete bases on either side."""

        def side(edge: Bond, sites: range, rightwards: bool) -> tuple[Mps, Bond]:
            tensors = []
            for site in sites:
                like = zeros(edge, self.legs[site], edge, negated(self.legs[site]), float)
                sizes = self.sizes(like, site + rightwards, rightwards)
                identities = {key: np.eye(count) for key, count in sizes.items()}
                tensors.append(from_columns(like, rightwards, identities))
                edge = tensors[-1].right if rightwards else tensors[-1].left
            return tensors, edge

        first = middle(len(self.legs))
        before, left = side(Bond.of({0: 1}), range(first), True)
        after, right = side(
            Bond.of({self.total: 1}), range(len(self.legs) - 1, first + 1, -1), False
        )
        pair = [
            zeros(left, self.legs[first], left, NO_LEG, float),
            zeros(left, self.legs[first + 1], right, NO_LEG, float),
        ]
        return [*before, *pair, *after[::-1]]


sector_of = lru_cache(256)(ChargeSector)
