"""Gaussian filters in energy, by Chebyshev polynomials. They cut a random vector into states."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import Generic

import numpy as np

from mpsrixs.krylov._space import Apply, RealArray, V, VectorSpace, combine

_LEAK = 3e-3  # the amplitude that a filtered vector may keep of all other energies together
_REACH, _BATCH = 7, 8  # in widths; and the vectors that are summed at once


def _cosine_sums(values: RealArray, kind: int) -> RealArray:
    import scipy.fft  # most jobs start faster without it

    return np.asarray(scipy.fft.dct(values, kind, axis=0))


def filter_degree(span: float, width: float, size: float) -> int:
    return 8 + math.ceil(span / 2 / width * math.sqrt(math.log(math.sqrt(size) / _LEAK)))


@dataclass(frozen=True)
class GaussianFilter(Generic[V]):
    """f(A - E), where f^2 is the normal distribution of this width. A lies within the edges."""

    space: VectorSpace[V]
    apply: Apply[V]
    edges: tuple[float, float]
    width: float
    degree: int
    note: Callable[[int], None]

    def _vectors(self, r: V) -> Iterator[V]:
        """Yield T_n(A) r, with the edges mapped to -1 and 1."""
        space, (low, high), before, now = self.space, self.edges, None, r
        for n in range(self.degree + 1):
            yield now
            self.note(n)
            factor = (2 if n else 1) * 2 / (high - low)
            new = space.scale(factor, space.axpy(-(low + high) / 2, now, self.apply(now)))
            before, now = now, new if before is None else space.axpy(-1.0, before, new)

    def _nodes(self, count: int) -> RealArray:
        low, high = self.edges
        return (low + high + (high - low) * np.cos(np.pi * (np.arange(count) + 0.5) / count)) / 2

    def density(self, r: V, energies: RealArray) -> RealArray | None:
        """Return |f(A - E) r|^2 for ascending E; or None, if A has a level past the edges."""
        products, before = list[float](), None
        for now in self._vectors(r):
            products += [] if before is None else [self.space.inner(before, now).real]
            products.append(self.space.inner(now, now).real)
            if not products[-1] <= 1.01 * products[0]:
                return None
            before = now
        # 2 T_n T_m = T_(n+m) + T_(n-m)
        moments = 2 * np.array(products) - np.resize(products[:2], len(products))
        nodes, weights = self._nodes(len(moments))[::-1], _cosine_sums(moments, 3)[::-1]
        found = []
        for part in np.array_split(energies, 1 + len(energies) // 256):
            reach = _REACH * self.width
            near = slice(*np.searchsorted(nodes, [part[0] - reach, part[-1] + reach]))
            found.append(self._f(nodes[near] - part[:, None]) ** 2 @ weights[near] / len(nodes))
        return np.maximum(np.concatenate(found), 0)

    def _f(self, x: RealArray) -> RealArray:
        return np.exp(-((x / self.width) ** 2) / 4) / (2 * np.pi * self.width**2) ** 0.25

    def filtered(self, r: V, energies: RealArray) -> Sequence[V]:
        """Return f(A - E) r for each E."""
        nodes = self._nodes(2 * self.degree)
        coefficients = _cosine_sums(self._f(nodes[:, None] - energies), 2) / len(nodes)
        coefficients[0] /= 2
        sums, done, vectors = None, 0, self._vectors(r)
        while batch := list(islice(vectors, _BATCH)):
            sums = combine(self.space, batch, coefficients[done : done + len(batch)], add_to=sums)
            done += len(batch)
        assert sums is not None
        return sums
