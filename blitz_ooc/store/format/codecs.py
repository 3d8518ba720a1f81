"""The compression of one chunk. Each codec releases the GIL."""

import zlib
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numcodecs import blosc, zstd

from blitz_ooc.arrays import Array

blosc.use_threads = False  # As zarr sets it. Chunks are spread over our own threads.

_LEVEL = 5
_BLOCK_BYTES = 2**14  # Short blocks are unshuffled in a core's cache: ones decode twice as fast.
# Every release's `verify` expects this text. A reader goes by each frame's own header.
_BLOSC = {"cname": "lz4", "clevel": _LEVEL, "shuffle": "shuffle", "blocksize": 0}
# Real values shrink by a tenth, and then take four times as long to decode as to copy.
_LEAST_SAVING = 0.25
_FASTEST = 1  # Higher levels of zstd and gzip gain little on numbers.
_GZIP = 16 + zlib.MAX_WBITS


@dataclass(frozen=True)
class Codec:
    configuration: Callable[[int], dict[str, Any]]  # zarr's, given the size of an element.
    encode: Callable[[Array], bytes]
    decode: Callable[[Array, Array], object]  # From bytes, into a whole chunk.


def _blosc_encode(chunk: Array) -> bytes:
    """Level 0 frames the bytes as they are, which any reader of blosc understands."""
    encoded: bytes = blosc.compress(chunk, b"lz4", _LEVEL, blosc.SHUFFLE, _BLOCK_BYTES)
    if len(encoded) > (1 - _LEAST_SAVING) * chunk.nbytes:
        encoded = blosc.compress(chunk, b"lz4", 0, blosc.NOSHUFFLE)
    return encoded


def _gzip_decode(encoded: Array, out: Array) -> None:
    out[:] = np.frombuffer(zlib.decompress(encoded.data, _GZIP, out.nbytes), out.dtype)


CODECS = {
    "blosc": Codec(lambda size: _BLOSC | {"typesize": size}, _blosc_encode, blosc.decompress),
    "zstd": Codec(
        lambda _: {"level": _FASTEST, "checksum": False},
        lambda chunk: zstd.compress(chunk, _FASTEST),
        zstd.decompress,
    ),
    "gzip": Codec(
        lambda _: {"level": _FASTEST},
        lambda chunk: zlib.compress(chunk.data, _FASTEST, _GZIP),
        _gzip_decode,
    ),
}
