"""The configurations of one spin species, ordered by their orbits under a symmetry group."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from mpsrixs.krylov._space import Array
from mpsrixs.model._lattice import Permutation
from mpsrixs.model._operator import Factor
from mpsrixs.model._sites import CREATE, NUMBER

MAX_SITES = 62


def _bit_patterns(sites: int, count: int) -> Array:
    """Return every integer with `count` of its lowest `sites` bits set, ascending."""
    none = np.zeros(0, dtype=np.int64)
    patterns = {0: np.zeros(1, dtype=np.int64)}
    for site in range(sites):
        reachable = range(max(0, count - (sites - site - 1)), count + 1)
        patterns = {
            k: np.concatenate([patterns.get(k, none), patterns.get(k - 1, none) | 1 << site])
            for k in reachable
        }
    return patterns[count]


class SpinBasis:
    """The basis of one spin species: |s> = prod c+_i |0> over the set bits i of s, ascending.

    The group acts as g |s> = sign[g, s] |image[g, s]>. The first state of each orbit is its
    representative, and element[s] takes s there. row[s] numbers the orbit, and orbit[row] is its
    size.
    """

    def __init__(self, sites: int, count: int, group: tuple[Permutation, ...]) -> None:
        self.sites, self.count = sites, count
        self._sorted = self.states = _bit_patterns(sites, count)
        self._position = np.arange(len(self.states))
        lowest = np.min([self.permuted(g)[0] for g in group], axis=0)
        # Short orbits come first, so that few panels (cache lines of rows) contain one.
        order = np.lexsort((lowest, np.bincount(lowest)[lowest]))
        self.states, self._position = self.states[order], np.argsort(order)
        images, signs = zip(*map(self.permuted, group), strict=True)
        self.image, self.sign = np.array(images, dtype=np.int32), np.array(signs, dtype=np.float32)
        self.element = np.argmin(self.image, axis=0).astype(np.int32)
        self.representatives, self.row, self.orbit = np.unique(
            self.image.min(axis=0), return_inverse=True, return_counts=True
        )

    def __len__(self) -> int:
        return len(self.states)

    def occupations(self) -> Array:
        return (self.states[:, None] >> np.arange(self.sites)) & 1

    def index(self, states: Array) -> Array:
        found = np.searchsorted(self._sorted, states)
        return self._position[np.minimum(found, len(self) - 1)]

    def permuted(self, sites: Permutation) -> tuple[Array, Array]:
        """Return each basis state's index after a site permutation, and its fermion sign."""
        targets, occupied = np.array(sites), self.occupations()
        crossed = np.triu(targets[:, None] > targets, 1).astype(np.float32)
        crossings = np.einsum("si,si->s", occupied.astype(np.float32) @ crossed, occupied)
        return self.index(occupied @ (1 << targets)), 1 - 2 * (crossings % 2)

    def sources(self, string: Sequence[Factor], origin: "SpinBasis") -> tuple[Array, Array]:
        """For each state s, return the s' of `origin` that can lead to it, and <s|string|s'>."""
        states, values = self.states.copy(), np.ones(len(self), dtype=np.float32)
        for _, site, kind in string:
            filled = (states >> site) & 1
            values *= filled if kind in (CREATE, NUMBER) else 1 - filled
            if kind != NUMBER:
                values[np.bitwise_count(states & ((1 << site) - 1)) % 2 == 1] *= -1
                states ^= 1 << site
        return origin.index(states).astype(np.int32), values


spin_basis = lru_cache(maxsize=16)(SpinBasis)
