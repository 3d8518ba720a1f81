"""A matrix that `scipy.sparse.save_npz` wrote, streamed from its archive and never unpickled."""

import lzma
import math
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from tokenize import TokenError

import numpy as np

from blitz_ooc.arrays import Array
from blitz_ooc.errors import DataError
from blitz_ooc.options import ReadOptions
from blitz_ooc.readers.batch import BatchJob
from blitz_ooc.readers.buffers import BatchLimits, BufferRing, Needs
from blitz_ooc.readers.matrices.arrays import SparseParts, matrix_place, slab_jobs
from blitz_ooc.readers.side_files.vectors import Vector, npy_header, npy_pieces
from blitz_ooc.readers.text.streams import Source
from blitz_ooc.runtime.memory import MB

_ARCHIVE_BYTES = 8 * MB  # Three members, each open with a piece in hand.
_DAMAGE = (
    *(zipfile.BadZipFile, zlib.error, lzma.LZMAError, OSError, EOFError, RuntimeError),
    *(ValueError, SyntaxError, TokenError),  # From an array's header.
)


class NpzReader:
    """Reads one .npz file, and takes a label for each row from `labels`."""

    def __init__(self, source: Source, labels: Vector | None, options: ReadOptions) -> None:
        self._source, self._labels, self._options = source, labels, options
        with self._archive() as archive:
            layout, shape = self._small(archive, "format"), self._small(archive, "shape")
            with archive.open("data.npy") as data:
                nnz = math.prod(npy_header(data)[0])
        name = "".join(layout.astype(str))
        if name not in ("csr", "csc", "coo") or len(shape) != 2:
            raise DataError(
                f"{source.name}: a {len(shape)}-dimensional matrix in {name!r} format cannot be "
                "read; save a two-dimensional one with save_npz(file, X.tocsr())"
            )
        if shape.dtype.kind not in "iu" or shape.min() < 0:
            raise DataError(f"{source.name}: the matrix is damaged: its shape is {shape}")
        self.n_rows, self.width = shape.tolist()
        self._parts = SparseParts(source.name, name, (self.n_rows, self.width), nnz, self._pieces)
        self.needs = Needs(_ARCHIVE_BYTES + self._parts.needs.fixed_bytes)

    def jobs(self, limits: BatchLimits, buffers: BufferRing) -> Iterator[BatchJob | None]:
        slabs = self._parts.slabs(limits, self._options.scratch)
        place = partial(matrix_place, self._source.name, 0)
        return slab_jobs(slabs, self._take, place, limits, self._options.skip_bad_rows)

    def _take(self, rows: slice) -> tuple[Array | None, None]:
        self._source.bytes_read = (self._source.size or 0) * rows.stop // self.n_rows
        if self._labels is None:
            return None, None
        if len(labels := self._labels.take(count := rows.stop - rows.start)) < count:
            raise DataError(
                f"{self._options.labels}: its {self._labels.taken} labels are too few for the "
                f"{self.n_rows} rows of {self._source.name}; give one label a row"
            )
        return labels, None

    @contextmanager
    def _archive(self) -> Iterator[zipfile.ZipFile]:
        name = self._source.name
        try:
            with zipfile.ZipFile(self._source.path) as archive:
                yield archive
        except KeyError:
            raise DataError(
                f"{name}: these NumPy arrays are not a matrix from scipy.sparse.save_npz; "
                "save one with save_npz(file, scipy.sparse.csr_array(X))"
            ) from None
        except _DAMAGE as error:
            raise DataError(
                f"{name}: the .npz file is cut short, damaged or not plain numbers ({error}); "
                "write it again with scipy.sparse.save_npz"
            ) from None

    @staticmethod
    def _small(archive: zipfile.ZipFile, part: str) -> Array:
        with archive.open(f"{part}.npy") as file:
            dtype = npy_header(file)[1]
            return np.frombuffer(file.read(1024), dtype)

    def _pieces(self, part: str) -> Iterator[Array]:
        with self._archive() as archive, archive.open(f"{part}.npy") as file:
            yield from npy_pieces(file)
