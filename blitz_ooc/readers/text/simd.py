"""Steps of a parser that look at many bytes at once, in LLVM's portable vector types.

They load up to `buffers.MARGIN` bytes on either side of the text; bytes are little-endian.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.cpython.unsafe.numbers import trailing_zeros

from blitz_ooc.runtime.jit import inline_kernel, intrinsic

WINDOW = 32
RUN = 16

_BYTE, _WORD = ir.IntType(8), ir.IntType(64)


def _load(builder: Any, text: Any, at: Any, count: int) -> Any:
    lanes = ir.VectorType(_BYTE, count)
    address = builder.bitcast(builder.gep(text, [at]), lanes.as_pointer())
    return builder.load(address, align=1, typ=lanes)


def _all(like: Any, number: int) -> Any:
    return like.type([number] * like.type.count)


def _bits(builder: Any, flags: Any) -> Any:
    return builder.zext(builder.bitcast(flags, ir.IntType(WINDOW)), _WORD)


def _is_among_last(builder: Any, count: Any) -> Any:
    """Return flags that are set in the last `count` of `RUN` lanes."""
    lanes = ir.VectorType(_BYTE, RUN)
    first = builder.insert_element(lanes(ir.Undefined), builder.trunc(count, _BYTE), _WORD(0))
    counts = builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), RUN)(None))
    return builder.icmp_signed(">", counts, lanes(list(range(RUN))[::-1]))


@intrinsic
def pointer(_: Any, array: Any) -> Any:
    """Return the address of an array's items: passing it costs no count of references."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return context.make_array(array)(context, builder, arguments[0]).data

    return types.CPointer(array.dtype)(array), emit


@intrinsic
def matches(_: Any, text: Any, at: Any, byte: Any) -> Any:
    """Return a bit for each of `WINDOW` bytes from `text[at]` on, set where it is `byte`."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        window = _load(builder, arguments[0], arguments[1], WINDOW)
        first = builder.insert_element(window, arguments[2], _WORD(0))
        wanted = builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), WINDOW)(None))
        return _bits(builder, builder.icmp_unsigned("==", window, wanted))

    return types.uint64(text, types.int64, types.uint8), emit


@intrinsic
def non_digits(_: Any, text: Any, at: Any) -> Any:
    """As `matches`, for the bytes that are not digits."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        window = _load(builder, arguments[0], arguments[1], WINDOW)
        figures = builder.sub(window, _all(window, ord("0")))
        return _bits(builder, builder.icmp_unsigned(">", figures, _all(window, 9)))

    return types.uint64(text, types.int64), emit


@intrinsic
def eight_bytes(_: Any, text: Any, at: Any) -> Any:
    """Return the bytes from `text[at]` on as one number."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.bitcast(_load(builder, arguments[0], arguments[1], 8), _WORD)

    return types.uint64(text, types.int64), emit


@intrinsic
def put_eight_bytes(_: Any, text: Any, at: Any, word: Any) -> Any:
    """Undo `eight_bytes`."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = builder.bitcast(builder.gep(arguments[0], [arguments[1]]), _WORD.as_pointer())
        builder.store(arguments[2], address, align=1)

    return types.void(text, types.int64, types.uint64), emit


@inline_kernel
def first_bit(bits: Any) -> int:
    """Return the position of the lowest bit that is set, or 64."""
    return int(np.int64(trailing_zeros(bits)))


@intrinsic
def count_bits(_: Any, bits: Any) -> Any:
    """Return how many bits are set."""
    return types.int64(types.uint64), lambda context, builder, _, given: builder.ctpop(given[0])


@intrinsic
def spelled(_: Any, text: Any, end: Any, count: Any, after_point: Any) -> Any:
    """Return the number that the last `count` digits before `end` spell, at most `RUN` of them.

    One byte, the decimal point, is passed over before the last `after_point` digits.
    """

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        text, end, count, after_point = arguments
        last, earlier = (
            _load(builder, text, builder.sub(end, _WORD(RUN + k)), RUN) for k in (0, 1)
        )
        digits = builder.select(_is_among_last(builder, after_point), last, earlier)
        digits = builder.and_(digits, _all(digits, 0x0F))
        lanes = builder.select(_is_among_last(builder, count), digits, _all(digits, 0))
        for length in (1, 2, 4):  # Join neighbours of `length` digits each.
            lanes = builder.bitcast(lanes, ir.VectorType(ir.IntType(16 * length), 8 // length))
            leading = builder.and_(lanes, _all(lanes, 256**length - 1))
            trailing = builder.lshr(lanes, _all(lanes, 8 * length))
            lanes = builder.add(builder.mul(leading, _all(lanes, 10**length)), trailing)
        leading, trailing = (builder.extract_element(lanes, _WORD(k)) for k in (0, 1))
        return builder.add(builder.mul(leading, _WORD(10**8)), trailing)

    return types.uint64(text, types.int64, types.int64, types.int64), emit
