"""The matrix-free product H = H_up (x) 1 + 1 (x) H_down + sum_ij V_ij n_i,up n_j,down + rest.

Only the small matrices of one spin species are stored (Lin, PRB 42, 6561).
"""

import threading
from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Any

import numpy as np

from ed_backend.engines.hubbard._basis import SpinBasis
from ed_backend.engines.hubbard._kernels import UNROLL, hop_down, hop_up
from ed_backend.engines.hubbard._sector import HubbardSector, padded
from ed_backend.engines.hubbard._simd import LINE_BYTES, Recycler, aligned
from ed_backend.engines.hubbard._transfer import transfer
from mpsrixs.krylov._space import Array
from mpsrixs.model._operator import Operator, Term, is_real, terms_of
from mpsrixs.model._sites import DOWN, NUMBER, UP
from mpsrixs.runtime._resources import in_turns, parallel

_THREADED_SIZE, _TURN = 2**15, 2**19  # elements


@lru_cache(maxsize=8)
def _hopping_table(basis: SpinBasis, operator: Operator) -> tuple[Array, Array, Array]:
    """Return an operator on one spin species in CSR format: row starts, columns and real values.

    Column len(basis) + s stands for i x[s]. Two columns share a 64-bit word, to save memory loads.
    """
    size, real = len(basis), is_real(operator)
    diagonal = np.zeros(size)
    rows, sources, amplitudes = [], [], []
    for term, amplitude in terms_of(operator).items():
        source, value = basis.sources(term, basis)
        if all(kind == NUMBER for _, _, kind in term):
            diagonal += amplitude.real * value.astype(float)
            continue
        hit = np.flatnonzero(value)
        for offset, part in ((0, amplitude.real), (size, 0 if real else amplitude.imag)):
            if part:
                rows.append(hit)
                sources.append(source[hit] + offset)
                amplitudes.append(part * value[hit].astype(float))
    hit = np.flatnonzero(diagonal)
    row, source, value = (
        np.concatenate([*parts, last])
        for parts, last in ((rows, hit), (sources, hit), (amplitudes, diagonal[hit]))
    )
    order = np.lexsort((source, row))
    counts = np.bincount(row, minlength=size)
    lengths = -(-counts // UNROLL) * UNROLL
    starts = np.concatenate([[0], np.cumsum(lengths)])
    indices = np.arange(len(row)) + np.repeat(starts[:-1] - (np.cumsum(counts) - counts), counts)
    table, values = np.repeat(np.arange(size, dtype=np.uint64), lengths), np.zeros(starts[-1])
    table[indices], values[indices] = source[order], value[order]
    return starts, table[::2] | table[1::2] << 32, values


@lru_cache(maxsize=8)
def _patterns(basis: SpinBasis) -> tuple[Array, Array]:
    """Split each configuration into four patterns, by site mod 4, to tabulate the interaction.

    Return the pattern's index as [configuration, part], and the occupations as [pattern, site].
    """
    occupations = basis.occupations().astype(np.int64)
    sites = np.arange(occupations.shape[1])
    bits = (sites[:, None] % 4 == np.arange(4)) << sites[:, None]
    found, patterns = np.unique(occupations @ bits, return_inverse=True)
    return patterns.reshape(-1, 4).astype(np.uint32), found[:, None] >> sites & 1


def _split(operator: Operator, sites: int) -> tuple[Operator, Operator, Array, Operator]:
    """Split H into up terms, down terms, the matrix V[i, j] of n_i,up n_j,down, and the rest."""
    up: dict[Term, complex] = {}
    down: dict[Term, complex] = {}
    mixed: dict[Term, complex] = {}
    repulsion = np.zeros((sites, sites))
    for term, amplitude in terms_of(operator).items():
        spins = {spin for spin, _, _ in term}
        if len(spins) < 2:
            (down if spins == {DOWN} else up)[term] = amplitude
        elif len(term) == 2 and term[0][2] == term[1][2] == NUMBER:
            repulsion[term[UP][1], term[DOWN][1]] = amplitude.real
        else:
            mixed[term] = amplitude
    return Operator(up), Operator(down), repulsion, Operator(mixed)


def for_each_vector(
    product: Callable[[Array, Array, int], None], xs: Sequence[Array], out: Array, threads: int
) -> Array:
    """Call product(xs[k], out[k], threads), threading within large vectors or across small ones."""

    def some(first: int, last: int, threads: int = 1) -> None:
        for k in range(first, last):
            product(xs[k], out[k], threads)

    if out.shape[1] > 32 * _THREADED_SIZE:
        some(0, len(xs), threads)
    else:
        parallel(threads if out.size > _THREADED_SIZE else 1, len(xs), some)
    return out


class Hamiltonian:
    """H - energy on a Hubbard sector whose group commutes with H. It is complex if H is.

    `down_only` promises that no term moves the up electrons alone, which saves the pass over them.
    """

    def __init__(
        self,
        operator: Operator,
        sector: HubbardSector,
        energy: float = 0,
        threads: int = 1,
        down_only: bool = False,
    ) -> None:
        self._twisted = not is_real(operator)
        if self._twisted:
            sector = sector.with_dtype(np.result_type(sector.dtype, np.complex64))
        self.sector, self.threads, self._down_only = sector, threads, down_only
        self._real = np.finfo(sector.dtype).dtype
        up, down, repulsion, mixed = _split(operator, sector.sites)
        up, down = (up, down + up - energy) if down_only else (up - energy, down)
        self._up, self._down = (
            (starts, sources, values.astype(self._real))
            for starts, sources, values in (
                _hopping_table(sector.up, up),
                _hopping_table(sector.down, down),
            )
        )
        patterns, occupations = _patterns(sector.down)
        n_up = sector.up.occupations()[sector.up.representatives]
        fields = padded((n_up @ repulsion @ occupations.T).astype(self._real), sector.width)
        fields = np.repeat(fields, 2 if sector.dtype.kind == "c" else 1, axis=-1)
        self._diagonal = patterns, fields.reshape(len(fields), -1)
        self.layout = self._folding_tables()
        self._mixed = transfer(mixed, sector, sector, symmetric=True) if mixed else None
        self._local, self._results = threading.local(), Recycler()

    def _folding_tables(self) -> tuple[Array, Array, tuple[Array, ...], tuple[Array, ...]]:
        """Return the tables with which `hop_up` goes from up to down representatives and back."""
        sector, width = self.sector, self.sector.width
        edges, forward, signs, backward, phases = [], [], [], [], []
        for basis in (sector.up, sector.down):
            representatives = basis.representatives
            origin = np.argsort(basis.image, axis=1)[:, representatives]
            edges.append(np.append(representatives[::width], len(basis)))
            forward.append(basis.image[:, representatives].astype(np.int64))
            signs.append(basis.sign[:, representatives].astype(float))
            backward.append(origin)
            phases.append(
                sector.eigenvalues[:, None] * np.take_along_axis(basis.sign, origin, axis=1)
            )

        # Each table is [panel, group element, lane].
        def indices(table: Array, unused: int) -> Array:
            return padded(table.T - unused, width) + unused

        def real(table: Array) -> Array:
            return padded(table.T, width).astype(self._real)

        def typed(table: Array) -> Array:
            return sector.typed(padded(table.T, width))

        root, ups, last_column = np.sqrt(sector.up.orbit), len(sector.up), len(sector.down) - 1
        unfold = (
            indices(forward[DOWN], 0),
            real(signs[DOWN]),
            indices(backward[UP], 2 * ups),
            typed(phases[UP] / root),
        )
        # Several group elements reach each column of a short orbit, so each brings a share.
        share = sector.down.orbit / len(sector.eigenvalues)
        fold = (
            indices(forward[UP], ups - 1),
            real(signs[UP] * root),
            indices(backward[DOWN], last_column),
            typed(phases[DOWN] * share),
        )
        return edges[UP], edges[DOWN], unfold, fold

    def scratch(self) -> Array:
        """Return this thread's work buffer, aligned to a cache line."""
        if not hasattr(self._local, "buffer"):
            sector = self.sector
            lines = (
                2 * max(len(sector.up), len(sector.down))
                + 1
                + sector.width * len(sector.eigenvalues)
            )
            self._local.buffer = aligned((lines * LINE_BYTES // self._real.itemsize,), self._real)
        return self._local.buffer

    def product(self, x: Array, out: Array, threads: int) -> None:
        if x.dtype != self.sector.dtype or x.shape != (self.sector.size,):
            raise TypeError(
                f"expected {self.sector.size} of {self.sector.dtype}, got {x.shape} of {x.dtype}"
            )
        self.sector.enforce(x)
        edges, column_edges, _, _ = self.layout
        views = x.view(self._real), out.view(self._real)

        def down(first: int, last: int) -> None:
            hop_down(
                *views, first, last, self.scratch(), self._twisted, *self._down, *self._diagonal
            )

        def up(first: int, last: int) -> None:
            hop_up(*views, first, last, self.scratch(), self._twisted, *self._up, *self.layout)

        passes = (down, len(edges) - 1), (up, len(column_edges) - 1)
        for work, panels in passes[: 1 if self._down_only else 2]:
            in_turns(threads, panels, max(1, _TURN // (self.sector.size // panels)), work)
        if self._mixed:
            out += self._mixed(x)

    def __call__(self, x: Array) -> Array:
        out = self._results.empty(x.shape, x.dtype)
        self.product(x, out, self.threads if len(x) > _THREADED_SIZE else 1)
        return out

    def block(self, xs: Sequence[Array]) -> Any:
        """Apply H - energy to several vectors, and return the results as rows."""
        out = self._results.empty((len(xs), self.sector.size), self.sector.dtype)
        return for_each_vector(self.product, xs, out, self.threads)
