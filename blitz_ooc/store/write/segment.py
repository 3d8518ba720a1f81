"""Writing a segment from parts, within the budget: the second half of the transposition."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import DTypeLike

from blitz_ooc.arrays import Array, index_dtype
from blitz_ooc.columns import ColumnMoments, SparseBlock
from blitz_ooc.progress import StageListener
from blitz_ooc.runtime.memory import MB
from blitz_ooc.runtime.threads import Backlog
from blitz_ooc.store.backends.storage import METADATA, Storage
from blitz_ooc.store.format import sizes
from blitz_ooc.store.format.arrays import Chunking
from blitz_ooc.store.format.manifest import SegmentEntry, digest, group_metadata
from blitz_ooc.store.format.segment import MOMENTS, NAME_ARRAYS
from blitz_ooc.store.read.cut import Cut, Part
from blitz_ooc.store.read.merge import Merger
from blitz_ooc.store.read.moments import measure_moments
from blitz_ooc.store.write.names import Names
from blitz_ooc.store.write.transaction import Transaction
from blitz_ooc.traits import WEIGHT

_FILLING_BYTES = 20 * MB  # One shard of each array.
_SHARD_BYTES = 18 * MB  # A shard on its way out, plain and compressed.
_THREAD_BYTES = 3 * MB
_SMALLEST_BLOCK = 2**17
LEAST_BYTES = _FILLING_BYTES + _SHARD_BYTES + 14 * MB  # For blocks of that size, and one thread.
ROW_BYTES = 32  # A label, and an entry of a full column both in pieces and joined.
LEAST_ROWS = 2**17  # However small the budget, a segment may have this many.

_Send: TypeAlias = Callable[[str, Callable[[], Sequence[bytes]]], None]  # A key, and its making.


@dataclass(frozen=True)
class SegmentRows:
    """The rows of a new segment: `kept`, of the `n_rows` that the parts make up."""

    parts: Sequence[Part]
    first_rows: Sequence[int]
    n_rows: int
    kept: range
    read_vector: Callable[[str, Array], object]  # Fills `labels` or a trait of those kept.
    traits: Sequence[str]  # The vectors besides the labels.
    beside: int  # The non-zeros of the segments that the store keeps as they are.

    def plan(self, dtype: DTypeLike, memory: int, threads: int, storage: Storage) -> "MergePlan":
        """Return the fastest plan that fits `memory`, or else the smallest."""
        block, rows = sizes.BLOCK, (self.parts, self.first_rows, self.n_rows)
        while True:
            merger = Merger(*rows, np.dtype(dtype), block, self.kept)
            size = _FILLING_BYTES + _writers(threads) * _SHARD_BYTES + 8 * len(self.kept)
            size += merger.buffer_bytes(threads) + merger.cutting_bytes
            size += threads * max(_THREAD_BYTES, storage.reading_bytes(block))
            if size <= memory or (threads == 1 and block <= _SMALLEST_BLOCK):
                return MergePlan(self, merger, threads, size)
            threads, block = (threads - 1, block) if threads > 1 else (1, block // 2)


@dataclass(frozen=True)
class MergePlan:
    """How the rows of a new segment are merged, and the memory that takes."""

    rows: SegmentRows
    merger: Merger
    threads: int
    memory: int


@dataclass(frozen=True)
class NewNames:
    """The names of some columns, and those of hashed features with a bound on their arrays."""

    columns: Sequence[str] = ()
    hashed: Iterable[Names] = ()
    lengths: Mapping[str, int] | None = None


def write_segments(
    change: Transaction,
    plans: Sequence[MergePlan],
    codec: str,
    new_names: NewNames,
    progress: StageListener,
) -> tuple[SegmentEntry, ...]:
    """Write a segment for each plan. The first holds the names."""
    done, total = 0, sum(plan.merger.nnz for plan in plans)

    def advance(nnz: int) -> None:
        nonlocal done
        progress("write", done := done + nnz, total)

    def write(plan: MergePlan) -> SegmentEntry:
        with closing(_SegmentWriter(change.storage, change.new_segment(), codec, plan)) as writer:
            return writer.write(new_names if plan is plans[0] else NewNames(), advance)

    return tuple(map(write, plans))


def _writers(threads: int) -> int:
    """Return the shards on their way out at once. Much of their time goes to waiting."""
    return min(threads, 8)


def _centre(labels: Array) -> float:
    """Subtract the mean, and return it. It is finite, whatever the labels."""
    stretches = range(0, len(labels), 2**16)
    mean = sum(float((labels[start : start + 2**16] / len(labels)).sum()) for start in stretches)
    mean = min(max(mean, labels.min().item()), labels.max().item())
    with np.errstate(over="ignore"):
        labels -= mean
    return float(mean)


class _ArrayWriter:
    """An array that grows at its end, up to `most` elements."""

    def __init__(self, send: _Send, path: str, chunking: Chunking, most: int) -> None:
        self._send, self._path, self._chunking = send, path, chunking
        self._shard = np.empty(chunking.shard_length, chunking.dtype)
        # Made at once: a small allocation that outlives each shard would fragment the heap.
        self._table = np.empty((-(-most // chunking.chunk_length), 2), np.uint32)
        self._length = 0

    def extend(self, values: Array) -> None:
        while len(values):
            filled = self._length % len(self._shard)
            taken, values = np.split(values, [len(self._shard) - filled])
            self._shard[filled : filled + len(taken)] = taken
            self._length += len(taken)
            if filled + len(taken) == len(self._shard):
                self._send_shard(self._shard)
                self._shard = np.empty_like(self._shard)

    def flush(self) -> None:
        """Send what is left, and free the shard. Later calls do nothing."""
        if not len(self._shard):
            return
        if filled := self._length % len(self._shard):
            self._send_shard(self._shard[:filled])
        self._send(f"{self._path}/{METADATA}", lambda: [self._chunking.metadata(self._length)])
        self._shard = np.empty(0, self._shard.dtype)

    def describe(self) -> dict[str, Any]:
        """Return the array's attributes, once all its shards are written."""
        n_chunks = -(-self._length // self._chunking.chunk_length)
        return self._chunking.describe(self._length, self._table[:n_chunks])

    def _send_shard(self, values: Array) -> None:
        number = (self._length - 1) // len(self._shard)

        def encode() -> list[bytes]:
            parts, table = self._chunking.encode_shard(values)
            self._table[number * self._chunking.shard_chunks :][: len(table)] = table
            return parts

        self._send(f"{self._path}/c/{number}", encode)


class _SegmentWriter:
    """The arrays of a segment. Other threads write their files, a few at a time."""

    def __init__(self, storage: Storage, path: str, codec: str, plan: MergePlan) -> None:
        self._storage, self._path, self._codec, self._plan = storage, path, codec, plan
        self._backlog = Backlog[int](_writers(plan.threads))
        self._arrays: dict[str, _ArrayWriter] = {}
        self._n_columns = self._nnz = self._longest = self._last_id = self._size_bytes = 0
        merger, n_rows = plan.merger, len(plan.rows.kept)
        expected = merger.nnz * n_rows // merger.n_rows
        # A scan takes this much of the segment at a time, and decodes the chunks at its ends twice.
        stretch = sizes.BLOCK * expected // max(expected + plan.rows.beside, 1)
        chunk = min(sizes.round_up(expected) // 128, sizes.round_up(stretch) // 16)
        chunk = min(max(chunk, sizes.LEAST_CHUNK), sizes.CHUNK)
        for name, dtype in (("indices", index_dtype(n_rows)), ("data", merger.dtype)):
            self._open(name, dtype, chunk, sizes.SHARD, merger.nnz)
        floats = dict.fromkeys(MOMENTS, np.float64)
        for name, kind in ({"feature_ids": np.uint64, "indptr": np.int64} | floats).items():
            self._open(name, np.dtype(kind), chunk // 4, sizes.SHARD // 8, merger.n_pieces + 1)
        self._arrays["indptr"].extend(np.zeros(1, np.int64))

    def close(self) -> None:
        """Stop the threads and free the arrays, which refer back to this object."""
        self._backlog.close()
        self._arrays.clear()

    def write(self, new_names: NewNames, advance: Callable[[int], None]) -> SegmentEntry:
        """Write the segment, and tell `advance` of each block's entries."""
        rows, merger, n_rows = self._plan.rows, self._plan.merger, len(self._plan.rows.kept)
        self._write_names(new_names)
        vector, chunk = np.empty(n_rows), min(sizes.round_up(n_rows), sizes.CHUNK)
        for name in (*rows.traits, "labels"):
            rows.read_vector(name, vector)
            self._open(name, vector.dtype, chunk, max(sizes.SHARD // 8, chunk), n_rows)
            self._arrays[name].extend(vector)
            self._arrays[name].flush()
        attributes = {"label_mean": _centre(vector), "feature_names": list(new_names.columns)}

        def measure(cut: Cut, block: SparseBlock) -> tuple[Cut, SparseBlock, ColumnMoments]:
            return cut, block, measure_moments(block, vector)

        with closing(merger.load(merger.cuts(), measure, self._plan.threads)) as blocks:
            for cut, block, moments in blocks:
                if len(block.ids):
                    self._add_columns(block, moments)
                advance(cut.nnz)
        checksum = self._finish(attributes | {"shape": [n_rows, self._n_columns]})
        return SegmentEntry(
            path=self._path,
            checksum=checksum,
            n_rows=n_rows,
            n_columns=self._n_columns,
            nnz=self._nnz,
            longest_column=self._longest,
            max_feature_id=self._last_id,
            dtype=merger.dtype.name,
            exact=merger.fidelity.exact,
            decimal=merger.fidelity.decimal,
            codec=self._codec,
            weighted=WEIGHT.vector in rows.traits,
            n_names=len(new_names.columns),
            size_bytes=self._size_bytes,
        )

    def _open(self, name: str, dtype: np.dtype[Any], chunk: int, shard: int, most: int) -> None:
        shard_chunks = max(1, min(shard, sizes.round_up(most)) // chunk)
        chunking = Chunking(dtype, self._codec, chunk, shard_chunks)
        self._arrays[name] = _ArrayWriter(self._send, f"{self._path}/{name}", chunking, most)

    def _write_names(self, names: NewNames) -> None:
        if not (names.lengths and names.lengths["name_ids"]):
            return
        for name, kind in NAME_ARRAYS.items():
            most, shrink = names.lengths[name], np.dtype(kind).itemsize
            chunk = min(max(sizes.round_up(most), sizes.LEAST_CHUNK), 2 * sizes.CHUNK // shrink)
            self._open(name, np.dtype(kind), chunk, sizes.SHARD // shrink, most)
        text_size = 0
        for some in names.hashed:
            for name, values in some.arrays(text_size).items():
                self._arrays[name].extend(values)
            text_size += len(some.texts.data)
        for name in NAME_ARRAYS:
            self._arrays[name].flush()

    def _add_columns(self, block: SparseBlock, moments: ColumnMoments) -> None:
        arrays = {"feature_ids": block.ids, "indptr": block.indptr[1:] + self._nnz}
        arrays |= {"indices": block.indices, "data": block.data}
        for name, values in (arrays | {name: getattr(moments, name) for name in MOMENTS}).items():
            self._arrays[name].extend(values)
        self._n_columns += len(block.ids)
        self._nnz += len(block.data)
        self._longest = max(self._longest, int(np.diff(block.indptr).max()))
        self._last_id = int(block.ids[-1])

    def _finish(self, attributes: dict[str, Any]) -> str:
        """Write what is left, and return the checksum of the segment's metadata."""
        for array in self._arrays.values():
            array.flush()
        self._size_bytes += sum(self._backlog.drain())
        attributes |= {"encoding-type": "csc_matrix", "encoding-version": "0.1.0"}
        attributes["arrays"] = {name: array.describe() for name, array in self._arrays.items()}
        metadata = group_metadata(attributes)
        self._size_bytes += self._write_file(f"{self._path}/{METADATA}", lambda: [metadata])
        return digest(metadata)

    def _send(self, key: str, make_parts: Callable[[], Sequence[bytes]]) -> None:
        if self._plan.threads == 1:  # Compress now, while the only writer waits for the disk.
            make_parts = partial(list, make_parts())
        self._size_bytes += sum(self._backlog.drain(_writers(self._plan.threads) - 1))
        self._backlog.submit(self._write_file, key, make_parts)

    def _write_file(self, key: str, make_parts: Callable[[], Sequence[bytes]]) -> int:
        self._storage.write(key, parts := make_parts())
        return sum(map(len, parts))
