"""A tile: the entries of some consecutive rows, column by column.

A *piece* is some of one column's entries in a tile. A piece of ones keeps no values. A tile's
vectors over rows fit in a core's cache, so products with its pieces run at the speed of reading.
"""

from typing import NamedTuple

import numpy as np

from blitz_ooc.arrays import Array
from blitz_ooc.rows.base import Rows
from blitz_ooc.rows.tiled.matrix import RowMatrix
from blitz_ooc.runtime.jit import inline_kernel, kernel

MOST_ROWS = 2**16
MOST_COLUMNS = 2**31
COUNT, SUM, SQUARES, PRODUCT = range(4)  # What `Tile.describe` adds up for each column.


class Tile(NamedTuple):
    """The pieces, one after another. Their columns ascend, but for a few fresh starts."""

    numbers: Array  # Each piece's column, as int32; its complement if the piece has values.
    spans: Array  # Each piece's length less one, as uint16.
    rows: Array  # uint16
    values: Array

    def correlate(self, vector: Array, first: int, sums: Array) -> None:
        """Add Aᵀv to `sums`, which are those of the columns from `first` on."""
        _correlate(tuple(self), vector, first, sums)

    def describe(self, rows: Rows, vector: Array, first: int, sums: Array) -> None:
        """Add each column's entries that are not held out, Σ s·a, Σ s·a² and Aᵀv to its row."""
        vectors = np.empty((rows.n_rows, 3))
        vectors[:, 0] = 1 if rows.held_out is None else ~rows.held_out
        vectors[:, 1], vectors[:, 2] = 1 if rows.weights is None else rows.weights, vector
        _describe(tuple(self), vectors, first, sums)

    def select(self, numbers: Array, slots: Array) -> "Selection":
        """Return the pieces of the columns with these ascending numbers, by ascending slot."""
        room = len(numbers) + 64
        while (count := _find(tuple(self), numbers, slots, found := _table(room))) > room:
            room = count
        found = found[:count]
        return Selection(found.take(found[:, 0].argsort(), axis=0), self.rows, self.values)


class Selection(NamedTuple):
    """Some pieces of a tile. Their columns are known by *slots*, from 0."""

    pieces: Array  # Rows of: a slot, the first entry, the end, and the first value or −1.
    rows: Array
    values: Array

    def accumulate(self, weights: Array, scores: Array) -> None:
        """Add Aw to `scores`."""
        _accumulate(tuple(self), weights, scores)

    def correlate(self, vector: Array, sums: Array) -> None:
        """Add Aᵀv to `sums`."""
        _correlate_pieces(tuple(self), vector, sums)

    def by_rows(self, n_rows: int, n_slots: int) -> RowMatrix:
        """Return the first slots as rows."""
        pieces = self.pieces[: self.pieces[:, 0].searchsorted(n_slots)]
        nnz, has_values = int((pieces[:, 2] - pieces[:, 1]).sum()), (pieces[:, 3] >= 0).any()
        indptr, slots = np.zeros(n_rows + 2, np.int64), np.empty(nnz, np.uint32)
        values = np.empty(nnz if has_values else 0)
        _transpose((pieces, self.rows, self.values), indptr, slots, values)
        return RowMatrix(indptr[:-1], slots, values)


def _table(room: int) -> Array:
    return np.empty((room, 4), np.int64)


@inline_kernel
def _dot(rows: Array, values: Array, start: int, stop: int, at: int, vector: Array) -> float:
    """Return the product of a piece with `vector`. Its values begin `at`, unless that is −1."""
    k, end, v = np.uint64(start), np.uint64(stop), np.uint64(at)
    one, two, three, four = np.uint64(1), np.uint64(2), np.uint64(3), np.uint64(4)
    a = b = c = d = 0.0  # Four sums, so that additions overlap.
    if at < 0:
        while k + four <= end:
            a, b = a + vector[rows[k]], b + vector[rows[k + one]]
            c, d = c + vector[rows[k + two]], d + vector[rows[k + three]]
            k += four
        while k < end:
            a += vector[rows[k]]
            k += one
    else:
        while k + two <= end:
            a, b = a + values[v] * vector[rows[k]], b + values[v + one] * vector[rows[k + one]]
            k, v = k + two, v + two
        if k < end:
            a += values[v] * vector[rows[k]]
    return (a + b) + (c + d)


@inline_kernel
def _piece(numbers: Array, spans: Array, piece: int, n_values: int) -> tuple[int, int, int, int]:
    """Return a piece's column, its length, its first value or −1, and the values after it."""
    number, length = np.int64(numbers[piece]), np.int64(spans[piece]) + 1
    if number >= 0:
        return int(number), int(length), -1, n_values
    return int(~number), int(length), n_values, int(n_values + length)


@kernel
def _correlate(tile: tuple[Array, ...], vector: Array, first: int, sums: Array) -> None:
    (numbers, spans, rows, values), start, n_values = tile, 0, 0
    for piece in range(len(numbers)):
        number, length, at, n_values = _piece(numbers, spans, piece, n_values)
        place = np.uint64(number - first)
        if place < np.uint64(len(sums)):
            sums[place] += _dot(rows, values, start, start + length, at, vector)
        start += length


@kernel
def _describe(tile: tuple[Array, ...], vectors: Array, first: int, sums: Array) -> None:
    (numbers, spans, rows, values), start, n_values = tile, 0, 0
    for piece in range(len(numbers)):
        number, length, at, n_values = _piece(numbers, spans, piece, n_values)
        place = np.uint64(number - first)
        if place < np.uint64(len(sums)):
            count = total = squares = product = 0.0
            for k in range(length):
                row = rows[np.uint64(start + k)]
                value = 1.0 if at < 0 else np.float64(values[np.uint64(at + k)])
                count, product = count + vectors[row, 0], product + value * vectors[row, 2]
                weighted = value * vectors[row, 1]
                total, squares = total + weighted, squares + weighted * value
            sums[place, COUNT] += count
            sums[place, SUM] += total
            sums[place, SQUARES] += squares
            sums[place, PRODUCT] += product
        start += length


@kernel
def _find(tile: tuple[Array, ...], wanted: Array, slots: Array, found: Array) -> int:
    """Note the wanted pieces as far as there is room, and return their number."""
    numbers, spans, _, _ = tile
    start = n_values = count = place = last = 0
    nearest = wanted[0] if len(wanted) else MOST_COLUMNS
    for piece in range(len(numbers) if len(wanted) else 0):
        number, length, at, n_values = _piece(numbers, spans, piece, n_values)
        if number < last:
            place, nearest = 0, wanted[0]
        if number >= nearest:
            while place < len(wanted) and wanted[place] < number:
                place += 1
            nearest = wanted[place] if place < len(wanted) else MOST_COLUMNS
            if number == nearest:
                if count < len(found):
                    found[count, 0], found[count, 1] = slots[place], start
                    found[count, 2], found[count, 3] = start + length, at
                count += 1
        start, last = start + length, number
    return count


@kernel
def _accumulate(selection: tuple[Array, ...], weights: Array, scores: Array) -> None:
    pieces, rows, values = selection
    for piece in range(len(pieces)):
        weight, start, at = weights[pieces[piece, 0]], pieces[piece, 1], pieces[piece, 3]
        if weight == 0:
            continue
        if at < 0:
            for k in range(np.uint64(start), np.uint64(pieces[piece, 2])):
                scores[rows[k]] += weight
        else:
            for k in range(np.uint64(start), np.uint64(pieces[piece, 2])):
                scores[rows[k]] += weight * values[k + np.uint64(at - start)]


@kernel
def _correlate_pieces(selection: tuple[Array, ...], vector: Array, sums: Array) -> None:
    pieces, rows, values = selection
    for piece in range(len(pieces)):
        start, stop, at = pieces[piece, 1], pieces[piece, 2], pieces[piece, 3]
        sums[pieces[piece, 0]] += _dot(rows, values, start, stop, at, vector)


@kernel
def _transpose(selection: tuple[Array, ...], indptr: Array, slots: Array, out: Array) -> None:
    """`indptr` starts as zeros, and has one element too many."""
    (pieces, rows, values), counts, ends = selection, indptr[2:], indptr[1:]
    for piece in range(len(pieces)):
        for k in range(np.uint64(pieces[piece, 1]), np.uint64(pieces[piece, 2])):
            counts[rows[k]] += 1
    for row in range(1, len(counts)):
        counts[row] += counts[row - 1]
    for piece in range(len(pieces)):
        slot, start, at = pieces[piece, 0], pieces[piece, 1], pieces[piece, 3]
        for k in range(np.uint64(start), np.uint64(pieces[piece, 2])):
            place = np.uint64(ends[rows[k]])
            slots[place], ends[rows[k]] = slot, place + np.uint64(1)
            if len(out):
                out[place] = 1.0 if at < 0 else values[k + np.uint64(at - start)]
