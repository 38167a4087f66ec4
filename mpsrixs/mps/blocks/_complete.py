"""Complete bases of a block of sites. A bond that can hold one needs no truncation."""

from collections import Counter
from functools import cache, lru_cache

import numpy as np

from mpsrixs.mps.blocks._legs import NO_LEG, Leg, negated, steps_from, unpacked
from mpsrixs.mps.blocks._state import Mps
from mpsrixs.mps.blocks._tensor import Bond, Tensor, sectors_of, zeros
from mpsrixs.mps.blocks._truncate import Truncation, from_columns

_TOO_MANY = 10**6


def middle(sites: int) -> int:
    """Return the first of the two sites in the middle of a chain."""
    return sites // 2 - 1


def _with_sum(key: int) -> tuple[int, ...]:
    """Return the charges packed in `key`, followed by their sum.

    The sum has a range of its own where double occupancy is forbidden, so it is checked too.
    """
    return *unpacked(key), sum(unpacked(key))


class ChargeSector:
    """The Hilbert space of a chain at one total charge: which charges each bond can have.

    `legs[site]` lists the packed charges of a site's states, and `total` is the packed total
    charge.
    """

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
            leg = self.legs[site] if rightwards else negated(self.legs[site])
            for key, count in before.items():
                for reached in steps_from(key, leg):
                    if self.allows(site + rightwards, reached):
                        found[reached] += count
            counts.append(found.total())
            if counts[-1] > _TOO_MANY:
                break
        return counts

    def block_states(self, bond: int, before: bool) -> int:
        """Count the states of the sites left (if `before`) or right of a bond, in this sector.

        A bond of this dimension holds a complete basis of those sites. Counting stops past 10^6.
        """
        counts = self._counts[before]
        return counts[min(bond if before else len(self.legs) - bond, len(counts) - 1)]

    @property
    def empty(self) -> bool:
        return not self._counts[True][-1]

    @property
    def complete_bond(self) -> int:
        """Return the bond dimension at which the middle two-site tensor spans the whole sector.

        A run with this bond dimension needs no truncation.
        """
        inner = middle(len(self.legs)) + 1
        return max(
            self.block_states(inner, True), self.block_states(inner + len(self.legs) % 2, False), 1
        )

    def sizes(self, pair: Tensor, bond: int, rightwards: bool) -> dict[int, int]:
        """Return {packed charge: dimension} of the rows (if `rightwards`) or columns of `pair`.

        Only the charges that this sector allows on `bond` are listed.
        """
        keys, sizes = sectors_of(pair.rows if rightwards else pair.columns)
        found = zip(keys.tolist(), sizes.tolist(), strict=True)
        return {key: size for key, size in found if self.allows(bond, key)}

    def complete_isometry(
        self, pair: Tensor, bond: int, rightwards: bool, limits: Truncation
    ) -> Tensor | None:
        """Return the isometry that splits the two-site tensor `pair` at `bond` with no truncation.

        It keeps a complete basis of the sites left (if `rightwards`) or right of the bond. The
        result is None if that basis exceeds `limits.max_bond`, or if the indices of `pair` do not
        span it.
        """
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
        """Return an MPS whose two middle tensors are zero, with complete bases on either side.

        In these bases, the effective Hamiltonian of the two middle sites is H in the whole sector.
        """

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
