"""Checking and decoding many blosc chunks in one call that never takes the GIL.

Through their Python wrappers, the checksum holds the GIL and the codec retakes it for each chunk,
so that threads wait for each other. This calls the same two C libraries directly. Where a build
hides their functions, `IS_AVAILABLE` is false and the wrappers do the work.
"""

import ctypes
import importlib
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from blitz_ooc.arrays import Array
from blitz_ooc.runtime.jit import kernel

CRC_BYTES = 4


def _address_of(module: str, function: str) -> int:
    try:
        library = ctypes.CDLL(importlib.import_module(module).__file__)
        return ctypes.cast(library[function], ctypes.c_void_p).value or 0
    except (ImportError, OSError, AttributeError):
        return 0


_CRC32C = _address_of("google_crc32c._crc32c", "crc32c_extend")
_BLOSC = _address_of("numcodecs.blosc", "blosc_decompress_ctx")
IS_AVAILABLE = bool(_CRC32C and _BLOSC) and ctypes.sizeof(ctypes.c_void_p) == 8


def decode_blosc(
    content: Array, offset: int, begin: int, table: Array, chunk_bytes: int, place: int, out: Array
) -> bool:
    """Decode chunks into `out`, the first at byte `place`. Return whether all were sound.

    `content` is a file from `offset` on, and the first chunk is at its byte `begin`. `table` has
    each chunk's end in the file, and its checksum. What falls outside `out` is dropped.
    """
    return _decode(
        _CRC32C, _BLOSC, content, offset, begin, table, chunk_bytes, place, out.view(np.uint8)
    )


def _call(builder: Any, address: Any, arguments: list[Any]) -> Any:
    """Emit a call of a C function that returns 32 bits. Pointers are passed as integers."""
    function = ir.FunctionType(ir.IntType(32), [argument.type for argument in arguments])
    return builder.call(builder.inttoptr(address, function.as_pointer()), arguments)


def _crc32c(_: Any, function: Any, source: Any, size: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        return _call(builder, given[0], [ir.IntType(32)(0), *given[1:]])

    return types.uint32(*[types.int64] * 3), emit


def _blosc(_: Any, function: Any, source: Any, target: Any, size: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        return _call(builder, given[0], [*given[1:], ir.IntType(32)(1)])  # On one thread.

    return types.int32(*[types.int64] * 4), emit


_call_crc32c, _call_blosc = intrinsic(_crc32c), intrinsic(_blosc)


@kernel
def _decode(
    crc32c: int,
    blosc: int,
    content: Array,
    offset: int,
    begin: int,
    table: Array,
    chunk_bytes: int,
    place: int,
    out: Array,
) -> bool:
    edge = np.empty(chunk_bytes, np.uint8)
    for chunk in range(len(table)):
        end, checksum = table[chunk, 0] - offset - CRC_BYTES, table[chunk, 1]
        if not begin < end <= len(content) - CRC_BYTES:
            return False
        source = np.int64(content.ctypes.data) + begin
        if _call_crc32c(crc32c, source, end - begin) != checksum:
            return False
        is_inside = 0 <= place <= len(out) - chunk_bytes
        target = np.int64(out.ctypes.data) + place if is_inside else np.int64(edge.ctypes.data)
        if _call_blosc(blosc, source, target, chunk_bytes) != chunk_bytes:
            return False
        if not is_inside:
            wanted, room = edge[max(-place, 0) :], out[max(place, 0) :]
            for byte in range(min(len(wanted), len(room))):
                room[byte] = wanted[byte]
        begin, place = end + CRC_BYTES, place + chunk_bytes
    return True
