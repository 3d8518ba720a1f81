"""How large blocks are, and how many exist at once, for a given share of the budget."""

from dataclasses import dataclass

from blitz_ooc.readers.batch import LONGEST_ROW, Buffers, Limits

_LEAST_ENTRIES = 2**17
_ROWS = 2**15
_ENTRY_BYTES = 2 * Buffers.ENTRY_BYTES  # With the copies of a line that Python reads, or a matrix.
_ROW_BYTES = Buffers.ROW_BYTES + 64  # With weights, and the positions of skipped rows.
# Reading takes a quarter of what is free, or up to half if a row of a million entries needs it.
_USUAL_PART, _LARGEST_PART, _WANTED_SPARE = 4, 2, 2**20 * _ENTRY_BYTES


@dataclass(frozen=True)
class Sizing:
    """Spare memory buys threads first, and then larger blocks. A long row takes all of it."""

    widest_row: int  # As far as is known before reading.
    work_entry_bytes: int
    work_row_bytes: int
    threads: int

    @property
    def least_bytes(self) -> int:
        return self._least_entries * self._entry_bytes + _ROWS * (_ROW_BYTES + self.work_row_bytes)

    def spare_of(self, free: int) -> int:
        """Return how many of the bytes that are `free` beyond the least go to reading."""
        spare = max(free // _USUAL_PART, min(free // _LARGEST_PART, _WANTED_SPARE))
        largest_block = self.least_bytes + self._spare_for(LONGEST_ROW)
        return min(spare, self._most_in_flight * largest_block - self.least_bytes)

    def free_for(self, entries: int) -> int:
        """Return the least free bytes with which a row of so many entries is read."""
        spare = self._spare_for(entries)
        return spare * (_LARGEST_PART if spare <= _WANTED_SPARE else _USUAL_PART)

    def limits(self, spare: int) -> Limits:
        """Return the limits that `spare` bytes beyond the least allow."""
        room = self.least_bytes + spare
        in_flight = min(self._most_in_flight, room // self.least_bytes)
        entries = self._entries_in(room // self._most_in_flight)
        threads = min(self.threads, in_flight)
        return Limits(entries, _ROWS, in_flight, threads, lone_entries=self._entries_in(room))

    def _entries_in(self, room: int) -> int:
        extra = max(room - self.least_bytes, 0) // self._entry_bytes
        return min(self._least_entries + extra, LONGEST_ROW)

    def _spare_for(self, entries: int) -> int:
        return (entries - self._least_entries) * self._entry_bytes

    @property
    def _entry_bytes(self) -> int:
        return _ENTRY_BYTES + self.work_entry_bytes

    @property
    def _least_entries(self) -> int:
        return max(_LEAST_ENTRIES, min(self.widest_row, LONGEST_ROW))

    @property
    def _most_in_flight(self) -> int:
        """One block a thread, one being filled and one being consumed."""
        return 1 if self.threads == 1 else self.threads + 2
