"""Blocks of rows and of columns, and the source of columns that every fit reads."""

from collections.abc import Callable, Generator, Iterator
from dataclasses import dataclass
from typing import Any, Protocol, TypeAlias, TypeVar, runtime_checkable

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Result = TypeVar("Result")


def index_dtype(n_rows: int) -> np.dtype[Any]:
    """Return the type of row indices in memory. Unsigned ones need no wraparound test."""
    return np.dtype(np.uint16 if n_rows <= 2**16 else np.uint32)


def positions_of(ids: Array, wanted: Array) -> tuple[Array, Array]:
    """Return where the ids that two ascending vectors share stand in each of them."""
    if len(ids) == 0:
        return np.empty(0, np.intp), np.empty(0, np.intp)
    first, stop = wanted.searchsorted(ids[0]), wanted.searchsorted(ids[-1], "right")
    places = ids.searchsorted(wanted[first:stop])
    found = np.flatnonzero(ids[places] == wanted[first:stop])
    return places[found], found + first


@dataclass(frozen=True)
class RowBlock:
    """Consecutive rows. Row i has `values[indptr[i]:indptr[i + 1]]` at the same `ids`.

    Ids are uint64 and distinct within a row, in any order. Values are float64, finite and
    non-zero. A row without a label has NaN.
    """

    labels: Array
    indptr: Array
    ids: Array
    values: Array


@dataclass(frozen=True)
class ColumnMoments:
    """Unweighted float64 statistics of each column a, over all rows, zeros included."""

    sums: Array
    centred_squares: Array  # Σ (a − mean a)²
    label_products: Array  # Σ (a − mean a)(label − mean label)


@dataclass(frozen=True)
class ColumnBlock:
    """Whole, non-empty columns. Column k has `data[indptr[k]:indptr[k + 1]]` at those `indices`.

    `ids` are uint64 and ascend; `indptr` is int64 and need not start at 0; row indices ascend
    within a column. Every array is contiguous and writable, so that a kernel compiles once.
    """

    ids: Array
    indptr: Array
    indices: Array
    data: Array
    moments: ColumnMoments | None = None
    # On a cluster a column may be empty here. It is charged the most that any worker has of it.
    charges: Array | None = None
    centres: Array | None = None  # What has been taken off `data`, though not off `moments`.

    def lengths(self, columns: Array) -> Array:
        """Return the non-zeros that these columns need room for."""
        if self.charges is None:
            lengths: Array = self.indptr[columns + 1] - self.indptr[columns]
            return lengths
        return self.charges.take(columns)


@dataclass(frozen=True)
class Shape:
    """What a plan needs to know of a matrix before reading it."""

    n_rows: int
    n_columns: int  # The non-empty ones.
    nnz: int
    longest_column: int  # An upper bound will do.
    max_feature_id: int
    value_dtype: np.dtype[Any]
    widest_group: int = 1  # The most columns that go together; `longest_column` counts them as one.

    @property
    def entry_bytes(self) -> int:
        """The memory that one non-zero takes in a `ColumnBlock`."""
        return index_dtype(self.n_rows).itemsize + self.value_dtype.itemsize


@dataclass(frozen=True)
class ScanCost:
    """The memory that a scan needs."""

    buffer_bytes: int  # All that the source itself holds.
    blocks_in_flight: int  # How many blocks, each with its result, exist at once.
    block_columns: int  # The most columns in one block.


class ColumnSource(Protocol):
    """A matrix with labels that can be read column by column, any number of times."""

    @property
    def shape(self) -> Shape: ...

    @property
    def fingerprint(self) -> str:
        """A digest that changes whenever the rows do."""

    @property
    def bytes_read(self) -> int:
        """The bytes fetched from storage so far."""

    def labels(self) -> Array:
        """Return each row's label, as float64."""

    def row_weights(self) -> Array | None:
        """Return each row's weight, as float64, or None if there are none."""

    def feature_names(self, ids: Array) -> list[str] | None:
        """Return the names of these features, or None if features have none."""

    def scan_cost(self, threads: int) -> ScanCost: ...

    def scan(
        self, work: Callable[[ColumnBlock], Result], threads: int
    ) -> Generator[tuple[ColumnBlock, Result], None, None]:
        """Yield every block with `work(block)`, by ascending id, the same blocks every time.

        `work` runs on up to `threads` threads, ahead of the consumer. A block's arrays are
        reused once the next block is asked for. Until then, the caller may change its values.
        """


@runtime_checkable
class Outlined(Protocol):
    """A source that knows its blocks without a pass."""

    def outlines(self) -> Iterator[tuple[Array, Array]]:
        """Yield the ids and the lengths of the columns of each block of a scan."""
