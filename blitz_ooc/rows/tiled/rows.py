"""Sums over rows that are on the disk. Within a tile, they are `ResidentRows`."""

import threading
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from blitz_ooc.rows.base import RowVectors
from blitz_ooc.rows.tiled.file import TileFile
from blitz_ooc.rows.tiled.sums import Site, TileRows, Total
from blitz_ooc.runtime.threads import Team


class TiledRows:
    """Some rows, with none of them in memory. Among all tiles, theirs start at `first_tile`."""

    def __init__(self, tiles: TileFile, blocks: Iterable[RowVectors], first_tile: int = 0) -> None:
        self.tiles, self._places = tiles, dict[int, tuple[int, Any]]()
        self._first_tile, self._team = first_tile, Team(1)
        start = 0
        for block in blocks:
            for field, vector in enumerate(block):
                if vector is not None:
                    if field not in self._places:
                        size = tiles.n_rows * vector.itemsize
                        self._places[field] = tiles.file.allot(size), vector.dtype
                    tiles.file.write(self._places[field][0] + start * vector.itemsize, vector)
            start += len(block.labels)

    def sum(
        self, start: Callable[[Site], Total], n_shelves: int, stride: int, threads: int
    ) -> Total:
        """Add up one tile in every `stride`. Each thread has its own, so timing changes no sum."""
        numbers = range(-self._first_tile % stride, self.tiles.n_tiles, stride)
        if threads != self._team.size:
            self._team = Team(threads)
        threads, has_failed = max(min(threads, len(numbers)), 1), threading.Event()
        site = Site(threads, self.tiles.file.folder)

        def work(first: int) -> Total:
            total, room = start(site), self.tiles.room()
            try:
                for number in numbers[first::threads]:
                    if has_failed.is_set():
                        break
                    shelves = self.tiles.read(number, n_shelves, room)
                    total.add(TileRows(self._first_tile + number, shelves, self._vectors(number)))
            except BaseException:
                has_failed.set()
                raise
            return total

        total, *others = self._team.run(work, range(threads))
        while others:
            total.merge(others.pop(0))
        return total

    def _vectors(self, number: int) -> RowVectors:
        first = number * self.tiles.tile_rows
        length, vectors = min(self.tiles.tile_rows, self.tiles.n_rows - first), {}
        for field, (offset, dtype) in self._places.items():
            vectors[field] = np.empty(length, dtype)
            self.tiles.file.read(offset + first * dtype.itemsize, vectors[field])
        return RowVectors._make(map(vectors.get, range(len(RowVectors._fields))))
