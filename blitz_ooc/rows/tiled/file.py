"""The tiles on the disk, and the dealing of whole columns out to them.

Columns arrive one after another, so each tile has a bin, which is written as a *cell* whenever it
is full. Columns come in *shelves*, and a tile may be read up to any shelf.
"""

from collections.abc import Sequence
from dataclasses import astuple, dataclass
from typing import Any, Self

import numpy as np

from blitz_ooc.arrays import Array
from blitz_ooc.rows.tiled.tile import Tile
from blitz_ooc.runtime.jit import kernel
from blitz_ooc.runtime.scratch import ScratchFile

_LOOSE = 4  # The most ones of a column that lie loose in a tile.
# A bin has room for so many pieces and loose ones, for each entry of a piece. Click logs have 0.03
# and 0.3.
_PIECES_SHARE, _LOOSE_SHARE = 0.125, 0.5
_TILE, _OFFSET = range(2)  # What is noted of a cell, before its sizes.
_PIECES, _ENTRIES, _VALUES, _ONES = range(4)  # The sizes.
_SIZES = _PIECES, _PIECES, _ENTRIES, _VALUES, _ONES, _ONES  # Those of the arrays of a cell.


@dataclass(frozen=True)
class TileSizes:
    """What the memory of a pass depends on."""

    n_rows: int
    n_tiles: int
    tile_rows: int
    most_entries: int  # That any tile has.
    matrix_entry_bytes: int  # What an entry takes in a `RowMatrix`.
    tile_bytes: int  # The memory of a `room`.
    held_bytes: int  # That of the list of cells: about a ten-thousandth of the file.

    @classmethod
    def of_all(cls, parts: Sequence[Self]) -> Self:
        """Return those of several processes' tiles: all their rows, and the most of the rest."""
        rows, tiles, *others = zip(*map(astuple, parts), strict=True)
        return cls(sum(rows), sum(tiles), *map(max, others))


class TileFile:
    """Tiles of `tile_rows` rows, a power of 2, with values of type `dtype`."""

    def __init__(
        self, file: ScratchFile, n_rows: int, tile_rows: int, dtype: np.dtype[Any]
    ) -> None:
        self.file, self.n_rows, self.dtype = file, n_rows, dtype
        self.clear(tile_rows)

    def clear(self, tile_rows: int) -> None:
        """Forget every shelf. The next ones go in tiles of so many rows."""
        self.tile_rows, self.n_tiles = tile_rows, -(-self.n_rows // tile_rows)
        self._shelves: list[tuple[Array, Array]] = []  # The cells, and where each tile's begin.
        self._sizes = np.zeros((self.n_tiles, 4), np.int64)

    @property
    def sizes(self) -> TileSizes:
        return TileSizes(
            self.n_rows,
            self.n_tiles,
            self.tile_rows,
            most_entries=int((self._sizes[:, _ENTRIES] + self._sizes[:, _ONES]).max()),
            matrix_entry_bytes=12 if self._sizes[:, _VALUES].any() else 4,
            tile_bytes=int(self._sizes.max(axis=0) @ [6, 2, self.dtype.itemsize, 6]),
            held_bytes=self._sizes.nbytes + sum(a.nbytes + b.nbytes for a, b in self._shelves),
        )

    def add_shelf(self, parts: Sequence[Array]) -> None:
        """Take in what `Dealer.finish` returned."""
        cells = np.concatenate([np.empty((0, 6), np.int64), *parts])
        cells = cells[cells[:, _TILE].argsort(kind="stable")]
        np.add.at(self._sizes, cells[:, _TILE], cells[:, _OFFSET + 1 :])
        self._shelves.append((cells, cells[:, _TILE].searchsorted(np.arange(self.n_tiles + 1))))

    def room(self) -> Tile:
        """Return arrays into which any tile can be read."""
        pieces, entries, values, ones = self._sizes.max(axis=0).tolist()
        numbers, spans, rows, valued = _empty((), pieces, entries + ones, values, self.dtype)
        return Tile(numbers, spans, rows, valued, np.empty(ones, np.int32), entries)

    def read(self, number: int, n_shelves: int, room: Tile) -> list[Tile]:
        """Return a tile up to each of the first shelves, as views of `room`."""
        arrays = *room[:5], room.rows[room.first_loose :]
        ends, views = [0] * 4, []
        for cells, firsts in self._shelves[:n_shelves]:
            for _, offset, *sizes in cells[firsts[number] : firsts[number + 1]].tolist():
                parts = (
                    a[ends[k] : ends[k] + sizes[k]] for a, k in zip(arrays, _SIZES, strict=True)
                )
                self.file.read(offset, *parts)
                ends = [end + size for end, size in zip(ends, sizes, strict=True)]
            pieces, loose = slice(ends[_PIECES]), room.loose[: ends[_ONES]]
            views.append(
                room._replace(numbers=room.numbers[pieces], spans=room.spans[pieces], loose=loose)
            )
        return views


class Dealer:
    """One thread's bins, for up to `n_tiles` consecutive tiles and `capacity` entries each."""

    def __init__(self, tiles: TileFile, n_tiles: int, capacity: int) -> None:
        self._tiles, self._cells, self._first_tile = tiles, list[list[int]](), 0
        capacity -= 32  # A power of 2 would put the ends of all bins in the same cache set.
        pieces, loose = int(_PIECES_SHARE * capacity), (n_tiles, int(_LOOSE_SHARE * capacity))
        self._bins: tuple[Array, ...] = (
            *_empty((n_tiles,), pieces, capacity, capacity, tiles.dtype),
            np.empty(loose, np.int32),
            np.empty(loose, np.uint16),
        )
        self._filled = np.zeros((n_tiles, 4), np.int64)

    @staticmethod
    def entry_bytes(dtype: np.dtype[Any]) -> float:
        """Return the memory of each entry of a bin's capacity."""
        return 2 + dtype.itemsize + 6 * (_PIECES_SHARE + _LOOSE_SHARE)

    def deal(self, columns: tuple[Array, ...], first_row: int, rows: range) -> None:
        """Take those entries of some columns that are in `rows`, counted from `first_row`.

        `columns` are their numbers, the centres to take off their values, their first entries
        and their ends, and then the entries' rows and values.
        """
        shift = self._tiles.tile_rows.bit_length() - 1
        self._first_tile = (first_row + rows.start) >> shift
        frame = rows.start, rows.stop, first_row - (self._first_tile << shift), shift
        at = np.zeros(2, np.int64)
        while (full := _deal(columns, frame, self._bins, self._filled, at)) >= 0:
            self._write(full)

    def finish(self) -> Array:
        """Empty the bins, and return the cells that were written since the last call."""
        for place in np.flatnonzero(self._filled.any(axis=1)).tolist():
            self._write(place)
        cells, self._cells = self._cells, []
        return np.array(cells, np.int64).reshape(-1, 6)

    def _write(self, place: int) -> None:
        sizes = self._filled[place].tolist()
        parts = [bins[place, : sizes[k]] for bins, k in zip(self._bins, _SIZES, strict=True)]
        offset = self._tiles.file.allot(sum(part.nbytes for part in parts))
        self._tiles.file.write(offset, *parts)
        self._cells.append([self._first_tile + place, offset, *sizes])
        self._filled[place] = 0


def _empty(
    shape: tuple[int, ...], pieces: int, entries: int, values: int, dtype: np.dtype[Any]
) -> tuple[Array, Array, Array, Array]:
    return (
        np.empty((*shape, pieces), np.int32),
        np.empty((*shape, pieces), np.uint16),
        np.empty((*shape, entries), np.uint16),
        np.empty((*shape, values), dtype),
    )


@kernel
def _deal(
    columns: tuple[Array, ...],
    frame: tuple[int, int, int, int],
    bins: tuple[Array, ...],
    filled: Array,
    at: Array,
) -> int:
    """Go on from the column and the entry in `at`. Return a bin that is full, or −1 at the end."""
    numbers, centres, starts, stops, rows, values = columns
    bin_numbers, bin_spans, bin_rows, bin_values, bin_loose, bin_loose_rows = bins
    (low, high, offset, shift), one = frame, np.uint64(1)
    for column in range(at[0], len(numbers)):
        k, stop, centre = np.uint64(starts[column]), np.uint64(stops[column]), centres[column]
        others = 0
        for place in range(k, stop):
            others += values[place] != 1
        has_values, number = others > 0 or centre != 0, numbers[column]
        k = max(k, np.uint64(at[1]))
        while k < stop and rows[k] < low:
            k += one
        while k < stop and rows[k] < high:
            tile = np.uint64((rows[k] + offset) >> shift)
            piece, entry = np.uint64(filled[tile, _PIECES]), np.uint64(filled[tile, _ENTRIES])
            room, loose = np.uint64(bin_rows.shape[1]) - entry, np.uint64(filled[tile, _ONES])
            if room == 0 or piece == bin_numbers.shape[1] or loose == bin_loose.shape[1]:
                at[0], at[1] = column, k
                return int(np.int64(tile))
            top = (np.int64(tile) << shift) - offset
            bottom, ahead = min(top + (1 << shift), high), k + np.uint64(_LOOSE)
            if not has_values and (ahead >= stop or rows[ahead] >= bottom):
                bin_loose[tile, loose], bin_loose_rows[tile, loose] = number, rows[k] - top
                filled[tile, _ONES], k = loose + one, k + one
                continue
            first, end = k, min(stop, k + room)
            while k < end and rows[k] < bottom:
                bin_rows[tile, entry] = rows[k] - top
                k, entry = k + one, entry + one
            bin_numbers[tile, piece] = ~number if has_values else number
            bin_spans[tile, piece] = k - first - one
            filled[tile, _PIECES], filled[tile, _ENTRIES] = piece + one, entry
            if has_values:
                target = np.uint64(filled[tile, _VALUES])
                for place in range(k - first):
                    bin_values[tile, target + place] = values[first + place] - centre
                filled[tile, _VALUES] = target + k - first
    return -1
