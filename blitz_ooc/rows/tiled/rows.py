"""Sums over rows that are on the disk. Within a tile, they are `ResidentRows`."""

import threading
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Protocol, Self, TypeVar

import numpy as np

from blitz_ooc.arrays import Array
from blitz_ooc.rows.base import RowVectors, class_places, evening_factors
from blitz_ooc.rows.resident import ResidentRows
from blitz_ooc.rows.tiled.file import TileFile
from blitz_ooc.rows.tiled.tile import Tile
from blitz_ooc.runtime.threads import Team


class TileRows(NamedTuple):
    """A tile's place among all, its entries up to each shelf, and its rows' vectors."""

    number: int
    shelves: Sequence[Tile]
    vectors: RowVectors


class Sum(Protocol):
    """Something that is added up over tiles."""

    def add(self, tile: TileRows) -> None: ...

    def merge(self, other: Self) -> None: ...


Total = TypeVar("Total", bound=Sum)


@dataclass(frozen=True, eq=False)
class Weighting:
    """How the rows are weighted: without one fold's, and with a factor for each class."""

    fold: int | None = None
    factors: tuple[Array, Array] | None = None  # The classes, and each one's.
    total: float = 0.0
    n_rows: int = 0  # Those with weight.
    lightest: float = 0.0  # Of those.
    heaviest: float = 0.0

    def of(self, vectors: RowVectors) -> ResidentRows:
        """Return some rows under this weighting."""
        weights, held_out = vectors.weights, None
        if self.fold is not None and vectors.folds is not None:
            held_out = vectors.folds == self.fold
            weights = ~held_out * (1.0 if weights is None else weights)
        if self.factors is not None:
            factors = self.factors[1][class_places(self.factors[0], vectors.labels)]
            weights = factors if weights is None else factors * weights
        return ResidentRows(len(vectors.labels), weights, held_out)


class TiledRows:
    """Every row, with none of them in memory."""

    def __init__(self, tiles: TileFile, blocks: Iterable[RowVectors], team: Team) -> None:
        self.tiles, self.team, self._places = tiles, team, dict[int, tuple[int, Any]]()
        start = 0
        for block in blocks:
            for field, vector in enumerate(block):
                if vector is not None:
                    if field not in self._places:
                        size = tiles.n_rows * vector.itemsize
                        self._places[field] = tiles.file.allot(size), vector.dtype
                    tiles.file.write(self._places[field][0] + start * vector.itemsize, vector)
            start += len(block.labels)

    @property
    def threads(self) -> int:
        """The threads that a pass keeps busy."""
        return min(self.team.size, self.tiles.n_tiles)

    def weightings(self, n_folds: int, balanced_classes: Array | None) -> list[Weighting]:
        """Return the weighting of all rows, and then that without each fold."""
        weightings = [Weighting(fold) for fold in (None, *range(n_folds))]
        if (classes := balanced_classes) is not None:
            totals = self.class_totals(weightings, classes)
            factors = [(classes, evening_factors(each)) for each in totals]
            weightings = [replace(w, factors=f) for w, f in zip(weightings, factors, strict=True)]
        figures = np.tile([0.0, 0.0, np.inf, 0.0], (len(weightings), 1))
        for vectors in map(self._vectors, range(self.tiles.n_tiles)):
            for own, rows in zip(figures, (each.of(vectors) for each in weightings), strict=True):
                weights = np.ones(1) if rows.weights is None else rows.weights
                own[:2] += rows.total, rows.weighted_rows
                own[2] = weights.min(where=weights > 0, initial=own[2])
                own[3] = weights.max(initial=own[3])
        return [
            Weighting(each.fold, each.factors, total, int(count), *extremes)
            for each, (total, count, *extremes) in zip(weightings, figures.tolist(), strict=True)
        ]

    def class_totals(self, weightings: Sequence[Weighting], classes: Array) -> Array:
        """Return each class's weight, under each weighting."""
        totals = np.zeros((len(weightings), len(classes)))
        for vectors in map(self._vectors, range(self.tiles.n_tiles)):
            places = class_places(classes, vectors.labels)
            totals += [np.bincount(places, w.of(vectors).weights, len(classes)) for w in weightings]
        return totals

    def sum(self, start: Callable[[], Total], n_shelves: int, stride: int = 1) -> Total:
        """Add up one tile in every `stride`. Each thread has its own, so timing changes no sum."""
        numbers, has_failed = range(0, self.tiles.n_tiles, stride), threading.Event()
        threads = min(self.threads, len(numbers))

        def work(first: int) -> Total:
            total, room = start(), self.tiles.room()
            try:
                for number in numbers[first::threads]:
                    if has_failed.is_set():
                        break
                    shelves = self.tiles.read(number, n_shelves, room)
                    total.add(TileRows(number, shelves, self._vectors(number)))
            except BaseException:
                has_failed.set()
                raise
            return total

        total, *others = self.team.run(work, range(threads))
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
