"""Dense and sparse matrices, in memory or streamed from a file, as blocks of rows."""

import io
import tempfile
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import IO

import numpy as np

from blitz_ooc.arrays import Array, RowBlock
from blitz_ooc.errors import DataError
from blitz_ooc.readers.batch import BadRows, Batch, BatchJob
from blitz_ooc.readers.buffers import BatchLimits, Needs, RowTooLongError
from blitz_ooc.readers.precision import fits_float32
from blitz_ooc.readers.side_files.vectors import Vector
from blitz_ooc.traits import WEIGHT

_USUAL_ENTRIES = 2**18  # In a block, unless one row has more.
_RECORD = np.dtype([("row", np.uint32), ("id", np.uint64), ("value", np.float64)])

# Some rows: their `indptr`, from 0, their ids and their values, as the matrix has them.
Slab = tuple[Array, Array, Array]
Vectors = tuple[Array | None, Array | None]  # The labels and the weights of some rows.
_Taking = Callable[[slice], Vectors]
Place = Callable[[int, int | None], str]  # Names a row's value by its id, or with None its label.


@dataclass(frozen=True)
class SparseParts:
    """The vectors of a SciPy matrix in "csr", "csc" or "coo" format."""

    name: str
    format: str
    shape: tuple[int, int]
    nnz: int
    pieces: Callable[[str], Iterator[Array]]  # Of a part, such as `indptr`.

    @property
    def needs(self) -> Needs:
        """The memory that regrouping by row takes, besides that of a block."""
        return Needs(0 if self.format == "csr" else 8 * self.shape[0] + 100 * _USUAL_ENTRIES)

    def damaged(self, part: str) -> DataError:
        return DataError(f"{self.name}: the matrix is damaged: its '{part}' do not fit its shape")

    def take(self, vector: Vector, part: str, count: int, below: int | None = None) -> Array:
        """Return the next `count` numbers of a part: indices under `below`, if that is given."""
        numbers = vector.take(count)
        if len(numbers) < count:
            raise self.damaged(part)
        if below is None or count == 0:
            return numbers
        if numbers.dtype.kind not in "iu" or numbers.min() < 0 or numbers.max() >= below:
            raise self.damaged(part)
        return numbers.astype(np.int64)

    def slabs(self, limits: BatchLimits, scratch: Path | None) -> Iterator[Slab]:
        """Yield the rows. Those of a large CSC or COO matrix go through a file."""
        if self.format == "csr":
            indices, data = Vector(self.pieces("indices")), Vector(self.pieces("data"))
            for first, indptr in _pointers(self, self.shape[0], limits.rows):
                for start, stop in _spans(indptr, limits, self.name, first):
                    ends = indptr[start : stop + 1] - indptr[start]
                    ids = self.take(indices, "indices", count := int(ends[-1]), self.shape[1])
                    yield ends, ids, self.take(data, "data", count)
        elif self.nnz <= _USUAL_ENTRIES:
            yield from _regrouped(self, limits, io.BytesIO())
        else:
            folder = scratch or Path.cwd()
            folder.mkdir(parents=True, exist_ok=True)
            with tempfile.TemporaryFile(dir=folder) as file:
                yield from _regrouped(self, limits, file)


@dataclass(frozen=True)
class DenseParts:
    """An array or a data frame, of which some rows at a time become numbers."""

    shape: tuple[int, int]
    rows: Callable[[slice], Array]

    @property
    def needs(self) -> Needs:
        return Needs(entries=self.shape[1])

    def slabs(self, limits: BatchLimits, place: str) -> Iterator[Slab]:
        if self.shape[1] > limits.entries:
            raise RowTooLongError(place, self.shape[1])
        step = min(limits.rows, min(limits.entries, _USUAL_ENTRIES) // max(self.shape[1], 1)) or 1
        for start in range(0, self.shape[0], step):
            yield _dense_slab(self.rows(slice(start, start + step)))


def _dense_slab(matrix: Array) -> Slab:
    """Return the non-zeros of dense rows. Column j has id j."""
    is_entry, columns = matrix != 0, np.arange(matrix.shape[1], dtype=np.uint64)
    indptr = np.concatenate([[0], is_entry.sum(axis=1).cumsum()])
    return indptr, np.broadcast_to(columns, matrix.shape)[is_entry], matrix[is_entry]


def slab_jobs(
    slabs: Iterable[Slab], take: _Taking, place: Place, limits: BatchLimits, skip_bad_rows: bool
) -> Iterator[BatchJob | None]:
    """Yield a job for each slab, with the vectors that `take` gives. A long row goes alone."""
    start = 0
    for slab in slabs:
        rows = slice(start, start := start + len(slab[0]) - 1)
        job = partial(_finish, slab, take(rows), rows.start, place, BadRows(skip_bad_rows))
        yield from (job,) if len(slab[1]) <= limits.entries else (None, job, None)


def _pointers(parts: SparseParts, length: int, step: int) -> Iterator[tuple[int, Array]]:
    """Yield `indptr` for `step` rows or columns at a time, with the number of the first."""
    vector = Vector(parts.pieces("indptr"))
    indptr = parts.take(vector, "indptr", 1, below=1)
    for first in range(0, length, step):
        ends = parts.take(vector, "indptr", min(step, length - first), parts.nnz + 1)
        indptr = np.concatenate([indptr[-1:], ends])
        if np.any(indptr[1:] < indptr[:-1]):
            raise parts.damaged("indptr")
        yield first, indptr
    if vector.length() != length + 1:
        raise parts.damaged("indptr")


def _spans(indptr: Array, limits: BatchLimits, name: str, first: int) -> Iterator[tuple[int, int]]:
    """Split rows into ranges that each fit a block."""
    start, usual = 0, min(limits.entries, _USUAL_ENTRIES)
    while start < len(indptr) - 1:
        if (length := int(indptr[start + 1] - indptr[start])) > limits.lone_entries:
            raise RowTooLongError(f"{name}, row {first + start}", length)
        fitting = int(indptr.searchsorted(indptr[start] + usual, "right")) - 1
        stop = min(max(fitting, start + 1), start + limits.rows)
        yield start, stop
        start = stop


def _coordinates(parts: SparseParts) -> Iterator[tuple[Array, Array]]:
    """Yield the rows and columns of the entries of a CSC or COO matrix, as they are stored."""
    n_rows, n_columns = parts.shape
    if parts.format == "coo":
        rows, columns = Vector(parts.pieces("row")), Vector(parts.pieces("col"))
        for start in range(0, parts.nnz, _USUAL_ENTRIES):
            count = min(_USUAL_ENTRIES, parts.nnz - start)
            some_rows = parts.take(rows, "row", count, n_rows)
            yield some_rows, parts.take(columns, "col", count, n_columns)
        return
    rows = Vector(parts.pieces("indices"))
    for first, indptr in _pointers(parts, n_columns, _USUAL_ENTRIES):
        for start in range(indptr[0], indptr[-1], _USUAL_ENTRIES):
            stop = min(start + _USUAL_ENTRIES, indptr[-1])
            lengths = np.diff(indptr.clip(start, stop))
            owners = np.repeat(np.arange(first, first + len(lengths)), lengths)
            yield parts.take(rows, "indices", stop - start, n_rows), owners


def _regrouped(parts: SparseParts, limits: BatchLimits, file: IO[bytes]) -> Iterator[Slab]:
    """Count each row's entries, deal them out to their block's place in `file`, and read it."""
    indptr = np.zeros(parts.shape[0] + 1, np.int64)
    for rows, _ in _coordinates(parts):
        np.add.at(indptr[1:], rows, 1)
    np.cumsum(indptr, out=indptr)
    spans = list(_spans(indptr, limits, parts.name, 0))
    starts = np.array([start for start, _ in spans], np.int64)
    cursors, data = indptr[starts], Vector(parts.pieces("data"))
    for rows, columns in _coordinates(parts):
        blocks = (starts.searchsorted(rows, "right") - 1).astype(np.min_scalar_type(len(starts)))
        records = np.empty(len(rows), _RECORD)
        records["row"], records["id"] = rows - starts[blocks], columns
        records["value"] = parts.take(data, "data", len(rows))
        records = records.take(np.argsort(blocks, kind="stable"))
        counts, dealt = np.bincount(blocks), 0
        for block in np.flatnonzero(counts):
            file.seek(cursors[block] * _RECORD.itemsize)
            file.write(records[dealt : dealt + counts[block]].data)
            cursors[block] += counts[block]
            dealt += counts[block]
    file.seek(0)
    for start, stop in spans:
        size = (indptr[stop] - indptr[start]) * _RECORD.itemsize
        records = np.frombuffer(file.read(size), _RECORD)
        order = np.argsort(records["row"].astype(np.min_scalar_type(stop - start)), kind="stable")
        ends = indptr[start : stop + 1] - indptr[start]
        yield ends, records["id"][order], records["value"][order]


def _finish(slab: Slab, vectors: Vectors, first_row: int, place: Place, bad: BadRows) -> Batch:
    """Make a batch of rows: add up repeated ids, as SciPy does, and drop zeros and bad rows."""
    labels, weights = vectors
    indptr, ids, values = _summed(slab[0], slab[1].astype(np.uint64), slab[2].astype(np.float64))
    n_rows = len(indptr) - 1
    is_good = np.ones(n_rows, bool) if labels is None else np.isfinite(labels)
    labels = np.full(n_rows, np.nan) if labels is None else labels.astype(np.float64) + 0.0
    is_finite = np.isfinite(values)
    is_good[indptr.searchsorted(np.flatnonzero(~is_finite), "right") - 1] = False
    for row in np.flatnonzero(~is_good).tolist():
        wrong = indptr[row] + np.flatnonzero(~is_finite[indptr[row] : indptr[row + 1]])
        feature = int(ids[wrong[0]]) if len(wrong) else None
        number = values[wrong[0]] if len(wrong) else labels[row]
        where = place(first_row + row, feature)
        state = "empty or NaN" if np.isnan(number) else number
        bad.add(row, f"{where} is {state}, not a finite number; correct or remove it")
    is_kept = values != 0
    if bad.positions or not is_kept.all():
        is_kept &= np.repeat(is_good, np.diff(indptr))
        ends = np.flatnonzero(is_kept).searchsorted(indptr[1:][is_good])
        indptr, ids, values = np.concatenate([[0], ends]), ids[is_kept], values[is_kept]
    block = RowBlock(labels[is_good], indptr, ids, values)
    traits = {} if weights is None else {WEIGHT.vector: weights[is_good]}
    return Batch(block, traits, fits_float32(values), bad)


def _summed(indptr: Array, ids: Array, values: Array) -> Slab:
    ascends = np.ones(len(ids) + 1, bool)
    ascends[1:-1] = ids[1:] > ids[:-1]
    ascends[indptr] = True
    if ascends.all():
        return indptr, ids, values
    rows = np.arange(len(indptr) - 1, dtype=np.uint32)
    order = np.lexsort((ids, np.repeat(rows, np.diff(indptr))))
    ids, values = ids[order], values[order]
    ascends[1:-1] = ids[1:] > ids[:-1]
    ascends[indptr] = True
    firsts = np.flatnonzero(ascends[:-1])
    with np.errstate(all="ignore"):  # A sum that is not finite is reported with its row.
        return firsts.searchsorted(indptr), ids[firsts], np.add.reduceat(values, firsts)


def matrix_place(name: str, first_row: int, row: int, feature: int | None) -> str:
    """Given all but the last two arguments, this is the `Place` of a matrix. Rows count from 0."""
    place = f"{name}, row {first_row + row}"
    if feature is None:
        return f"{place}: the label"
    return f"{place}: the value in column {feature}"
