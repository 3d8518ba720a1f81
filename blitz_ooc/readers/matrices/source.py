"""A matrix in the caller's memory as a source of columns. Column j is feature id j."""

import hashlib
from collections.abc import Callable, Generator, Iterator
from contextlib import ExitStack
from functools import cached_property
from typing import Any

import numpy as np

from blitz_ooc.arrays import Array, Result, index_dtype
from blitz_ooc.columns import FeatureNotes, ScanCost, Shape, SparseBlock
from blitz_ooc.encoding import Column, Encoding
from blitz_ooc.errors import DataError
from blitz_ooc.frames import Frame
from blitz_ooc.options import EvaluateOptions
from blitz_ooc.readers.tokens import shown
from blitz_ooc.runtime.threads import ordered_map
from blitz_ooc.traits import EVENT, OFFSET, EventCodes, EventValue, Traits, are_events

_BLOCK_ENTRIES = 2**19
_BLOCK_COLUMNS = 2**16
_BYTES_TO_CUT_AN_ENTRY = 48  # A slice, its transpose, and the block made from that.
_MOST_SLICES = 16  # Each slice of a row-ordered matrix costs a look at all of it.


class MatrixSource:
    """Cuts blocks from a matrix or data frame as they are asked for, and never copies it whole.

    Only a sparse format other than CSC or CSR is converted first.
    """

    bytes_read = 0

    def __init__(
        self,
        X: Any,
        y: Any,
        weights: Any = None,
        *,
        offsets: Any = None,
        events: Any = None,
        names: list[str] | None = None,
        block_entries: int = 0,
    ) -> None:
        """`names` are those of a plain matrix's columns. A data frame has its own."""
        self._matrix = _checked_matrix(X)
        n_rows, width = self._matrix.shape
        self._labels = _checked_vector(y, n_rows, "label")
        self._weights = None if weights is None else _checked_vector(weights, n_rows, "weight")
        if self._weights is not None and self._weights.min() < 0:
            raise DataError(f"the weight of row {self._weights.argmin()} is negative")
        self._traits, self.event_values = _checked_traits(offsets, events, n_rows)
        self.has_offsets = offsets is not None
        self._names = self._matrix.names if isinstance(self._matrix, Frame) else names

        self._ids, counts = _column_counts(self._matrix)
        nnz, longest = int(counts.sum()), int(counts.max(initial=0))
        by_rows = getattr(self._matrix, "format", None) == "csr"
        entries = block_entries or max(_BLOCK_ENTRIES, nnz // _MOST_SLICES * by_rows)
        marks = (np.cumsum(counts) - counts) // entries + np.arange(len(counts)) // _BLOCK_COLUMNS
        self._cuts = np.append(np.flatnonzero(np.diff(marks, prepend=-1)), len(counts))
        self._block_entries = min(nnz, entries + longest)
        value_dtype = np.dtype(np.float32 if self._matrix.dtype == np.float32 else np.float64)
        self.shape = Shape(n_rows, len(counts), nnz, longest, max(width - 1, 0), value_dtype)

    @cached_property
    def fingerprint(self) -> str:
        """A digest of the labels, the traits and the non-zeros."""
        digest = hashlib.sha256(self._labels.tobytes())
        digest.update(b"" if self._weights is None else self._weights.tobytes())
        for name, vector in self._traits.items():
            digest.update(name.encode() + vector.tobytes())
        for block in map(self._block, range(len(self._cuts) - 1)):
            for part in (block.ids, block.indptr, block.indices, block.data):
                digest.update(part.data)
        return digest.hexdigest()

    def labels(self) -> Array:
        """Return each row's label."""
        return self._labels

    def row_weights(self) -> Array | None:
        """Return each row's weight, if there are any."""
        return self._weights

    def row_offsets(self) -> Array | None:
        """Return each row's offset, if there are any."""
        return self._traits.get(OFFSET.vector)

    def row_events(self) -> Array | None:
        """Return 1 for each row with an event and 0 for each other, if the rows say."""
        return self._traits.get(EVENT.vector)

    def as_rows(self) -> Iterator[tuple[Any, ...]]:
        """Yield the rows as `convert` takes them, with column j as feature id j.

        Their offsets and events go beside them, as options.
        """
        matrix = self._matrix
        vectors = [each for each in (self._labels, self._weights) if each is not None]
        if not isinstance(matrix, Frame):
            yield matrix, *vectors
            return
        step = max(_BLOCK_ENTRIES // max(matrix.shape[1], 1), 1)
        for rows in (slice(at, at + step) for at in range(0, matrix.shape[0], step)):
            yield matrix.cells(rows, np.arange(matrix.shape[1])), *(each[rows] for each in vectors)

    def feature_names(self, ids: Array) -> list[str] | None:
        """Return the names of these columns, if they have any."""
        return None if self._names is None else [self._names[j] for j in ids.tolist()]

    def feature_notes(self, ids: Array) -> FeatureNotes | None:
        """Return what a model keeps of these columns, if they have names."""
        if (names := self.feature_names(ids)) is None:
            return None
        means, deviations = np.empty((2, len(ids)))
        step = max(_BLOCK_ENTRIES // self.shape.n_rows, 1)
        for start in range(0, len(ids), step):
            some, matrix = ids[start : start + step].astype(np.intp), self._matrix
            cells = (
                matrix.cells(slice(None), some) if isinstance(matrix, Frame) else matrix[:, some]
            )
            cells = cells.toarray() if hasattr(cells, "toarray") else cells
            with np.errstate(over="ignore", invalid="ignore"):
                means[start : start + step] = (cells / np.float64(len(cells))).sum(axis=0)
                deviations[start : start + step] = cells.std(axis=0, dtype=np.float64)
        columns = zip(ids.tolist(), names, means.tolist(), strict=True)
        encoding = Encoding(tuple(Column(j, name, mean=mean) for j, name, mean in columns))
        return FeatureNotes(names, deviations, ids.astype(np.int64), encoding)

    def scan_cost(self, threads: int) -> ScanCost:
        """Return the memory that `scan` needs."""
        in_flight = min(threads + 1, max(len(self._cuts) - 1, 1))
        return ScanCost(
            in_flight * self._block_entries * _BYTES_TO_CUT_AN_ENTRY + self._ids.nbytes,
            in_flight,
            int(np.diff(self._cuts).max(initial=0)),
        )

    def scan(
        self, work: Callable[[SparseBlock], Result], threads: int
    ) -> Generator[tuple[SparseBlock, Result], None, None]:
        """Yield every block with `work(block)`."""

        def visit(number: int) -> tuple[SparseBlock, Result]:
            block = self._block(number)
            return block, work(block)

        numbers = range(len(self._cuts) - 1)
        threads = min(threads, max(len(numbers), 1))
        yield from ordered_map(visit, numbers, threads, threads + 1)

    def _block(self, number: int) -> SparseBlock:
        from scipy.sparse import csc_array, csr_array

        ids = self._ids[self._cuts[number] : self._cuts[number + 1]]
        if isinstance(self._matrix, Frame):
            cells = self._matrix.cells(slice(None), ids)
            part = csc_array(cells.astype(self.shape.value_dtype, copy=False))
        elif isinstance(self._matrix, np.ndarray):
            part = csc_array(self._matrix[:, ids].astype(self.shape.value_dtype, copy=False))
        elif self._matrix.format == "csc":
            part = self._matrix[:, ids].astype(self.shape.value_dtype)
        else:  # Renumbered before it is transposed, so that hashed ids cost nothing.
            wide = self._matrix[:, int(ids[0]) : int(ids[-1]) + 1]
            places = ids.searchsorted(wide.indices + ids[0])
            values = wide.data.astype(self.shape.value_dtype)
            part = csr_array((values, places, wide.indptr), (wide.shape[0], len(ids))).tocsc()
        part.sum_duplicates()
        part.eliminate_zeros()
        if not (finite := np.isfinite(part.data)).all():
            entry = finite.argmin()
            column = ids[part.indptr.searchsorted(entry, "right") - 1]
            name = column if self._names is None else shown(self._names[column])
            raise DataError(
                f"row {part.indices[entry]}, column {name} of the matrix is {part.data[entry]}, "
                "not a finite number"
            )
        filled = np.flatnonzero(np.diff(part.indptr))
        return SparseBlock(
            ids[filled].astype(np.uint64),
            np.append(part.indptr[filled], part.nnz).astype(np.int64),
            part.indices.astype(index_dtype(self.shape.n_rows)),
            np.ascontiguousarray(part.data),
        )


def _checked_matrix(X: Any) -> Any:
    matrix: Any = Frame.to_train_on(X) or (X if hasattr(X, "tocsc") else np.asarray(X))
    if len(matrix.shape) != 2 or matrix.shape[0] == 0:
        raise DataError(f"X must be a matrix with at least one row, not of shape {matrix.shape}")
    if matrix.dtype.kind == "O":
        try:
            matrix = matrix.astype(np.float64)
        except (TypeError, ValueError) as error:
            raise DataError(f"X must hold only numbers ({error})") from None
    if matrix.dtype.kind not in "biuf":
        raise DataError(f"X must hold only real numbers, not {matrix.dtype}")
    return matrix if getattr(matrix, "format", "csc") in ("csc", "csr") else matrix.tocsc()


def _checked_vector(values: Any, n_rows: int, noun: str) -> Array:
    try:
        vector = np.asarray(values).astype(np.float64, casting="same_kind")
    except (TypeError, ValueError):
        raise DataError(f"each {noun} must be a real number") from None
    if vector.shape not in ((n_rows,), (n_rows, 1)):
        raise DataError(f"X has {n_rows} rows, but the {noun}s have shape {vector.shape}")
    if not (finite := np.isfinite(vector)).all():
        raise DataError(f"the {noun} of row {finite.argmin()} is not a finite number")
    return vector.reshape(-1)


def _checked_traits(
    offsets: Any, events: Any, n_rows: int
) -> tuple[Traits, tuple[EventValue, ...]]:
    """Read arrays or files as `convert` does. Also return the values that the events had."""
    if offsets is None and events is None:
        return {}, ()
    from blitz_ooc.readers.side_files.traits import SideTraits

    with ExitStack() as open_files:
        codes = EventCodes()
        beside = SideTraits(EvaluateOptions(offsets=offsets, events=events), codes, open_files)
        traits = beside.take(n_rows)
        beside.finish(n_rows)
    if events is not None:
        traits[EVENT.vector] = are_events(codes.values)[traits[EVENT.vector].astype(np.intp)]
    return traits, tuple(codes.values)


def _column_counts(matrix: Any) -> tuple[Array, Array]:
    """Return the columns that may have entries, and a bound on how many each has."""
    if isinstance(matrix, np.ndarray | Frame):
        counts = np.full(matrix.shape[1], matrix.shape[0])
    elif matrix.format == "csc":
        counts = np.diff(matrix.indptr).astype(np.int64)
    elif matrix.shape[1] > matrix.nnz:
        ids, counts = np.unique(matrix.indices[: matrix.nnz], return_counts=True)
        return ids.astype(np.int64), counts
    else:
        counts = np.zeros(matrix.shape[1], np.int64)
        np.add.at(counts, matrix.indices[: matrix.nnz], 1)
    ids = np.flatnonzero(counts)
    return ids, counts[ids]
