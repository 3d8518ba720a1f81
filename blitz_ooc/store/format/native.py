"""Reading, checking and decoding many blosc chunks in one call that never takes the GIL.

Through their Python wrappers, the checksum holds the GIL and the codec retakes it for each chunk,
so that threads wait for each other. This calls the same C libraries directly. Where a build hides
their functions, `IS_AVAILABLE` is false and the wrappers do the work. They also name any fault.
"""

from typing import Any, NamedTuple

import numpy as np

from blitz_ooc.arrays import Array
from blitz_ooc.runtime.foreign import address_of, call, pointer
from blitz_ooc.runtime.jit import kernel
from blitz_ooc.runtime.lanes import move

CRC_BYTES = 4
_HEADER_BYTES = 16  # Of a blosc frame.
_FLAGS, _IS_PLAIN = 2, 0x2  # Its byte of flags, and the one for bytes that follow as they are.


_FUNCTIONS = (
    address_of("google_crc32c._crc32c", "crc32c_extend"),
    address_of("numcodecs.blosc", "blosc_decompress_ctx"),
    address_of(None, "preadv"),
)
IS_AVAILABLE = all(_FUNCTIONS)


class ChunkLayout(NamedTuple):
    """Where an array's chunks lie in their files."""

    table: Array  # Each chunk's end, and its checksum.
    shard_chunks: int
    index_bytes: int
    chunk_bytes: int  # Decoded.


def decode_blosc(
    source: int | tuple[Array, int], layout: ChunkLayout, chunks: Array, start: int, out: Array
) -> bool:
    """Decode some chunks of one shard, and return whether all were sound.

    `source` is the open file, or its bytes from some offset on. `out` stands for the array from
    byte `start` on, and what falls outside is dropped.
    """
    room = np.empty((2, layout.chunk_bytes + _HEADER_BYTES + CRC_BYTES), np.uint8)
    file, content, offset = (source, room[0, :0], 0) if isinstance(source, int) else (-1, *source)
    given, scratch = (file, content, offset), (room, np.empty(4, np.int64))
    return _decode(_FUNCTIONS, given, tuple(layout), chunks, scratch, start, out.view(np.uint8))


@kernel
def _decode(
    functions: tuple[int, int, int],
    source: tuple[int, Array, int],
    layout: Any,
    chunks: Array,
    scratch: tuple[Array, Array],
    start: int,
    out: Array,
) -> bool:
    """`room` is for a chunk as it is stored, and for one that lies partly outside.

    `parts` is for the addresses and the lengths that a read fills.
    """
    (crc32c, blosc, preadv), (file, content, offset) = functions, source
    (table, shard_chunks, index_bytes, chunk_bytes), (room, parts) = layout, scratch
    for chunk in chunks:
        begin = (table[chunk - 1, 0] if chunk % shard_chunks else index_bytes) - offset
        size = table[chunk, 0] - offset - CRC_BYTES - begin
        if not _HEADER_BYTES <= size <= _HEADER_BYTES + chunk_bytes:
            return False
        place = chunk * chunk_bytes - start
        is_inside = 0 <= place <= len(out) - chunk_bytes
        target = pointer(out) + place if is_inside else pointer(room[1])
        frame, is_plain = pointer(content) + begin, False
        if file >= 0:  # Plain bytes go straight to their place.
            frame, is_plain = pointer(room[0]), size == _HEADER_BYTES + chunk_bytes
            parts[0], parts[1] = frame, _HEADER_BYTES
            parts[2], parts[3] = target if is_plain else frame + _HEADER_BYTES, size - _HEADER_BYTES
            if call(preadv, (np.int32(file), pointer(parts), np.int32(2), begin)) != size:
                return False
        elif not 0 <= begin <= len(content) - size:
            return False
        body = target if is_plain else frame + _HEADER_BYTES
        checksum = call(crc32c, (np.uint32(0), frame, _HEADER_BYTES))
        if call(crc32c, (checksum, body, size - _HEADER_BYTES)) != table[chunk, 1]:
            return False
        if is_plain:
            if not room[0, _FLAGS] & _IS_PLAIN:  # Compressed, to just that size.
                return False
        elif call(blosc, (frame, target, chunk_bytes, np.int32(1))) != chunk_bytes:  # One thread.
            return False
        if not is_inside:
            first, stop = max(place, 0), min(place + chunk_bytes, len(out))
            move(out, first, room[1], first - place, stop - first)
    return True
