"""What kernels need and numba lacks: sums in vector registers, prefetching and `memmove`.

LLVM vectorises a loop over a row of a dense matrix, but writes the sum to memory for every
non-zero. Holding it in registers makes a product with many vectors several times as fast.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import models, register_model

from blitz_ooc.runtime.jit import intrinsic


class _Lanes(types.Type):  # type: ignore[misc]
    def __init__(self, dtype: Any, width: int) -> None:
        self.dtype, self.width = dtype, width
        super().__init__(f"Lanes({dtype}, {width})")


def _data_model(manager: Any, lanes: _Lanes) -> Any:
    element = manager.lookup(lanes.dtype).get_value_type()
    return models.PrimitiveModel(manager, lanes, ir.VectorType(element, lanes.width))


register_model(_Lanes)(_data_model)


def _address(context: Any, builder: Any, kind: Any, array: Any, offset: Any, lanes: Any) -> Any:
    start = context.make_array(kind)(context, builder, array).data
    return builder.bitcast(builder.gep(start, [offset]), lanes.as_pointer())


@intrinsic(prefer_literal=True)
def zero_lanes(_: Any, like: Any, width: Any) -> Any:
    """Return `width` zeros, a constant number of them, of the type of the array `like`."""
    if not isinstance(width, types.IntegerLiteral):
        return None
    lanes = _Lanes(like.dtype, width.literal_value)

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return cgutils.get_null_value(context.get_value_type(lanes))

    return lanes(like, width), emit


@intrinsic
def add_scaled(_: Any, total: Any, factor: Any, array: Any, offset: Any) -> Any:
    """Return `total + factor * array.flat[offset:offset + width]`. The array may be narrower."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        sums, scalar, values, start = arguments
        stored = ir.VectorType(context.get_value_type(array.dtype), total.width)
        address = _address(context, builder, array, values, start, stored)
        row = builder.load(address, align=array.dtype.bitwidth // 8)
        row = row if stored == sums.type else builder.fpext(row, sums.type)
        first = builder.insert_element(sums.type(ir.Undefined), scalar, ir.IntType(32)(0))
        everywhere = ir.VectorType(ir.IntType(32), total.width)(None)
        product = builder.fmul(
            builder.shuffle_vector(first, first, everywhere), row, flags=["contract"]
        )
        return builder.fadd(sums, product, flags=["contract"])

    return total(total, total.dtype, array, types.uint64), emit


@intrinsic
def add_into(_: Any, array: Any, offset: Any, total: Any) -> Any:
    """Do `array.flat[offset:offset + width] += total`."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        values, start, sums = arguments
        address = _address(context, builder, array, values, start, sums.type)
        align = total.dtype.bitwidth // 8
        builder.store(builder.fadd(builder.load(address, align=align), sums), address, align=align)
        return context.get_dummy_value()

    return types.none(array, types.uint64, total), emit


@intrinsic
def prefetch(_: Any, array: Any, offset: Any) -> Any:
    """Start to bring `array.flat[offset]` into the cache. It need not exist."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = _address(context, builder, array, arguments[0], arguments[1], ir.IntType(8))
        word = ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [address.type, word, word, word])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [address, word(0), word(3), word(1)])  # To read, soon, as data.
        return context.get_dummy_value()

    return types.none(array, types.uint64), emit


@intrinsic
def move(_: Any, target: Any, to: Any, source: Any, start: Any, count: Any) -> Any:
    """Do `target[to:to + count] = source[start:start + count]`; the two may overlap."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        byte = ir.IntType(8)
        destination = _address(context, builder, target, arguments[0], arguments[1], byte)
        origin = _address(context, builder, source, arguments[2], arguments[3], byte)
        cgutils.raw_memmove(builder, destination, origin, arguments[4], source.dtype.bitwidth // 8)
        return context.get_dummy_value()

    if target.dtype != source.dtype:
        return None
    return types.none(target, types.int64, source, types.int64, types.int64), emit
