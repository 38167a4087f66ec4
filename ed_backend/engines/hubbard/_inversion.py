"""States that are even or odd under spin inversion Z (up <-> down), in about half the memory.

With Z psi = +-psi, the matrix psi[up, down] is its own transpose, up to a sign. So only the blocks
on and above its diagonal are stored ("folded"). The hops of the up electrons follow from those of
the down ones, K: between such states, K + Z K Z acts as 2 K.
"""

import threading
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ed_backend.engines.hubbard._hamiltonian import Hamiltonian, for_each_vector
from ed_backend.engines.hubbard._kernels import exchange_spins
from ed_backend.engines.hubbard._sector import HubbardSector, padded
from ed_backend.engines.hubbard._simd import Recycler, aligned
from mpsrixs.krylov._space import Array
from mpsrixs.model._operator import Operator, terms_of
from mpsrixs.model._sites import DOWN, UP
from mpsrixs.runtime._resources import in_turns


def _twice_down(operator: Operator) -> Operator:
    """Drop the terms with only up operators, and double those with only down operators."""
    factors = {frozenset([UP]): 0, frozenset([DOWN]): 2}
    terms = (
        (term, amplitude * factors.get(frozenset(spin for spin, _, _ in term), 1))
        for term, amplitude in terms_of(operator).items()
    )
    return Operator({term: amplitude for term, amplitude in terms if amplitude})


class _Exchange(NamedTuple):
    source: Array  # the start of each panel
    target: Array
    weights: Array


class FoldedHamiltonian:
    """H - energy on the part of a sector with the eigenvalue `flip` under spin inversion."""

    def __init__(
        self, operator: Operator, sector: HubbardSector, flip: float, energy: float, threads: int
    ) -> None:
        self._half = Hamiltonian(_twice_down(operator), sector, energy, threads, down_only=True)
        self.sector = sector = self._half.sector
        self.threads, self._real = threads, np.finfo(sector.dtype).dtype
        self._edges, _, (column, sign, *rows), _ = self._half.layout
        weight = flip * (-1) ** sector.up.count * padded(np.sqrt(sector.up.orbit), sector.width)
        self._tiles = (column, (sign * weight[:, None]).astype(self._real), *rows)
        # Where column 0 of each panel is, or would be, counted in cache lines.
        columns, first = len(sector.down), self._edges[:-1]
        ends = np.cumsum(columns - first)
        whole, folded = columns * np.arange(len(first)), ends - columns
        self.size = int(ends[-1]) * sector.width
        # The weights of a block and of its transpose. The factor sqrt(2) preserves inner products.
        diagonal = np.eye(len(first))
        above = np.triu(np.ones_like(diagonal), 1) / np.sqrt(2)
        self._to_folded, self._to_whole, self._copy_back = (
            _Exchange(source, target, np.stack(pair, axis=-1).astype(self._real))
            for source, target, *pair in (
                (whole, folded, above + diagonal / 2, above + diagonal / 2),
                (folded, whole, above + diagonal / 2, above.T + diagonal / 2),
                (whole, folded, 2 * above + diagonal, 0 * diagonal),
            )
        )
        self._local, self._results = threading.local(), Recycler()

    def _exchange(self, x: Array, out: Array, how: _Exchange, threads: int) -> None:
        vectors = x.view(self._real), how.source, out.view(self._real), how.target

        def some(first: int, last: int) -> None:
            lines = self._half.scratch()
            exchange_spins(*vectors, first, last, lines, how.weights, self._edges, self._tiles)

        in_turns(threads, len(how.weights), 1, some)

    def fold(self, vectors: Sequence[Array]) -> Any:
        """Project vectors on the spin-inversion parity `flip`, and store their upper halves."""
        out = aligned((len(vectors), self.size), self.sector.dtype)
        for vector, row in zip(vectors, out, strict=True):
            self._exchange(self.sector.adopt(vector), row, self._to_folded, self.threads)
        return out

    def _product(self, x: Array, out: Array, threads: int) -> None:
        if not hasattr(self._local, "vectors"):
            self._local.vectors = aligned((2, self.sector.size), self.sector.dtype)
        whole, moved = self._local.vectors
        self._exchange(x, whole, self._to_whole, threads)
        self._half.product(whole, moved, threads)
        # `product` removed rounding errors outside the sector, which Lanczos would amplify in x.
        self._exchange(whole, x, self._copy_back, threads)
        self._exchange(moved, out, self._to_folded, threads)

    def block(self, xs: Sequence[Array]) -> Any:
        out = self._results.empty((len(xs), self.size), self.sector.dtype)
        return for_each_vector(self._product, xs, out, self.threads)
