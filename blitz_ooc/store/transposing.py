"""The first half of the external transposition: rows in, runs sorted by column out."""

import itertools
from collections import deque
from concurrent.futures import Future, ThreadPoolExecutor

import numpy as np

from blitz_ooc.jit import kernel
from blitz_ooc.sparse import Array, ColumnBlock, RowBlock
from blitz_ooc.store import sizes
from blitz_ooc.store.precision import Fidelity
from blitz_ooc.store.runs import Run, Spill
from blitz_ooc.store.sorting import SORT_BYTES, Sorter

_ENTRY_BYTES = 20 + SORT_BYTES
_STRETCH = 2**16  # Sorted entries are gathered and written this many at a time.
_STRETCH_BYTES = 48 * _STRETCH
_LEAST_RUN = 2**19
LEAST_BYTES = _LEAST_RUN * _ENTRY_BYTES + _STRETCH_BYTES


class Transposer:
    """Gathers entries in one buffer while other threads sort and spill those that are full."""

    def __init__(self, spill: Spill, memory: int, threads: int, dtype: str) -> None:
        sorters = min((threads + 1) // 2, memory // (2 * LEAST_BYTES) - 1) if threads > 1 else 0
        self._n_buffers = 1 + max(sorters, 0)
        room = (memory // self._n_buffers - _STRETCH_BYTES) // _ENTRY_BYTES
        capacity = min(sizes.current.run, room)
        self._buffers = itertools.cycle(_Entries(capacity) for _ in range(self._n_buffers))
        self._filling = next(self._buffers)
        self._executor = ThreadPoolExecutor(max(sorters, 1))
        self._pending: deque[Future[Run]] = deque()
        self._runs: list[Run] = []
        self._spill, self._dtype = spill, dtype

    def close(self) -> None:
        """Stop the threads and free the buffers."""
        self._executor.shutdown(cancel_futures=True)
        del self._buffers, self._filling

    def add(self, block: RowBlock, rows: range, first_row: int, fidelity: Fidelity) -> None:
        """Take some rows of a block whose own first row has the number `first_row`."""
        start, stop = block.indptr.item(rows.start), block.indptr.item(rows.stop)
        while start < stop:
            start += self._filling.take(block, start, stop, first_row, fidelity)
            if self._filling.is_full:
                self.end_run()

    def end_run(self) -> None:
        if self._filling.count:
            self._pending.append(
                self._executor.submit(self._filling.spill, self._spill, self._dtype)
            )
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


class _Entries:
    """The entries of one run, in the order of the input."""

    def __init__(self, capacity: int) -> None:
        self._ids = np.empty(capacity, np.uint64)
        self._rows = np.empty(capacity, np.uint32)
        self._values = np.empty(capacity, np.float64)
        self._sorter = Sorter(capacity)
        self._fidelity = Fidelity()
        self.count = 0

    @property
    def is_full(self) -> bool:
        return self.count == len(self._ids)

    def take(self, block: RowBlock, start: int, stop: int, first_row: int, kept: Fidelity) -> int:
        """Copy as many of these entries as fit, and return their number."""
        count = min(stop - start, len(self._ids) - self.count)
        source, target = slice(start, start + count), slice(self.count, self.count + count)
        self._ids[target], self._values[target] = block.ids[source], block.values[source]
        row = int(block.indptr.searchsorted(start, "right")) - 1
        _number_rows(block.indptr[row + 1 :], start, first_row + row, self._rows[target])
        self._fidelity &= kept
        self.count += count
        return count

    def spill(self, spill: Spill, dtype: str) -> Run:
        """Write the entries as a run, and forget them."""
        ids, rows = self._ids[: self.count], self._rows[: self.count]
        order = self._sorter.sort(ids)
        is_narrow = dtype == "float32" or self._fidelity.is_lossless
        kind = np.dtype(np.float32 if is_narrow else np.float64)
        span = range(rows.item(0), rows.item(-1) + 1)
        run = Run(spill, span, _count_distinct(ids), len(ids), kind, self._fidelity)
        start = 0
        while start < len(ids):
            stop = int(ids.searchsorted(ids[min(start + _STRETCH, len(ids)) - 1], "right"))
            run.append(self._columns(ids[start:stop], order[start:stop], span.start, kind))
            start = stop
        self.count, self._fidelity = 0, Fidelity()
        return run

    def _columns(self, ids: Array, order: Array, first_row: int, kind: np.dtype) -> ColumnBlock:
        """Gather whole columns. A very long one takes the place of the sort's spare workspace."""
        starts = np.flatnonzero(ids[1:] != ids[:-1]) + 1
        indptr = np.concatenate([[0], starts, [len(ids)]])
        indices, data = order, self._sorter.spare.view(kind)[: len(ids)]
        _gather(self._rows, self._values, first_row, indices, data)
        return ColumnBlock(ids[indptr[:-1]], indptr, indices, data)


@kernel
def _number_rows(row_ends: Array, start: int, first_row: int, rows: Array) -> None:
    done = 0
    for row in range(len(row_ends)):
        end = min(row_ends[row] - start, len(rows))
        rows[done:end] = first_row + row
        done = end
        if done == len(rows):
            break


@kernel
def _count_distinct(ids: Array) -> int:
    count = 1
    for place in range(len(ids) - 1):
        count += ids[place] != ids[place + 1]
    return count


@kernel
def _gather(rows: Array, values: Array, first_row: int, order: Array, data: Array) -> None:
    """Fill `data` in this order, and replace the order with the row indices."""
    for entry in range(len(order)):
        source = order[entry]
        order[entry], data[entry] = rows[source] - first_row, values[source]
