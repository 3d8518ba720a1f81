"""Runs: stretches of the input, sorted by column, that wait in scratch space to be merged."""

from typing import Any

import numpy as np

from blitz_ooc.arrays import Array, index_dtype
from blitz_ooc.columns import SparseBlock
from blitz_ooc.runtime.scratch import ScratchFile
from blitz_ooc.store.format.precision import Fidelity

_STRETCH = 2**16  # Temporary arrays are no longer than this.


class SortedRun:
    """Some rows as a CSC matrix in a spill, filled by `append`. A long row may span runs."""

    def __init__(
        self,
        spill: ScratchFile,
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

    def append(self, block: SparseBlock) -> None:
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

    def read(self, name: str, start: int, out: Array, needed: object = None) -> None:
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
