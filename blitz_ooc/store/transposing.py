"""The first half of the external transposition: rows in, runs sorted by column out."""

import itertools
import threading
from collections import deque
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import numpy as np

from blitz_ooc.jit import kernel
from blitz_ooc.sparse import Array, ColumnBlock, RowBlock, index_dtype
from blitz_ooc.store import sizes
from blitz_ooc.store.precision import Fidelity
from blitz_ooc.store.runs import Run, Spill
from blitz_ooc.store.sorting import SORT_BYTES, Sorter, digit_starts, span_of

_ENTRY_BYTES = 20  # An id, a row and a value.
_SORTING_BYTES = _ENTRY_BYTES + SORT_BYTES
_BUCKET_ENTRIES = 2**15  # About this many are sorted at a time, within a core's cache.
_LEAST_RUN = 2**19
LEAST_BYTES = _LEAST_RUN * (_ENTRY_BYTES + _SORTING_BYTES)


class Transposer:
    """Gathers entries in one buffer while other threads sort and spill those that are full."""

    def __init__(self, spill: Spill, memory: int, threads: int, dtype: str) -> None:
        sorters = max(1, min((threads + 1) // 2, memory // (2 * LEAST_BYTES)))
        self._n_buffers = sorters + (threads > 1 and memory >= 2 * LEAST_BYTES)
        room = memory // (self._n_buffers * _ENTRY_BYTES + sorters * _SORTING_BYTES)
        self._capacity = min(sizes.current.run, room)
        self._buffers = itertools.cycle(_Entries(self._capacity) for _ in range(self._n_buffers))
        self._own = threading.local()
        self._filling = next(self._buffers)
        self._executor = ThreadPoolExecutor(sorters)
        self._pending: deque[Future[Run]] = deque()
        self._runs: list[Run] = []
        self._spill, self._dtype = spill, dtype

    def close(self) -> None:
        """Stop the threads and free the buffers."""
        self._executor.shutdown(cancel_futures=True)
        del self._buffers, self._filling, self._own

    def add(self, block: RowBlock, rows: range, first_row: int, fidelity: Fidelity) -> None:
        """Take some rows of a block whose own first row has the number `first_row`."""
        start, stop = block.indptr.item(rows.start), block.indptr.item(rows.stop)
        while start < stop:
            start += self._filling.take(block, start, stop, first_row, fidelity)
            if self._filling.is_full:
                self.end_run()

    def end_run(self) -> None:
        if self._filling.count:
            self._pending.append(self._executor.submit(self._write_run, self._filling))
            self._collect(self._n_buffers - 1)
            self._filling = next(self._buffers)

    def finish(self) -> list[Run]:
        """Return all runs, in the order of their rows."""
        self.end_run()
        self._collect(0)
        return self._runs

    def _collect(self, still_pending: int) -> None:
        while len(self._pending) > still_pending:
            self._runs.append(self._pending.popleft().result())

    def _write_run(self, entries: "_Entries") -> Run:
        if not hasattr(self._own, "workspace"):
            self._own.workspace = _Entries(self._capacity), Sorter(self._capacity)
        is_narrow = self._dtype == "float32" or entries.fidelity.is_lossless
        rows = range(entries.rows.item(0), entries.rows.item(entries.count - 1) + 1)
        dtype = np.dtype(np.float32 if is_narrow else np.float64)
        block = entries.transpose(rows, dtype, *self._own.workspace)
        run = Run(self._spill, rows, len(block.ids), entries.count, dtype, entries.fidelity)
        run.append(block)
        entries.count, entries.fidelity = 0, Fidelity()
        return run


class _Entries:
    """The entries of one run, in the order of the input."""

    def __init__(self, capacity: int) -> None:
        self.ids = np.empty(capacity + 1, np.uint64)  # With room to become an `indptr`.
        self.rows = np.empty(capacity, np.uint32)
        self.values = np.empty(capacity, np.float64)
        self.fidelity = Fidelity()
        self.count = 0

    @property
    def is_full(self) -> bool:
        return self.count == len(self.rows)

    def take(self, block: RowBlock, start: int, stop: int, first_row: int, kept: Fidelity) -> int:
        """Copy as many of these entries as fit, and return their number."""
        count = min(stop - start, len(self.rows) - self.count)
        source, target = slice(start, start + count), slice(self.count, self.count + count)
        self.ids[target], self.values[target] = block.ids[source], block.values[source]
        row = int(block.indptr.searchsorted(start, "right")) - 1
        _number_rows(block.indptr[row + 1 :], start, first_row + row, self.rows[target])
        self.fidelity &= kept
        self.count += count
        return count

    def transpose(
        self, rows: range, dtype: np.dtype[Any], buckets: "_Entries", sorter: Sorter
    ) -> ColumnBlock:
        """Return the entries by column, in the arrays of this object and of `buckets`."""
        ends = self._deal(buckets)
        indices = self.rows.view(index_dtype(len(rows)))[: self.count]
        data = self.values.view(dtype)[: self.count]
        for start, stop in itertools.pairwise(np.unique([0, *ends]).tolist()):
            at = slice(start, stop)
            order = sorter.sort(buckets.ids[at])
            _gather(order, buckets.rows[at], buckets.values[at], rows.start, indices[at], data[at])
        indptr = self.ids.view(np.int64)
        n_columns = _find_columns(buckets.ids[: self.count], indptr)
        return ColumnBlock(buckets.ids[:n_columns], indptr[: n_columns + 1], indices, data)

    def _deal(self, buckets: "_Entries") -> list[int]:
        """Deal the entries out by the leading bits of their ids. Return where each bucket ends."""
        ids = self.ids[: self.count]
        least, bits = span_of(ids)
        width = min(bits, max(1, (self.count // _BUCKET_ENTRIES).bit_length() - 1))
        places = digit_starts(ids, least, bits - width, width)
        source, target = (ids, self.rows, self.values), (buckets.ids, buckets.rows, buckets.values)
        _deal(source, least, bits - width, places, target)
        return list(places.tolist())


@kernel
def _number_rows(row_ends: Array, start: int, first_row: int, rows: Array) -> None:
    done = 0
    for row in range(len(row_ends)):
        end = min(row_ends[row] - start, len(rows))
        for entry in range(np.uint64(done), np.uint64(end)):
            rows[entry] = first_row + row
        done = end
        if done == len(rows):
            break


@kernel
def _deal(
    source: tuple[Array, ...], least: np.uint64, shift: int, places: Array, out: tuple[Array, ...]
) -> None:
    ids, rows, values = source
    out_ids, out_rows, out_values = out
    for entry in range(len(ids)):
        bucket = (ids[entry] - least) >> np.uint64(shift)
        place = places[bucket]
        places[bucket] = place + 1
        out_ids[place], out_rows[place], out_values[place] = ids[entry], rows[entry], values[entry]


@kernel
def _gather(
    order: Array, rows: Array, values: Array, first_row: int, indices: Array, data: Array
) -> None:
    for entry in range(len(order)):
        source = order[entry]
        indices[entry], data[entry] = rows[source] - first_row, values[source]


@kernel
def _find_columns(ids: Array, indptr: Array) -> int:
    """Leave each of the sorted `ids` once, with its place in `indptr`. Return their number."""
    count, last = np.uint64(0), ~ids[0]
    for entry in range(len(ids)):  # Without a branch, which short columns would mispredict.
        current = ids[entry]
        ids[count], indptr[count] = current, entry
        count += np.uint64(current != last)
        last = current
    indptr[count] = len(ids)
    return int(count)
