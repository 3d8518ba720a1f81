"""The file of a row-ordered copy: `order`, `indptr`, indices, values, and a CRC-32 of each.

It is a cache, not a format. Its name holds a digest of all that decides its bytes.
"""

import errno
import hashlib
import sys
import zlib
from collections.abc import Iterable
from itertools import accumulate
from typing import IO

import numpy as np

from blitz_ooc.arrays import Array, index_dtype
from blitz_ooc.columns import ColumnSource, Shape
from blitz_ooc.runtime.scratch import read_fully

_LAYOUT = 1
_CHECK_BYTES = 2**20


def name_of(source: ColumnSource, seed: int, is_centred: bool = False) -> str:
    """Return the name under which the copy of `source` with this shuffle is kept."""
    key = (_LAYOUT, sys.byteorder, source.fingerprint, source.shape.value_dtype.name, seed)
    text = repr(key) + " centred" * is_centred
    return f"rows-{hashlib.sha256(text.encode()).hexdigest()[:32]}.bin"


class RowFile:
    """An open copy of a matrix of a known shape."""

    def __init__(self, file: IO[bytes], shape: Shape) -> None:
        self._file, self._n_rows = file, shape.n_rows
        self._widths = (index_dtype(shape.n_columns).itemsize, shape.value_dtype.itemsize)
        sizes = (
            8 * shape.n_rows,
            8 * (shape.n_rows + 1),
            *(width * shape.nnz for width in self._widths),  # Room for an upper bound.
        )
        self._starts = list(accumulate(sizes, initial=0))  # The last is the checksums'.

    @property
    def sections(self) -> list[tuple[int, int]]:
        """Where the indices and the values are, as a `FiledBlock` takes that."""
        return [(self._file.fileno(), start) for start in self._starts[2:4]]

    def write(
        self, order: Array, indptr: Array, entries: Iterable[tuple[Array, Array]], is_kept: bool
    ) -> None:
        """Write consecutive indices and values. Only a file that is kept needs its checksums."""
        offsets, checksums = self._starts[:-1], [0] * 4

        def extend(section: int, array: Array) -> None:
            self._file.seek(offsets[section])
            self._file.write(array.data)
            offsets[section] += array.nbytes
            if is_kept:
                checksums[section] = zlib.crc32(array.data, checksums[section])

        extend(0, order)
        extend(1, indptr)
        for indices, data in entries:
            extend(2, indices)
            extend(3, data)
        self._file.seek(self._starts[-1])
        self._file.write(np.array(checksums, np.uint32).data)
        self._file.flush()

    def is_intact(self) -> bool:
        """Read the whole file, and say whether it is as it was written."""
        buffer = np.empty(_CHECK_BYTES, np.uint8)
        try:
            checksums = self._read(self._starts[-1], np.empty(4, np.uint32))
            nnz = int(self._read(self._starts[2] - 8, np.empty(1, np.int64))[0])
            stops = self._starts[1:3] + [
                self._starts[2 + k] + self._widths[k] * nnz for k in (0, 1)
            ]
            for section, (expected, stop) in enumerate(zip(checksums, stops, strict=True)):
                checksum = 0
                for offset in range(self._starts[section], stop, _CHECK_BYTES):
                    piece = self._read(offset, buffer[: stop - offset])
                    checksum = zlib.crc32(piece.data, checksum)
                if checksum != expected:
                    return False
        except OSError:
            return False
        return True

    def read_rows(self) -> tuple[Array, Array]:
        """Return `order` and `indptr`."""
        both = self._read(0, np.empty(2 * self._n_rows + 1, np.int64))
        return both[: self._n_rows], both[self._n_rows :]

    def read_entries(self, start: int, indices: Array, data: Array) -> None:
        """Fill `indices` and `data` with the non-zeros from the `start`-th on."""
        self._read(self._starts[2] + start * indices.itemsize, indices)
        self._read(self._starts[3] + start * data.itemsize, data)

    def _read(self, offset: int, array: Array) -> Array:
        """Fill `array`, and return it. Threads may share the file."""
        if read_fully(self._file.fileno(), offset, array.view(np.uint8)) < array.nbytes:
            raise OSError(errno.EIO, "the row-ordered copy in the scratch folder was cut short")
        return array
