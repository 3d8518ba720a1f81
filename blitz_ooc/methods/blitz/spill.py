"""Columns that are written in one order and read back, as blocks, in another."""

from itertools import pairwise
from pathlib import Path

import numpy as np

from blitz_ooc.arrays import Array, index_dtype
from blitz_ooc.columns import ColumnMoments, Shape, SparseBlock
from blitz_ooc.columns.sparse.buffer import SparseBuffer
from blitz_ooc.runtime.memory import MB
from blitz_ooc.runtime.scratch import ScratchFile

_SMALL = 8 * MB  # Up to here a spill stays in memory.
_RECORD = np.dtype([("id", "u8"), ("length", "i8"), ("sum", "f8"), ("squares", "f8")])


class GroupSpill:
    """Blocks of known sizes in a nameless file. Each is its records, its indices and its values."""

    def __init__(self, folder: Path, shape: Shape, columns: Array, entries: Array) -> None:
        self._has_moments = False
        self._dtypes = (_RECORD, index_dtype(shape.n_rows), shape.value_dtype)
        self._counts = np.column_stack((columns, entries, entries))
        sizes = self._counts * [dtype.itemsize for dtype in self._dtypes]
        self._starts = np.cumsum(sizes).reshape(sizes.shape) - sizes
        self.held_bytes = int(sizes.sum()) if sizes.sum() <= _SMALL else 0
        self._file = ScratchFile(folder) if sizes.sum() > _SMALL else _InMemory(self.held_bytes)
        self.rewind()

    def __len__(self) -> int:
        return len(self._counts)

    def close(self) -> None:
        """Free the file."""
        self._file.close()

    def rewind(self) -> None:
        """Make every block empty."""
        self._ends = self._starts.tolist()

    def add(self, block: SparseBlock, homes: Array) -> None:
        """Append each column to the block that `homes` names; −1 is none."""
        columns = np.flatnonzero(homes >= 0)
        columns = columns[np.argsort(homes[columns], kind="stable")]
        part, records = selected(block, columns), np.zeros(len(columns), _RECORD)
        records["id"], records["length"] = part.ids, np.diff(part.indptr)
        if part.moments is not None:
            records["sum"], records["squares"] = part.moments.sums, part.moments.centred_squares
            self._has_moments = True
        cuts = np.flatnonzero(np.diff(homes[columns], prepend=-1, append=-1))
        for first, stop in pairwise(cuts.tolist()):
            entries = slice(part.indptr[first], part.indptr[stop])
            pieces = records[first:stop], part.indices[entries], part.data[entries]
            ends = self._ends[homes[columns[first]]]
            for section, piece in enumerate(pieces):
                self._file.write(ends[section], piece)
                ends[section] += piece.nbytes

    def read(self, number: int) -> SparseBlock:
        """Return a block, once it is full."""
        records, indices, data = arrays = list(map(np.empty, self._counts[number], self._dtypes))
        for start, array in zip(self._starts[number].tolist(), arrays, strict=True):
            self._file.read(start, array)
        moments = ColumnMoments.without_labels(records["sum"].copy(), records["squares"].copy())
        ids, indptr = records["id"].copy(), np.append(0, np.cumsum(records["length"]))
        return SparseBlock(
            ids, indptr, indices, data, moments=moments if self._has_moments else None
        )


class _InMemory:
    """Stands in for a small file, so that a small fit needs no folder to write in."""

    def __init__(self, size: int) -> None:
        self._bytes = np.empty(size, np.uint8)

    def close(self) -> None:
        pass

    def write(self, offset: int, values: Array) -> None:
        self._bytes[offset : offset + values.nbytes] = values.view(np.uint8)

    def read(self, offset: int, out: Array) -> None:
        out.view(np.uint8)[:] = self._bytes[offset : offset + out.nbytes]


def selected(block: SparseBlock, columns: Array) -> SparseBlock:
    """Return some of a block's columns. Their non-zeros are copied unless they are one run."""
    moments = block.moments and block.moments.take(columns)
    if len(columns) and (np.diff(columns) == 1).all():
        indptr = block.indptr[columns[0] : columns[-1] + 2]
        return SparseBlock(block.ids[columns], indptr, block.indices, block.data, moments=moments)
    arrays = (np.empty(block.counts(columns).sum(), a.dtype) for a in (block.indices, block.data))
    copy = SparseBuffer(len(columns), *arrays)
    copy.append(block, columns)
    return copy.block(moments=moments)
