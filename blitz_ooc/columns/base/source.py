"""The source of columns that every fit reads: a store, or a matrix."""

from collections.abc import Callable, Generator, Iterator
from dataclasses import dataclass
from typing import Any, Protocol, runtime_checkable

import numpy as np

from blitz_ooc.arrays import Array, Result, index_dtype
from blitz_ooc.columns.base.block import ColumnBlock
from blitz_ooc.encoding import Encoding


@dataclass(frozen=True)
class Shape:
    """What a budget needs to know of a matrix before reading it."""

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


@dataclass(frozen=True)
class FeatureNotes:
    """What a source with named columns knows of some features, for the models that use them."""

    names: list[str]
    deviations: Array  # Over all rows, without their weights.
    owners: Array  # As `Encoding.restricted_to` takes them.
    encoding: Encoding | None


class ColumnSource(Protocol):
    """A matrix with labels that can be read column by column, any number of times.

    One whose rows have offsets or events also has `row_offsets` and `row_events`, which are like
    `row_weights`, and for its models `has_offsets` and `event_values`.
    """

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


class WrappedSource:
    """A source that is another but for what a subclass replaces."""

    def __init__(self, source: ColumnSource) -> None:
        self.source = source

    def __getattr__(self, name: str) -> Any:
        return getattr(self.source, name)
