"""The memory of blocks of rows: how large they are, and how many exist at once, for a budget."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from blitz_ooc.arrays import Array
from blitz_ooc.errors import BlitzError, BudgetError, DataError
from blitz_ooc.runtime.memory import MB, Budget, format_size

TEXT_BYTES_PER_ENTRY = 16
MARGIN = 128  # Bytes around a block's text, for a last line end and for wide loads.
LONGEST_ROW = 2**24  # In entries, whatever the budget.


def padded(size: int) -> Array:
    """Return room for so many bytes of text, with a margin that kernels may look into."""
    memory = np.empty(size + 2 * MARGIN, np.uint8)
    memory[:MARGIN] = memory[-MARGIN:] = 0
    return memory[MARGIN:-MARGIN]


@dataclass(frozen=True)
class Needs:
    """The memory that a reader needs besides its blocks, and the least entries in a block."""

    fixed_bytes: int = 0
    entries: int = 0
    extra_bytes: int = 0  # With so much more, it would need no working file.


@dataclass(frozen=True)
class BatchLimits:
    """The most non-zeros and rows in a block, and how many blocks exist at once."""

    entries: int
    rows: int
    in_flight: int
    threads: int
    lone_entries: int = 0  # As `entries`, for a block that is alone in flight.
    extra_bytes: int = 0  # What was granted of `Needs.extra_bytes`.


@dataclass(eq=False)
class RowTooLongError(Exception):
    """The row at `place` needs blocks of at least `entries`."""

    place: str
    entries: int


class Buffers:
    """The reused arrays of one block in flight. Pages that are never touched cost nothing."""

    PARSED_BYTES = 24  # An id, a value and two slots of the hash table.
    ENTRY_BYTES = TEXT_BYTES_PER_ENTRY + PARSED_BYTES
    ROW_BYTES = 16

    def __init__(self, limits: BatchLimits, memory: Array | None = None) -> None:
        """Lay the entries at the end of the bytes of `memory`, and leave the rest to the text."""
        entries = limits.entries
        memory = np.empty(self.size_for(entries), np.uint8) if memory is None else memory
        split = len(memory) - self.PARSED_BYTES * entries
        ids, values, table = memory[split:].reshape(3, 8 * entries)
        self.text = memory[MARGIN:split]
        self.labels = np.empty(limits.rows, np.float64)
        self.indptr = np.zeros(limits.rows + 1, np.int64)
        self.ids, self.values = ids.view(np.uint64), values.view(np.float64)
        # As kernels take them, with a hash table for the ids of one row.
        self.arrays = self.labels, self.indptr, self.ids, self.values, table.view(np.uint32)

    @classmethod
    def size_for(cls, entries: int) -> int:
        """Return the bytes that so many entries take, with their text."""
        return entries * cls.ENTRY_BYTES + 2 * MARGIN


class BufferRing(Iterator[Buffers]):
    """The buffers of the blocks in flight, in one stretch of memory that a long row takes whole."""

    def __init__(self, limits: BatchLimits) -> None:
        self.limits = limits
        self._turns = itertools.cycle(range(limits.in_flight))
        self._shares: dict[int, Buffers] = {}

    def __next__(self) -> Buffers:
        if (turn := next(self._turns)) not in self._shares:
            size = Buffers.size_for(self.limits.entries)
            self._shares[turn] = Buffers(self.limits, self._memory[turn * size :][:size])
        return self._shares[turn]

    def whole(self, entries: int) -> Buffers:
        """Return buffers for one row, over all the others. The text starts at a fixed place."""
        self._shares.clear()
        return Buffers(replace(self.limits, entries=entries, rows=1), self._memory)

    @cached_property
    def _memory(self) -> Array:
        limits = self.limits
        shares = limits.in_flight * Buffers.size_for(limits.entries)
        return np.empty(max(shares, Buffers.size_for(limits.lone_entries)), np.uint8)


_LEAST_ENTRIES = 2**17
_ROWS = 2**15
_ENTRY_BYTES = 2 * Buffers.ENTRY_BYTES  # With the copies of a line that Python reads, or a matrix.
_ROW_BYTES = Buffers.ROW_BYTES + 64  # With weights, and the positions of skipped rows.
# Reading takes a quarter of what is free, or up to half if a row of a million entries needs it.
_USUAL_PART, _LARGEST_PART, _WANTED_SPARE = 4, 2, 2**20 * _ENTRY_BYTES


class Sizing:
    """Spare memory buys threads first, and then larger blocks. A long row takes all of it."""

    def __init__(self, needs: Needs, work_row_bytes: int, threads: int, budget: Budget) -> None:
        self._needs, self._threads, self._budget = needs, threads, budget
        self._least_entries = max(_LEAST_ENTRIES, min(needs.entries, LONGEST_ROW))
        rows_bytes = _ROWS * (_ROW_BYTES + work_row_bytes)
        self._least_bytes = self._least_entries * _ENTRY_BYTES + rows_bytes

    def reserve(self, also: int, purpose: str) -> BatchLimits:
        """Take the least that reading needs, plus `also`, then spare bytes. Say what they allow."""
        budget, least = self._budget, self._least_bytes
        budget.reserve(self._needs.fixed_bytes + least + also, purpose)
        self._least_budget = budget.used
        # One block a thread, one being filled and one being consumed.
        most_in_flight = 1 if self._threads == 1 else self._threads + 2
        spare = max(budget.free // _USUAL_PART, min(budget.free // _LARGEST_PART, _WANTED_SPARE))
        room = min(least + spare, most_in_flight * (least + self._spare_for(LONGEST_ROW)))
        budget.reserve(room - least, purpose)
        in_flight = min(most_in_flight, room // least)
        entries, lone_entries = self._entries_in(room // most_in_flight), self._entries_in(room)
        threads, extra = min(self._threads, in_flight), budget.share(0.75, self._needs.extra_bytes)
        return BatchLimits(entries, _ROWS, in_flight, threads, lone_entries, extra)

    def refusal(self, row: RowTooLongError) -> BlitzError:
        """Return the error for a long row, with the least budget that reads it, if any does."""
        if row.entries > LONGEST_ROW:
            return DataError(
                f"{row.place}: the row is too long; the limit is {LONGEST_ROW - 1} entries and "
                f"{LONGEST_ROW * TEXT_BYTES_PER_ENTRY // 2**20} MiB of text"
            )
        spare = self._spare_for(row.entries)
        free = spare * (_LARGEST_PART if spare <= _WANTED_SPARE else _USUAL_PART)
        least = self._least_budget + free + MB
        return BudgetError(
            f"{row.place}: the row is too long for --mem {format_size(self._budget.total)}; "
            f"the least that reads it is --mem {format_size(least)}",
            math.ceil(least / MB) * MB,
        )

    def _entries_in(self, room: int) -> int:
        extra = max(room - self._least_bytes, 0) // _ENTRY_BYTES
        return min(self._least_entries + extra, LONGEST_ROW)

    def _spare_for(self, entries: int) -> int:
        return (entries - self._least_entries) * _ENTRY_BYTES
