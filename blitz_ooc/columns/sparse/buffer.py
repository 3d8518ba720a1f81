"""Copies of sparse columns, in arrays of a fixed size."""

from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from blitz_ooc.arrays import Array
from blitz_ooc.columns.sparse.block import SparseBlock
from blitz_ooc.columns.sparse.products import Entries
from blitz_ooc.runtime.jit import kernel
from blitz_ooc.runtime.lanes import move


class SparseBuffer:
    """Up to `n_columns` columns, in the order that they came, in these `indices` and `data`."""

    def __init__(
        self, n_columns: int, indices: Array, data: Array, id_type: DTypeLike = np.uint64
    ) -> None:
        self._ids, self._indptr = np.empty(n_columns, id_type), np.zeros(n_columns + 1, np.int64)
        self._indices, self._data, self.count = indices, data, 0

    def block(self, **details: Any) -> SparseBlock:
        """Return the columns, as views that last until the next change."""
        ids, indptr = self._ids[: self.count], self._indptr[: self.count + 1]
        return SparseBlock(ids, indptr, self._indices, self._data, **details)

    @property
    def room(self) -> int:
        """How many more non-zeros there is room for."""
        return len(self._data) - int(self._indptr[self.count])

    def append(self, block: SparseBlock, columns: Array) -> None:
        """Copy in columns for which there is room."""
        first, stop, counts = self.count, self.count + len(columns), block.counts(columns)
        ends = self._indptr[first] + counts.cumsum()
        copy_columns(block.entries, columns, ends - counts, self._indices, self._data)
        self._ids[first:stop], self._indptr[first + 1 : stop + 1] = block.ids[columns], ends
        self.count = stop

    def keep(self, columns: Array) -> None:
        """Let go of all but these columns, which ascend."""
        block, self.count = self.block(), 0
        self.append(block, columns)


def compacted(block: SparseBlock, columns: Array) -> SparseBlock:
    """Return some ascending columns of a block, moved to the front of its own arrays."""
    buffer = SparseBuffer(len(columns), block.indices, block.data)
    buffer.append(block, columns)
    return buffer.block(moments=block.moments and block.moments.take(columns))


def copied(block: SparseBlock, columns: Array) -> SparseBlock:
    """Return some ascending columns of a block, in arrays of their own."""
    nnz = int(block.counts(columns).sum())
    arrays = np.empty(nnz, block.indices.dtype), np.empty(nnz, block.data.dtype)
    buffer = SparseBuffer(len(columns), *arrays)
    buffer.append(block, columns)
    centres = None if block.centres is None else block.centres[columns]
    return buffer.block(moments=block.moments and block.moments.take(columns), centres=centres)


@kernel
def copy_columns(
    entries: Entries, columns: Array, starts: Array, new_indices: Array, new_data: Array
) -> None:
    """Copy each column to its place in `starts`. It may overlap originals that lie further on."""
    indptr, indices, data = entries
    for place in range(len(columns)):
        start, stop = indptr[columns[place]], indptr[columns[place] + 1]
        move(new_indices, starts[place], indices, start, stop - start)
        move(new_data, starts[place], data, start, stop - start)
