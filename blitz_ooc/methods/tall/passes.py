"""The tiles of a job, and passes over them."""

import math
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, closing
from typing import TypeVar

from blitz_ooc.arrays import Array, positions_of
from blitz_ooc.fitting.job import Job
from blitz_ooc.methods.tall.allocation import allocate_tall
from blitz_ooc.methods.tall.arrangement import Room
from blitz_ooc.methods.tall.sums.batch import Requests
from blitz_ooc.methods.tall.sums.model import PassSums
from blitz_ooc.methods.tall.sums.request import Request
from blitz_ooc.rows.tiled.file import TileSizes
from blitz_ooc.rows.tiled.tile import FIGURES
from blitz_ooc.runtime.memory import return_freed
from blitz_ooc.runtime.scratch import ScratchFile
from blitz_ooc.store import Store
from blitz_ooc.streaming.tiling.catalogue import Catalogue
from blitz_ooc.streaming.tiling.local import LocalCopy, Original, WorkingCopy
from blitz_ooc.streaming.tiling.shelves import Choice, Chooser, Chosen, Shelf, shelve
from blitz_ooc.streaming.tiling.spread import SpreadCopy

Item = TypeVar("Item")

# A sample has at least so many rows, in so many tiles across the store, which may be sorted.
_SAMPLE_ROWS, _SAMPLE_TILES = 2**18, 8
_LEAST_STRIDE, _MOST_STRIDE = 5, 15
# Of the fits' memory, for one fit's correlations, and for the statistics that come before any fit.
# More take further passes.
_SCAN_SHARE, _DESCRIBING_SHARE = 0.4, 0.8


class TallPasses:
    """Owns the working copy, and counts the passes that make it and read it."""

    tiles: TileSizes  # This and the next are known once there is a shelf.
    size: int  # The memory that a pass leaves to the fits.

    def __init__(self, job: Job, store: Store, files: ExitStack) -> None:
        first, cluster, self._store = job.problems[0], job.cluster, store
        self._cluster, self._centres = cluster, first.intercept
        self._most_threads, self.threads = cluster.threads if cluster else job.threads, 1
        tables = sum(array.nbytes for array in first.penalty.tables)
        self.allocation = allocation = allocate_tall(
            job.budget, store, self._most_threads, tables, bool(job.folds), first.n_outputs
        )
        own = (files.enter_context(closing(ScratchFile(job.scratch))) for _ in range(2))
        self.catalogue = Catalogue(*own)
        rows = range(sum(store.segment_rows))
        resources = allocation.copy_threads, allocation.copy_bytes
        how = Original(store, rows, job.folds, *resources), self.catalogue, job.scratch
        self.copy: WorkingCopy = (
            SpreadCopy(cluster, *how, allocation.tile_rows)
            if cluster
            else files.enter_context(closing(LocalCopy(*how, allocation.tile_rows)))
        )
        self._shelves, self._known_centres = list[Shelf](), dict[int, float]()
        self._count, self.seconds = 0.0, 0.0

    @property
    def count(self) -> int:
        """The passes so far. One over a sample counts as its share, and the sum is rounded up."""
        return math.ceil(self._count - 1e-9)

    @property
    def sample_stride(self) -> int:
        """In how many tiles a sample takes one."""
        tiles = self.tiles
        stride = min(_MOST_STRIDE, tiles.n_tiles // _SAMPLE_TILES, tiles.n_rows // _SAMPLE_ROWS)
        return stride if stride >= _LEAST_STRIDE else 1

    @property
    def work(self) -> float:
        """About what one fit's part of a pass costs."""
        return (sum(self._store.segment_nnz) + 30.0 * self.tiles.n_rows) * self.allocation.n_outputs

    def add_probes(self, ids: Array) -> None:
        """Copy a few columns, by their ascending ids. That counts as no pass."""
        began, store = time.monotonic(), self._store
        chooser = self._chooser(lambda found, *_: positions_of(found, ids)[0])
        cuts = store.cuts_with(ids) if len(ids) else ()
        self._copy(chooser.survey(store, self.allocation.copy_threads, cuts), began, counts=False)

    def add_shelf(self, choose: Choice) -> None:
        """Copy more columns."""
        began, store, chooser = time.monotonic(), self._store, self._chooser(choose)
        if self._cluster:
            chosen = chooser.survey_on(self._cluster, store, self.allocation.copy_threads)
        else:
            chosen = chooser.survey(store, self.allocation.copy_threads, store.cuts())
        self._copy(chosen, began, counts=True)

    def start_afresh(self, centres: dict[int, float]) -> None:
        """Forget the copy. The next is to take these centres off some columns, by id."""
        self.copy.clear(self.tiles.tile_rows)
        self.catalogue.clear()
        self._shelves.clear()
        self._known_centres.update(centres)

    def set_aside(self, size: int, what: str) -> None:
        """Take some of the fits' memory for good."""
        if size > self.size // 2:
            raise self.allocation.refusal(what, 2 * size - self.size)
        self.size -= size

    def make(self, requests: Sequence[Request], counts: bool = True) -> list[PassSums]:
        """Serve some requests in one pass."""
        return_freed()
        began, strides = time.monotonic(), [request.stride for request in requests]
        n_shelves = max(request.n_shelves for request in requests)
        results = self.copy.sum(Requests(requests), n_shelves, math.gcd(*strides), self.threads)
        self._note(began, counts / min(strides))
        return results.each

    def room(self, less: int = 0) -> Room:
        """Return the room for a working set, if so much memory is taken."""
        tiles, copies = self.tiles, self.copy.sums_at_once(self.threads)
        entry_bytes, spare = tiles.matrix_entry_bytes, self.allocation.thread_bytes(tiles)
        n_outputs = self.allocation.n_outputs
        return Room(self.size - less, copies, tiles.n_rows, entry_bytes, spare, n_outputs)

    def scans(self, n_shelves: int, describes: bool = False) -> list[range]:
        """Cut the first shelves' columns into runs whose sums fit in one pass."""
        numbers = range(self.catalogue.ends[n_shelves - 1])
        room = int((_DESCRIBING_SHARE if describes else _SCAN_SHARE) * self.size)
        most = max(room // self.scan_bytes(range(1), describes), 1)
        length = -(-len(numbers) // -(-len(numbers) // most)) if numbers else 1
        return [numbers[first : first + length] for first in numbers[::length]] or [numbers]

    def scan_bytes(self, numbers: range, describes: bool = False) -> int:
        width = self.allocation.n_outputs + (FIGURES - 1) * describes
        return 8 * width * self.copy.sums_at_once(self.threads) * len(numbers)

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

    def _chooser(self, choose: Choice) -> Chooser:
        return Chooser(choose, self._centres, self._known_centres)

    def _copy(self, chosen: Iterable[Chosen], began: float, counts: bool) -> None:
        self._shelves.append(shelve(self.catalogue, chosen))
        self.copy.add(self._shelves[-1])
        while tile_rows := self.allocation.smaller_tile(self.copy.sizes):
            self.copy.clear(tile_rows)
            for shelf in self._shelves:
                self.copy.add(shelf)
            self._count += counts
        self.tiles = self.copy.sizes
        self.threads, self.size = self.allocation.for_passes(self.tiles, self._most_threads)
        self._note(began, counts)

    def _note(self, began: float, share: float) -> None:
        return_freed()
        self._count, self.seconds = self._count + share, self.seconds + time.monotonic() - began
