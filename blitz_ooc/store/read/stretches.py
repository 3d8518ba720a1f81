"""Reading some columns of a segment for some of its rows, in memory that depends on neither.

A scan holds whole columns, which on tall data are as long as the labels. Scoring needs only
each entry once, so it takes them in stretches that may begin and end inside a column.
"""

from collections.abc import Generator, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from blitz_ooc.arrays import Array
from blitz_ooc.runtime.threads import ordered_map
from blitz_ooc.store.backends.storage import Storage
from blitz_ooc.store.format import sizes
from blitz_ooc.store.format.precision import restore_decimals
from blitz_ooc.store.format.segment import Segment
from blitz_ooc.store.read.cut import Part
from blitz_ooc.store.read.lookup import elements_at, find

_ENTRY_BYTES = 12  # A row and a value. A thread takes as much again to widen them.


@dataclass(frozen=True)
class Stretch:
    """Entries `starts[k]` to `stops[k]` are of the chosen id number `columns[k]`."""

    columns: Array
    starts: Array
    stops: Array
    rows: Array  # As uint32, from the segment's first.
    values: Array  # As float64.


def reading_bytes(storage: Storage, nnz: int, threads: int) -> int:
    """Return the memory that reading a segment of `nnz` entries takes, but for the ids."""
    readers, stretch = _readers(storage, nnz, threads), min(nnz, _length()) * _ENTRY_BYTES
    return (2 * readers + 2) * stretch + readers * storage.reading_bytes(nnz)


class ChosenColumns:
    """Where a segment keeps the columns with some ascending ids. `dtype` is the store's."""

    def __init__(
        self, storage: Storage, segment: Segment, dtype: np.dtype[Any], ids: Array
    ) -> None:
        self.segment, self._storage = segment, storage
        self._restores = segment.fidelity.needs_restoring and segment.dtype != dtype
        parts = [np.empty((3, 0), np.int64)]
        for places, columns in find(segment, "feature_ids", ids, _length()):
            ends = elements_at(
                segment, "indptr", np.column_stack([places, places + 1]).ravel(), np.int64
            )
            parts.append(np.array([columns, ends[::2], ends[1::2]]))
        self._columns, self._starts, self._stops = np.hstack(parts)

    def read(self, rows: range, threads: int) -> Generator[Stretch, None, None]:
        """Yield each entry in these rows once, by ascending id, among some of other rows."""
        starts, stops = self._starts.copy(), self._stops.copy()
        for k in np.flatnonzero(stops - starts > 2 * sizes.CHUNK).tolist():
            column = range(starts[k], stops[k])
            starts[k], stops[k] = entries_near(self.segment, column, rows, self.segment.n_rows)

        def load(part: tuple[slice, int, int]) -> Stretch:
            some, first, stop = part
            indices = self.segment.read("indices", first, np.empty(stop - first, np.uint32))
            values = self.segment.read("data", first, np.empty(stop - first))
            if self._restores:
                restore_decimals(values)
            ends = (each[some].clip(first, stop) - first for each in (starts, stops))
            return Stretch(self._columns[some], next(ends), next(ends), indices, values)

        readers = _readers(self._storage, self.segment.nnz, threads)
        yield from ordered_map(load, _covering(starts, stops), readers, readers + 1)


def entries_near(part: Part, column: range, rows: range, n_rows: int) -> tuple[int, int]:
    """Return where a column's entries in `rows` start and stop, with up to a chunk more each way.

    The part has `n_rows`.
    """

    def around(row: int) -> range:
        entries, found = column, np.empty(1, np.uint32)
        while len(entries) > sizes.CHUNK:
            middle = len(entries) // 2
            part.read("indices", entries[middle], found)
            entries = entries[middle:] if found[0] < row else entries[:middle]
        return entries

    start = around(rows.start).start if rows.start > 0 else column.start
    return start, around(rows.stop).stop if rows.stop < n_rows else column.stop


def _covering(starts: Array, stops: Array) -> Iterator[tuple[slice, int, int]]:
    """Yield the columns, the first entry and the end of each stretch that has any of them."""
    end, length = 0, _length()
    while (low := int(stops.searchsorted(end, "right"))) < len(stops):
        first = max(end, int(starts[low]))
        end = first - first % length + length  # So that no chunk is decoded for two stretches.
        high = int(starts.searchsorted(end))
        yield slice(low, high), first, min(end, int(stops[high - 1]))


def _length() -> int:
    return sizes.BLOCK // 4


def _readers(storage: Storage, nnz: int, threads: int) -> int:
    return 1 if nnz <= _length() else threads + storage.fetchers
