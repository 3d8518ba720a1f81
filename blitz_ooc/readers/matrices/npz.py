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
from blitz_ooc.readers.batch import BadRows, Buffers, Job, Limits, Needs
from blitz_ooc.readers.matrices.arrays import SparseParts, finish, matrix_place, paced, sparse_slabs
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
        self._parts = SparseParts(source.name, name, (self.n_rows, self.width), nnz, self._vector)
        self.needs = Needs(_ARCHIVE_BYTES + self._parts.fixed_bytes)

    def jobs(self, limits: Limits, buffers: Iterator[Buffers]) -> Iterator[Job | None]:
        row = 0
        for slab in sparse_slabs(self._parts, limits, self._options.scratch):
            count = len(slab[0]) - 1
            place = partial(matrix_place, self._source.name, row)
            row += count
            self._source.bytes_read = (self._source.size or 0) * row // self.n_rows
            bad = BadRows(self._options.skip_bad_rows)
            job = partial(finish, slab, self._take_labels(count), None, place, bad)
            yield from paced(job, len(slab[1]), limits)

    def _take_labels(self, count: int) -> Array | None:
        if self._labels is None:
            return None
        if len(labels := self._labels.take(count)) < count:
            raise DataError(
                f"{self._options.labels}: its {self._labels.taken} labels are too few for the "
                f"{self.n_rows} rows of {self._source.name}; give one label a row"
            )
        return labels

    @contextmanager
    def _archive(self) -> Iterator[zipfile.ZipFile]:
        name = self._source.name
        try:
            with zipfile.ZipFile(self._source.path) as archive:
                yield archive
        except KeyError:
            raise DataError(
                f"{name}: this zip archive is not a matrix from scipy.sparse.save_npz; unzip "
                "text, save a spreadsheet as CSV, or save an array with save_npz"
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

    def _vector(self, part: str) -> Vector:
        return Vector(self._pieces(part))

    def _pieces(self, part: str) -> Iterator[Array]:
        with self._archive() as archive, archive.open(f"{part}.npy") as file:
            yield from npy_pieces(file)
