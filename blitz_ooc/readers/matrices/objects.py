"""Python inputs: `(X, y)`, `(X, y, weights)`, or an iterable of such blocks."""

from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from typing import Any, TypeAlias

import numpy as np

from blitz_ooc.arrays import Array
from blitz_ooc.errors import DataError, OptionError
from blitz_ooc.frames import Frame, may_hold_text, real_numbers
from blitz_ooc.names import canonical
from blitz_ooc.options import ReadOptions
from blitz_ooc.readers.batch import BatchJob
from blitz_ooc.readers.buffers import BatchLimits, Needs
from blitz_ooc.readers.encoding.layout import CellsJob
from blitz_ooc.readers.encoding.schema import Schema
from blitz_ooc.readers.matrices.arrays import DenseParts, SparseParts, matrix_place, slab_jobs
from blitz_ooc.readers.tables.frames import FrameTable
from blitz_ooc.runtime.log import log

_FORMS = "a path, a list of paths, (X, y), (X, y, weights), or an iterable of such tuples"

_Block: TypeAlias = tuple[SparseParts | DenseParts | FrameTable, Array | None, Array | None]


class ObjectReader:
    """Reads matrices and frames from memory, a block at a time, and never changes them."""

    def __init__(self, blocks: Iterable[Any], options: ReadOptions, schema: Schema) -> None:
        self._options, self._schema = options, schema
        self._are_tables: bool | None = None
        self._blocks = map(self._unpack, blocks)
        self._next = next(self._blocks, None)
        self.width = 0
        self.needs = self._next[0].needs if self._next else Needs()

    @property
    def has_tables(self) -> bool:
        return bool(self._are_tables)

    def jobs(self, limits: BatchLimits) -> Iterator[BatchJob | CellsJob | None]:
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
    ) -> Iterator[BatchJob | CellsJob | None]:
        X, y, weights = block
        if isinstance(X, FrameTable):
            if weights is not None:
                _checked_weights(weights, first_row)
            return X.jobs(first_row, limits)
        if isinstance(X, SparseParts):
            slabs = X.slabs(limits, self._options.scratch)
        else:
            slabs = X.slabs(limits, f"X, row {first_row}")

        # All is copied, because a generator may refill its arrays while a job waits.
        def take(rows: slice) -> tuple[Array | None, Array | None]:
            labels, start = None if y is None else y[rows].copy(), first_row + rows.start
            return labels, None if weights is None else _checked_weights(weights[rows], start)

        slabs = ((indptr, ids, values.copy()) for indptr, ids, values in slabs)
        place = partial(matrix_place, "X", first_row)
        return slab_jobs(slabs, take, place, limits, self._options.skip_bad_rows)

    def _unpack(self, block: Any) -> _Block:
        block = (block, None) if Frame.of(block) else block
        if not isinstance(block, tuple | list) or len(block) not in (2, 3):
            raise not_data(block)
        X, y, weights = (*block, None)[:3]
        if y is not None and self._options.label_column is not None:
            raise OptionError("give the labels as (X, y) or by --label-column, not both")
        if (frame := Frame.of(X)) is not None:
            frame = frame.without(self._schema.leave_out_index(frame.index_labels, "X"))
        names = None if frame is None else self._names_of(frame, has_label=y is None)
        if self._are_tables not in (None, names is not None):
            raise DataError("X has column names in some blocks only; give blocks of one kind")
        self._are_tables = names is not None
        if y is None and self._schema.need_labels and not (names and self._schema.label.name):
            raise DataError("y is None; give one label for each row of X")
        if frame is None or names is None:
            if flag := self._options.table_flag:
                raise OptionError(f"{flag} is for tables, but X is a matrix")
            X = _matrix(X) if frame is None else _numbers(frame)
            return X, _vector(y, "y", X.shape[0]), _vector(weights, "weights", X.shape[0])
        y = _vector(y, "y", frame.shape[0], may_be_text=True) if self._schema.need_labels else None
        weights = _vector(weights, "weights", frame.shape[0])
        return FrameTable(frame, names, (y, weights), self._schema, self._options), y, weights

    def _names_of(self, frame: Frame, has_label: bool) -> Sequence[str] | None:
        """Return the names of a table, or None for a frame that is a plain matrix."""
        schema, texts = self._schema, [canonical(str(label)) for label in frame.labels]
        if frame.names is None and not schema.has_header:
            return schema.numbered(len(texts), "X", has_label)
        if schema.is_known and (frame.names or not schema.known.is_plain):
            return schema.matched(texts, "X", has_label)
        odd = [label for label in frame.labels if not (isinstance(label, str) and label.strip())]
        if (texts and not odd) or self._options.table_flag or not frame.is_matrix:
            return texts
        if frame.names and self._are_tables is None:
            log.warning("X: columns go by position, since %.80r is not a name", odd[0])
        return None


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


def _numbers(frame: Frame) -> DenseParts:
    return DenseParts(frame.shape, partial(frame.cells, positions=np.arange(frame.shape[1])))


def _vector(given: Any, name: str, n_rows: int, may_be_text: bool = False) -> Array | None:
    if given is None:
        return None
    is_text = may_be_text and may_hold_text(given)
    vector = np.asarray(given) if is_text else real_numbers(given, name)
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
