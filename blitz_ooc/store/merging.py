"""Loading one block of whole columns from the parts that hold its rows."""

import threading
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from blitz_ooc.jit import kernel
from blitz_ooc.sparse import Array, ColumnBlock, index_dtype
from blitz_ooc.store.cutting import Cut, Part
from blitz_ooc.store.precision import restore_decimals

COLUMN_BYTES = 40  # An id, an offset and three moments.
PIECE_BYTES = 28  # An id, an offset, a place in the order, and the sort's workspace.


class Buffers:
    """Named arrays that are reused from block to block.

    Room that no block has used is never touched, and so takes no memory.
    """

    def __init__(self) -> None:
        self._arrays: dict[str, Array] = {}

    def take(self, name: str, length: int, dtype: Any) -> Array:
        if name not in self._arrays or len(self._arrays[name]) < length:
            self._arrays.pop(name, None)
            self._arrays[name] = np.empty(length + length // 8, dtype)
        return self._arrays[name][:length]


class _Staging(Buffers, threading.local):
    """Buffers of which each thread has its own."""


class Merger:
    """Reads parts in step. Part k's rows start at `first_rows[k]`, and follow those before it."""

    def __init__(
        self, parts: Sequence[Part], first_rows: Sequence[int], n_rows: int, dtype: np.dtype[Any]
    ) -> None:
        self.parts = parts
        self._first_rows = first_rows
        self._index_dtype = index_dtype(n_rows)
        self._dtype = dtype
        self._staging = _Staging()

    def restores(self, part: Part) -> bool:
        """Return whether widening gives this part's values back as they were written."""
        return part.decimal and part.dtype.itemsize < self._dtype.itemsize

    def load(self, cut: Cut, buffers: Buffers) -> ColumnBlock:
        """Return the block, without moments, in `buffers`."""
        return self.load_in_order(cut, buffers)[0]

    def load_in_order(self, cut: Cut, buffers: Buffers) -> tuple[ColumnBlock, Array | None]:
        """Return the block, and the order of its pieces by id if they had to be merged."""
        if len(cut.spans) == 1:
            return self._read_pieces(cut, buffers), None
        pieces = self._read_pieces(cut, self._staging)
        block = self._empty(cut.n_columns, cut.nnz, buffers)
        order = pieces.ids.argsort(kind="stable")  # Keeps a column's rows ascending.
        _join_pieces(
            order,
            (pieces.ids, pieces.indptr, pieces.indices, pieces.data),
            (block.ids, block.indptr, block.indices, block.data),
        )
        return block, order

    def _read_pieces(self, cut: Cut, buffers: Buffers) -> ColumnBlock:
        """Return the pieces as columns, part after part."""
        pieces = self._empty(cut.n_pieces, cut.nnz, buffers)
        piece = entry = 0
        for number, first, stop, first_entry, stop_entry in cut.spans.tolist():
            part = self.parts[number]
            columns = slice(piece, piece := piece + stop - first)
            entries = slice(entry, entry := entry + stop_entry - first_entry)
            starts, indices = pieces.indptr[columns], pieces.indices[entries]
            part.read("feature_ids", first, pieces.ids[columns])
            part.read("indptr", first, starts)
            part.read("indices", first_entry, indices)
            part.read("data", first_entry, pieces.data[entries])
            starts += entries.start - first_entry
            if self._first_rows[number]:
                indices += self._first_rows[number]
            if self.restores(part):
                restore_decimals(pieces.data[entries])
        pieces.indptr[-1] = entry
        return pieces

    def _empty(self, n_columns: int, nnz: int, buffers: Buffers) -> ColumnBlock:
        return ColumnBlock(
            buffers.take("feature_ids", n_columns, np.uint64),
            buffers.take("indptr", n_columns + 1, np.int64),
            buffers.take("indices", nnz, self._index_dtype),
            buffers.take("data", nnz, self._dtype),
        )


def keep_rows(block: ColumnBlock, first: int, stop: int) -> ColumnBlock:
    """Return, in the same arrays, only these rows, numbered from 0, and no empty column."""
    columns, entries = _keep_rows(first, stop, block.ids, block.indptr, block.indices, block.data)
    return replace(
        block,
        ids=block.ids[:columns],
        indptr=block.indptr[: columns + 1],
        indices=block.indices[:entries],
        data=block.data[:entries],
    )


@kernel
def _join_pieces(order: Array, pieces: tuple[Array, ...], block: tuple[Array, ...]) -> None:
    piece_ids, starts, piece_indices, piece_data = pieces
    ids, indptr, indices, data = block
    column, entry = -1, np.uint64(0)
    for piece in order:
        if column < 0 or piece_ids[piece] != ids[column]:
            column += 1
            ids[column], indptr[column] = piece_ids[piece], entry
        for source in range(np.uint64(starts[piece]), np.uint64(starts[piece + 1])):
            indices[entry], data[entry] = piece_indices[source], piece_data[source]
            entry += np.uint64(1)
    indptr[column + 1] = entry


@kernel
def _keep_rows(
    first: int, stop: int, ids: Array, indptr: Array, indices: Array, data: Array
) -> tuple[int, int]:
    columns = entries = start = 0
    for column in range(len(ids)):
        end = indptr[column + 1]
        for source in range(start, end):
            if first <= indices[source] < stop:
                indices[entries], data[entries] = indices[source] - first, data[source]
                entries += 1
        start = end
        if entries > indptr[columns]:
            ids[columns] = ids[column]
            columns += 1
            indptr[columns] = entries
    return columns, entries
