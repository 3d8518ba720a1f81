"""The tables of pandas, polars and Arrow behind one interface, without importing any of them."""

import re
from collections.abc import Collection, Iterator
from functools import cached_property
from numbers import Number
from typing import Any

import numpy as np

from blitz_ooc.arrays import Array
from blitz_ooc.errors import DataError
from blitz_ooc.names import canonical, repeated
from blitz_ooc.runtime.log import log

_CELLS_AT_ONCE = 2**20
_NUMBER_TYPE = re.compile(r"u?int\d|(half)?float|double|bool|decimal", re.IGNORECASE)


class Frame:
    """A table with labelled columns. Only the cells that are asked for are copied."""

    def __init__(self, table: Any) -> None:
        kind = type(table)  # A pandas frame has an attribute for each of its columns too.
        if hasattr(kind, "collect"):
            raise DataError(f"X is a lazy {kind.__name__}; give a table of its rows")
        self._is_arrow = hasattr(kind, "column_names")
        self._is_polars = hasattr(kind, "to_series")
        self.is_pandas = hasattr(kind, "iloc") and hasattr(kind, "to_numpy")
        self.labels = list(table.column_names if self._is_arrow else table.columns)
        is_known = self._is_arrow or self._is_polars or self.is_pandas
        self.table: Any = table if is_known else np.asarray(table)
        self.shape: tuple[int, int] = self.table.shape
        if self.shape[1:] != (len(self.labels),):
            raise DataError(f"X must be a matrix or a data frame, not a {kind.__name__}")

    @classmethod
    def of(cls, X: Any) -> "Frame | None":
        """Return `X` as a frame, or None if it is a plain matrix."""
        return cls(X) if hasattr(type(X), "columns") or hasattr(X, "columns") else None

    @classmethod
    def to_train_on(cls, X: Any) -> "Frame | None":
        """As `of`, without the columns in which Arrow keeps a pandas frame's index."""
        if (frame := cls.of(X)) is None or not (index := frame.index_labels):
            return frame
        log.warning("X: the data frame's index %r is not read; reset_index() keeps it", index)
        return frame.without(index)

    @cached_property
    def names(self) -> list[str] | None:
        """The columns' names, or None if their labels are all numbers. No two are the same."""
        if all(isinstance(label, Number) for label in self.labels):
            return None
        names = [canonical(str(label)) for label in self.labels]
        if (name := repeated(names)) is not None:
            raise DataError(f"X: two columns are named {name!r:.80}; rename one")
        return names

    @property
    def index_labels(self) -> list[str]:
        """The columns of an Arrow table that were the index of a pandas frame."""
        described = self.table.schema.pandas_metadata if self._is_arrow else None
        return [each for each in (described or {}).get("index_columns", ()) if each in self.labels]

    @cached_property
    def dtype(self) -> np.dtype[Any]:
        """float32 if that is the columns' common type, else float64."""
        self.cells(slice(1), np.arange(self.shape[1]))  # Names a column that is not numeric.
        first = self.table.iloc[:1] if self.is_pandas else self.table[:1]
        return np.dtype(np.float32 if np.asarray(first).dtype == np.float32 else np.float64)

    @property
    def is_matrix(self) -> bool:
        """Whether every column has a type of numbers."""
        return self.are_numbers(np.arange(self.shape[1]))

    @property
    def needs_encoding(self) -> bool:
        """Whether it has a cell that is no number: a category, a time, or one that is missing."""
        if not self.is_matrix:
            return True
        if self.names is None:  # A plain matrix has no missing cells to fill.
            return False
        step, positions = max(_CELLS_AT_ONCE // max(self.shape[0], 1), 1), np.arange(self.shape[1])
        groups = (positions[start : start + step] for start in range(0, len(positions), step))
        return any(np.isnan(self.cells(slice(None), group)).any() for group in groups)

    def are_numbers(self, positions: Array) -> bool:
        """Return whether these columns have types of numbers or of truths."""
        if self.is_pandas:
            return all(each.kind in "biuf" for each in set(self.table.dtypes.iloc[positions]))
        if not (self._is_arrow or self._is_polars):
            return bool(self.table.dtype.kind in "biuf")
        types = self.table.schema.types if self._is_arrow else self.table.dtypes
        return all(_NUMBER_TYPE.match(str(each)) for each in {types[at] for at in positions})

    def arrays(self, rows: slice, positions: Array) -> Iterator[Any]:
        """Yield some rows of some columns, as arrays of Arrow or of NumPy. No cell is rounded."""
        some = self.table.iloc[rows] if self.is_pandas else self.table[rows]
        for position in positions.tolist():
            column = self._column(some, position)
            if self.is_pandas:
                yield _from_pandas(column)
            else:
                yield _from_polars(column) if self._is_polars else column

    def without(self, labels: Collection[str]) -> "Frame":
        """Return the frame of the other columns."""
        kept = [k for k, label in enumerate(self.labels) if label not in labels]
        return self if len(kept) == len(self.labels) else Frame(self.select(np.array(kept, int)))

    def select(self, positions: Array) -> Any:
        """Return some columns, as a table of the same library."""
        if self._is_arrow:
            return self.table.select(positions.tolist())
        return (self.table.iloc if self.is_pandas else self.table)[:, positions.tolist()]

    def cells(self, rows: slice, positions: Array) -> Array:
        """Return some rows of some columns as float64, with NaN for what is missing."""
        some = self.table.iloc[rows] if self.is_pandas else self.table[rows]
        if self.is_pandas and self.are_numbers(positions):
            return np.asarray(some.iloc[:, positions].to_numpy(float, na_value=np.nan))
        cells = np.empty((len(positions), some.shape[0]))
        for place, position in enumerate(positions.tolist()):
            column = self._column(some, position)
            cells[place] = real_numbers(column, f"X: column {self.labels[position]!r:.80}")
        return cells.T

    def _column(self, table: Any, position: int) -> Any:
        if self._is_arrow:
            return table.column(position)
        if self._is_polars:
            return table.to_series(position)
        return (table.iloc if self.is_pandas else table)[:, position]


def _from_pandas(column: Any) -> Any:
    if getattr(column.dtype, "storage", None) == "pyarrow":
        return column.array.__arrow_array__()
    if isinstance(column.dtype, np.dtype):
        return np.asarray(column)
    if hasattr(column.dtype, "tz"):
        return np.asarray(column.values)  # In UTC.
    if column.dtype.kind == "f":
        return column.to_numpy(float, na_value=np.nan)
    return np.asarray(column.to_numpy(object))


def _from_polars(column: Any) -> Array:
    kind = str(column.dtype)
    is_whole = kind.startswith(("Int", "UInt", "Boolean")) and "128" not in kind
    if kind.startswith(("Float", "Date", "Duration")) or (is_whole and not column.null_count()):
        return np.asarray(column.to_numpy())
    return np.fromiter(column.to_list(), object, len(column))


def may_hold_text(given: Any) -> bool:
    """Return whether an array's type is that of texts, or of any objects."""
    return np.asarray(given).dtype.kind in "OUST"


def real_numbers(given: Any, name: str) -> Array:
    """Return an array of real numbers, of any type. `name` is its name in an error."""
    if np.ma.is_masked(given):
        raise DataError(f"{name} has masked values; fill them in")
    try:
        array = np.asarray(given)
        array = array.astype(np.float64) if array.dtype.kind == "O" else array
    except (TypeError, ValueError, OverflowError) as error:
        raise DataError(f"{name} must be an array of real numbers ({error})") from None
    if array.dtype.kind not in "biuf":
        raise DataError(f"{name} must hold real numbers, not {array.dtype}; encode it as numbers")
    return array
