"""Columns that are written in one order and read back, as blocks, in another."""

import errno
import io
import tempfile
from contextlib import suppress
from itertools import pairwise
from pathlib import Path

import numpy as np

from blitz_ooc.arrays import Array, index_dtype
from blitz_ooc.columns import ColumnMoments, Shape, SparseBlock
from blitz_ooc.runtime.files import blaming
from blitz_ooc.runtime.memory import MB
from blitz_ooc.streaming.pool import copy_columns

_SMALL = 8 * MB  # Up to here a spill stays in memory.
_RECORD = np.dtype([("id", "u8"), ("length", "i8"), ("sum", "f8"), ("squares", "f8")])


class GroupSpill:
    """Blocks of known sizes in a nameless file. Each is its records, its indices and its values."""

    def __init__(self, folder: Path, shape: Shape, columns: Array, entries: Array) -> None:
        self._folder, self._has_moments = folder, False
        self._dtypes = (_RECORD, index_dtype(shape.n_rows), shape.value_dtype)
        self._counts = np.column_stack((columns, entries, entries))
        sizes = self._counts * [dtype.itemsize for dtype in self._dtypes]
        self._starts = np.cumsum(sizes).reshape(sizes.shape) - sizes
        self.held_bytes = int(sizes.sum()) if sizes.sum() <= _SMALL else 0
        self._file: io.BufferedIOBase = io.BytesIO(bytes(self.held_bytes))
        if sizes.sum() > _SMALL:
            with blaming(folder):
                folder.mkdir(parents=True, exist_ok=True)
                self._file = tempfile.TemporaryFile(dir=folder)  # noqa: SIM115
        self.rewind()

    def __len__(self) -> int:
        return len(self._counts)

    def close(self) -> None:
        """Free the file."""
        with suppress(OSError):  # On a full disk, this would only repeat the error of a write.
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
            self._write(self._ends[homes[columns[first]]], pieces)

    def read(self, number: int) -> SparseBlock:
        """Return a block, once it is full."""
        with blaming(self._folder):
            self._file.seek(self._starts[number, 0])
            records, indices, data = map(self._next, self._counts[number], self._dtypes)
        moments = _moments(records["sum"].copy(), records["squares"].copy())
        indptr = np.append(0, np.cumsum(records["length"]))
        return SparseBlock(
            records["id"].copy(), indptr, indices, data, moments if self._has_moments else None
        )

    def _write(self, ends: list[int], pieces: tuple[Array, ...]) -> None:
        with blaming(self._folder):
            for section, piece in enumerate(pieces):
                self._file.seek(ends[section])
                ends[section] += self._file.write(piece.view(np.uint8).data)

    def _next(self, count: int, dtype: np.dtype[np.generic]) -> Array:
        array = np.empty(count, dtype)
        if self._file.readinto(array.view(np.uint8).data) < array.nbytes:
            raise OSError(errno.EIO, "the gathered groups in the scratch folder were cut short")
        return array


def selected(block: SparseBlock, columns: Array) -> SparseBlock:
    """Return some of a block's columns. Their non-zeros are copied unless they are one run."""
    moments = block.moments and _moments(
        block.moments.sums[columns], block.moments.centred_squares[columns]
    )
    if len(columns) and (np.diff(columns) == 1).all():
        indptr = block.indptr[columns[0] : columns[-1] + 2]
        return SparseBlock(block.ids[columns], indptr, block.indices, block.data, moments)
    entries, indptr = block.lengths(columns).sum(), np.zeros(len(columns) + 1, np.int64)
    indices, data = np.empty(entries, block.indices.dtype), np.empty(entries, block.data.dtype)
    copy_columns(block.indptr, block.indices, block.data, columns, indptr, indices, data)
    return SparseBlock(block.ids[columns], indptr, indices, data, moments)


def _moments(sums: Array, squares: Array) -> ColumnMoments:
    return ColumnMoments(sums, squares, np.broadcast_to(np.nan, len(sums)))
