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
from numba.core import cgutils

from blitz_ooc.arrays import Array
from blitz_ooc.runtime.jit import intrinsic, kernel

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
    edge, target = np.empty(chunk_bytes, np.uint8), out.view(np.uint8)
    return _decode(_CRC32C, _BLOSC, content, offset, begin, table, edge, place, target)


@intrinsic
def _call(_: Any, address: Any, arguments: Any) -> Any:
    """Call a C function that returns 32 bits, with a tuple. Pointers are passed as integers."""

    def emit(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        values = cgutils.unpack_tuple(builder, given[1])
        function = ir.FunctionType(ir.IntType(32), [value.type for value in values])
        return builder.call(builder.inttoptr(given[0], function.as_pointer()), values)

    return types.uint32(types.int64, arguments), emit


@kernel
def _decode(
    crc32c: int,
    blosc: int,
    content: Array,
    offset: int,
    begin: int,
    table: Array,
    edge: Array,  # Room for one chunk, for those that lie partly outside.
    place: int,
    out: Array,
) -> bool:
    chunk_bytes = len(edge)
    for chunk in range(len(table)):
        end, checksum = table[chunk, 0] - offset - CRC_BYTES, table[chunk, 1]
        if not begin < end <= len(content) - CRC_BYTES:
            return False
        source = np.int64(content.ctypes.data) + begin
        if _call(crc32c, (np.int32(0), source, end - begin)) != checksum:
            return False
        is_inside = 0 <= place <= len(out) - chunk_bytes
        target = np.int64(out.ctypes.data) + place if is_inside else np.int64(edge.ctypes.data)
        if _call(blosc, (source, target, chunk_bytes, np.int32(1))) != chunk_bytes:  # One thread.
            return False
        if not is_inside:
            wanted, room = edge[max(-place, 0) :], out[max(place, 0) :]
            for byte in range(min(len(wanted), len(room))):
                room[byte] = wanted[byte]
        begin, place = end + CRC_BYTES, place + chunk_bytes
    return True
