"""Limits on the occupation of some spin-orbitals, as in a restricted active space."""

import math
from collections import Counter
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple


class Limit(NamedTuple):
    orbitals: tuple[int, ...]  # the spin-orbitals that it counts
    most: int
    of_holes: bool

    def counted(self, orbital: int, size: int, electrons: int) -> int:
        """Return the electrons, or holes, that it counts in a group of `size` spin-orbitals.

        The group lies wholly inside or outside the limit, and `orbital` is any of its members.
        """
        if orbital not in self.orbitals:
            return 0
        return size - electrons if self.of_holes else electrons


Limits = tuple[Limit, ...]


def _within(counts: Sequence[int], limits: Limits) -> bool:
    return all(count <= limit.most for count, limit in zip(counts, limits, strict=True))


@lru_cache(maxsize=256)
def count_states(orbitals: int, electrons: int, limits: Limits) -> int:
    """Count the ways to put electrons into spin-orbitals, within the limits."""
    alike: dict[tuple[bool, ...], list[int]] = {}
    for orbital in range(orbitals):
        alike.setdefault(tuple(orbital in limit.orbitals for limit in limits), []).append(orbital)
    ways = Counter({(0, (0,) * len(limits)): 1})  # by the electrons, and each limit's count
    for group in alike.values():
        before, ways = ways, Counter()
        for (placed, counts), count in before.items():
            for more in range(min(len(group), electrons - placed) + 1):
                added = (limit.counted(group[0], len(group), more) for limit in limits)
                if _within(after := tuple(map(sum, zip(counts, added, strict=True))), limits):
                    ways[placed + more, after] += count * math.comb(len(group), more)
    return sum(count for (placed, _), count in ways.items() if placed == electrons)
