"""Runs: stretches of the input, sorted by column, that wait in scratch space to be merged."""

import os
import tempfile
import threading
from pathlib import Path
from typing import Any

import numpy as np

from blitz_ooc.files import blaming
from blitz_ooc.sparse import Array, ColumnBlock, index_dtype
from blitz_ooc.store.local import read_fully
from blitz_ooc.store.precision import Fidelity

_STRETCH = 2**16  # Temporary arrays are no longer than this.


class Spill:
    """A scratch file for any number of threads. It has no name, so no crash leaves it behind."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        folder.mkdir(parents=True, exist_ok=True)
        self._file = tempfile.TemporaryFile(dir=folder, buffering=0)  # noqa: SIM115
        self._size = 0
        self._growing = threading.Lock()

    def close(self) -> None:
        self._file.close()

    def allot(self, size: int) -> int:
        """Return the offset of `size` bytes that nobody else will write."""
        with self._growing:
            self._size += size
            return self._size - size

    def write(self, offset: int, values: Array) -> None:
        content = values.view(np.uint8).data
        with blaming(self._folder):
            while content:
                written = os.pwrite(self._file.fileno(), content, offset)
                content, offset = content[written:], offset + written

    def read(self, offset: int, out: Array) -> None:
        with blaming(self._folder):
            if read_fully(self._file.fileno(), offset, out.view(np.uint8)) < out.nbytes:
                raise OSError(f"a working file in {self._folder} was cut short")


class Run:
    """Some rows as a CSC matrix in a spill, filled by `append`. A long row may span runs."""

    def __init__(
        self,
        spill: Spill,
        rows: range,
        most_columns: int,
        nnz: int,
        dtype: np.dtype[Any],
        fidelity: Fidelity,
    ) -> None:
        self.rows, self.dtype, self.fidelity = rows, dtype, fidelity
        self.n_columns = self.nnz = self.longest_column = 0
        self._spill = spill
        arrays: dict[str, tuple[np.dtype[Any], int]] = {
            "feature_ids": (np.dtype(np.uint64), most_columns),
            "indptr": (np.dtype(np.int64), most_columns + 1),
            "indices": (index_dtype(len(rows)), nnz),
            "data": (dtype, nnz),
        }
        self._places = {
            name: (kind, spill.allot(kind.itemsize * length))
            for name, (kind, length) in arrays.items()
        }

    def append(self, block: ColumnBlock) -> None:
        """Add the next columns, whose `indptr` starts at 0."""
        self._write("feature_ids", self.n_columns, block.ids)
        for first in range(0, len(block.ids), _STRETCH):
            indptr = block.indptr[first : first + _STRETCH + 1] + self.nnz
            self._write("indptr", self.n_columns + first, indptr)
            self.longest_column = max(self.longest_column, int(np.diff(indptr).max()))
        self._write("indices", self.nnz, block.indices)
        self._write("data", self.nnz, block.data)
        self.n_columns += len(block.ids)
        self.nnz += len(block.data)

    def read(self, name: str, start: int, out: Array) -> None:
        dtype, offset = self._places[name]
        if out.dtype == dtype:
            self._spill.read(offset + start * dtype.itemsize, out)
            return
        for done in range(0, len(out), _STRETCH):
            stretch = np.empty(min(_STRETCH, len(out) - done), dtype)
            self._spill.read(offset + (start + done) * dtype.itemsize, stretch)
            out[done : done + len(stretch)] = stretch

    def _write(self, name: str, start: int, values: Array) -> None:
        dtype, offset = self._places[name]
        assert values.dtype == dtype
        self._spill.write(offset + start * dtype.itemsize, values)
