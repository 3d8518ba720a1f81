"""Fitting a working set into memory: which columns go in the head or the tail, or wait."""

import bisect
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from blitz_ooc.arrays import Array
from blitz_ooc.methods.tall.columns import ColumnSet
from blitz_ooc.solvers.condensed.solver import PRECISE_HEAD

COLUMN_BYTES = 400  # A record and its copies, its terms, and a solve's vectors.
_LEAST_HEAD = 400  # So many columns cost little in a Gram matrix, which solves them best.
_KEPT_ROW_BYTES, _SOLVED_ROW_BYTES = 50, 110  # Its vectors in a pass, and those that a solve adds.
_KEPT_PRICE = 0.5  # The time that a byte of kept rows costs, over that of one of a Gram matrix.
# The kept rows may have so many times the entries that were expected, and so many more.
_SLACK, _SPARE = 1.5, 100_000
_ALWAYS_IN = 0.3  # Of the memory, for the longest columns of a support that does not fit.
_CROWDED = 0.85  # A support that takes this share of the memory leaves too little for others.


@dataclass(frozen=True)
class Arrangement:
    """The columns by slot: the head, then the tail, then those whose weights stay as they are."""

    columns: ColumnSet
    n_head: int
    n_slots: int
    most_entries: int  # That the kept rows may have.
    size: int  # The memory of all this, in a pass or in a solve.
    threshold: float  # τ, the least distance of a column that there was no room for.


class _Split(NamedTuple):
    n_head: int
    most_entries: int
    size: int


@dataclass(frozen=True)
class Room:
    """What the memory of a working set depends on."""

    size: int
    threads: int
    n_rows: int
    entry_bytes: int  # Of a kept row's entry, with its copy as the rows are joined.
    spare: int  # Outside `size`: what a pass takes, and a solve may then use.
    stride: int = 1  # If only one tile in so many is condensed.
    crowding: float = 1.0  # The kept rows' entries, over what independent columns would give.

    def arrange(self, columns: ColumnSet, is_free: Array) -> Arrangement:
        """Lay out the columns with a weight, and the nearest others that there is room for.

        If those with a weight are themselves too many, the longest stay, since all others depend
        on them. The worst violators of the rest get their turn.
        """
        order = np.lexsort((-columns["count"], ~is_free))  # Free columns go in the head.
        columns, is_free = columns.take(order), is_free[order]
        counts, distances = columns["count"], columns["distance"]
        is_held = columns.is_held | is_free

        def split(is_in: Array) -> _Split:
            return self._split(counts[is_in], int(np.count_nonzero(is_in | is_held)))

        is_in = np.ones(len(columns), bool)
        if split(is_in).size > self.size:
            is_first = is_held
            if split(is_held).size > _CROWDED * self.size:
                is_first = is_free | (is_held & (is_held.cumsum() < self._longest(counts[is_held])))
            ranks = np.lexsort((distances, ~is_first)).argsort()
            numbers = range(2, len(ranks))
            is_in = ranks <= bisect.bisect(numbers, self.size, key=lambda k: split(ranks < k).size)
        slots = np.append(np.flatnonzero(is_in), np.flatnonzero(is_held & ~is_in))
        n_head, most_entries, size = split(is_in)
        threshold = float(distances[~is_in].min(initial=np.inf))
        return Arrangement(
            columns.take(slots), n_head, int(is_in.sum()), most_entries, size, threshold
        )

    def expected_entries(self, arrangement: Arrangement) -> float:
        """Return the entries that the kept rows would have if the columns were independent."""
        counts = arrangement.columns["count"][: arrangement.n_slots]
        return float(self._kept(counts.sum(), counts[arrangement.n_head :].sum())[1]) / self.stride

    def _longest(self, counts: Array) -> int:
        """Return how many of a support that does not fit stay in for good."""
        numbers, size = range(len(counts)), _ALWAYS_IN * self.size
        return bisect.bisect(numbers, size, key=lambda k: self._split(counts[:k], k).size)

    def _kept(self, entries: int, tails: Array) -> tuple[Array, Array]:
        """Return the kept rows and their entries, if so many of all `entries` are the tail's."""
        rows = np.minimum(tails, self.n_rows)
        return rows, tails + rows * ((entries - tails) / self.n_rows)

    def _split(self, counts: Array, n_columns: int) -> _Split:
        """Return the fastest head that fits or, failing that, the smallest in memory."""
        heads = np.arange(min(len(counts), int(max(self.size, 0) ** 0.5)) + 1)
        tails = counts.sum() - np.append(0, counts).cumsum()[heads]
        rows, entries = self._kept(counts.sum(), tails)
        share = min(_SLACK / self.stride, 1)
        rows, entries = share * rows, share * _SLACK * self.crowding * entries + _SPARE * (rows > 0)
        entries = np.minimum(entries, counts.sum())
        kept = _KEPT_ROW_BYTES * rows + self.entry_bytes * entries
        # Each thread has a triangle. A solve has one, a square, and perhaps its factors.
        factors = 32 * heads.clip(0, PRECISE_HEAD) ** 2
        sizes = np.maximum(4 * max(self.threads, 2) * heads**2, factors) + kept
        sizes += COLUMN_BYTES * n_columns + (_SOLVED_ROW_BYTES * rows - self.spare).clip(0)
        costs = 8 * heads.clip(_LEAST_HEAD) ** 2 + _KEPT_PRICE * (kept + _SOLVED_ROW_BYTES * rows)
        costs -= heads  # In a tie, the head is the more accurate.
        best = int(np.where(sizes <= self.size, costs, np.inf).argmin())
        best = best if sizes[best] <= self.size else int(sizes.argmin())
        return _Split(best, int(entries[best]), int(sizes[best]))
