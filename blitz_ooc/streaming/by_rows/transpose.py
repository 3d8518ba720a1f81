"""Turning columns into shuffled rows, in bounded memory.

Columns fill a buffer, which is sorted by row into a *run* and spilled. Runs hold ascending
ranges of columns, so a row is its pieces from each run, end to end.

A block of rows is a `SparseBlock` of Aᵀ: its `ids` are the rows' places in the shuffle, and its
`indices` count the non-empty columns from 0. The column solvers' products then serve rows too.
"""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from blitz_ooc.arrays import Array, index_dtype
from blitz_ooc.columns import Shape, SparseBlock
from blitz_ooc.columns.sparse.buffer import copy_columns
from blitz_ooc.columns.sparse.products import Entries
from blitz_ooc.runtime.jit import kernel
from blitz_ooc.runtime.scratch import ScratchFile
from blitz_ooc.runtime.threads import Team

_TILE_ROWS = 4096
_TILE_ENTRIES = 4  # The least of a typical column.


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


class RowSorter:
    """Takes a matrix's column blocks in order, then gives its rows in the order `order`."""

    def __init__(
        self,
        shape: Shape,
        order: Array,
        entries: int,
        open_spill: Callable[[], ScratchFile],
        team: Team,
    ) -> None:
        """A run holds `entries` non-zeros, at least a column's, and needs them twice in memory."""
        self._shape, self._order, self._open_spill = shape, order, open_spill
        self._team = team
        self._rows = np.empty(entries, index_dtype(shape.n_rows))
        self._values = np.empty(entries, shape.value_dtype)
        self._sorted = allocate(shape, entries)
        self._ends = np.empty(shape.n_columns, np.int64)  # Of each column, within its run.
        self._first = self._stop = self._filled = 0
        self._spill: ScratchFile | None = None
        self._runs: list[list[int]] = []  # Where each run's three arrays start in the spill.
        self.indptr = np.zeros(shape.n_rows + 1, np.int64)

    def add(self, block: SparseBlock) -> None:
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
            for at_indptr, at_indices, at_data in self._runs:
                self._spill.read(at_indptr + 8 * first, indptr)
                start, count = int(indptr[0]), int(indptr[-1] - indptr[0])
                for at, piece in ((at_indices, piece_indices), (at_data, piece_data)):
                    self._spill.read(at + start * piece.itemsize, piece[:count])
                    self._spill.discard(at, (start + count) * piece.itemsize)
                indptr -= start
                copy_columns((indptr, piece_indices, piece_data), rows, cursors, indices, data)
                cursors += np.diff(indptr)
            count = int(self.indptr[stop] - self.indptr[first])
            yield indices[:count], data[:count]

    def _sort(self) -> Array:
        """Sort the buffered columns by row, empty the buffer, and return the run's `indptr`."""
        rows, n_rows, parts = self._rows[: self._filled], len(self._order), self._team.size
        indptr, cursors = np.zeros_like(self.indptr), np.zeros(n_rows, np.int64)
        _count(rows, cursors)
        np.cumsum(cursors[self._order], out=indptr[1:])
        cursors[self._order] = indptr[:-1]
        starts = np.append(0, self._ends[self._first : self._stop])
        # The ends of a tile's rows stay in the cache, but each tile costs a look at every column.
        each = 1 + min(n_rows // _TILE_ROWS, len(rows) // (_TILE_ENTRIES * len(starts))) // parts
        tiles = np.arange(each * parts + 1) * n_rows // (each * parts)

        spans = [tiles[each * part : each * (part + 1) + 1] for part in range(parts)]
        columns, sorted_rows = (starts, rows, self._values), (cursors, *self._sorted)
        self._team.run(partial(_scatter, columns, self._first, sorted_rows), spans)
        self.indptr += indptr
        self._first, self._filled = self._stop, 0
        return indptr

    def _write_run(self) -> None:
        spill = self._spill = self._spill or self._open_spill()
        indptr = self._sort()
        arrays = indptr, *(array[: indptr[-1]] for array in self._sorted)
        self._runs.append([spill.allot(array.nbytes) for array in arrays])
        for offset, array in zip(self._runs[-1], arrays, strict=True):
            spill.write(offset, array)


@kernel
def _count(rows: Array, counts: Array) -> None:
    for row in rows:
        counts[row] += 1


@kernel
def _scatter(columns: Entries, first_column: int, sorted_rows: Entries, tiles: Array) -> None:
    """Move entries to their rows' `cursors`, one range of rows between `tiles` after another."""
    (starts, rows, values), (cursors, indices, data) = columns, sorted_rows
    places = starts[:-1].copy()
    for column in range(len(places)):
        while places[column] < starts[column + 1] and rows[places[column]] < tiles[0]:
            places[column] += 1
    for bottom in tiles[1:]:
        for column in range(len(places)):
            k, stop = np.uint64(places[column]), np.uint64(starts[column + 1])
            while k < stop and rows[k] < bottom:
                target = np.uint64(cursors[rows[k]])
                cursors[rows[k]] += 1
                indices[target], data[target] = first_column + column, values[k]
                k += np.uint64(1)
            places[column] = k
