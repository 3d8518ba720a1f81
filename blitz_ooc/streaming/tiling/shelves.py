"""Choosing the columns of a shelf, from a store's outlines and moments alone."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import islice
from typing import NamedTuple, TypeAlias

import numpy as np

from blitz_ooc.arrays import Array
from blitz_ooc.cluster import Cluster
from blitz_ooc.columns import ColumnMoments
from blitz_ooc.rows.centres import is_far
from blitz_ooc.store import Store
from blitz_ooc.store.read.cut import Cut
from blitz_ooc.streaming.tiling.catalogue import Catalogue

# From some columns' ids, lengths and moments, the places of those to copy.
Choice = Callable[[Array, Array, ColumnMoments], Array]
Chosen: TypeAlias = tuple[Array, int, Array]  # Ids, their number of entries, and their centres.

_CUTS_A_TASK = 16  # A task then takes about ten times what it costs to start.


class Shelf(NamedTuple):
    """Some of a shelf's numbers, from its first to its end, and its entries before each."""

    numbers: Array
    entries: Array


@dataclass(frozen=True)
class Chooser:
    """`centres` says whether to move columns that are far from 0, as `rows.centres` explains."""

    choose: Choice
    centres: bool
    known_centres: dict[int, float] = field(default_factory=dict)  # By id, whatever the moments.

    def survey(self, store: Store, threads: int, cuts: Iterable[Cut]) -> Iterator[Chosen]:
        """Yield what is chosen of each block."""
        n_rows, dtype = sum(store.segment_rows), store.manifest.dtype

        def chosen(ids: Array, lengths: Array, moments: ColumnMoments) -> Chosen:
            places = self.choose(ids, lengths, moments)
            centres = np.zeros(len(places))
            if self.centres and (lengths[places] == n_rows).any():
                means = (moments.sums[places] / n_rows).astype(dtype)
                is_moved = is_far(means, moments.centred_squares[places], 1.0)
                centres = np.where(is_moved, means, centres)
            for feature, centre in self.known_centres.items():
                centres[ids[places] == feature] = dtype.type(centre)
            return ids[places], int(lengths[places].sum()), centres

        return store.survey(chosen, threads, cuts)

    def survey_on(self, cluster: Cluster, store: Store, threads: int) -> Iterator[Chosen]:
        """Have the workers do that for all blocks."""
        inputs = cluster.keep(None, partial(store.with_blocks_of, store.block_entries))
        work, cuts = partial(_survey, threads), iter(store.cuts())
        stretches = iter(lambda: list(islice(cuts, _CUTS_A_TASK)), [])
        for chosen, size in cluster.map(work, stretches, inputs, cluster.broadcast(self)):
            store.storage.count_read(size)
            yield from chosen


def shelve(catalogue: Catalogue, chosen: Iterable[Chosen]) -> Shelf:
    """Enter some columns in the catalogue, as its next shelf."""
    numbers, entries = [catalogue.n_columns], [0]
    for ids, count, centres in chosen:
        catalogue.extend(ids, centres)
        numbers.append(catalogue.n_columns)
        entries.append(entries[-1] + count)
    catalogue.end_shelf()
    return Shelf(np.array(numbers), np.array(entries))


def _survey(
    threads: int, cuts: Sequence[Cut], store: Store, chooser: Chooser
) -> tuple[list[Chosen], int]:
    before = store.bytes_read
    return list(chooser.survey(store, threads, cuts)), store.bytes_read - before
