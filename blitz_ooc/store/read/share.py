"""Reading one store from several processes: each takes some segments, in the same blocks."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from blitz_ooc.arrays import Array
from blitz_ooc.columns import Shape
from blitz_ooc.store.read.cut import BlockLimits, Cut
from blitz_ooc.store.read.store import Cutting, Snapshot, Store

# A round costs a message for each other share, so many shares get blocks up to this much wider.
_WIDENING = 4


@dataclass(frozen=True, eq=False)
class Layout:
    """Where the blocks of a whole store lie in the segments of `snapshot`."""

    snapshot: Snapshot
    shape: Shape  # Of the whole store.
    block_entries: int
    widths: Array  # The columns of each block, in the whole store.
    edges: Array  # For each border of a block and each segment, a column and an entry.

    @classmethod
    def of(cls, store: Store) -> Self:
        """Return the layout of all segments. This reads their feature ids."""
        widths, edges = [], [np.zeros((len(store.segment_rows), 2), np.int64)]
        for cut in store.cuts():
            widths.append(cut.n_columns)
            edges.append(edges[-1].copy())
            edges[-1][cut.spans[:, 0]] = cut.spans[:, 2::2]
        entries = store.block_entries
        return cls(store.snapshot, store.shape, entries, np.array(widths), np.array(edges))

    def joined(self, shares: Sequence[Sequence[int]]) -> Self:
        """Return fewer, longer blocks, so that each share of the segments has about a usual one."""
        block_entries = self.block_entries * 5 // 4  # Shares of a block are never quite even.
        limits = BlockLimits.for_blocks_of(block_entries)
        widest = limits.columns * min(max(len(shares) // _WIDENING, 1), _WIDENING)
        totals = np.stack([self.edges[:, list(share)].sum(axis=1) for share in shares], axis=1)
        columns, borders = np.cumsum([0, *self.widths]), [0]
        for stop in range(2, len(columns)):
            pieces, entries = (totals[stop] - totals[borders[-1]]).max(axis=0)
            width = columns[stop] - columns[borders[-1]]
            is_wide = width > widest or min(width, pieces) > limits.columns
            if is_wide or pieces > limits.pieces or entries > limits.entries:
                borders.append(stop - 1)
        kept = np.unique([*borders, len(self.widths)])
        widths, edges = np.diff(columns[kept]), self.edges[kept]
        return replace(self, block_entries=block_entries, widths=widths, edges=edges)

    def subset(self, segments: Sequence[int]) -> Self:
        """Return the layout of some segments."""
        numbers = tuple(self.snapshot.segments[each] for each in segments)
        snapshot = replace(self.snapshot, segments=numbers)
        return replace(self, snapshot=snapshot, edges=self.edges[:, list(segments)])

    def open(self, most_rows: int) -> Store:
        """Open the segments. Block k covers the ids of the whole store's, and may be empty."""
        return self.snapshot.open(Cutting(self.block_entries, most_rows, self._cuts))

    def _cuts(self) -> Iterator[Cut]:
        """The numbers of columns and the longest column are upper bounds."""
        edges, numbers = self.edges, np.arange(len(self.snapshot.segments))
        for width, first, stop in zip(self.widths.tolist(), edges, edges[1:], strict=False):
            spans = np.column_stack((numbers, first[:, 0], stop[:, 0], first[:, 1], stop[:, 1]))
            pieces, entries = (stop - first).sum(axis=0).tolist()
            yield Cut(spans[stop[:, 0] > first[:, 0]], min(width, pieces), pieces, entries, entries)
