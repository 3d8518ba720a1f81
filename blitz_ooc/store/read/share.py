"""Reading one store from several processes: each takes some segments, in the same blocks."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from blitz_ooc.arrays import Array
from blitz_ooc.columns import ScanCost, Shape
from blitz_ooc.store.backends.locate import open_storage
from blitz_ooc.store.format.manifest import Manifest
from blitz_ooc.store.read.cut import Cut, Limits
from blitz_ooc.store.read.merge import Merger
from blitz_ooc.store.read.store import Snapshot, Store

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
        for cut in store._cuts():
            widths.append(cut.n_columns)
            edges.append(edges[-1].copy())
            edges[-1][cut.spans[:, 0]] = cut.spans[:, 2::2]
        return cls(
            store.snapshot, store.shape, store._block_entries, np.array(widths), np.array(edges)
        )

    def joined(self, shares: Sequence[Sequence[int]]) -> Self:
        """Return fewer, longer blocks, so that each share of the segments has about a usual one."""
        block_entries = self.block_entries * 5 // 4  # Shares of a block are never quite even.
        limits = Limits.for_blocks_of(block_entries)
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


class Share(Store):
    """Some segments, whose block k covers the ids of the whole store's block k. It may be empty.

    Row indices have the type that `most_rows` rows need.
    """

    def __init__(self, layout: Layout, most_rows: int) -> None:
        snapshot = layout.snapshot
        manifest = Manifest.parse(snapshot.manifest, snapshot.address)
        super().__init__(open_storage(snapshot.address), manifest, snapshot.segments)
        self.layout, self._most_rows = layout, most_rows
        self._block_entries = layout.block_entries

    def scan_cost(self, threads: int) -> ScanCost:
        """Return the memory that `scan` needs."""
        cost = super().scan_cost(threads)
        return replace(cost, buffer_bytes=cost.buffer_bytes + self.layout.edges.nbytes)

    @cached_property
    def _merger(self) -> Merger:
        first_rows = np.cumsum((0, *self.segment_rows[:-1])).tolist()
        dtype = self.manifest.dtype
        return Merger(self._segments, first_rows, self._most_rows, dtype, self._block_entries)

    def _cuts(self) -> Iterator[Cut]:
        """The numbers of columns and the longest column are upper bounds."""
        edges, numbers = self.layout.edges, np.arange(len(self._segments))
        for width, first, stop in zip(self.layout.widths.tolist(), edges, edges[1:], strict=False):
            spans = np.column_stack((numbers, first[:, 0], stop[:, 0], first[:, 1], stop[:, 1]))
            pieces, entries = (stop - first).sum(axis=0).tolist()
            yield Cut(spans[stop[:, 0] > first[:, 0]], min(width, pieces), pieces, entries, entries)
