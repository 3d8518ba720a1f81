"""What passes between the reader of each format and those who want its rows."""

import itertools
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Protocol, TypeAlias

import numpy as np

from blitz_ooc.arrays import Array, RowBlock
from blitz_ooc.errors import DataError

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
    lone_entries: int = 0  # As `entries`, for a block that is alone in flight.
    extra_bytes: int = 0  # What was granted of `Needs.extra_bytes`.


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

    PARSED_BYTES = 24  # An id, a value and two slots of the hash table.
    ENTRY_BYTES = TEXT_BYTES_PER_ENTRY + PARSED_BYTES
    ROW_BYTES = 16

    def __init__(self, limits: Limits, memory: Array | None = None) -> None:
        """Lay the entries at the end of the bytes of `memory`, and leave the rest to the text."""
        entries = limits.entries
        memory = np.empty(self.size_for(entries), np.uint8) if memory is None else memory
        split = len(memory) - self.PARSED_BYTES * entries
        ids, values, table = memory[split:].reshape(3, 8 * entries)
        self.text = memory[MARGIN:split]
        self.labels = np.empty(limits.rows, np.float64)
        self.indptr = np.zeros(limits.rows + 1, np.int64)
        self.ids, self.values = ids.view(np.uint64), values.view(np.float64)
        self.hash_table = table.view(np.uint32)

    @classmethod
    def size_for(cls, entries: int) -> int:
        """Return the bytes that so many entries take, with their text."""
        return entries * cls.ENTRY_BYTES + 2 * MARGIN


class BufferRing(Iterator[Buffers]):
    """The buffers of the blocks in flight, in one stretch of memory that a long row takes whole."""

    def __init__(self, limits: Limits) -> None:
        self._limits = limits
        self._turns = itertools.cycle(range(limits.in_flight))
        self._shares: dict[int, Buffers] = {}

    def __next__(self) -> Buffers:
        if (turn := next(self._turns)) not in self._shares:
            size = Buffers.size_for(self._limits.entries)
            self._shares[turn] = Buffers(self._limits, self._memory[turn * size :][:size])
        return self._shares[turn]

    def whole(self, entries: int) -> Buffers:
        """Return buffers for one row, over all the others. The text starts at a fixed place."""
        self._shares.clear()
        return Buffers(replace(self._limits, entries=entries, rows=1), self._memory)

    @cached_property
    def _memory(self) -> Array:
        limits = self._limits
        shares = limits.in_flight * Buffers.size_for(limits.entries)
        return np.empty(max(shares, Buffers.size_for(limits.lone_entries)), np.uint8)


# The part of reading a block that can run on any thread.
Job: TypeAlias = Callable[[], tuple[Batch, BadRows]]


@dataclass(frozen=True)
class Needs:
    """The memory that a reader needs besides its blocks, and the least entries in a block."""

    fixed_bytes: int = 0
    entries: int = 0
    extra_bytes: int = 0  # With so much more, it would need no working file.


class Reader(Protocol):
    """One input, in one format."""

    @property
    def needs(self) -> Needs: ...

    def jobs(self, limits: Limits, buffers: BufferRing) -> Iterator[Job | None]:
        """Yield a job for each block, in order, drawing at most one set of buffers for each.

        After a None, the reader is not asked for more until every earlier block is consumed.
        """
