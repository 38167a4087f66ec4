"""An operator between two sectors, as a sparse matrix with six bytes for each entry."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ed_backend.engines.general._kernels import HASH_BITS, fill_rows, multiply
from ed_backend.engines.general._sector import GeneralSector, moves_of
from ed_backend.engines.general._terms import compiled
from ed_backend.engines.hubbard._simd import Recycler
from mpsrixs._errors import InputError
from mpsrixs.krylov._space import Array
from mpsrixs.model._operator import Operator, is_real
from mpsrixs.model._symmetry import Symmetry
from mpsrixs.runtime._resources import in_turns, parallel

ENTRY_BYTES = 6
_ROWS, _ENTRIES, _VALUES = 2**15, 2**22, 2**16  # the most in one block
_THREADED_ENTRIES = 2**18


class _Block(NamedTuple):
    """Matrix rows from `first` on, in CSR format. Entry j has the value values[codes[j]]."""

    first: int
    starts: Array
    columns: Array
    codes: Array
    values: Array


class Matrix:
    """The sparse matrix sum_g factors[g] g^-1 O - energy, complex if O or either sector is."""

    def __init__(
        self,
        operator: Operator,
        source: GeneralSector,
        target: GeneralSector,
        factors: dict[Symmetry, complex],
        threads: int,
        energy: float = 0.0,
    ) -> None:
        if source.dtype.kind == "c" or not is_real(operator):
            target = target.with_dtype(np.result_type(target.dtype, np.complex64))
        self.source, self.energy = source, energy
        self.sector = self.target = target
        terms = compiled(target.slots, operator)
        moves = moves_of(target.slots, list(factors)), np.array([*factors.values()], dtype=complex)
        tables = target.tables(), *moves, terms, source.tables()
        self._blocks: list[_Block] = []
        in_row = max(1, len(terms.spans) * len(factors))
        # Each thread gets the same number of equal blocks, unless the matrix is small.
        blocks = threads * math.ceil(target.size / (threads * _ROWS)) or 1
        rows = max(_ROWS // 8, math.ceil(target.size / blocks))
        in_turns(threads, target.size, rows, lambda a, b: self._fill(a, b, tables, in_row))
        self._blocks.sort(key=lambda block: block.first)
        self.entries = sum(len(block.columns) for block in self._blocks)
        self.threads = threads if self.entries > _THREADED_ENTRIES else 1
        self._results = Recycler()

    def _fill(self, first: int, last: int, tables: tuple[Any, ...], in_row: int) -> None:
        room = min(_ENTRIES, (last - first) * in_row)
        columns, codes = np.empty(room, np.uint32), np.empty(room, np.uint16)
        values, row_values = np.empty(_VALUES, complex), np.empty(in_row, complex)
        while first < last:
            starts, hashed = np.zeros(last - first + 1, np.uint32), np.full(2**HASH_BITS, -1, "i4")
            out = starts, columns, codes, values, hashed, row_values
            end, distinct = fill_rows(first, last, *tables, out)
            if end == first:
                raise InputError(f"An operator leads from one state to over {_VALUES:,} others.")
            entries, found = starts[end - first], values[:distinct]
            found = found if self.target.dtype.kind == "c" else found.real
            starts, found = starts[: end - first + 1], found.astype(self.target.dtype)
            block = _Block(first, starts, columns[:entries].copy(), codes[:entries].copy(), found)
            self._blocks.append(block)
            first = end

    def product(self, x: Array, out: Array, threads: int) -> None:
        if x.shape != (self.source.size,):
            raise TypeError(f"expected {self.source.size} amplitudes, got {x.shape}")
        x, shift = np.ascontiguousarray(x, out.dtype), out.dtype.type(self.energy)

        def some(first: int, last: int) -> None:
            for block in self._blocks[first:last]:
                rows = slice(block.first, block.first + len(block.starts) - 1)
                multiply(*block[1:], x, x[rows] if shift else x[:0], shift, out[rows])

        if threads > 1:
            in_turns(threads, len(self._blocks), 1, some)
        else:
            some(0, len(self._blocks))

    def __call__(self, x: Array) -> Array:
        empty = self._results.empty if self.entries > _THREADED_ENTRIES else np.empty
        out = empty((self.target.size,), self.target.dtype)
        self.product(x, out, self.threads)
        return out

    def block(self, xs: Sequence[Array]) -> Any:
        """Apply the matrix to several vectors, and return the results as rows."""
        out = self._results.empty((len(xs), self.target.size), self.target.dtype)

        def some(first: int, last: int) -> None:
            for k in range(first, last):
                self.product(xs[k], out[k], 1)

        if len(xs) == 1:
            self.product(xs[0], out[0], self.threads)
        else:
            parallel(self.threads, len(xs), some)
        return out

    def sparse(self) -> Any:
        """Return the matrix as a SciPy CSR array, without the shift by `energy`."""
        import scipy.sparse  # most jobs start faster without it

        blocks = [
            scipy.sparse.csr_array(
                (b.values[b.codes], b.columns.astype(int), b.starts.astype(int)),
                shape=(len(b.starts) - 1, self.source.size),
            )
            for b in self._blocks
        ]
        return blocks[0] if len(blocks) == 1 else scipy.sparse.vstack(blocks, format="csr")
