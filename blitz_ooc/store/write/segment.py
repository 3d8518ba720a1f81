"""Writing a segment from parts, within the budget: the second half of the transposition."""

from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import closing
from dataclasses import dataclass
from typing import Any

import numpy as np

from blitz_ooc.arrays import Array, index_dtype
from blitz_ooc.columns import ColumnMoments, SparseBlock
from blitz_ooc.runtime.memory import MB
from blitz_ooc.store.backends.storage import METADATA, Storage
from blitz_ooc.store.format import sizes
from blitz_ooc.store.format.arrays import Layout
from blitz_ooc.store.format.manifest import SegmentEntry, digest, group_metadata
from blitz_ooc.store.format.precision import Fidelity
from blitz_ooc.store.format.segment import MOMENTS
from blitz_ooc.store.read.cut import Cut, Part
from blitz_ooc.store.read.merge import Merger, keep_rows
from blitz_ooc.store.read.moments import measure_moments

_FILLING_BYTES = 20 * MB  # One shard of each array.
_SHARD_BYTES = 18 * MB  # A shard on its way out, plain and compressed.
_THREAD_BYTES = 3 * MB
_SMALLEST_BLOCK = 2**17
LEAST_BYTES = _FILLING_BYTES + _SHARD_BYTES + 14 * MB  # For blocks of that size, and one thread.
ROW_BYTES = 32  # A label, and an entry of a full column both in pieces and joined.


@dataclass(frozen=True)
class Rows:
    """The rows of a new segment: `kept`, of the `n_rows` that the parts make up."""

    parts: Sequence[Part]
    first_rows: Sequence[int]
    n_rows: int
    kept: range
    read_vector: Callable[[str, Array], object]  # Fills `labels` or `weights` of those kept.
    weighted: bool

    def merger(self, dtype: np.dtype[Any], block_entries: int) -> Merger:
        return Merger(self.parts, self.first_rows, self.n_rows, dtype, block_entries)


@dataclass(frozen=True)
class Plan:
    """How to merge some rows within a given amount of memory."""

    merger: Merger
    threads: int
    memory: int

    @classmethod
    def within(
        cls, memory: int, rows: Rows, dtype: np.dtype[Any], threads: int, storage: Storage
    ) -> "Plan":
        """Return the fastest plan that fits, or else the smallest."""
        block = sizes.BLOCK
        while True:
            merger = rows.merger(dtype, block)
            size = _FILLING_BYTES + _writers(threads) * _SHARD_BYTES + 8 * len(rows.kept)
            size += merger.buffer_bytes(threads) + merger.cutting_bytes
            size += threads * max(_THREAD_BYTES, storage.reading_bytes(block))
            if size <= memory or (threads == 1 and block <= _SMALLEST_BLOCK):
                return cls(merger, threads, size)
            threads, block = (threads - 1, block) if threads > 1 else (1, block // 2)


def write_segment(
    storage: Storage,
    path: str,
    rows: Rows,
    plan: Plan,
    codec: str,
    new_names: Sequence[str],
    advance: Callable[[int], None],
) -> SegmentEntry:
    """Write a segment, and tell `advance` of each block's entries."""
    merger, n_rows = plan.merger, len(rows.kept)
    vector = np.empty(n_rows)

    def finish(cut: Cut, block: SparseBlock) -> tuple[Cut, SparseBlock, ColumnMoments]:
        block = block if n_rows == rows.n_rows else keep_rows(block, rows.kept)
        return cut, block, measure_moments(block, vector)

    with closing(_SegmentWriter(storage, path, codec, plan, n_rows)) as writer:
        for name in ("weights", "labels") if rows.weighted else ("labels",):
            rows.read_vector(name, vector)
            writer.add_vector(name, vector)
        label_mean = _centre(vector)
        with closing(merger.load(merger.cuts(), finish, plan.threads)) as blocks:
            for cut, block, moments in blocks:
                writer.add_columns(block, moments)
                advance(cut.nnz)
        checksum = writer.finish({"label_mean": label_mean, "feature_names": list(new_names)})
    fidelity = Fidelity.of_all(part.fidelity for part in rows.parts)
    return SegmentEntry(
        path=path,
        checksum=checksum,
        n_rows=n_rows,
        n_columns=writer.n_columns,
        nnz=writer.nnz,
        longest_column=writer.longest_column,
        max_feature_id=writer.max_feature_id,
        dtype=merger.dtype.name,
        exact=fidelity.exact,
        decimal=fidelity.decimal,
        codec=codec,
        weighted=rows.weighted,
        n_names=len(new_names),
        size_bytes=writer.size_bytes,
    )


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


class _Outbox:
    """Compresses and writes files on other threads, a bounded number at a time."""

    def __init__(self, storage: Storage, threads: int) -> None:
        self._storage, self._threads = storage, threads
        self._executor = ThreadPoolExecutor(threads)
        self._pending: deque[Future[int]] = deque()
        self.size_bytes = 0

    def send(self, key: str, make_parts: Callable[[], Sequence[bytes]]) -> None:
        self.wait(self._threads - 1)
        self._pending.append(self._executor.submit(self._write, key, make_parts))

    def wait(self, still_pending: int = 0) -> None:
        while len(self._pending) > still_pending:
            self.size_bytes += self._pending.popleft().result()

    def close(self) -> None:
        self._executor.shutdown(cancel_futures=True)

    def _write(self, key: str, make_parts: Callable[[], Sequence[bytes]]) -> int:
        parts = make_parts()
        self._storage.write(key, parts)
        return sum(map(len, parts))


class _ArrayWriter:
    """An array that grows at its end, up to `most` elements."""

    def __init__(self, outbox: _Outbox, path: str, layout: Layout, most: int) -> None:
        self._outbox, self._path, self._layout = outbox, path, layout
        self._shard = np.empty(layout.shard_length, layout.dtype)
        # Made at once: a small allocation that outlives each shard would fragment the heap.
        self._table = np.empty((-(-most // layout.chunk_length), 2), np.uint32)
        self._length = 0

    def extend(self, values: Array) -> None:
        while len(values):
            filled = self._length % len(self._shard)
            taken, values = np.split(values, [len(self._shard) - filled])
            self._shard[filled : filled + len(taken)] = taken
            self._length += len(taken)
            if filled + len(taken) == len(self._shard):
                self._send(self._shard)
                self._shard = np.empty_like(self._shard)

    def flush(self) -> None:
        if filled := self._length % len(self._shard):
            self._send(self._shard[:filled])
        self._outbox.send(f"{self._path}/{METADATA}", lambda: [self._layout.metadata(self._length)])

    def describe(self) -> dict[str, Any]:
        """Return the array's attributes, once all its shards are written."""
        n_chunks = -(-self._length // self._layout.chunk_length)
        return self._layout.describe(self._length, self._table[:n_chunks])

    def _send(self, values: Array) -> None:
        number = (self._length - 1) // len(self._shard)

        def encode() -> list[bytes]:
            parts, table = self._layout.encode_shard(values)
            self._table[number * self._layout.shard_chunks :][: len(table)] = table
            return parts

        self._outbox.send(f"{self._path}/c/{number}", encode)


class _SegmentWriter:
    """The arrays of a segment."""

    def __init__(self, storage: Storage, path: str, codec: str, plan: Plan, n_rows: int) -> None:
        self._outbox = _Outbox(storage, _writers(plan.threads))
        self._path, self._codec, self._n_rows = path, codec, n_rows
        self._arrays: dict[str, _ArrayWriter] = {}
        self.n_columns = self.nnz = self.longest_column = self.max_feature_id = 0
        merger = plan.merger
        expected = merger.nnz * n_rows // merger.n_rows
        chunk = min(max(sizes.round_up(expected) // 128, sizes.LEAST_CHUNK), sizes.CHUNK)
        for name, dtype in (("indices", index_dtype(n_rows)), ("data", merger.dtype)):
            self._open(name, dtype, chunk, sizes.SHARD, merger.nnz)
        floats = dict.fromkeys(MOMENTS, np.float64)
        for name, kind in ({"feature_ids": np.uint64, "indptr": np.int64} | floats).items():
            self._open(name, np.dtype(kind), chunk // 4, sizes.SHARD // 8, merger.n_pieces + 1)
        self._arrays["indptr"].extend(np.zeros(1, np.int64))

    @property
    def size_bytes(self) -> int:
        return self._outbox.size_bytes

    def add_vector(self, name: str, values: Array) -> None:
        chunk = min(sizes.round_up(len(values)), sizes.CHUNK)
        self._open(name, values.dtype, chunk, max(sizes.SHARD // 8, chunk), len(values))
        self._arrays[name].extend(values)

    def add_columns(self, block: SparseBlock, moments: ColumnMoments) -> None:
        if len(block.ids) == 0:
            return
        arrays = {"feature_ids": block.ids, "indptr": block.indptr[1:] + self.nnz}
        arrays |= {"indices": block.indices, "data": block.data}
        for name, values in (arrays | {name: getattr(moments, name) for name in MOMENTS}).items():
            self._arrays[name].extend(values)
        self.n_columns += len(block.ids)
        self.nnz += len(block.data)
        self.longest_column = max(self.longest_column, int(np.diff(block.indptr).max()))
        self.max_feature_id = int(block.ids[-1])

    def finish(self, attributes: dict[str, Any]) -> str:
        """Write what is left, and return the checksum of the segment's metadata."""
        for array in self._arrays.values():
            array.flush()
        self._outbox.wait()
        metadata = group_metadata(
            attributes
            | {"encoding-type": "csc_matrix", "encoding-version": "0.1.0"}
            | {"shape": [self._n_rows, self.n_columns]}
            | {"arrays": {name: array.describe() for name, array in self._arrays.items()}}
        )
        self._outbox.send(f"{self._path}/{METADATA}", lambda: [metadata])
        self._outbox.wait()
        return digest(metadata)

    def close(self) -> None:
        self._outbox.close()

    def _open(self, name: str, dtype: np.dtype[Any], chunk: int, shard: int, most: int) -> None:
        shard_chunks = max(1, min(shard, sizes.round_up(most)) // chunk)
        layout = Layout(dtype, self._codec, chunk, shard_chunks)
        self._arrays[name] = _ArrayWriter(self._outbox, f"{self._path}/{name}", layout, most)
