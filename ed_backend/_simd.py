"""One cache line of floats as a single LLVM vector.

LLVM lowers it to whatever the processor has. Left to itself it will not vectorize a sum of
rows picked by an index table, and that sum is nearly all of the work.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, register_model

LINE_BYTES = 64


class LineType(types.Type):  # type: ignore[misc]
    def __init__(self, dtype: Any) -> None:
        self.dtype, self.count = dtype, 8 * LINE_BYTES // dtype.bitwidth
        super().__init__(f"Line({dtype})")


@register_model(LineType)
class _LineModel(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, line: LineType) -> None:
        element = manager.lookup(line.dtype).get_value_type()
        super().__init__(manager, line, ir.VectorType(element, line.count))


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
    """Ask for a line early. An address past the end of the array is harmless."""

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
def add(typing: Any, x: Any, y: Any) -> Any:
    return x(x, y), lambda context, builder, signature, arguments: builder.fadd(*arguments)


@intrinsic
def multiply_add(typing: Any, a: Any, x: Any, y: Any) -> Any:
    """Return a x + y, where a is a line or a single float."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        factor, line = arguments[0], arguments[1].type
        if not isinstance(a, LineType):
            factor = builder.insert_element(
                ir.Constant(line, ir.Undefined), factor, ir.IntType(32)(0)
            )
            everywhere = ir.Constant(ir.VectorType(ir.IntType(32), line.count), None)
            factor = builder.shuffle_vector(factor, factor, everywhere)
        product = builder.fmul(factor, arguments[1], flags=["contract"])
        return builder.fadd(product, arguments[2], flags=["contract"])

    return x(a, x, y), build
