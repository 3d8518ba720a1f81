"""Copying chosen columns of a store into tiles, in memory that depends on the size of neither."""

import itertools
import threading
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

import numpy as np

from blitz_ooc.arrays import Array
from blitz_ooc.columns import ColumnMoments
from blitz_ooc.rows.centres import is_far
from blitz_ooc.rows.tiled.file import Dealer, TileFile
from blitz_ooc.runtime.memory import MB
from blitz_ooc.runtime.threads import ordered_map
from blitz_ooc.store import Store
from blitz_ooc.store.format.segment import Segment
from blitz_ooc.store.read.stretches import ChosenColumns
from blitz_ooc.streaming.tiling.catalogue import Catalogue

# From some columns' ids, lengths and moments, the places of those to copy.
Choice = Callable[[Array, Array, ColumnMoments], Array]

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
    first_row: int  # The segment's, in the store.
    rows: range
    numbers: range


@dataclass(frozen=True)
class Copier:
    """Adds shelves to `tiles`, and their columns to `catalogue`."""

    store: Store
    tiles: TileFile
    catalogue: Catalogue
    centres: bool  # Whether to move columns that are far from 0, as `rows.centres` explains.
    threads: int
    memory: int
    _known_centres: dict[int, float] = field(default_factory=dict, init=False)
    _shelves: list[tuple[Array, Array]] = field(default_factory=list, init=False)

    def add_shelf(self, choose: Choice | None) -> None:
        """Copy the chosen columns, if any."""
        numbers, entries = [self.catalogue.n_columns], [0]
        chosen = self.store.survey(self._surveyor(choose), self.threads) if choose else ()
        for ids, lengths, centres in chosen:
            self.catalogue.extend(ids, centres)
            numbers.append(self.catalogue.n_columns)
            entries.append(entries[-1] + int(lengths.sum()))
        self.catalogue.end_shelf()
        self._shelves.append((np.array(numbers), np.array(entries)))
        self._deal(*self._shelves[-1])

    def recut(self, tile_rows: int) -> None:
        """Copy the same columns again, into tiles of another size."""
        self.tiles.clear(tile_rows)
        for shelf in self._shelves:
            self._deal(*shelf)

    def start_afresh(self, centres: dict[int, float]) -> None:
        """Forget the copy. The next is to take these centres off some columns, by id."""
        self.tiles.clear(self.tiles.tile_rows)
        self.catalogue.clear()
        self._shelves.clear()
        self._known_centres.update(centres)

    def _surveyor(
        self, choose: Choice
    ) -> Callable[[Array, Array, ColumnMoments], tuple[Array, ...]]:
        def survey(ids: Array, lengths: Array, moments: ColumnMoments) -> tuple[Array, ...]:
            chosen, n_rows = choose(ids, lengths, moments), self.tiles.n_rows
            centres = np.zeros(len(chosen))
            if self.centres and (lengths[chosen] == n_rows).any():
                means = (moments.sums[chosen] / n_rows).astype(self.tiles.dtype)
                centres = np.where(
                    is_far(means, moments.centred_squares[chosen], 1.0), means, centres
                )
            for feature, centre in self._known_centres.items():
                centres[ids[chosen] == feature] = self.tiles.dtype.type(centre)
            return ids[chosen], lengths[chosen], centres

        return survey

    def _deal(self, numbers: Array, entries: Array) -> None:
        """`entries` are the shelf's in the columns before each of `numbers`."""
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

        shares = self._shares(numbers, entries, (n_bins - 1) * tiles.tile_rows)
        tiles.add_shelf(list(ordered_map(work, shares, self.threads, 4 * self.threads)))

    def _shares(self, numbers: Array, entries: Array, most_rows: int) -> Iterator[_Share]:
        segments = self.store.segments
        first_rows = itertools.accumulate(self.store.segment_rows, initial=0)
        for segment, first_row in zip(segments, first_rows, strict=False):
            parts = min(self.threads, segment.nnz // _LEAST_SHARE + 1)
            cuts = numbers[entries.searchsorted(entries[-1] * np.arange(parts) // parts)].tolist()
            rows = range(segment.n_rows)
            for top in rows[::most_rows]:
                for ends in itertools.pairwise([*cuts, numbers.item(-1)]):
                    yield _Share(segment, first_row, rows[top : top + most_rows], range(*ends))

    def _deal_slice(self, share: _Share, numbers: range, dealer: Dealer) -> None:
        ids, centres = self.catalogue.ids(numbers), self.catalogue.centres(numbers)
        chosen = ChosenColumns(self.store.storage, share.segment, self.tiles.dtype, ids)
        for stretch in chosen.read(share.rows, 1):
            columns = numbers.start + stretch.columns, centres[stretch.columns]
            entries = stretch.starts, stretch.stops, stretch.rows, stretch.values
            dealer.deal((*columns, *entries), share.first_row, share.rows)
