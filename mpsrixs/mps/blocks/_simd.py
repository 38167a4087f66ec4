"""Products and sums of small blocks, written as vector (SIMD) instructions in LLVM's language.

A typical block has only a few rows and columns. BLAS then spends its time on overhead, and a
compiler's vectorizer on remainder loops. Plain loops at the end of this file are the fallback.
"""

from contextlib import suppress
from functools import partial
from typing import Any

from numba import types
from numba.extending import intrinsic

from mpsrixs.runtime._jit import can_emit_llvm, inner

with suppress(ImportError):
    from llvmlite import ir
    from numba.core import cgutils

_ROWS = 4  # this many rows of a product are held in registers
_FAST = ["contract"]


def _has_avx512() -> bool:
    """A complex tile has twice the sums of a real one. Only AVX-512 has room for wide ones."""
    from llvmlite import binding

    return bool(binding.get_host_cpu_features().get("avx512f"))


class _Vectors:
    """Emits instructions on vectors of consecutive entries. A complex entry is two floats."""

    def __init__(self, context: Any, builder: Any, array: Any) -> None:
        self.builder, self.complex = builder, isinstance(array.dtype, types.Complex)
        self.float = context.get_value_type(getattr(array.dtype, "underlying_float", array.dtype))
        self.pitch, self.index = 1 + self.complex, partial(context.get_constant, types.intp)
        self.data = lambda value: context.make_array(array)(context, builder, value).data
        longest = (512 if _has_avx512() or not self.complex else 256) // array.dtype.bitwidth
        self.lengths = [2**k for k in reversed(range(longest.bit_length()))]

    def at(self, data: Any, row: Any, stride: Any, column: Any) -> Any:
        return self.builder.gep(data, [self.builder.add(self.builder.mul(row, stride), column)])

    def kind(self, length: int) -> Any:
        return ir.VectorType(self.float, self.pitch * length)

    def load(self, address: Any, length: int) -> Any:
        pointer = self.builder.bitcast(address, self.kind(length).as_pointer())
        return self.builder.load(pointer, align=4)

    def store(self, value: Any, address: Any) -> None:
        self.builder.store(value, self.builder.bitcast(address, value.type.as_pointer()), align=4)

    def shuffled(self, x: Any, y: Any, picks: list[int]) -> Any:
        mask = ir.Constant(ir.VectorType(ir.IntType(32), len(picks)), picks)
        return self.builder.shuffle_vector(x, y, mask)

    def parts(self, address: Any, length: int) -> list[Any]:
        """Return the real and the imaginary part of one entry, each repeated to fill a vector."""
        floats, found = self.builder.bitcast(address, self.float.as_pointer()), []
        for part in range(self.pitch):
            value = self.builder.load(self.builder.gep(floats, [self.index(part)]))
            blank = ir.Constant(self.kind(length), ir.Undefined)
            single = self.builder.insert_element(blank, value, ir.IntType(32)(0))
            found.append(self.shuffled(single, single, [0] * blank.type.count))
        return found

    def plus(self, total: Any, a: Any, x: Any) -> Any:
        return self.builder.fadd(total, self.builder.fmul(a, x, flags=_FAST), flags=_FAST)

    def times_i(self, x: Any) -> Any:
        count = x.type.count
        picks = [k + 1 if k % 2 == 0 else count + k - 1 for k in range(count)]
        return self.shuffled(self.builder.fneg(x), x, picks)

    def least(self, a: Any, b: Any) -> Any:
        return self.builder.select(self.builder.icmp_signed("<", a, b), a, b)


def _tile(v: _Vectors, blocks: Any, sizes: Any, row: Any, column: Any, length: int) -> None:
    """Emit the LLVM code for one tile of the matrix product out = a b.

    The tile starts at (`row`, `column`), and has `_ROWS` rows and `length` columns.
    """
    builder, (a, b, out), (m, k, n) = v.builder, blocks, sizes
    # Past the last row, that row is computed again.
    last = builder.sub(m, v.index(1))
    rows = [v.least(builder.add(row, v.index(i)), last) for i in range(_ROWS)]
    zero = ir.Constant(v.kind(length), None)
    sums = [[cgutils.alloca_once_value(builder, zero) for _ in range(v.pitch)] for _ in rows]
    with cgutils.for_range(builder, k) as step:
        x = v.load(v.at(b, step.index, n, column), length)
        for i, slots in zip(rows, sums, strict=True):
            for part, slot in zip(v.parts(v.at(a, i, k, step.index), length), slots, strict=True):
                builder.store(v.plus(builder.load(slot), part, x), slot)
    for i, slots in zip(rows, sums, strict=True):
        total = builder.load(slots[0])
        if v.complex:
            total = builder.fadd(total, v.times_i(builder.load(slots[1])))
        v.store(total, v.at(out, i, n, column))


@intrinsic
def multiply_blocks(typing: Any, x: Any, y: Any, out: Any, places: Any, sizes: Any) -> Any:
    """Set out[m, n] = x[m, k] y[k, n] for one block of each of three flat arrays.

    `places` holds the offsets of the blocks in x, y and out, and `sizes` is (m, k, n).
    """

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        v = _Vectors(context, builder, x)
        starts, shape = (cgutils.unpack_tuple(builder, each) for each in arguments[3:])
        blocks = [builder.gep(v.data(arguments[i]), [starts[i]]) for i in range(3)]
        m, _, n = shape

        def run(length: int, *shorter: int) -> None:
            with builder.if_else(builder.icmp_signed(">=", n, v.index(length))) as (fits, other):
                with (
                    fits,
                    cgutils.for_range_slice(builder, v.index(0), m, v.index(_ROWS)) as (row, _),
                    cgutils.for_range_slice(builder, v.index(0), n, v.index(length)) as (column, _),
                ):
                    # The last vector of a row overlaps the one before it.
                    column = v.least(column, builder.sub(n, v.index(length)))
                    _tile(v, blocks, shape, row, column, length)
                with other:
                    if shorter:
                        run(*shorter)

        run(*v.lengths)

    triple = types.UniTuple(types.intp, 3)
    return (types.void(x, x, x, triple, triple), build) if x.layout == "C" else None


@intrinsic
def add_block(
    typing: Any, factor: Any, x: Any, out: Any, source: Any, target: Any, shape: Any
) -> Any:
    """Add `factor` times a block of the flat array x to a block of the flat array `out`.

    `source` and `target` are the (start, row stride) in x and in `out`, and `shape` is the (height,
    width) of both blocks.
    """

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        v = _Vectors(context, builder, x)
        (i, pitch), (j, new_pitch), (height, width) = (
            cgutils.unpack_tuple(builder, each) for each in arguments[3:]
        )
        old, new = builder.gep(v.data(arguments[1]), [i]), builder.gep(v.data(arguments[2]), [j])
        number, done = cgutils.alloca_once_value(builder, arguments[0]), v.index(0)
        for length in v.lengths:
            parts, end = v.parts(number, length), builder.and_(width, v.index(-length))
            with (
                cgutils.for_range_slice(builder, done, end, v.index(length)) as (column, _),
                cgutils.for_range(builder, height) as row,
            ):
                term = v.load(v.at(old, row.index, pitch, column), length)
                address = v.at(new, row.index, new_pitch, column)
                total = v.plus(v.load(address, length), parts[0], term)
                v.store(v.plus(total, parts[1], v.times_i(term)) if v.complex else total, address)
            done = end

    pair = types.UniTuple(types.intp, 2)
    return (types.void(x.dtype, x, x, pair, pair, pair), build) if x.layout == "C" else None


def _plain_multiply(x: Any, y: Any, out: Any, places: Any, sizes: Any) -> None:
    (a, b, at), (m, k, n) = places, sizes
    out[at : at + m * n] = 0
    for i in range(m):
        for p in range(k):
            for j in range(n):
                out[at + i * n + j] += x[a + i * k + p] * y[b + p * n + j]


def _plain_add(factor: Any, x: Any, out: Any, source: Any, target: Any, shape: Any) -> None:
    for i in range(shape[0]):
        for j in range(shape[1]):
            out[target[0] + i * target[1] + j] += factor * x[source[0] + i * source[1] + j]


if not can_emit_llvm(__name__):
    multiply_blocks, add_block = inner(_plain_multiply), inner(_plain_add)
