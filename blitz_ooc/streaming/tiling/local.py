"""The working copy: what the tall plan asks of it, and one that lies in this process's files."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from blitz_ooc.fitting.folds import Folds
from blitz_ooc.rows.tiled.file import TileFile, TileSizes
from blitz_ooc.rows.tiled.rows import TiledRows
from blitz_ooc.rows.tiled.sums import Site, Total
from blitz_ooc.runtime.scratch import ScratchFile
from blitz_ooc.store import Store
from blitz_ooc.streaming.tiling.catalogue import Catalogue
from blitz_ooc.streaming.tiling.copy import Copier
from blitz_ooc.streaming.tiling.shelves import Shelf

_LABELS_AT_ONCE = 2**18


@dataclass(frozen=True)
class Original:
    """The rows to copy, and what a process may take to do so."""

    store: Store
    rows: range
    folds: Folds | None  # Of those rows.
    threads: int
    memory: int


class WorkingCopy(ABC):
    """The columns of a catalogue, in tiles. It starts with the rows' vectors and no column."""

    @property
    @abstractmethod
    def sizes(self) -> TileSizes: ...

    @abstractmethod
    def add(self, shelf: Shelf) -> None:
        """Copy the catalogue's next shelf."""

    @abstractmethod
    def clear(self, tile_rows: int) -> None:
        """Forget every shelf. The next ones go in tiles of so many rows."""

    @abstractmethod
    def sum(
        self, start: Callable[[Site], Total], n_shelves: int, stride: int, threads: int
    ) -> Total:
        """Add up one tile in every `stride`, on so many threads of each process."""

    def sums_at_once(self, threads: int) -> int:
        """Return how many whole sums a process may hold in such a pass."""
        return threads


class LocalCopy(WorkingCopy):
    """Its tiles are numbered from `first_tile`."""

    def __init__(
        self,
        original: Original,
        catalogue: Catalogue,
        folder: Path,
        tile_rows: int,
        first_tile: int = 0,
    ) -> None:
        store, rows, folds = original.store, original.rows, original.folds
        self._tiles = TileFile(ScratchFile(folder), len(rows), tile_rows, store.manifest.dtype)
        span = slice(rows.start, rows.stop)
        blocks = folds.blocks() if folds else store.row_blocks(_LABELS_AT_ONCE, span)
        self._rows = TiledRows(self._tiles, blocks, first_tile)
        resources = original.threads, original.memory
        self._copier = Copier(store, rows, self._tiles, catalogue, *resources)

    def close(self) -> None:
        """Delete the file."""
        self._tiles.file.close()

    @property
    def sizes(self) -> TileSizes:
        return self._tiles.sizes

    def add(self, shelf: Shelf) -> None:
        self._copier.add(shelf)

    def clear(self, tile_rows: int) -> None:
        self._tiles.clear(tile_rows)

    def sum(
        self, start: Callable[[Site], Total], n_shelves: int, stride: int, threads: int
    ) -> Total:
        return self._rows.sum(start, n_shelves, stride, threads)
