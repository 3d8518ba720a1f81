"""A working copy whose rows are shared out among the workers of a cluster (Blitz §3.7)."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from itertools import accumulate, pairwise
from pathlib import Path
from typing import Any

import numpy as np

from blitz_ooc.cluster import Cluster, Task
from blitz_ooc.rows.tiled.file import TileSizes
from blitz_ooc.rows.tiled.sums import Site, Total
from blitz_ooc.runtime.log import log
from blitz_ooc.store import Store
from blitz_ooc.streaming.tiling.catalogue import Catalogue
from blitz_ooc.streaming.tiling.local import Original, WorkingCopy
from blitz_ooc.streaming.tiling.reduction import reduce_into
from blitz_ooc.streaming.tiling.share import Listing, Recipe, Share
from blitz_ooc.streaming.tiling.shelves import Shelf

_ROW_COST = 30  # A row costs a pass about as much as this many non-zeros.
# A worker reads most of every segment that it has any rows of, so a share's end moves to a
# segment's if that changes neither of them by more than this.
_NEAR = 0.1
_GROWTH = 1.25  # Dealing the rows again costs a new copy, so it waits for this many more workers.


class SpreadCopy(WorkingCopy):
    """Only the model goes to the workers, and only sums and kept rows come back."""

    def __init__(
        self,
        cluster: Cluster,
        original: Original,
        catalogue: Catalogue,
        folder: Path,
        tile_rows: int,
    ) -> None:
        self._cluster, self._original = cluster, original
        self._catalogue, self._folder = catalogue, folder
        self.clear(tile_rows)

    @property
    def sizes(self) -> TileSizes:
        listed = 8 * self._catalogue.n_columns  # Dask keeps the ids, in case it must copy again.
        return replace(self._sizes, held_bytes=self._sizes.held_bytes + listed)

    def add(self, shelf: Shelf) -> None:
        self._begin_round()
        listings = list(map(self._cluster.broadcast, Listing.each_of(self._catalogue, shelf)))
        self._apply(partial(Share.copy_shelf, number=self._n_shelves, shelf=shelf), *listings)
        self._n_shelves += 1
        self._measure()

    def clear(self, tile_rows: int) -> None:
        self._tile_rows, self._n_shelves = tile_rows, 0
        self._shares: dict[str, Task] = {}  # By seat, in the order of their rows.
        self._steps: list[tuple[Callable[..., Share], Sequence[Task]]] = []  # That made them.

    def remember(self, known: Any) -> None:
        """Give the workers something for every later `Sum.prepare_to_send`."""
        self._apply(Share.remember, self._cluster.broadcast(known))

    def sum(
        self, start: Callable[[Site], Total], n_shelves: int, stride: int, threads: int
    ) -> Total:
        if self._begin_round():
            self._measure()
        cluster, model = self._cluster, self._cluster.broadcast(start)
        work = partial(Share.add_up, n_shelves=n_shelves, stride=stride, threads=threads)
        subtotals = [cluster.keep(seat, work, share, model) for seat, share in self._shares.items()]
        total, memory = start(Site(1, self._folder)), self._original.memory - self.sizes.held_bytes
        reduce_into(total, cluster, list(self._shares), subtotals, memory)
        return total

    def sums_at_once(self, threads: int) -> int:
        return max(threads, 2)  # The client holds the total and one that arrives.

    def _begin_round(self) -> bool:
        """Deal the rows again if the workers have changed, and return whether they have."""
        old, seats = list(self._shares), self._cluster.begin_round()[: len(self._original.rows)]
        if set(old) <= set(seats) and len(seats) < _GROWTH * len(old):
            return False
        if old:
            log.info("the workers have changed; dealing the rows to %d", len(seats))
        kept = self._shares if len(seats) == len(old) else {}
        new = iter(seat for seat in seats if seat not in old)
        seats = [seat if seat in seats else next(new) for seat in old] if kept else seats
        self._shares = {
            seat: kept.get(seat) or self._new_share(seat, recipe)
            for seat, recipe in zip(seats, self._recipes(len(seats)), strict=True)
        }
        return True

    def _recipes(self, count: int) -> list[Recipe]:
        whole, tile_rows, recipes = self._original, self._tile_rows, []
        edges = np.cumsum([0, *whole.store.segment_rows])
        spans = split_rows(whole.store, count)
        first_tiles = accumulate((-(-len(rows) // tile_rows) for rows in spans), initial=0)
        for rows, first_tile in zip(spans, first_tiles, strict=False):
            first, stop = edges.searchsorted(rows.start, "right") - 1, edges.searchsorted(rows.stop)
            own = range(rows.start - edges.item(first), rows.stop - edges.item(first))
            store, folds = whole.store.subset(range(first, stop)), whole.folds
            part = replace(whole, store=store, rows=own, folds=folds and folds.of_rows(rows))
            recipes.append(Recipe(part, self._cluster.scratch, tile_rows, first_tile))
        return recipes

    def _new_share(self, seat: str, recipe: Recipe) -> Task:
        share = self._cluster.keep(seat, partial(Share, recipe))
        for work, inputs in self._steps:
            share = self._cluster.keep(seat, work, share, *inputs)
        return share

    def _apply(self, work: Callable[..., Share], *inputs: Task) -> None:
        self._steps.append((work, inputs))
        for seat, share in self._shares.items():
            self._shares[seat] = self._cluster.keep(seat, work, share, *inputs)

    def _measure(self) -> None:
        cluster = self._cluster
        tasks = [cluster.submit(seat, Share.measure, share) for seat, share in self._shares.items()]
        sizes, read = zip(*map(cluster.result, tasks), strict=True)
        self._sizes = TileSizes.of_all(sizes)
        self._original.store.storage.count_read(sum(read))


def split_rows(store: Store, count: int) -> list[range]:
    """Cut the rows into so many runs of about equal cost, none of them empty."""
    rows = np.array(store.segment_rows)
    edges = np.cumsum([0, *rows])
    costs = np.cumsum([0, *(store.segment_nnz + _ROW_COST * rows)])
    even = np.linspace(0, costs[-1], count + 1)
    after = costs.searchsorted(even).clip(1, len(rows))
    nearest = after - (even - costs[after - 1] < costs[after] - even)
    reach = _NEAR * np.minimum(costs[after] - costs[after - 1], even[1])
    cuts = np.where(
        abs(costs[nearest] - even) <= reach, edges[nearest], np.interp(even, costs, edges)
    )
    places = np.arange(count + 1)
    spare = np.maximum.accumulate(cuts.astype(np.int64) - places).clip(0, edges[-1] - count)
    return [range(*ends) for ends in pairwise((spare + places).tolist())]
