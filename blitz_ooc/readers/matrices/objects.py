"""Python inputs: `(X, y)`, `(X, y, weights)`, or an iterable of such blocks."""

from collections.abc import Iterable, Iterator
from functools import partial
from typing import Any, TypeAlias

import numpy as np

from blitz_ooc.arrays import Array
from blitz_ooc.errors import DataError
from blitz_ooc.frames import Frame, real_numbers
from blitz_ooc.options import ReadOptions
from blitz_ooc.readers.batch import BatchJob
from blitz_ooc.readers.buffers import BatchLimits, Needs
from blitz_ooc.readers.matrices.arrays import DenseParts, SparseParts, matrix_place, slab_jobs
from blitz_ooc.readers.tables.columns import ColumnRoles
from blitz_ooc.readers.tokens import shown
from blitz_ooc.runtime.log import log

_FORMS = "a path, a list of paths, (X, y), (X, y, weights), or an iterable of such tuples"

_Block: TypeAlias = tuple[SparseParts | DenseParts, Array | None, Array | None]


class ObjectReader:
    """Reads matrices from memory, a block at a time, without copying or changing them."""

    def __init__(self, blocks: Iterable[Any], options: ReadOptions, columns: ColumnRoles) -> None:
        self._options, self._columns = options, columns
        self._are_named: bool | None = None
        self._blocks = map(self._unpack, blocks)
        self._next = next(self._blocks, None)
        self.width = 0
        self.needs = self._next[0].needs if self._next else Needs()

    @property
    def feature_names(self) -> dict[int, str] | None:
        return self._columns.names if self._are_named else None

    def jobs(self, limits: BatchLimits) -> Iterator[BatchJob | None]:
        first_row = 0
        is_weighted = self._next is not None and self._next[2] is not None
        while self._next is not None:
            (X, y, weights), self._next = self._next, None
            if (weights is not None) != is_weighted:
                raise DataError(f"X, row {first_row}: give weights with every block, or with none")
            self.width = max(self.width, X.shape[1])
            yield from self._jobs_of((X, y, weights), first_row, limits)
            first_row += X.shape[0]
            del X, y, weights  # The caller's generator may need the room.
            self._next = next(self._blocks, None)

    def _jobs_of(
        self, block: _Block, first_row: int, limits: BatchLimits
    ) -> Iterator[BatchJob | None]:
        X, y, weights = block
        if isinstance(X, SparseParts):
            slabs = X.slabs(limits, self._options.scratch)
        else:
            slabs = X.slabs(limits, f"X, row {first_row}")

        # All is copied, because a generator may refill its arrays while a job waits.
        def take(rows: slice) -> tuple[Array | None, Array | None]:
            labels, start = None if y is None else y[rows].copy(), first_row + rows.start
            return labels, None if weights is None else _checked_weights(weights[rows], start)

        slabs = ((indptr, ids, values.copy()) for indptr, ids, values in slabs)
        place = partial(matrix_place, "X", first_row, self.feature_names)
        return slab_jobs(slabs, take, place, limits, self._options.skip_bad_rows)

    def _unpack(self, block: Any) -> _Block:
        if not isinstance(block, tuple | list) or len(block) not in (2, 3):
            raise not_data(block)
        frame = Frame.of(block[0])
        X = _matrix(block[0]) if frame is None else self._frame(frame)
        is_named = isinstance(X, DenseParts) and X.ids is not None
        if self._are_named not in (None, is_named):
            raise DataError("X has column names in some blocks only; give blocks of one kind")
        self._are_named = is_named
        y, weights = block[1], block[2] if len(block) == 3 else None
        if y is None and self._columns.need_labels:
            raise DataError("y is None; give one label for each row of X")
        return X, _vector(y, "y", X.shape[0]), _vector(weights, "weights", X.shape[0])

    def _frame(self, frame: Frame) -> DenseParts:
        frame = frame.without(self._columns.leave_out_index(frame.index_labels, "X"))
        positions, ids = np.arange(frame.shape[1]), None
        if (names := self._names_of(frame)) is not None:
            roles = self._columns.match(names, "X")
            positions, ids = np.flatnonzero(roles >= 0), roles[roles >= 0].astype(np.uint64)
        dtypes = frame.table.dtypes.iloc[positions] if frame.is_pandas else ()
        for position, dtype in zip(positions, dtypes, strict=False):
            if dtype.kind not in "biuf":
                raise DataError(
                    f"X: column {shown(str(frame.labels[position]))} is not numeric: its type is "
                    f"{dtype}; encode it as numbers, or remove it"
                )
        return DenseParts(frame.shape, partial(frame.cells, positions=positions), ids)

    def _names_of(self, frame: Frame) -> list[str] | None:
        """A store takes names only if every column has one. Known names are always looked for."""
        if frame.names is None or self._columns.is_known:
            return frame.names
        odd = [label for label in frame.labels if not (isinstance(label, str) and label.strip())]
        if odd and self._are_named is None:
            log.warning("X: columns go by position, since %.80r is not a name", odd[0])
        return None if odd else frame.names


def not_data(given: Any) -> DataError:
    """Return the error for an object that is none of the forms of input."""
    return DataError(f"the data must be {_FORMS}; found {type(given).__name__}")


def _matrix(X: Any) -> SparseParts | DenseParts:
    is_sparse = hasattr(X, "tocsr")
    X = X if is_sparse else real_numbers(X, "X")
    if X.ndim != 2:
        raise DataError(f"X must have two dimensions, rows and features, not shape {X.shape}")
    if not is_sparse:
        return DenseParts(X.shape, X.__getitem__)
    X = X if X.format in ("csr", "csc", "coo") else X.tocsr()
    real_numbers(X.data, "X")
    return SparseParts("X", X.format, X.shape, X.nnz, lambda part: iter([getattr(X, part)]))


def _vector(given: Any, name: str, n_rows: int) -> Array | None:
    if given is None:
        return None
    vector = real_numbers(given, name)
    if vector.shape not in ((n_rows,), (n_rows, 1)):
        raise DataError(
            f"{name} has shape {vector.shape}, but X has {n_rows} rows; give one number a row"
        )
    return vector.reshape(n_rows)


def _checked_weights(weights: Array, first_row: int) -> Array:
    if len(wrong := np.flatnonzero(~(np.isfinite(weights) & (weights >= 0)))):
        raise DataError(
            f"weights, row {first_row + wrong[0]}: the weight is {weights[wrong[0]]}; "
            "it must be finite and not negative"
        )
    return weights.astype(np.float64)
