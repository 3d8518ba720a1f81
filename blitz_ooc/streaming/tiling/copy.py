"""Copying chosen columns of a store into tiles, in memory that depends on the size of neither."""

import itertools
import threading
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from blitz_ooc.arrays import Array
from blitz_ooc.rows.tiled.file import Dealer, TileFile
from blitz_ooc.runtime.memory import MB
from blitz_ooc.runtime.threads import ordered_map
from blitz_ooc.store import Store
from blitz_ooc.store.format.segment import Segment
from blitz_ooc.store.read.stretches import ChosenColumns
from blitz_ooc.streaming.tiling.catalogue import Catalogue
from blitz_ooc.streaming.tiling.shelves import Shelf

_IDS_AT_ONCE = 2**17
_LOOKUP_BYTES = 100 * _IDS_AT_ONCE
_LEAST_BINS_BYTES = 8 * MB
# The entries of a cell. Each costs a system call in every pass, and the larger gain nothing more.
_LEAST_CELL, _MOST_CELL = 2**13, 2**16
_LEAST_SHARE = 2**22  # Fewer entries of a segment than this are not worth a thread of their own.


def thread_bytes(store: Store) -> int:
    """Return the least memory that each thread of a copy takes."""
    return store.chosen_columns_bytes(1) + _LOOKUP_BYTES + _LEAST_BINS_BYTES


@dataclass(frozen=True)
class _Share:
    """One thread's work: some columns, in some rows of a segment."""

    segment: Segment
    first_row: int  # The segment's, among the tiles' rows. It may lie before them.
    rows: range
    numbers: range


@dataclass(frozen=True)
class Copier:
    """Copies some `rows` of the catalogue's columns."""

    store: Store
    rows: range
    tiles: TileFile
    catalogue: Catalogue
    threads: int
    memory: int

    def add(self, shelf: Shelf) -> None:
        """Add a shelf to the tiles."""
        tiles, own = self.tiles, threading.local()
        spare = self.memory // self.threads - thread_bytes(self.store) + _LEAST_BINS_BYTES
        room = int(max(spare, _LEAST_BINS_BYTES) / Dealer.entry_bytes(tiles.dtype))
        n_bins = min(max(self.store.segment_rows) // tiles.tile_rows + 2, room // _LEAST_CELL)

        def work(share: _Share) -> Array:
            if not hasattr(own, "dealer"):
                own.dealer = Dealer(tiles, n_bins, min(room // n_bins, _MOST_CELL))
            for some in self.catalogue.slices(share.numbers, _IDS_AT_ONCE):
                self._deal_slice(share, some, own.dealer)
            return np.asarray(own.dealer.finish())

        shares = self._shares(*shelf, (n_bins - 1) * tiles.tile_rows)
        tiles.add_shelf(list(ordered_map(work, shares, self.threads, 4 * self.threads)))

    def _shares(self, numbers: Array, entries: Array, most_rows: int) -> Iterator[_Share]:
        segments = self.store.segments
        first_rows = itertools.accumulate(self.store.segment_rows, initial=-self.rows.start)
        for segment, first_row in zip(segments, first_rows, strict=False):
            parts = min(self.threads, segment.nnz // _LEAST_SHARE + 1)
            cuts = numbers[entries.searchsorted(entries[-1] * np.arange(parts) // parts)].tolist()
            rows = range(max(-first_row, 0), min(len(self.rows) - first_row, segment.n_rows))
            for top in range(0, len(rows), most_rows):
                for ends in itertools.pairwise([*cuts, numbers.item(-1)]):
                    yield _Share(segment, first_row, rows[top : top + most_rows], range(*ends))

    def _deal_slice(self, share: _Share, numbers: range, dealer: Dealer) -> None:
        ids, centres = self.catalogue.ids(numbers), self.catalogue.centres(numbers)
        chosen = ChosenColumns(self.store.storage, share.segment, self.tiles.dtype, ids)
        for stretch in chosen.read(share.rows, 1):
            columns = numbers.start + stretch.columns, centres[stretch.columns]
            entries = stretch.starts, stretch.stops, stretch.rows, stretch.values
            dealer.deal((*columns, *entries), share.first_row, share.rows)
