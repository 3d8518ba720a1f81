"""One-dimensional zarr arrays, read and written without zarr's per-call cost.

A file is a shard: an index, then short chunks, each with its CRC-32C. Short chunks let any
stretch be read with little waste, so a scan keeps no state for an array between blocks.
"""

import base64
import os
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, TypeAlias

import google_crc32c
import numpy as np

from blitz_ooc.arrays import Array
from blitz_ooc.store.backends.storage import Storage
from blitz_ooc.store.format import native
from blitz_ooc.store.format.codecs import CODECS
from blitz_ooc.store.format.manifest import DamageError, canonical
from blitz_ooc.store.format.native import CRC_BYTES

Stretches: TypeAlias = tuple[Array, Array]  # Where each starts and stops, ascending.

_ABSENT = 2**64 - 1  # In a shard's index, for a chunk past the array's end.


@dataclass(frozen=True)
class Chunking:
    """How an array is cut up and compressed."""

    dtype: np.dtype[Any]
    codec: str
    chunk_length: int
    shard_chunks: int

    @property
    def shard_length(self) -> int:
        return self.chunk_length * self.shard_chunks

    @property
    def index_bytes(self) -> int:
        return 16 * self.shard_chunks + CRC_BYTES

    def metadata(self, length: int) -> bytes:
        """Return the `zarr.json` of an array of this length."""
        as_bytes = _named("bytes", endian="little")
        compress = _named(self.codec, **CODECS[self.codec].configuration(self.dtype.itemsize))
        sharding = _named(
            "sharding_indexed",
            chunk_shape=[self.chunk_length],
            codecs=[as_bytes, compress, {"name": "crc32c"}],
            index_codecs=[as_bytes, {"name": "crc32c"}],
            index_location="start",
        )
        return canonical(
            {
                "zarr_format": 3,
                "node_type": "array",
                "shape": [length],
                "data_type": self.dtype.name,
                "chunk_grid": _named("regular", chunk_shape=[self.shard_length]),
                "chunk_key_encoding": _named("default", separator="/"),
                "fill_value": 0,
                "codecs": [sharding],
                "attributes": {},
            }
        )

    def describe(self, length: int, table: Array) -> dict[str, Any]:
        """Return what a segment's attributes say of an array, given its table of chunks."""
        return {
            "dtype": self.dtype.name,
            "length": length,
            "chunk_length": self.chunk_length,
            "shard_chunks": self.shard_chunks,
            "chunks": base64.b64encode(table.astype("<u4").tobytes()).decode(),
        }

    def encode_shard(self, values: Array) -> tuple[list[bytes], Array]:
        """Return the parts of a shard's file, and for each chunk its end and its checksum."""
        parts, table, end = [], [], self.index_bytes
        for start in range(0, len(values), self.chunk_length):
            chunk = values[start : start + self.chunk_length]
            if len(chunk) < self.chunk_length:
                chunk = np.pad(chunk, (0, self.chunk_length - len(chunk)))
            encoded = CODECS[self.codec].encode(chunk)
            checksum = google_crc32c.value(encoded)
            parts += [encoded, checksum.to_bytes(CRC_BYTES, "little")]
            end += len(encoded) + CRC_BYTES
            table.append((end, checksum))
        return [self.index([end for end, _ in table]), *parts], np.array(table, np.uint32)

    def index(self, ends: list[int]) -> bytes:
        """Return the index of a shard whose chunks end at these offsets."""
        pairs = np.full((self.shard_chunks, 2), _ABSENT, "<u8")
        pairs[: len(ends), 0] = [self.index_bytes, *ends[:-1]]
        pairs[: len(ends), 1] = np.array(ends, np.uint64) - pairs[: len(ends), 0]
        content = pairs.tobytes()
        return content + int(google_crc32c.value(content)).to_bytes(CRC_BYTES, "little")


class StoredArray:
    """An array of a segment. Every byte that it returns has passed its checksum."""

    def __init__(self, storage: Storage, path: str, codec: str, described: dict[str, Any]) -> None:
        self.path = path
        self.length: int = described["length"]
        lengths = described["chunk_length"], described["shard_chunks"]
        self.chunking = Chunking(np.dtype(described["dtype"]), codec, *lengths)
        self._storage = storage
        self._table = np.frombuffer(base64.b64decode(described["chunks"]), "<u4").reshape(-1, 2)
        self._decode = CODECS[codec].decode
        self.n_chunks = len(self._table)
        self.n_shards = -(-self.n_chunks // self.chunking.shard_chunks)
        chunk_bytes = self.chunking.chunk_length * self.chunking.dtype.itemsize
        self._request_chunks = max(1, storage.request_bytes // chunk_bytes)
        sizes = self.chunking.shard_chunks, self.chunking.index_bytes, chunk_bytes
        self._layout = native.ChunkLayout(self._table, *sizes)

    def read(self, start: int, out: Array, needed: Stretches | None = None) -> None:
        """Fill `out`, which may be of a wider type, with the elements from `start` on.

        If only some stretches are `needed`, the chunks outside them may be skipped.
        """
        length, dtype = self.chunking.chunk_length, self.chunking.dtype
        if not len(out):
            return
        chunks = np.arange(start // length, -(-(start + len(out)) // length))
        if needed is not None:
            begun = needed[0].searchsorted((chunks + 1) * length)
            chunks = chunks[begun > needed[1].searchsorted(chunks * length, "right")]
        is_direct = self._is_native and self._storage.has_files and out.dtype == dtype
        for some in self._requests(chunks, self.n_chunks if is_direct else self._request_chunks):
            if is_direct and self._read_directly(some, start, out):
                continue
            first, stop = some.item(0), some.item(-1) + 1
            if out.dtype == dtype:
                self._read_chunks(first, stop, start, out)
            else:
                begin = max(first * length, start)
                wide = out[begin - start : stop * length - start]
                self._read_chunks(first, stop, begin, narrow := np.empty(len(wide), dtype))
                wide[:] = narrow

    def prefetch(self, start: int, stop: int) -> None:
        """Hint at each file that begins among these elements."""
        for shard in range(*(-(-end // self.chunking.shard_length) for end in (start, stop))):
            self._storage.prefetch(*self._span(*self._chunks_of(shard)))

    def check_shard(self, shard: int) -> list[str]:
        """Return a line for each fault of a shard's file."""
        first, stop = self._chunks_of(shard)
        key, _, size = self._span(first, stop)
        try:
            content = self._storage.read_range(key, 0, size + 1)
        except FileNotFoundError:
            return [f"{key} is missing"]
        if len(content) != size:
            return [f"{key} is {'cut short' if len(content) < size else 'too long'}"]
        return [f"{key} {fault}" for _, fault in self._chunks(content, 0, first, stop) if fault]

    @property
    def _is_native(self) -> bool:
        return self.chunking.codec == "blosc" and native.IS_AVAILABLE

    def _read_directly(self, chunks: Array, start: int, out: Array) -> bool:
        """Decode some chunks of one shard from its file. Return whether nothing was amiss."""
        key, _, size = self._span(chunks.item(0), chunks.item(-1) + 1)
        try:
            file = self._storage.open(key)
        except OSError:
            return False
        try:
            is_sound = native.decode_blosc(file, self._layout, chunks, start * out.itemsize, out)
        finally:
            os.close(file)
        if chunks.item(-1) - chunks.item(0) >= len(chunks):
            size = sum(self._span(chunk, chunk + 1)[2] for chunk in chunks.tolist())
        self._storage.count_read(size)
        return is_sound

    def _read_chunks(self, first: int, stop: int, start: int, out: Array) -> None:
        """Decode chunks of one shard into `out`, which stands for the elements from `start` on."""
        length, dtype = self.chunking.chunk_length, self.chunking.dtype
        key, offset, size = self._span(first, stop)
        try:
            content = self._storage.read_range(key, offset, size)
        except FileNotFoundError:
            raise DamageError(self._storage.location, f"chunk file {key} is missing") from None
        if len(content) < size:
            raise DamageError(self._storage.location, f"chunk file {key} is cut short")
        chunks, place = np.arange(first, stop), first * length - start
        if self._is_native and native.decode_blosc(
            (content, offset), self._layout, chunks, start * dtype.itemsize, out
        ):
            return
        for encoded, fault in self._chunks(content, offset, first, stop):
            if fault:
                raise DamageError(self._storage.location, f"{key} {fault}")
            if 0 <= place <= len(out) - length:
                self._decode(encoded, out[place : place + length])
            else:
                self._decode(encoded, edge := np.empty(length, dtype))
                out[max(place, 0) : place + length] = edge[max(-place, 0) : len(out) - place]
            place += length

    def _chunks_of(self, shard: int) -> tuple[int, int]:
        first = shard * self.chunking.shard_chunks
        return first, min(first + self.chunking.shard_chunks, self.n_chunks)

    def _requests(self, chunks: Array, most: int) -> Iterator[Array]:
        """Cut ascending chunks into lots that lie within one shard, and within `most` chunks."""
        per_shard = self.chunking.shard_chunks
        while len(chunks):
            first = chunks.item(0)
            count = chunks.searchsorted(min(first + most, first - first % per_shard + per_shard))
            yield chunks[:count]
            chunks = chunks[count:]

    def _span(self, first: int, stop: int) -> tuple[str, int, int]:
        """Return the key, offset and size of some chunks. A shard's first brings the index."""
        shard, within = divmod(first, self.chunking.shard_chunks)
        offset = self._table.item(first - 1, 0) if within else 0
        return f"{self.path}/c/{shard}", offset, self._table.item(stop - 1, 0) - offset

    def _chunks(
        self, content: Array, offset: int, first: int, stop: int
    ) -> Iterator[tuple[Array, str | None]]:
        """Yield each chunk of a span, still compressed, with its fault if it has one."""
        begin = 0
        if offset == 0:
            begin = self.chunking.index_bytes
            ends = self._table[first : first + self.chunking.shard_chunks, 0].tolist()
            if content[:begin].tobytes() != self.chunking.index(ends):
                yield content[:0], "has a damaged index of chunks"
        for number, (end, checksum) in enumerate(self._table[first:stop].tolist(), first):
            end -= offset
            encoded = content[begin : end - CRC_BYTES]
            stated = int.from_bytes(content[end - CRC_BYTES : end].data, "little")
            is_sound = google_crc32c.value(encoded) == checksum == stated
            yield encoded, None if is_sound else f"fails the checksum of chunk {number}"
            begin = end


def _named(name: str, **configuration: Any) -> dict[str, Any]:
    return {"name": name, "configuration": configuration}
