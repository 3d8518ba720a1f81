"""Fitting a working set into memory: which columns go in the head or the tail, or wait."""

import bisect
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from blitz_ooc.arrays import Array
from blitz_ooc.methods.tall.columns import ColumnSet
from blitz_ooc.rows.tiled.chunks import CHUNK
from blitz_ooc.rows.tiled.tile import MOST_ROWS
from blitz_ooc.solvers.condensed.solver import PRECISE_HEAD

COLUMN_BYTES = 400  # A record and its copies, its terms, and a solve's vectors.
_OUTPUT_BYTES = 50  # More, for each further output: a column's terms and means there.
_LEAST_HEAD = 400  # So many columns cost little in a Gram matrix, which solves them best.
_KEPT_ROW_BYTES, _SOLVED_ROW_BYTES = 50, 110  # Its vectors in a pass, and those that a solve adds.
_TAIL_ENTRY_BYTES = 12
# What a kept row and a byte of its entries cost in time, as bytes of a Gram matrix. On a generated
# click log, half of these prices chose small heads whose solves took over three times as long.
_ROW_PRICE, _ENTRY_PRICE = 240, 5
_SLACK, _SPARE = 1.2, 20_000  # So many times the kept rows that were expected may come, and more.
_CROWDING = 2.0  # Kept rows have up to so many times the entries of other rows. Text has 1 to 2.
_ALWAYS_IN = 0.3  # Of the memory, for the longest columns of a support that does not fit.
_CROWDED = 0.85  # A support that takes this share of the memory leaves too little for others.


class KeptRoom(NamedTuple):
    """The most that the kept rows may have in memory. Further `entries` go to the disk."""

    n_rows: int
    tail_entries: int
    entries: int

    def holds(self, n_rows: float, tail_entries: float) -> bool:
        return n_rows <= self.n_rows and tail_entries <= self.tail_entries


@dataclass(frozen=True)
class Arrangement:
    """The columns by slot: the head, then the tail, then those that are in neither."""

    columns: ColumnSet
    n_head: int
    n_slots: int
    kept: KeptRoom
    size: int  # The memory of all this, in a pass or in a solve.
    threshold: float  # τ, the least distance of a column that there was no room for.

    @property
    def tail_entries(self) -> int:
        return int(self.columns["count"][self.n_head : self.n_slots].sum())


class _Split(NamedTuple):
    n_head: int
    kept: KeptRoom
    size: int
    least: int  # The memory of the smallest split, with all entries on the disk.


@dataclass(frozen=True)
class Room:
    """What the memory of a working set depends on."""

    size: int
    copies: int  # Of its sums, in one process: at least one for each thread.
    n_rows: int
    entry_bytes: int  # Of a kept row's entry.
    spare: int  # Outside `size`: what a pass takes, and a solve may then use.
    n_outputs: int = 1
    stride: int = 1  # If only one tile in so many is condensed.
    # The share of the tail's entries that such a sample has, times `stride`. It is well over 1,
    # since the sample chose those columns.
    bias: float = 3.0
    spread: float = 1.0  # The share of the rows that the tail could touch, and does.

    def arrange(
        self, columns: ColumnSet, is_free: Array, is_tied: Array | bool = False
    ) -> Arrangement:
        """Lay out the columns with a weight, and the nearest others that there is room for.

        If those with a weight are themselves too many, the longest stay, since all others depend
        on them. Of the rest, those that promise the most for their entries get their turn. A column
        that `is_tied` to others counts as one with a weight.
        """
        order = np.lexsort((-columns["count"], ~is_free))  # Free columns go in the head.
        is_held = (columns.is_held | is_free | is_tied)[order]
        columns, is_free = columns.take(order), is_free[order]
        counts, distances = columns["count"], columns["distance"]

        def split(is_in: Array) -> _Split:
            return self._split(counts[is_in], int(np.count_nonzero(is_in | is_held)))

        is_in = np.ones(len(columns), bool)
        if split(is_in).least > self.size:
            is_first = is_held
            is_tight = split(is_held).least > _CROWDED * self.size
            if is_tight and split(is_held | (distances < 0)).least > self.size:
                is_first = is_free | (is_held & (is_held.cumsum() < self._longest(counts[is_held])))
            merits = np.where(distances < 0, distances / np.sqrt(counts), distances)
            ranks = np.lexsort((merits, ~is_first)).argsort()
            numbers = range(2, len(ranks))
            is_in = ranks <= bisect.bisect(numbers, self.size, key=lambda k: split(ranks < k).least)
        slots = np.append(np.flatnonzero(is_in), np.flatnonzero(is_held & ~is_in))
        n_head, kept, size, _ = split(is_in)
        threshold = float(distances[~is_in].min(initial=np.inf))
        return Arrangement(columns.take(slots), n_head, int(is_in.sum()), kept, size, threshold)

    def _longest(self, counts: Array) -> int:
        """Return how many of a support that does not fit stay in for good."""
        numbers, size = range(len(counts)), _ALWAYS_IN * self.size
        return bisect.bisect(numbers, size, key=lambda k: self._split(counts[:k], k).least)

    def _kept(self, counts: Array, heads: Array) -> tuple[Array, Array, Array]:
        """Return, by head, the most kept rows, the most tail entries, and all likely entries."""
        longs = np.append(0, counts).cumsum()[heads]
        tails = counts.sum() - longs
        tails = np.minimum(_SLACK * self.bias / self.stride * tails + _SPARE, tails)
        most_rows = np.minimum(tails, min(self.n_rows // self.stride + MOST_ROWS, self.n_rows))
        rows = np.minimum(_SLACK * self.spread * most_rows + _SPARE, most_rows)
        return rows, tails, tails + longs * (rows / self.n_rows)

    def _split(self, counts: Array, n_columns: int) -> _Split:
        """Return the fastest head that fits or, failing that, the smallest in memory."""
        heads = np.arange(min(len(counts), int(max(self.size, 0) ** 0.5)) + 1)
        rows, tails, entries = self._kept(counts, heads)
        # Each sum has a triangle. A solve has one, a square, and perhaps its factors.
        factors = 32 * heads.clip(0, PRECISE_HEAD) ** 2
        sizes = np.maximum(4 * max(self.copies, 2) * heads**2, factors) + COLUMN_BYTES * n_columns
        sizes += (self.n_outputs - 1) * (8 * self.copies * heads + _OUTPUT_BYTES * n_columns)
        rows_of_all = self.n_outputs * rows
        solving = (_SOLVED_ROW_BYTES * rows_of_all + _TAIL_ENTRY_BYTES * tails - self.spare).clip(0)
        gathering = 2 * self.copies * self.entry_bytes * np.minimum(_CROWDING * entries, 2 * CHUNK)
        sizes = sizes + _KEPT_ROW_BYTES * rows_of_all + np.maximum(solving, gathering)
        resident = ((self.size - sizes) / self.entry_bytes).clip(0, _CROWDING * entries)
        read = entries + (entries - resident).clip(0)  # One on the disk takes twice the time.
        costs = 8 * heads.clip(_LEAST_HEAD) ** 2 - heads  # In a tie, the head is the more accurate.
        costs = costs + _ROW_PRICE * rows_of_all + _ENTRY_PRICE * self.entry_bytes * read
        best = int(np.where(sizes <= self.size, costs, np.inf).argmin())
        best = best if sizes[best] <= self.size else int(sizes.argmin())
        kept = KeptRoom(int(rows[best]), int(tails[best]), int(resident[best]))
        size = int(sizes[best]) + self.entry_bytes * kept.entries
        return _Split(best, kept, size, int(sizes.min()))
