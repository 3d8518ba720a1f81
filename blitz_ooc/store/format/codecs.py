"""The compression of one chunk. Each codec releases the GIL."""

import zlib
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numcodecs import blosc, zstd

from blitz_ooc.arrays import Array

blosc.use_threads = False  # As zarr sets it. Chunks are spread over our own threads.

_BLOSC_LEVEL = 5
_FASTEST = 1  # Higher levels of zstd and gzip gain little on numbers.
_GZIP = 16 + zlib.MAX_WBITS


@dataclass(frozen=True)
class Codec:
    configuration: Callable[[int], dict[str, Any]]  # zarr's, given the size of an element.
    encode: Callable[[Array], bytes]
    decode: Callable[[Array, Array], object]  # From bytes, into a whole chunk.


def _blosc_configuration(itemsize: int) -> dict[str, Any]:
    return {
        "cname": "lz4",
        "clevel": _BLOSC_LEVEL,
        "shuffle": "shuffle",
        "typesize": itemsize,
        "blocksize": 0,
    }


def _blosc_encode(chunk: Array) -> bytes:
    encoded: bytes = blosc.compress(chunk, b"lz4", _BLOSC_LEVEL, blosc.SHUFFLE)
    return encoded


def _gzip_decode(encoded: Array, out: Array) -> None:
    out[:] = np.frombuffer(zlib.decompress(encoded.data, _GZIP, out.nbytes), out.dtype)


CODECS = {
    "blosc": Codec(_blosc_configuration, _blosc_encode, blosc.decompress),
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
