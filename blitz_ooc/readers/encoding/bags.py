"""Bags: the features that some columns give each row of a block. A block's bags add up to it."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from blitz_ooc.arrays import Array, RowBlock
from blitz_ooc.readers.cells.block import Vectors
from blitz_ooc.readers.cells.texts import Texts, joined, repeated
from blitz_ooc.readers.encoding.hashing import pair_ids, text_ids
from blitz_ooc.readers.encoding.words import Words
from blitz_ooc.runtime.jit import kernel

LONGEST_LEVEL = 500  # The bytes of a level or of a column's name that a feature's name shows.
_SHARED_ONES = 2**18


@dataclass(frozen=True)
class Bag:
    """Features by row, as in a CSR matrix. Names are made only for the entries that need one."""

    indptr: Array
    ids: Array
    values: Array | None  # None if all are 1.
    names: Callable[[Array], Texts] | None = None


def levels(cells: Texts, names: Texts, seeds: Array) -> Bag:
    """Return `NAME=LEVEL` for the cells of some columns, which come row after row."""
    indptr = np.arange(0, len(cells) + 1, len(seeds))
    prefixes = joined([names, "="], LONGEST_LEVEL - 1)

    def named(entries: Array) -> Texts:
        return joined([prefixes.take(entries % len(seeds)), cells.take(entries)], LONGEST_LEVEL)

    return Bag(indptr, text_ids(cells, seeds), None, named)


def words(found: Words, longest: int, name: str, seed: np.uint64) -> Bag:
    """Return `NAME=WORD` for each distinct word of a cell, and for each run of words."""
    indptr, ids, texts = found.runs(longest, seed)

    def named(entries: Array) -> Texts:
        return joined([_short(name) + "=", texts.take(entries)], LONGEST_LEVEL)

    return Bag(indptr, ids, None, named)


def entries(vectors: Vectors, name: str, seed: np.uint64) -> Bag:
    """Return `NAME[INDEX]` for each entry of a vector."""

    def named(entries: Array) -> Texts:
        indices = Texts.of(map(str, vectors.indices[entries].tolist()))
        return joined([_short(name) + "[", indices, "]"])

    ids = pair_ids(vectors.indices + np.uint64(1), np.full(1, seed))
    return Bag(vectors.indptr, ids, vectors.values, named)


def factor(values: Array, name: str, seed: np.uint64) -> Bag:
    """Return a column of numbers, to be crossed."""
    indptr, ids = np.arange(len(values) + 1), np.full(len(values), seed)
    return Bag(indptr, ids, values, lambda entries: repeated(_short(name), len(entries)))


def crossed(first: Bag, second: Bag) -> Bag:
    """Return `FIRST:SECOND` for each product of two bags' entries that is not zero."""
    widths = np.diff(second.indptr)
    counts = np.diff(first.indptr) * widths
    rows = np.repeat(np.arange(len(counts)), counts)
    left, right = np.divmod(np.arange(len(rows)) - (counts.cumsum() - counts)[rows], widths[rows])
    left, right = left + first.indptr[rows], right + second.indptr[rows]
    values = np.ones(len(rows))
    with np.errstate(over="ignore"):
        for bag, chosen in ((first, left), (second, right)):
            values *= 1.0 if bag.values is None else bag.values[chosen]
    rows, left, right, values = (each[values != 0] for each in (rows, left, right, values))

    def named(entries: Array) -> Texts:
        assert first.names and second.names
        return joined([first.names(left[entries]), ":", second.names(right[entries])])

    indptr = rows.searchsorted(np.arange(len(counts) + 1))
    return Bag(indptr, pair_ids(first.ids[left], second.ids[right]), values, named)


def numbers(values: Array, ids: Array, fills: Array, missing_ids: Array) -> Bag:
    """Return the first columns of `values`. A NaN gives its column's fill, and `NAME:missing`."""
    most = len(values) * len(ids) + np.count_nonzero(np.isnan(values)) + 1
    indptr = np.zeros(len(values) + 1, np.int64)
    out_ids, out_values = np.empty(most, np.uint64), np.empty(most)
    _list_numbers(values, ids, fills, missing_ids, indptr, out_ids, out_values)
    return Bag(indptr, out_ids[: indptr[-1]], out_values[: indptr[-1]])


def together(bags: Sequence[Bag], labels: Array) -> RowBlock:
    """Return the rows that have the features of all the bags."""
    bags = [bag for bag in bags if len(bag.ids)]
    if len(bags) == 1:
        values = _ones(len(bags[0].ids)) if bags[0].values is None else bags[0].values
        return RowBlock(labels, bags[0].indptr, bags[0].ids, values)
    indptr = sum((bag.indptr for bag in bags), np.zeros(len(labels) + 1, np.int64))
    ids, values, places = np.empty(indptr[-1], np.uint64), np.ones(indptr[-1]), indptr[:-1].copy()
    for bag in bags:
        own = np.empty(0) if bag.values is None else bag.values
        _spread(bag.indptr, bag.ids, own, places, ids, values)
    return RowBlock(labels, indptr, ids, values)


def _ones(count: int) -> Array:
    """Most blocks share these, as nobody writes to a block's values."""
    return _shared_ones()[:count] if count <= _SHARED_ONES else np.ones(count)


@functools.cache
def _shared_ones() -> Array:
    return np.ones(_SHARED_ONES)


def _short(name: str) -> str:
    return name.encode()[: LONGEST_LEVEL - 1].decode(errors="ignore")


@kernel
def _list_numbers(
    values: Array,
    ids: Array,
    fills: Array,
    missing_ids: Array,
    indptr: Array,
    out_ids: Array,
    out_values: Array,
) -> None:
    count = np.uint64(0)
    for row in range(len(values)):
        for k in range(len(ids)):
            value = values[row, k]
            if np.isnan(value):
                out_ids[count], out_values[count], value = missing_ids[k], 1.0, fills[k]
                count += np.uint64(1)
            out_ids[count], out_values[count] = ids[k], value
            count += np.uint64(value != 0)
        indptr[row + 1] = count


@kernel
def _spread(
    indptr: Array, ids: Array, values: Array, places: Array, out_ids: Array, out_values: Array
) -> None:
    for row in range(len(places)):
        place = np.uint64(places[row])
        for entry in range(np.uint64(indptr[row]), np.uint64(indptr[row + 1])):
            out_ids[place] = ids[entry]
            if len(values):
                out_values[place] = values[entry]
            place += np.uint64(1)
        places[row] = place
