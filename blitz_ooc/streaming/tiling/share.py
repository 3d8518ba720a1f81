"""One worker's share of a working copy. Its tiles are only a cache of the store."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np

from blitz_ooc.arrays import Array
from blitz_ooc.cluster import worker_folder
from blitz_ooc.rows.tiled.file import TileSizes
from blitz_ooc.rows.tiled.sums import Site, Sum
from blitz_ooc.runtime.scratch import ScratchFile
from blitz_ooc.streaming.tiling.catalogue import Catalogue
from blitz_ooc.streaming.tiling.local import LocalCopy, Original
from blitz_ooc.streaming.tiling.reduction import Subtotal
from blitz_ooc.streaming.tiling.shelves import Shelf

_IDS_AT_ONCE = 2**19


class Listing(NamedTuple):
    """Some columns of a catalogue, on their way to another."""

    ids: Array
    moved: Array  # The places of those that have a centre.
    centres: Array

    @classmethod
    def each_of(cls, catalogue: Catalogue, shelf: Shelf) -> Iterator[Self]:
        """Yield those of a shelf."""
        for some in catalogue.slices(range(*shelf.numbers[[0, -1]]), _IDS_AT_ONCE):
            (moved,) = (centres := catalogue.centres(some)).nonzero()
            yield cls(catalogue.ids(some), moved, centres[moved])

    def enter(self, catalogue: Catalogue) -> None:
        centres = np.zeros(len(self.ids))
        centres[self.moved] = self.centres
        catalogue.extend(self.ids, centres)


@dataclass(frozen=True)
class Recipe:
    """How a share's tiles are made."""

    original: Original
    scratch: Path | None
    tile_rows: int
    first_tile: int


class Share:
    """If Dask moves it, only the recipe and the shelves travel, and the tiles are made again.

    Its methods are tasks. Those that change it return it, and change nothing if they run twice.
    """

    def __init__(
        self,
        recipe: Recipe,
        shelves: Sequence[tuple[Shelf, Sequence[Listing] | None]] = (),
        known: Any = None,
    ) -> None:
        self._recipe, self._known = recipe, known
        self._shelves = list(shelves)  # Once one is copied, its listings are in the catalogue.
        self._copy: LocalCopy | None = None
        self._counted = 0  # The bytes read that the client has been told of.

    def __reduce__(self) -> tuple[type["Share"], tuple[Any, ...]]:
        shelves = [
            (shelf, list(Listing.each_of(self._catalogue, shelf)) if listed is None else listed)
            for shelf, listed in self._shelves
        ]
        return Share, (self._recipe, shelves, self._known)

    def copy_shelf(self, *listings: Listing, number: int, shelf: Shelf) -> Self:
        if number == len(self._shelves):
            self._shelves.append((shelf, listings))
        self._complete()
        return self

    def remember(self, known: Any) -> Self:
        self._known = known
        return self

    def measure(self) -> tuple[TileSizes, int]:
        """Return the tiles' sizes, and the bytes read from the store since the last time."""
        sizes, before = self._complete().sizes, self._counted
        self._counted = self._recipe.original.store.bytes_read
        return sizes, self._counted - before

    def add_up(self, start: Callable[[Site], Sum], **how: int) -> Subtotal:
        total = self._complete().sum(start, **how)
        total.prepare_to_send(self._known)
        return Subtotal.of(total)

    @cached_property
    def _catalogue(self) -> Catalogue:
        return Catalogue(ScratchFile(self._folder), ScratchFile(self._folder))

    @property
    def _folder(self) -> Path:
        return self._recipe.scratch or worker_folder.get()

    def _complete(self) -> LocalCopy:
        """Return the tiles, with every shelf in them."""
        if self._copy is None:
            recipe = self._recipe
            layout = recipe.tile_rows, recipe.first_tile
            self._copy = LocalCopy(recipe.original, self._catalogue, self._folder, *layout)
        for number, (shelf, listings) in enumerate(self._shelves):
            if listings is not None:
                for listing in listings:
                    listing.enter(self._catalogue)
                self._catalogue.end_shelf()
                self._copy.add(shelf)
                self._shelves[number] = shelf, None
        return self._copy
