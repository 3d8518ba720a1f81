"""The columns that predict the labels best, by their stored moments alone."""

from collections.abc import Iterable, Iterator

import numpy as np

from blitz_ooc.arrays import Array
from blitz_ooc.columns import ColumnMoments
from blitz_ooc.store.format.segment import Segment
from blitz_ooc.store.read.store import Store

_STRETCH = 2**17


def most_correlated(store: Store, count: int, threads: int) -> Array:
    """Return, ascending, the ids of columns that predict the labels about as well as any.

    One segment can tell, unless its labels are unlike the others', as when rows are sorted by them.
    """
    largest = max(store.segments, key=lambda segment: segment.n_rows)
    places, merits = _best(_merits_by_place(largest), count)
    means, rows = np.array([each.label_mean for each in store.segments]), store.segment_rows
    between_segments = rows @ (means - np.average(means, weights=rows)) ** 2
    if len(rows) == 1 or between_segments <= merits.max(initial=0):
        found = (largest.read("feature_ids", at, np.empty(1, np.uint64)) for at in places.tolist())
        return np.sort(np.concatenate([places[:0], *found]))

    def rate(ids: Array, _: Array, moments: ColumnMoments) -> tuple[Array, Array]:
        return ids, _merits(moments.label_products, moments.centred_squares)

    return np.sort(_best(store.survey(rate, threads), count)[0])


def _merits(label_products: Array, centred_squares: Array) -> Array:
    """Return how much of the labels' centred squares each column explains."""
    with np.errstate(all="ignore"):
        return np.asarray(label_products * label_products / centred_squares)


def _merits_by_place(segment: Segment) -> Iterator[tuple[Array, Array]]:
    for start in range(0, segment.n_columns, _STRETCH):
        places = np.arange(start, min(start + _STRETCH, segment.n_columns), dtype=np.uint64)
        products = segment.read("label_products", start, np.empty(len(places)))
        squares = segment.read("centred_squares", start, np.empty(len(places)))
        yield places, _merits(products, squares)


def _best(parts: Iterable[tuple[Array, Array]], count: int) -> tuple[Array, Array]:
    """Return the keys that have the greatest merits above 0, and those merits."""
    keys, merits = np.empty(0, np.uint64), np.empty(0)
    for own_keys, own in parts:
        better = np.flatnonzero(own > (merits[-1] if len(merits) == count else 0))
        keys, merits = np.append(keys, own_keys[better]), np.append(merits, own[better])
        order = np.argsort(-merits, kind="stable")[:count]
        keys, merits = keys[order], merits[order]
    return keys, merits
