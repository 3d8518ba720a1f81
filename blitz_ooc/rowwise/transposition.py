"""Turning columns into shuffled rows, in bounded memory.

Columns fill a buffer, which is sorted by row into a *run* and spilled. Runs hold ascending
ranges of columns, so a row is its pieces from each run, end to end.

A block of rows is a `ColumnBlock` of Aᵀ: its `ids` are the rows' places in the shuffle, and its
`indices` count the non-empty columns from 0. The column solvers' products then serve rows too.
"""

import errno
import os
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import IO

import numpy as np

from blitz_ooc.jit import kernel
from blitz_ooc.sparse import Array, ColumnBlock, Shape, index_dtype


def entry_bytes(shape: Shape) -> int:
    """Return the memory that one non-zero takes in a block of rows."""
    return index_dtype(shape.n_columns).itemsize + shape.value_dtype.itemsize


def allocate(shape: Shape, entries: int) -> tuple[Array, Array]:
    """Return the indices and the values of a block of rows, unfilled."""
    return np.empty(entries, index_dtype(shape.n_columns)), np.empty(entries, shape.value_dtype)


def ranges(indptr: Array, entries: int) -> Iterator[tuple[int, int]]:
    """Cut rows into consecutive ranges of at most `entries`, which the longest row must fit."""
    first = 0
    while first < len(indptr) - 1:
        stop = int(indptr.searchsorted(indptr[first] + entries, "right")) - 1
        yield first, stop
        first = stop


def read_into(file: IO[bytes], offset: int, array: Array) -> Array:
    """Fill `array` from a place in `file`, and return it. Threads may share the file."""
    rest = memoryview(array.view(np.uint8))
    while rest:
        count = os.preadv(file.fileno(), [rest], offset)
        if count == 0:
            raise OSError(errno.EIO, "the row-ordered copy in the scratch folder was cut short")
        rest, offset = rest[count:], offset + count
    return array


@dataclass(frozen=True)
class _Run:
    """Where a run's arrays start in the spill file."""

    indptr: int
    indices: int
    data: int


class Transposer:
    """Takes a matrix's column blocks in order, then gives its rows in the order `order`."""

    def __init__(
        self, shape: Shape, order: Array, entries: int, open_spill: Callable[[], IO[bytes]]
    ) -> None:
        """A run holds `entries` non-zeros, at least a column's, and needs them twice in memory."""
        self._shape, self._order, self._open_spill = shape, order, open_spill
        self._rows = np.empty(entries, index_dtype(shape.n_rows))
        self._values = np.empty(entries, shape.value_dtype)
        self._sorted = allocate(shape, entries)
        self._ends = np.empty(shape.n_columns, np.int64)  # Of each column, within its run.
        self._first = self._stop = self._filled = 0
        self._spill: IO[bytes] | None = None
        self._runs: list[_Run] = []
        self.indptr = np.zeros(shape.n_rows + 1, np.int64)

    def add(self, block: ColumnBlock) -> None:
        """Take the next columns."""
        indptr = block.indptr
        while len(indptr) > 1:
            room = len(self._rows) - self._filled
            count = int(indptr.searchsorted(indptr[0] + room, "right")) - 1
            if count == 0:
                self._write_run()
                continue
            shift = self._filled - indptr[0]
            here = slice(self._filled, indptr[count] + shift)
            self._rows[here] = block.indices[indptr[0] : indptr[count]]
            self._values[here] = block.data[indptr[0] : indptr[count]]
            self._ends[self._stop : self._stop + count] = indptr[1 : count + 1] + shift
            self._stop, self._filled = self._stop + count, int(here.stop)
            indptr = indptr[count:]

    def finish(self) -> tuple[Array, Array] | None:
        """Complete `indptr`. Return all indices and values if one run held them, else None."""
        whole = None
        if self._runs:
            self._write_run()
        else:
            nnz = self._sort()[-1]
            whole = self._sorted[0][:nnz], self._sorted[1][:nnz]
        del self._rows, self._values, self._sorted, self._ends
        return whole

    def merge(self, entries: int) -> Iterator[tuple[Array, Array]]:
        """Yield the indices and values of the spilled rows, up to `entries` at a time."""
        assert self._spill is not None
        indices, data = allocate(self._shape, entries)
        piece_indices, piece_data = allocate(self._shape, entries)
        for first, stop in ranges(self.indptr, entries):
            cursors = self.indptr[first:stop] - self.indptr[first]
            rows, indptr = np.arange(stop - first), np.empty(stop - first + 1, np.int64)
            for run in self._runs:
                read_into(self._spill, run.indptr + 8 * first, indptr)
                start, count = int(indptr[0]), int(indptr[-1] - indptr[0])
                read_into(
                    self._spill, run.indices + start * indices.itemsize, piece_indices[:count]
                )
                read_into(self._spill, run.data + start * data.itemsize, piece_data[:count])
                indptr -= start
                copy_rows(indptr, piece_indices, piece_data, rows, cursors, indices, data)
                cursors += np.diff(indptr)
            count = int(self.indptr[stop] - self.indptr[first])
            yield indices[:count], data[:count]

    def _sort(self) -> Array:
        """Sort the buffered columns by row, empty the buffer, and return the run's `indptr`."""
        indptr, cursors = np.zeros_like(self.indptr), np.zeros(len(self._order), np.int64)
        _sort_by_row(
            self._ends[self._first : self._stop], self._rows[: self._filled], self._values,
            self._first, self._order, cursors, indptr, *self._sorted,
        )  # fmt: skip
        self.indptr += indptr
        self._first, self._filled = self._stop, 0
        return indptr

    def _write_run(self) -> None:
        self._spill = self._spill or self._open_spill()
        indptr = self._sort()
        offsets = []
        for array in (indptr, *(array[: indptr[-1]] for array in self._sorted)):
            offsets.append(self._spill.tell())
            self._spill.write(array.data)
        self._spill.flush()
        self._runs.append(_Run(*offsets))


@kernel
def _sort_by_row(
    ends: Array,
    rows: Array,
    values: Array,
    first_column: int,
    order: Array,
    cursors: Array,
    indptr: Array,
    indices: Array,
    data: Array,
) -> None:
    for row in rows:
        cursors[row] += 1
    for place, row in enumerate(order):
        indptr[place + 1] = indptr[place] + cursors[row]
        cursors[row] = indptr[place]
    start = np.uint64(0)
    for column in range(len(ends)):
        stop = np.uint64(ends[column])
        for k in range(start, stop):
            target = np.uint64(cursors[rows[k]])
            cursors[rows[k]] += 1
            indices[target], data[target] = first_column + column, values[k]
        start = stop


@kernel
def copy_rows(
    indptr: Array,
    indices: Array,
    data: Array,
    rows: Array,
    starts: Array,
    new_indices: Array,
    new_data: Array,
) -> None:
    """Copy each of `rows` to its place in `starts`. In place, rows may only move forwards."""
    for position, row in enumerate(rows):
        source, target = np.uint64(indptr[row]), np.uint64(starts[position])
        length = np.uint64(indptr[row + 1] - indptr[row])
        for k in range(length):
            new_indices[target + k] = indices[source + k]
        for k in range(length):
            new_data[target + k] = data[source + k]
