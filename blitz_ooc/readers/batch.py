"""What passes between the reader of each format and those who want its rows."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Protocol, TypeAlias

import numpy as np

from blitz_ooc.errors import DataError
from blitz_ooc.sparse import Array, RowBlock

TEXT_BYTES_PER_ENTRY = 16
MARGIN = 128  # Bytes around a block's text, for a last line end and for wide loads.
LONGEST_ROW = 2**24  # In entries, whatever the budget.
REPORTED_ROWS = 10  # Skipped rows beyond these are only counted.


@dataclass(frozen=True)
class Batch:
    """A block of rows with its weights, if it has any."""

    block: RowBlock
    weights: Array | None
    fits_float32: bool  # Each value is a float32, or is what its float32 prints as.


@dataclass(frozen=True)
class Limits:
    """The most non-zeros and rows in a block, and how many blocks exist at once."""

    entries: int
    rows: int
    in_flight: int
    threads: int


@dataclass(frozen=True)
class KnownColumns:
    """The feature ids that a store or a model has given to a table's columns.

    New columns get ids from `next_id` on. Without it they are not read, and every known
    column must be present.
    """

    ids: Mapping[str, int]
    next_id: int | None = None


@dataclass
class BadRows:
    """The rows of one block that cannot be read. Unless they are skipped, the first is fatal."""

    skip: bool
    positions: list[int] = field(default_factory=list)  # Among the block's rows, good and bad.
    messages: list[str] = field(default_factory=list)

    def add(self, position: int, message: str) -> None:
        if not self.skip:
            raise DataError(message)
        self.positions.append(position)
        if len(self.messages) < REPORTED_ROWS:
            self.messages.append(message)


class RowTooLongError(Exception):
    """The row at `place` needs blocks of at least `entries`."""

    def __init__(self, place: str, entries: int) -> None:
        super().__init__(place, entries)
        self.place = place
        self.entries = entries


class Buffers:
    """The reused arrays of one block in flight. Pages that are never touched cost nothing."""

    ENTRY_BYTES = TEXT_BYTES_PER_ENTRY + 24
    ROW_BYTES = 16

    def __init__(self, limits: Limits) -> None:
        self.text = np.empty(limits.entries * TEXT_BYTES_PER_ENTRY + 2 * MARGIN, np.uint8)[MARGIN:]
        self.labels = np.empty(limits.rows, np.float64)
        self.indptr = np.zeros(limits.rows + 1, np.int64)
        self.ids = np.empty(limits.entries, np.uint64)
        self.values = np.empty(limits.entries, np.float64)
        self.hash_table = np.empty(2 * limits.entries, np.uint32)


# The part of reading a block that can run on any thread.
Job: TypeAlias = Callable[[], tuple[Batch, BadRows]]


@dataclass(frozen=True)
class Needs:
    """The memory that a reader needs besides its blocks, and the least entries in a block."""

    fixed_bytes: int = 0
    entries: int = 0


class Reader(Protocol):
    """One input, in one format."""

    @property
    def needs(self) -> Needs: ...

    def jobs(self, limits: Limits, buffers: Iterator[Buffers]) -> Iterator[Job]:
        """Yield a job for each block, in order, drawing at most one set of buffers for each."""
