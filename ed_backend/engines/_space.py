"""Threaded vector operations. Sums use fixed chunks, so no result depends on the thread count."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ed_backend.engines.hubbard._kernels import STRIP, add_scaled, mix_rows
from ed_backend.engines.hubbard._simd import LINE_BYTES, Recycler, aligned
from mpsrixs.krylov._space import Array, in_precision_of
from mpsrixs.runtime._resources import parallel

_VECTOR_CHUNK = 2**20  # waking a thread takes as long as a pass over a smaller vector
_BLOCK_CHUNK_BYTES = 2**19


def _columns(vectors: Sequence[Array], part: slice) -> Array:
    if isinstance(vectors, np.ndarray):
        return vectors[:, part]
    return np.stack([vector[part] for vector in vectors])


def _scalar(a: complex, x: Array) -> Any:
    return in_precision_of(x, np.array(a if a.imag else a.real))[()]


class ThreadedSpace:
    """The vector space of ED states, for the Krylov solvers. A block is a list or matrix of rows.

    The layout of a vector depends on its dtype, so real vectors take only real factors. The memory
    of up to `spare` freed vectors is reused for new ones.
    """

    def __init__(self, threads: int, spare: int = 0) -> None:
        self.threads, self._empty = threads, Recycler(spare).empty if spare else aligned

    def _chunks(self, size: int, chunk: int, work: Callable[[slice], Any]) -> list[Any]:
        def some(first: int, last: int) -> list[Any]:
            return [work(slice(k * chunk, (k + 1) * chunk)) for k in range(first, last)]

        return [value for part in parallel(self.threads, -(-size // chunk), some) for value in part]

    def axpy(self, a: complex, x: Array, y: Array) -> Array:
        factor = _scalar(a, y)
        self._chunks(len(x), _VECTOR_CHUNK, lambda part: add_scaled(factor, x[part], y[part]))
        return y

    def scale(self, a: complex, x: Array) -> Array:
        factor = _scalar(a, x)
        out = self._empty(x.shape, x.dtype)
        self._chunks(
            len(x), _VECTOR_CHUNK, lambda part: np.multiply(x[part], factor, out=out[part])
        )
        return out

    def inner(self, x: Array, y: Array) -> complex:
        return sum(
            self._chunks(len(x), _VECTOR_CHUNK, lambda part: np.vdot(x[part], y[part]).item())
        )

    def bilinear(self, x: Array, y: Array) -> complex:
        return sum(
            self._chunks(len(x), _VECTOR_CHUNK, lambda part: np.dot(x[part], y[part]).item())
        )

    def _block_chunk(self, xs: Sequence[Array]) -> int:
        return max(512, _BLOCK_CHUNK_BYTES // (len(xs) * int(xs[0].itemsize)))

    def gram(self, xs: Sequence[Array], ys: Sequence[Array]) -> Array:
        chunk, size = self._block_chunk(xs), len(xs[0])
        stride = chunk * max(1, size // chunk // 64)  # few partial sums, each in double precision

        def some(wide: slice) -> Array:
            total = np.zeros(1)
            for start in range(wide.start, min(wide.stop, size), chunk):
                left = _columns(xs, slice(start, start + chunk))
                right = left if ys is xs else _columns(ys, slice(start, start + chunk))
                total = total + left.conj() @ right.T
            return total

        return np.sum(self._chunks(size, stride, some), axis=0)

    def combine(self, xs: Sequence[Array], matrix: Array, add_to: Any, overwrite: bool) -> Any:
        factors = np.ascontiguousarray(in_precision_of(xs[0], matrix).T)
        dtype = np.result_type(factors, *{x.dtype for x in xs})
        if add_to is not None:
            out = np.asarray(add_to, dtype=np.result_type(dtype, add_to[0]))
        elif (
            overwrite
            and isinstance(xs, np.ndarray)
            and xs.dtype == dtype
            and len(factors) <= len(xs)
        ):
            out = xs[: len(factors)]
        else:
            out = aligned((len(factors), len(xs[0])), dtype)

        done = 0
        if factors.dtype.kind == "f" and all(
            x.dtype == out.dtype and x.flags.c_contiguous for x in xs
        ):
            done = self._mix(xs, factors, out, add_to is not None)

        def some(part: slice) -> None:
            part = slice(part.start + done, part.stop + done)
            product = factors @ _columns(xs, part)
            if add_to is None:
                out[:, part] = product
            else:
                out[:, part] += product

        self._chunks(out.shape[1] - done, self._block_chunk(xs), some)
        return out

    def _mix(self, xs: Sequence[Array], factors: Array, out: Array, accumulate: bool) -> int:
        """Compute factors @ xs on all whole strips of cache lines; return the elements done."""
        strips = out[0].nbytes // (STRIP * LINE_BYTES)
        sources, targets = (
            np.array([vector.ctypes.data for vector in block], dtype=np.uintp)
            for block in (xs, out)
        )

        def some(first: int, last: int) -> None:
            strip = aligned((len(xs) * STRIP * LINE_BYTES // factors.itemsize,), factors.dtype)
            mix_rows(sources, targets, factors, STRIP * first, STRIP * last, accumulate, strip)

        parallel(self.threads if out.size > _BLOCK_CHUNK_BYTES else 1, strips, some)
        return int(strips * STRIP * LINE_BYTES // out.itemsize)
