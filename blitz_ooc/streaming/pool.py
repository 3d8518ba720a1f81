"""The resident columns: of those that a pass offers, the nearest that fit."""

import math
from pathlib import Path

import numpy as np

from blitz_ooc.arrays import Array, index_dtype
from blitz_ooc.columns import ColumnBlock, ColumnMoments, Shape
from blitz_ooc.columns.filed import FiledBuffer
from blitz_ooc.columns.sparse.buffer import SparseBuffer
from blitz_ooc.penalties.base.groups import Groups
from blitz_ooc.penalties.base.penalty import ColumnStatistics
from blitz_ooc.rows.base import Rows
from blitz_ooc.streaming.histogram import Histogram

PINNED = -1e300  # The distance of a column with a weight. Only a free column is nearer.
_PACED_LOAD = 2.0  # Data that would fill the pool fewer times than this causes few evictions.
_UNDERFILLED = 0.5
# At the pace of a pass, the columns so far would fill these shares at its start and at its end.
_FIRST_SHARE, _LAST_SHARE = 0.03, 0.8
_DISTANCE, _CLEARANCE, _SUM, _SQUARES, _CENTRE = range(5)  # The rows of `_table`.


class Pool:
    """Columns in buffers of a fixed size, which every pass reuses.

    `threshold` is τ, the least distance of a column left out. `clearance` is the least of a
    second figure that columns are offered with, over the same columns. The columns of one of
    `groups` are offered together, with one distance, and are kept or left out together.

    Given an `overflow`, a folder and a number of non-zeros, the pool holds so many in files
    there, and its own `entries` are only the memory that they are read through.
    """

    def __init__(
        self,
        shape: Shape,
        entries: int,
        columns: int,
        groups: Groups | None = None,
        overflow: tuple[Path, int] | None = None,
    ) -> None:
        self._groups, self._entries, self._columns = groups, entries, columns
        arrays = np.empty(entries, index_dtype(shape.n_rows)), np.empty(entries, shape.value_dtype)
        self._buffer: SparseBuffer | FiledBuffer = SparseBuffer(columns, *arrays)
        if overflow:
            self._buffer, self._entries = FiledBuffer(columns, *arrays, overflow[0]), overflow[1]
        self._table = np.empty((5, columns))
        self._has_moments, self._shape, self._is_steady = False, shape, True
        self.clear()

    def clear(self, worth: float = math.inf) -> None:
        """Let go of every column. The next pass is to aim at no more non-zeros than `worth`."""
        self._buffer.count, self.threshold, self.clearance = 0, math.inf, math.inf
        self._cut = math.inf  # The least distance of a column that there was no room for.
        self._offered, self._worth = 0, worth
        self._loads = self.histogram(worth) if self._is_steady else None
        self._note_change(0)

    def histogram(self, worth: float) -> Histogram | None:
        """Return an empty one for so many non-zeros of the pool, if the data is much larger."""
        aim = max(min(self._entries, worth), 1)
        load = max(self._shape.nnz / aim, self.load(0, self._shape.n_columns))
        return Histogram(aim, self._columns) if load > _PACED_LOAD else None

    def skip_some(self) -> None:
        """Note that the pass will offer only the columns that were chosen for it."""
        self._loads, self.threshold, self.clearance = None, 0.0, -math.inf

    def hand_over_pace(self) -> tuple[float, float] | None:
        """Leave it to others to offer only near columns. Return what they are to aim at."""
        self._loads, loads = None, self.histogram(self._worth)
        return loads.room if loads else None

    def leave_out(self, distance: float, clearance: float) -> None:
        """Note the least figures of some columns that are not kept."""
        self.threshold, self.clearance = (
            min(self.threshold, distance),
            min(self.clearance, clearance),
        )

    @property
    def count(self) -> int:
        """The number of columns."""
        return self._buffer.count

    @property
    def block(self) -> ColumnBlock:
        """The columns in the order that they came, as views that last until the next change."""
        table = self._table[:, : self.count]
        moments = ColumnMoments.without_labels(table[_SUM], table[_SQUARES])
        return self._buffer.block(
            moments=moments if self._has_moments else None,
            centres=table[_CENTRE] if table[_CENTRE].any() else None,
        )

    def statistics(self, rows: Rows) -> tuple[Array, ColumnStatistics]:
        """Return the columns by ascending id, and their statistics."""
        if rows not in self._statistics:
            self._note_change(self._charged)  # Only one weighting's are in the budget.
            columns = np.argsort((block := self.block).ids, kind="stable")
            self._statistics[rows] = columns, rows.statistics(block).take(columns)
        return self._statistics[rows]

    @property
    def distances(self) -> Array:
        """The distance that each column was offered with."""
        return self._table[_DISTANCE, : self.count]

    def load(self, entries: float, columns: float) -> float:
        """Return the share of the pool that so many non-zeros and columns would fill."""
        return max(entries / max(self._entries, 1), columns / max(self._columns, 1))

    def room_for(self, lengths: Array) -> int:
        """Return how many columns of these lengths, from the first, can be added as it is."""
        room = self._entries - self._charged
        return min(int(np.cumsum(lengths).searchsorted(room, "right")), self._columns - self.count)

    def offer(
        self, block: ColumnBlock, columns: Array, distances: Array, clearances: Array, done: float
    ) -> None:
        """Keep those of `columns` that are near enough, and evict the farthest to make room.

        `done` is the share of the pass that is over once these are in.
        """
        wanted = distances < max(self._cut, math.nextafter(PINNED, 0))
        if self._loads:
            wanted &= distances < self._pace(self._loads, distances, block.counts(columns), done)
        near = np.flatnonzero(wanted)
        lengths = block.counts(columns[near])
        if self.room_for(lengths) < len(near):
            wanted[near] = self._evict(block.ids[columns[near]], distances[near], lengths, done)
            near = np.flatnonzero(wanted)
        if len(near) < len(columns):
            left_out = np.flatnonzero(~wanted)
            self.leave_out(float(distances[left_out].min()), float(clearances[left_out].min()))
        first = self.count
        self.append(block, columns[near])
        self._table[_DISTANCE, first : self.count] = distances[near]
        self._table[_CLEARANCE, first : self.count] = clearances[near]
        if done >= 1 and self._loads:  # If the near columns came early, the pace misled.
            self._is_steady = self._loads.share(self._charged, self.count) > _UNDERFILLED

    def fill(self, block: ColumnBlock, columns: Array) -> Array:
        """Add as many of `columns` as there is room for, and return the rest."""
        order, lasts = self._rank(block.ids[columns], np.zeros(len(columns)))
        columns = columns[order] if self._groups else columns
        count = np.arange(len(columns))[lasts].searchsorted(self.room_for(block.counts(columns)))
        self.append(block, columns[:count])
        return columns[count:]

    def append(self, block: ColumnBlock, columns: Array) -> None:
        """Add columns for which there is room."""
        new = slice(self.count, self.count + len(columns))
        self._buffer.append(block.as_sparse(), columns)
        self._note_change(self._charged + block.counts(columns).sum())
        self._table[_CENTRE, new] = 0 if block.centres is None else block.centres[columns]
        self._has_moments = block.moments is not None
        if block.moments is not None:
            self._table[_SUM, new] = block.moments.sums[columns]
            self._table[_SQUARES, new] = block.moments.centred_squares[columns]

    def keep(self, columns: Array) -> None:
        """Let go of all but these columns, which ascend."""
        self._buffer.keep(columns)
        for record in self._table:
            record[: self.count] = record[columns]
        self._note_change(self._buffer.block().counts().sum())

    def _pace(self, loads: Histogram, distances: Array, lengths: Array, done: float) -> float:
        """Count some columns, and return the distance that the pass so far says will fit.

        Without that, most columns would be copied in and then out again. A violated one is
        always within it.
        """
        loads.add(distances, lengths)
        self._offered += int(lengths.sum())
        done = min(max(done, self._offered / self._shape.nnz), 1)
        return loads.reach(_FIRST_SHARE + (_LAST_SHARE - _FIRST_SHARE) * done)

    def _note_change(self, charged: float) -> None:
        self._charged = int(charged)
        self._statistics: dict[Rows, tuple[Array, ColumnStatistics]] = {}
        self.correlations: tuple[Array, Array | None] | None = None  # Some scores, and Aᵀx there.

    def _rank(self, ids: Array, distances: Array) -> tuple[Array, Array | slice]:
        """Return an order by distance, and for each place in it the last of the same group."""
        if self._groups is None:
            return np.argsort(distances), slice(None)
        return self._groups.rank(ids, distances)

    def _evict(self, ids: Array, distances: Array, lengths: Array, done: float) -> Array:
        """Keep the nearest of the old and the new columns; return which new ones those are.

        The room left is for the rest of the pass, so that evictions are few.
        """
        distances = np.concatenate((self.distances, distances))
        order, lasts = self._rank(np.concatenate((self.block.ids, ids)), distances)
        sizes = np.cumsum(np.concatenate((self._buffer.block().counts(), lengths))[order])
        loads = np.maximum(sizes / self._entries, np.arange(1, len(order) + 1) / self._columns)
        loads = loads[lasts]
        n_pinned = int(np.count_nonzero(distances <= PINNED))
        pinned = min(float(loads[n_pinned - 1]), 1.0) if n_pinned else 0.0
        share = 1.0 if done >= 1 else pinned + (1 - pinned) * min(max(done, 0.5), 0.9)
        count = int(loads.searchsorted(share, "right"))
        self._cut = min(self._cut, float(distances[order[count]]))
        self.threshold = min(self.threshold, self._cut)
        kept = np.zeros(len(order), bool)
        kept[order[:count]] = True
        old, new = kept[: self.count], kept[self.count :]
        leaving = self._table[_CLEARANCE, : self.count][~old]
        self.clearance = min(self.clearance, float(leaving.min(initial=math.inf)))
        self.keep(np.flatnonzero(old))
        return new
