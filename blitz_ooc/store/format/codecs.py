"""The compression of one chunk. Each codec releases the GIL."""

import zlib
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numcodecs import blosc, zstd

from blitz_ooc.arrays import Array

blosc.use_threads = False  # As zarr sets it. Chunks are spread over our own threads.

_BLOSC = {"cname": "lz4", "clevel": 5, "shuffle": "shuffle", "blocksize": 0}
_FASTEST = 1  # Higher levels of zstd and gzip gain little on numbers.
_GZIP = 16 + zlib.MAX_WBITS


@dataclass(frozen=True)
class Codec:
    configuration: Callable[[int], dict[str, Any]]  # zarr's, given the size of an element.
    encode: Callable[[Array], bytes]
    decode: Callable[[Array, Array], object]  # From bytes, into a whole chunk.


def _gzip_decode(encoded: Array, out: Array) -> None:
    out[:] = np.frombuffer(zlib.decompress(encoded.data, _GZIP, out.nbytes), out.dtype)


CODECS = {
    "blosc": Codec(
        lambda itemsize: _BLOSC | {"typesize": itemsize},
        lambda chunk: blosc.compress(chunk, b"lz4", _BLOSC["clevel"], blosc.SHUFFLE),
        blosc.decompress,
    ),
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
