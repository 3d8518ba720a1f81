"""Fitting a working set into memory: which columns go in the head, the tail, or wait."""

import bisect
from dataclasses import dataclass

import numpy as np

from blitz_ooc.arrays import Array
from blitz_ooc.methods.tall.columns import ColumnSet
from blitz_ooc.solvers.condensed.solver import PRECISE_HEAD

COLUMN_BYTES = 400  # A record and its copies, its terms, and a solve's vectors.
_LEAST_HEAD = 400  # So many columns cost little in a Gram matrix, which solves them best.
_KEPT_ROW_BYTES = 150  # Its label and weight, its entry by columns, and a solve's vectors.
_SLACK = 1.25  # The kept rows may have this many times the entries that were expected.
_CROWDED = 0.85  # A support that takes this share of the memory leaves too little for others.


@dataclass(frozen=True)
class Layout:
    """The columns by slot: the head, then the tail, then those whose weights stay as they are."""

    columns: ColumnSet
    n_head: int
    n_slots: int
    most_entries: int  # That the kept rows may have.
    size: int  # The memory of all this, in a pass or in a solve.
    threshold: float  # τ, the least distance of a column that there was no room for.


@dataclass(frozen=True)
class Room:
    """What the memory of a working set depends on."""

    size: int
    threads: int
    n_rows: int
    entry_bytes: int  # Of a kept row's entry, with its copy as the rows are joined.
    crowding: float = 1.0  # The kept rows' entries, over what independent columns would give.

    def arrange(self, columns: ColumnSet, is_free: Array) -> Layout:
        """Lay out the columns with a weight, and the nearest others that there is room for.

        If those with a weight are themselves too many, the worst violators get their turn.
        """
        is_held, distances = columns.is_held | is_free, columns["distance"]
        counts = np.where(is_free, self.n_rows, columns["count"])  # Free ones go in the head.
        by_length = np.argsort(-counts, kind="stable")
        counts, ranks = columns["count"][by_length], np.zeros(len(columns), np.intp)

        def size_with(number: int) -> int:
            is_in = ranks < number
            return self._split(counts[is_in])[2] + waiting - COLUMN_BYTES * int(is_held_in(is_in))

        def is_held_in(marks: Array) -> int:
            return int(np.count_nonzero(marks & is_held[by_length]))

        waiting, number = COLUMN_BYTES * int(is_held.sum()), len(columns)
        if size_with(number) > self.size:
            is_first = is_held if self._split(counts[is_held[by_length]])[2] <= _CROWDED * self.size else is_free
            order = np.lexsort((distances, ~is_first))
            ranks[order] = np.arange(len(order))
            ranks = ranks[by_length]
            number = max(bisect.bisect_right(range(1, number), self.size, key=size_with), 1)
        is_in = ranks < number
        n_head, entries, _ = self._split(counts[is_in])
        others = by_length[~is_in]
        slots = np.append(by_length[is_in], others[is_held[others]])
        threshold = float(distances[others].min(initial=np.inf))
        n_slots = int(is_in.sum())
        return Layout(columns.take(slots), n_head, n_slots, entries, size_with(number), threshold)

    def expected_entries(self, layout: Layout) -> float:
        """Return the entries that the kept rows would have if the columns were independent."""
        counts = layout.columns["count"][: layout.n_slots]
        return float(self._kept(counts, counts[layout.n_head :].sum())[1])

    def _kept(self, counts: Array, tails: Array) -> tuple[Array, Array]:
        """Return the kept rows and their entries, for tails with so many entries."""
        rows = np.minimum(tails, self.n_rows)
        return rows, tails + rows * (counts.sum() - tails) / self.n_rows

    def _split(self, counts: Array) -> tuple[int, int, int]:
        """Return the head that takes least memory, the most kept entries, and that memory."""
        tails = np.append(counts[::-1].cumsum()[::-1], 0)[: int(self.size**0.5) + 1]
        heads = np.arange(len(tails))
        rows, entries = self._kept(counts, tails)
        entries = np.minimum(_SLACK * self.crowding * entries, counts.sum())
        entries = np.where(rows < self.n_rows, entries, counts.sum())
        # Each thread has a triangle. A solve has two, a square, and perhaps its factors.
        in_a_solve = 12 * heads**2 + 24 * np.minimum(heads, PRECISE_HEAD) ** 2
        sizes = np.maximum(4 * self.threads * heads**2, in_a_solve)
        sizes = sizes + _KEPT_ROW_BYTES * rows + self.entry_bytes * entries
        first = min(_LEAST_HEAD, len(tails) - 1)
        best = first + int(sizes[first:].argmin())
        return best, int(entries[best]), int(sizes[best]) + COLUMN_BYTES * len(counts)
