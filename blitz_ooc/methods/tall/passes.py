"""The tiles of a job, and passes over them."""

import math
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, closing
from typing import TypeVar

from blitz_ooc.fitting.job import Job
from blitz_ooc.methods.tall.allocation import allocate_tall
from blitz_ooc.methods.tall.arrangement import Room
from blitz_ooc.methods.tall.sums import PassSums, Request, add_up
from blitz_ooc.rows.tiled.file import TileFile
from blitz_ooc.rows.tiled.rows import TiledRows
from blitz_ooc.rows.tiled.tile import FIGURES
from blitz_ooc.runtime.memory import return_freed
from blitz_ooc.runtime.scratch import ScratchFile
from blitz_ooc.runtime.threads import Team
from blitz_ooc.store import Store
from blitz_ooc.streaming.tiling.catalogue import Catalogue
from blitz_ooc.streaming.tiling.copy import Choice, Copier

Item = TypeVar("Item")

_LABELS_AT_ONCE = 2**18
# A sample has at least so many rows, in so many tiles across the store, which may be sorted.
_SAMPLE_ROWS, _SAMPLE_TILES = 2**18, 8
_LEAST_STRIDE, _MOST_STRIDE = 5, 15
_SCAN_SHARE = 0.4  # Of the fits' memory, for one fit's correlations. More take further passes.


class TallPasses:
    """Owns the working copy, and counts the passes that make it and read it."""

    def __init__(self, job: Job, store: Store, files: ExitStack) -> None:
        first, self._threads = job.problems[0], job.threads
        tables = sum(array.nbytes for array in first.penalty.tables)
        self.allocation = allocate_tall(
            job.budget, store, job.threads, tables, bool(job.folds), first.n_outputs
        )
        file, *others = (files.enter_context(closing(ScratchFile(job.scratch))) for _ in range(3))
        n_rows, allocation = sum(store.segment_rows), self.allocation
        tiles = TileFile(file, n_rows, allocation.tile_rows, store.manifest.dtype)
        blocks = job.folds.blocks() if job.folds else store.row_blocks(_LABELS_AT_ONCE)
        self.rows = TiledRows(tiles, blocks, Team(1))
        self.catalogue = Catalogue(*others)
        resources = allocation.copy_threads, allocation.copy_bytes
        self.copier = Copier(store, tiles, self.catalogue, first.intercept, *resources)
        self._count, self.seconds, self.size = 0.0, 0.0, 0
        self._entries = sum(store.segment_nnz)

    @property
    def count(self) -> int:
        """The passes so far. One over a sample counts as its share, and the sum is rounded up."""
        return math.ceil(self._count - 1e-9)

    @property
    def sample_stride(self) -> int:
        """In how many tiles a sample takes one."""
        tiles = self.rows.tiles
        stride = min(_MOST_STRIDE, tiles.n_tiles // _SAMPLE_TILES, tiles.n_rows // _SAMPLE_ROWS)
        return stride if stride >= _LEAST_STRIDE else 1

    @property
    def work(self) -> float:
        """About what one fit's part of a pass costs."""
        return (self._entries + 30.0 * self.rows.tiles.n_rows) * self.allocation.n_outputs

    def add_shelf(self, choose: Choice | None, counts: bool = True) -> None:
        """Copy more columns. Reading only a few `counts` as no pass."""
        began = time.monotonic()
        self.copier.add_shelf(choose)
        while tile_rows := self.allocation.smaller_tile(self.rows.tiles):
            self.copier.recut(tile_rows)
            self._count += counts
        threads, self.size = self.allocation.for_passes(self.rows.tiles, self._threads)
        self.rows.team = Team(threads)
        self._note(began, counts)

    def make(self, requests: Sequence[Request], counts: bool = True) -> list[PassSums]:
        """Make a pass."""
        return_freed()
        began, results = time.monotonic(), add_up(self.rows, requests)
        self._note(began, counts / min(request.stride for request in requests))
        return results

    def room(self, less: int = 0) -> Room:
        """Return the room for a working set, if so much memory is taken."""
        tiles, threads = self.rows.tiles, self.rows.threads
        entry_bytes, spare = tiles.matrix_entry_bytes, self.allocation.thread_bytes(tiles)
        n_outputs = self.allocation.n_outputs
        return Room(self.size - less, threads, tiles.n_rows, entry_bytes, spare, n_outputs)

    def scans(self, n_shelves: int, describes: bool = False) -> list[range]:
        """Cut the first shelves' columns into runs whose sums fit in one pass."""
        numbers = range(self.catalogue.ends[n_shelves - 1])
        most = max(int(_SCAN_SHARE * self.size) // self.scan_bytes(range(1), describes), 1)
        length = -(-len(numbers) // -(-len(numbers) // most)) if numbers else 1
        return [numbers[first : first + length] for first in numbers[::length]] or [numbers]

    def scan_bytes(self, numbers: range, describes: bool = False) -> int:
        width = self.allocation.n_outputs + (FIGURES - 1) * describes
        return 8 * width * self.rows.threads * len(numbers)

    def batches(self, items: Iterable[Item], size: Callable[[Item], int]) -> Iterator[list[Item]]:
        """Yield as many items at a time as fit in one pass."""
        batch: list[Item] = []
        taken = 0
        for item, own in ((item, size(item)) for item in items):
            if batch and taken + own > self.size:
                yield batch
                batch, taken = [], 0
            batch.append(item)
            taken += own
        if batch:
            yield batch

    def _note(self, began: float, share: float) -> None:
        return_freed()
        self._count, self.seconds = self._count + share, self.seconds + time.monotonic() - began
