"""Rows that are gathered from many tiles. Those that do not fit in memory lie on the disk.

Every product reads the rows once and in order, so a chunk on the disk costs only its reading.
"""

import threading
import weakref
from collections.abc import Callable, Iterator
from functools import partial, reduce
from itertools import islice
from operator import iadd
from pathlib import Path
from typing import NamedTuple, Self, TypeAlias

import numpy as np

from blitz_ooc.arrays import Array, Result
from blitz_ooc.columns import SparseBlock
from blitz_ooc.rows.bend import Bend
from blitz_ooc.rows.tiled.matrix import RowMatrix
from blitz_ooc.rows.tiled.slots import Slots
from blitz_ooc.runtime.jit import inline_kernel, kernel
from blitz_ooc.runtime.scratch import ScratchFile
from blitz_ooc.runtime.threads import Team

CHUNK = 2**16  # Entries, up to twice as many. It trades calls of a kernel against memory.
_LEAST_SHARE = 4  # Fewer chunks than this are not worth waking a thread for.

_Chunks: TypeAlias = Iterator[tuple[slice, RowMatrix]]


class Overflow:
    """A scratch file that is made only if it is needed, and lasts as long as this object."""

    def __init__(self, folder: Path) -> None:
        self._folder, self._making = folder, threading.Lock()
        self._file: ScratchFile | None = None

    @property
    def file(self) -> ScratchFile:
        with self._making:
            if self._file is None:
                self._file = ScratchFile(self._folder)
                weakref.finalize(self, self._file.close)
            return self._file


class _Spilt(NamedTuple):
    indptr: Array
    offset: int
    n_values: int


class RowChunks:
    """A `RowMatrix` in parts, of which about `most_entries` stay in memory."""

    def __init__(self, most_entries: int, overflow: Overflow, slots: Slots) -> None:
        self.slots, self.team = slots, Team(1)  # The team shares out the chunks of a product.
        self.n_rows = self.nnz = self._n_waiting = 0
        self._most_entries, self._overflow = most_entries, overflow
        self._chunks: list[RowMatrix | _Spilt] = []
        self._waiting: list[RowMatrix] = []

    def add(self, matrix: RowMatrix, rows: Array) -> None:
        """Take some rows of a matrix."""
        ends = (matrix.indptr[rows + 1] - matrix.indptr[rows]).cumsum()
        for some in np.split(rows, np.flatnonzero(np.diff(ends // CHUNK)) + 1):
            self._waiting.append(part := matrix.take(some))
            self.n_rows, self.nnz = self.n_rows + len(some), self.nnz + len(part.slots)
            self._n_waiting += len(part.slots)
            if self._n_waiting >= CHUNK:
                self._close_chunk()

    def append(self, chunk: RowMatrix) -> None:
        """Take one of another's `chunks`."""
        self._waiting.append(chunk)
        self.n_rows, self.nnz = self.n_rows + len(chunk.indptr) - 1, self.nnz + len(chunk.slots)
        self._close_chunk()

    def chunks(self) -> Iterator[tuple[slice, int, Callable[[], RowMatrix]]]:
        """Yield each chunk's rows, its number of entries, and the means to load it."""
        self._close_chunk()
        first = 0
        for chunk in self._chunks:
            rows = slice(first, first := first + len(chunk.indptr) - 1)
            yield rows, int(chunk.indptr[-1]), partial(self._loaded, chunk)

    def extend(self, other: Self) -> None:
        """Take all the rows of another, which has the same overflow."""
        self._close_chunk()
        other._close_chunk()
        self._chunks += other._chunks
        self.n_rows, self.nnz = self.n_rows + other.n_rows, self.nnz + other.nnz

    def multiply(self, weights: Array) -> Array:
        """Return Aw, for the first `len(weights)` slots."""
        scores = np.zeros(self.slots.shape(self.n_rows))

        def fill(chunks: _Chunks) -> None:
            for rows, chunk in chunks:
                if scores.ndim == 1:
                    _multiply(tuple(chunk), weights, scores[rows])
                else:
                    _multiply_outputs(tuple(chunk), self.slots.outputs, rows.start, weights, scores)

        self._in_shares(fill)
        return scores

    def correlate(self, vector: Array, n_slots: int) -> Array:
        """Return Aᵀv, for the first slots."""

        def add_up(chunks: _Chunks) -> Array:
            sums = np.zeros(n_slots)
            for rows, chunk in chunks:
                if vector.ndim == 1:
                    _correlate(tuple(chunk), vector[rows], sums)
                else:
                    _correlate_outputs(tuple(chunk), self.slots.outputs, rows.start, vector, sums)
            return sums

        return reduce(iadd, self._in_shares(add_up))

    def squares(self, row_weights: Array, n_slots: int) -> Array:
        """Return the diagonal of the first slots' Gram matrix."""
        sums = np.zeros(n_slots)
        for rows, (indptr, slots, values) in self._each():
            _correlate((indptr, slots, values * values), row_weights[rows], sums)
        return sums

    def add_gram(self, bend: Bend, n_slots: int, triangle: Array) -> None:
        """Do as `RowMatrix.add_gram` does."""
        for rows, chunk in self._each():
            chunk.add_gram(bend.take(rows), self.slots.outputs[:n_slots], triangle)

    def columns(self, slots: range) -> SparseBlock:
        """Return the last slots as columns, with their slots for ids. Some may be empty."""
        counts = np.zeros(len(slots) + 2, np.int64)
        for _, chunk in self._each():
            _count(chunk.slots, slots.start, counts[2:])
        indptr = counts.cumsum()
        indices, data = np.empty(indptr[-1], np.uint32), np.empty(indptr[-1])
        for rows, chunk in self._each():
            _fill_columns(tuple(chunk), rows.start, slots.start, (indptr[1:], indices, data))
        ids = np.arange(slots.start, slots.stop, dtype=np.uint64)
        return SparseBlock(ids, indptr[:-1], indices, data)

    def _close_chunk(self) -> None:
        if not self._waiting:
            return
        chunk, self._waiting, self._n_waiting = RowMatrix.stacked(self._waiting), [], 0
        if self.nnz <= self._most_entries:
            self._chunks.append(chunk)
            return
        file = self._overflow.file
        offset = file.allot(chunk.slots.nbytes + chunk.values.nbytes)
        file.write(offset, chunk.slots, chunk.values)
        self._chunks.append(_Spilt(chunk.indptr, offset, len(chunk.values)))

    def _each(self, first: int = 0, step: int = 1) -> _Chunks:
        return ((rows, load()) for rows, _, load in islice(self.chunks(), first, None, step))

    def _in_shares(self, work: Callable[[_Chunks], Result]) -> list[Result]:
        self._close_chunk()
        count = max(min(self.team.size, len(self._chunks) // _LEAST_SHARE), 1)
        return self.team.run(work, [self._each(first, count) for first in range(count)])

    def _loaded(self, chunk: RowMatrix | _Spilt) -> RowMatrix:
        if isinstance(chunk, RowMatrix):
            return chunk
        entries = np.empty(chunk.indptr[-1], np.uint32), np.empty(chunk.n_values)
        self._overflow.file.read(chunk.offset, *entries)
        return RowMatrix(chunk.indptr, *entries)


@inline_kernel
def _value(values: Array, k: int) -> float:
    return float(values[k]) if len(values) else 1.0


@kernel
def _multiply(matrix: tuple[Array, ...], weights: Array, scores: Array) -> None:
    indptr, slots, values = matrix
    for row in range(len(scores)):
        total = 0.0
        for k in range(np.uint64(indptr[row]), np.uint64(indptr[row + 1])):
            if slots[k] >= len(weights):
                break
            total += weights[slots[k]] * _value(values, k)
        scores[row] = total


@kernel
def _correlate(matrix: tuple[Array, ...], vector: Array, sums: Array) -> None:
    indptr, slots, values = matrix
    for row in range(len(vector)):
        factor = vector[row]
        for k in range(np.uint64(indptr[row]), np.uint64(indptr[row + 1])):
            if slots[k] >= len(sums):
                break
            sums[slots[k]] += factor * _value(values, k)


@kernel
def _multiply_outputs(
    matrix: tuple[Array, ...], outputs: Array, first_row: int, weights: Array, scores: Array
) -> None:
    indptr, slots, values = matrix
    for row in range(len(indptr) - 1):
        for k in range(np.uint64(indptr[row]), np.uint64(indptr[row + 1])):
            if slots[k] < len(weights):
                scores[outputs[slots[k]], first_row + row] += weights[slots[k]] * _value(values, k)


@kernel
def _correlate_outputs(
    matrix: tuple[Array, ...], outputs: Array, first_row: int, vectors: Array, sums: Array
) -> None:
    indptr, slots, values = matrix
    for row in range(len(indptr) - 1):
        for k in range(np.uint64(indptr[row]), np.uint64(indptr[row + 1])):
            if slots[k] < len(sums):
                sums[slots[k]] += vectors[outputs[slots[k]], first_row + row] * _value(values, k)


@kernel
def _count(slots: Array, first: int, counts: Array) -> None:
    for slot in slots:
        if slot >= first:
            counts[slot - first] += 1


@kernel
def _fill_columns(
    matrix: tuple[Array, ...], first_row: int, first: int, columns: tuple[Array, ...]
) -> None:
    (indptr, slots, values), (ends, indices, data) = matrix, columns
    for row in range(len(indptr) - 1):
        for k in range(np.uint64(indptr[row]), np.uint64(indptr[row + 1])):
            if slots[k] >= first:
                place = ends[slots[k] - first]
                indices[place], data[place] = first_row + row, _value(values, k)
                ends[slots[k] - first] = place + 1
