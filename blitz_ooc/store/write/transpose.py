"""The first half of the external transposition: rows in, runs sorted by column out."""

import itertools
import threading
from typing import Any

import numpy as np

from blitz_ooc.arrays import Array, RowBlock, index_dtype
from blitz_ooc.columns import SparseBlock
from blitz_ooc.runtime.jit import kernel
from blitz_ooc.runtime.scratch import ScratchFile
from blitz_ooc.runtime.threads import Backlog
from blitz_ooc.store.format import sizes
from blitz_ooc.store.format.precision import Fidelity
from blitz_ooc.store.read.sort import SORT_BYTES, Sorter, digit_starts, span_of
from blitz_ooc.store.write.runs import SortedRun

_ENTRY_BYTES = 20  # An id, a row and a value.
_SORTING_BYTES = _ENTRY_BYTES + SORT_BYTES
_BUCKET_ENTRIES = 2**13  # A usual bucket and its workspace then take under 1 MB.
_TABLE_BITS = 14
_TABLE_SLACK = 8
_LEAST_RUN = 2**19
LEAST_BYTES = _LEAST_RUN * (_ENTRY_BYTES + _SORTING_BYTES)


class Transposer:
    """Gathers entries in one buffer while other threads sort and spill those that are full."""

    def __init__(self, spill: ScratchFile, memory: int, threads: int, dtype: str) -> None:
        sorters = max(1, min((threads + 1) // 2, memory // (2 * LEAST_BYTES)))
        self._n_buffers = sorters + (threads > 1 and memory >= 2 * LEAST_BYTES)
        room = memory // (self._n_buffers * _ENTRY_BYTES + sorters * _SORTING_BYTES)
        self._capacity = min(sizes.RUN, room)
        self._buffers = itertools.cycle(_RunBuffer(self._capacity) for _ in range(self._n_buffers))
        self._own = threading.local()
        self._filling = next(self._buffers)
        self._backlog = Backlog[SortedRun](sorters)
        self._runs: list[SortedRun] = []
        self._spill, self._dtype = spill, dtype

    def close(self) -> None:
        """Stop the threads and free the buffers."""
        self._backlog.close()
        del self._buffers, self._filling, self._own

    def add(self, block: RowBlock, rows: range, first_row: int, fidelity: Fidelity) -> None:
        """Take some rows of a block whose own first row has the number `first_row`."""
        start, stop = block.indptr.item(rows.start), block.indptr.item(rows.stop)
        while start < stop:
            start += self._filling.take(block, start, stop, first_row, fidelity)
            if self._filling.count == self._capacity:
                self.end_run()

    def end_run(self) -> None:
        if self._filling.count:
            self._backlog.submit(self._write_run, self._filling)
            self._runs += self._backlog.drain(self._n_buffers - 1)
            self._filling = next(self._buffers)

    def finish(self) -> list[SortedRun]:
        """Return all runs, in the order of their rows."""
        self.end_run()
        return [*self._runs, *self._backlog.drain()]

    def _write_run(self, entries: "_RunBuffer") -> SortedRun:
        if not hasattr(self._own, "workspace"):
            self._own.workspace = _RunBuffer(self._capacity), Sorter(self._capacity + 1)
        is_narrow = self._dtype == "float32" or entries.fidelity.is_lossless
        rows = range(entries.rows.item(0), entries.rows.item(entries.count - 1) + 1)
        dtype = np.dtype(np.float32 if is_narrow else np.float64)
        block = entries.transpose(rows, dtype, *self._own.workspace)
        run = SortedRun(self._spill, rows, len(block.ids), entries.count, dtype, entries.fidelity)
        run.append(block)
        entries.count, entries.fidelity = 0, Fidelity()
        return run


class _RunBuffer:
    """The entries of one run, in the order of the input."""

    def __init__(self, capacity: int) -> None:
        self.ids = np.empty(capacity + 1, np.uint64)  # With room to become an `indptr`.
        self.rows = np.empty(capacity, np.uint32)
        self.values = np.empty(capacity, np.float64)
        self.fidelity = Fidelity()
        self.count = 0

    def take(self, block: RowBlock, start: int, stop: int, first_row: int, kept: Fidelity) -> int:
        """Copy as many of these entries as fit, and return their number."""
        count = min(stop - start, len(self.rows) - self.count)
        source, target = slice(start, start + count), slice(self.count, self.count + count)
        self.ids[target], self.values[target] = block.ids[source], block.values[source]
        row = int(block.indptr.searchsorted(start, "right")) - 1
        _number_rows(block.indptr[row + 1 :], start, first_row + row, self.rows[target])
        self.fidelity = Fidelity.of_all([self.fidelity, kept])
        self.count += count
        return count

    def transpose(
        self, rows: range, dtype: np.dtype[Any], buckets: "_RunBuffer", sorter: Sorter
    ) -> SparseBlock:
        """Return the entries by column, in the arrays of this object and of the workspace.

        They are first dealt into buckets by the leading bits of their ids, so that the rest of
        the work stays within a core's cache.
        """
        ids = self.ids[: self.count]
        least, bits = span_of(ids)
        # A table of all ids in their range is faster than sorting, unless most are absent.
        is_dense = 2**bits <= _TABLE_SLACK * self.count
        width = bits - _TABLE_BITS if is_dense else (self.count // _BUCKET_ENTRIES).bit_length() - 1
        width = min(bits, max(width, 1))
        ends = digit_starts(ids, least, bits - width, width)
        dealt = buckets.ids, buckets.rows, buckets.values
        _deal((ids, self.rows, self.values), least, bits - width, ends, dealt)

        indptr = self.ids.view(np.int64)
        indices = self.rows.view(index_dtype(len(rows)))[: self.count]
        data = self.values.view(dtype)[: self.count]
        if is_dense:
            column_ids, table = sorter.spare, np.empty(2 ** (bits - width), np.uint32)
            block = column_ids, indptr, indices, data
            n_columns = _count_into_columns(dealt, ends, least, rows.start, table, block)
        else:
            for start, stop in itertools.pairwise(sorted({0, *ends.tolist()})):
                at = slice(start, stop)
                order, bucket = sorter.sort(buckets.ids[at]), (buckets.rows[at], buckets.values[at])
                _gather(order, *bucket, rows.start, indices[at], data[at])
            column_ids = buckets.ids[: self.count]
            n_columns = _find_columns(column_ids, indptr)
        return SparseBlock(column_ids[:n_columns], indptr[: n_columns + 1], indices, data)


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
    """Copy each entry to its bucket's place, which so moves to that bucket's end."""
    ids, rows, values = source
    out_ids, out_rows, out_values = out
    for entry in range(len(ids)):
        bucket = (ids[entry] - least) >> np.uint64(shift)
        place = places[bucket]
        places[bucket] = place + 1
        out_ids[place], out_rows[place], out_values[place] = ids[entry], rows[entry], values[entry]


@kernel
def _count_into_columns(
    dealt: tuple[Array, ...],
    ends: Array,
    least: np.uint64,
    first_row: int,
    table: Array,
    block: tuple[Array, ...],
) -> int:
    """Fill `block` by a counting sort of each bucket, and return the number of columns."""
    ids, rows, values = dealt
    column_ids, indptr, indices, data = block
    n_columns = start = np.uint64(0)
    for bucket in range(len(ends)):
        stop, first_id = np.uint64(ends[bucket]), least + np.uint64(bucket * len(table))
        table[:] = 0
        for entry in range(start, stop):
            table[ids[entry] - first_id] += 1
        place = start
        for slot in range(np.uint64(len(table))):  # Without a branch, which would mispredict.
            length = table[slot]
            column_ids[n_columns], indptr[n_columns], table[slot] = first_id + slot, place, place
            n_columns += np.uint64(length > 0)
            place += length
        for entry in range(start, stop):
            slot = ids[entry] - first_id
            place = np.uint64(table[slot])
            indices[place], data[place] = rows[entry] - first_row, values[entry]
            table[slot] += 1
        start = stop
    indptr[n_columns] = start
    return int(n_columns)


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
