"""How large blocks are, and how many exist at once, for a given share of the budget."""

from dataclasses import dataclass

from blitz_ooc.readers.batch import LONGEST_ROW, Buffers, Limits

_LEAST_ENTRIES = 2**17
_ROWS = 2**15
_ENTRY_BYTES = 2 * Buffers.ENTRY_BYTES  # With the copies of a line that Python reads, or a matrix.
_ROW_BYTES = Buffers.ROW_BYTES + 64  # With weights, and the positions of skipped rows.


@dataclass(frozen=True)
class Sizing:
    """Spare memory buys threads first, and then room for longer rows."""

    widest_row: int  # As far as is known before reading.
    work_entry_bytes: int
    work_row_bytes: int
    threads: int

    @property
    def least_bytes(self) -> int:
        return self._block_bytes(self._least_entries)

    def limits(self, spare: int) -> Limits:
        """Return the limits that `spare` bytes beyond the least allow."""
        room = self.least_bytes + spare
        in_flight = min(self._most_in_flight, room // self.least_bytes)
        entries = self._least_entries
        if in_flight == self._most_in_flight:
            extra = (room // in_flight - self.least_bytes) // (_ENTRY_BYTES + self.work_entry_bytes)
            entries = min(entries + extra, LONGEST_ROW)
        return Limits(entries, _ROWS, in_flight, min(self.threads, in_flight))

    def spare_for(self, entries: int, in_flight: int | None = None) -> int:
        """Return the bytes beyond the least that blocks of so many entries take."""
        return (in_flight or self._most_in_flight) * self._block_bytes(entries) - self.least_bytes

    @property
    def _least_entries(self) -> int:
        return max(_LEAST_ENTRIES, min(self.widest_row, LONGEST_ROW))

    @property
    def _most_in_flight(self) -> int:
        """One block a thread, one being filled and one being consumed."""
        return 1 if self.threads == 1 else self.threads + 2

    def _block_bytes(self, entries: int) -> int:
        row_bytes = _ROW_BYTES + self.work_row_bytes
        return entries * (_ENTRY_BYTES + self.work_entry_bytes) + _ROWS * row_bytes
