"""Vector (SIMD) instructions on a "line": the floats that fill one cache line.

Nearly all the work of H x is a sum of rows picked by an index table, which LLVM does not vectorize
by itself. The fallback at the end of this file holds each line in a small array instead.
"""

import math
import weakref
from collections import deque
from contextlib import suppress
from typing import Any

import numpy as np
from numba import carray, types
from numba.extending import intrinsic

from mpsrixs.runtime._jit import can_emit_llvm, inner

with suppress(ImportError):
    from llvmlite import ir
    from numba.core import cgutils
    from numba.extending import models, register_model

LINE_BYTES = 64


def aligned(shape: tuple[int, ...], dtype: Any) -> Any:
    """Return an empty array that starts on a cache line, so that no line straddles two."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    raw = np.empty(size + LINE_BYTES, dtype=np.uint8)
    return raw[-raw.ctypes.data % LINE_BYTES :][:size].view(dtype).reshape(shape)


class Recycler:
    """Hands out aligned arrays, and takes one back when its last view is gone.

    The operating system zeroes every page of a fresh array, and that slows a large product.
    """

    def __init__(self, spare: int = 1) -> None:
        self._spare: deque[Any] = deque(maxlen=spare)

    def empty(self, shape: tuple[int, ...], dtype: Any) -> Any:
        size = math.prod(shape) * np.dtype(dtype).itemsize
        raw = self._spare.pop() if self._spare else None
        if raw is None or len(raw) != size:
            del raw
            raw = aligned((size,), np.uint8)
        owner = np.frombuffer(memoryview(raw), dtype=dtype)
        weakref.finalize(owner, _give_back, weakref.ref(self), raw).atexit = False
        return owner.reshape(shape)


def _give_back(recycler: Any, raw: Any) -> None:
    if alive := recycler():
        alive._spare.append(raw)


class LineType(types.Type):
    def __init__(self, dtype: Any) -> None:
        self.dtype, self.count = dtype, 8 * LINE_BYTES // dtype.bitwidth
        super().__init__(f"Line({dtype})")


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    array = context.make_array(signature.args[0])(context, builder, arguments[0])
    line = context.get_value_type(LineType(signature.args[0].dtype))
    number = context.cast(builder, arguments[1], signature.args[1], types.intp)
    return builder.gep(builder.bitcast(array.data, line.as_pointer()), [number])


@intrinsic
def lanes(typing: Any, array: Any) -> Any:
    """Return how many of an array's elements fill a line, as a compile-time constant."""
    count = 8 * LINE_BYTES // array.dtype.bitwidth
    return types.intp(array), lambda context, *_: context.get_constant(types.intp, count)


@intrinsic
def zero(typing: Any, array: Any) -> Any:
    line = LineType(array.dtype)
    return line(array), lambda context, *_: ir.Constant(context.get_value_type(line), None)


@intrinsic
def load(typing: Any, array: Any, number: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature, arguments), align=4)

    return LineType(array.dtype)(array, number), build


@intrinsic
def store(typing: Any, array: Any, number: Any, line: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store(arguments[2], _address(context, builder, signature, arguments), align=4)

    return types.void(array, number, line), build


@intrinsic
def prefetch(typing: Any, array: Any, number: Any) -> Any:
    """Start to fetch a line into the cache. An address past the end of the array is harmless."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        word = ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, word, word, word])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        address = builder.bitcast(
            _address(context, builder, signature, arguments), cgutils.voidptr_t
        )
        builder.call(function, [address, word(0), word(3), word(1)])

    return types.void(array, number), build


@intrinsic
def pointer(typing: Any, like: Any, address: Any) -> Any:
    """Cast an address to a pointer for numba.carray, by numba's documented interface alone."""
    kind = types.CPointer(like.dtype)
    return kind(like, address), lambda context, builder, _, arguments: builder.inttoptr(
        arguments[1], context.get_value_type(kind)
    )


@intrinsic
def add(typing: Any, x: Any, y: Any) -> Any:
    return x(x, y), lambda context, builder, signature, arguments: builder.fadd(*arguments)


@intrinsic
def multiply_add(typing: Any, a: Any, x: Any, y: Any) -> Any:
    """Return a x + y, where a is a line or a single float."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        factor = (
            arguments[0] if isinstance(a, LineType) else _repeated(builder, arguments[0], x.count)
        )
        product = builder.fmul(factor, arguments[1], flags=["contract"])
        return builder.fadd(product, arguments[2], flags=["contract"])

    return x(a, x, y), build


def _shuffled(builder: Any, x: Any, y: Any, picks: list[int]) -> Any:
    return builder.shuffle_vector(
        x, y, ir.Constant(ir.VectorType(ir.IntType(32), len(picks)), picks)
    )


def _repeated(builder: Any, value: Any, count: int) -> Any:
    blank = ir.Constant(ir.VectorType(value.type, count), ir.Undefined)
    single = builder.insert_element(blank, value, ir.IntType(32)(0))
    return _shuffled(builder, single, single, [0] * count)


def _joined(builder: Any, pieces: list[Any]) -> Any:
    while len(pieces) > 1:
        picks = list(range(2 * pieces[0].type.count))
        pairs = zip(pieces[::2], pieces[1::2], strict=True)
        pieces = [_shuffled(builder, low, high, picks) for low, high in pairs]
    return pieces[0]


def _transposed(builder: Any, lines: list[Any], piece: int) -> list[Any]:
    """Transpose each of the squares, `piece` floats wide, that lie side by side in some lines.

    Interleaving the two halves of the list, log2(n) times over, does that.
    """
    count, pitch, half = lines[0].type.count, piece // len(lines), len(lines) // 2
    low = [
        start + side + k * pitch + part
        for start in range(0, count, piece)
        for k in range(half)
        for side in (0, count)
        for part in range(pitch)
    ]
    high = [pick + piece // 2 for pick in low]
    for _ in range(len(lines).bit_length() - 1):
        lines = [
            _shuffled(builder, lines[k], lines[k + half], picks)
            for k in range(half)
            for picks in (low, high)
        ]
    return lines


def _pieces_per_line(context: Any) -> int:
    """Only AVX-512 shuffles whole lines cheaply, so other processors load them in quarters."""
    with suppress(AttributeError, IndexError):
        return 1 if "+avx512f" in context.codegen().magic_tuple()[2] else 4
    return 4


def _tile(accumulate: bool) -> Any:
    @intrinsic
    def tile(
        typing: Any,
        x: Any,
        x_base: Any,
        x_at: Any,
        signs: Any,
        y: Any,
        y_base: Any,
        y_at: Any,
        weights: Any,
    ) -> Any:
        """Transpose the lines signs[k] x[x_base + x_at[k]] into y[y_base + y_at[k]].

        Each is scaled by weights[k]. x and y are real views. They are complex if the weights are.
        """
        count, width = LineType(x.dtype).count, 8 * LINE_BYTES // weights.dtype.bitwidth

        def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            def data(argument: int) -> Any:
                kind = context.make_array(signature.args[argument])
                return kind(context, builder, arguments[argument]).data

            def entry(argument: int, k: int) -> Any:
                return builder.load(builder.gep(data(argument), [ir.IntType(32)(k)]))

            def address(argument: int, k: int) -> Any:
                number = builder.add(arguments[argument + 1], entry(argument + 2, k))
                return _address(
                    context, builder, types.void(x, types.intp), (arguments[argument], number)
                )

            def floats(start: Any, length: int, number: int = 0) -> Any:
                kind = ir.VectorType(context.get_value_type(x.dtype), length).as_pointer()
                place = builder.gep(builder.bitcast(start, kind), [ir.IntType(32)(number)])
                return builder.load(place, align=4)

            def times(value: Any, line: Any) -> Any:
                return builder.fmul(_repeated(builder, value, count), line, flags=["contract"])

            def put(k: int, line: Any) -> None:
                if width == count:
                    line = times(entry(7, k), line)
                else:
                    real, imaginary = (builder.extract_value(entry(7, k), part) for part in (0, 1))
                    times_i = _shuffled(
                        builder,
                        builder.fneg(line),
                        line,
                        [j ^ 1 if j % 2 == 0 else count + (j ^ 1) for j in range(count)],
                    )
                    line = builder.fadd(
                        times(real, line), times(imaginary, times_i), flags=["contract"]
                    )
                place = address(4, k)
                if accumulate:
                    line = builder.fadd(builder.load(place, align=4), line, flags=["contract"])
                builder.store(line, place, align=4)

            pieces = _pieces_per_line(context)
            piece, side = count // pieces, width // pieces
            sources, sign = [address(0, k) for k in range(width)], floats(data(3), width)
            sign = _shuffled(builder, sign, sign, [k * width // count for k in range(count)])
            for p in range(pieces):
                lines = [
                    _joined(builder, [floats(source, piece, p) for source in sources[k::side]])
                    for k in range(side)
                ]
                for k, line in enumerate(_transposed(builder, lines, piece)):
                    put(p * side + k, builder.fmul(sign, line))

        return types.void(x, types.intp, x_at, signs, y, types.intp, y_at, weights), build

    return tile


def _plain_load(array: Any, number: int) -> Any:
    address = np.intp(array.ctypes.data) + LINE_BYTES * np.intp(number)
    return carray(pointer(array, address), LINE_BYTES // array.itemsize)


def _plain_store(array: Any, number: int, line: Any) -> None:
    for k in range(len(line)):
        load(array, number)[k] = line[k]


def _plain_tile(accumulate: bool) -> Any:
    def tile(
        x: Any, x_base: int, x_at: Any, signs: Any, y: Any, y_base: int, y_at: Any, weights: Any
    ) -> None:
        for k in range(LINE_BYTES // weights.itemsize):
            line = load(y, y_base + y_at[k]).view(weights.dtype)
            for j in range(len(line)):
                term = weights[k] * signs[j] * load(x, x_base + x_at[j]).view(weights.dtype)[k]
                line[j] = line[j] + term if accumulate else term

    return inner(tile)


if can_emit_llvm(__name__):
    put_tile, add_tile = _tile(accumulate=False), _tile(accumulate=True)

    @register_model(LineType)
    class _LineModel(models.PrimitiveModel):
        def __init__(self, manager: Any, line: LineType) -> None:
            element = manager.lookup(line.dtype).get_value_type()
            super().__init__(manager, line, ir.VectorType(element, line.count))

else:
    put_tile, add_tile = _plain_tile(accumulate=False), _plain_tile(accumulate=True)
    load, store = inner(_plain_load), inner(_plain_store)
    lanes = inner(lambda array: LINE_BYTES // array.itemsize)
    zero = inner(lambda array: np.zeros(LINE_BYTES // array.itemsize, array.dtype))
    add, multiply_add = inner(lambda x, y: x + y), inner(lambda a, x, y: a * x + y)
    prefetch = inner(lambda array, number: None)
