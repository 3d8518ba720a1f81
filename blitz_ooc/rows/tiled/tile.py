"""A tile: the entries of some consecutive rows, column by column.

A *piece* is some of one column's entries in a tile. A piece of ones keeps no values. Most columns
have only a one or two in a tile, and a loop over so few would mostly mispredict, so such ones lie
*loose*, each with its column. A tile's vectors over rows fit in a core's cache.
"""

from typing import NamedTuple, TypeAlias

import numpy as np

from blitz_ooc.arrays import Array
from blitz_ooc.rows.base import Rows
from blitz_ooc.rows.tiled.matrix import RowMatrix
from blitz_ooc.rows.tiled.slots import Slots
from blitz_ooc.runtime.jit import inline_kernel, kernel
from blitz_ooc.runtime.lanes import add_into, add_scaled, prefetch, zero_lanes

MOST_ROWS = 2**16
MOST_COLUMNS = 2**31
FIGURES = 4  # What `Tile.describe` adds up for each column.
COUNT, SUM, SQUARES, PRODUCT = range(FIGURES)
_AHEAD = 24  # Loose ones, by which their sums are fetched early.

# Numbers, spans, rows, values and the first entry. Without spans, each piece is one entry.
_Part: TypeAlias = tuple[Array, Array, Array, Array, int]


class Tile(NamedTuple):
    """Pieces, then loose ones. In each, the columns ascend, but for a few fresh starts."""

    numbers: Array  # Each piece's column, as int32; its complement if the piece has values.
    spans: Array  # Each piece's length less one, as uint16.
    rows: Array  # As uint16.
    values: Array
    loose: Array  # Each loose one's column.
    first_loose: int  # Where their rows begin.

    def correlate(self, vector: Array, first: int, sums: Array) -> None:
        """Add Aᵀv to `sums`, which are those of the columns from `first` on."""
        _correlate(self._parts[0], vector, first, sums)
        _correlate_loose(self.loose, self.rows[self.first_loose :], vector, first, sums)

    def describe(self, rows: Rows, vector: Array, first: int, sums: Array) -> None:
        """Add each column's entries that are not held out, Σ s·a, Σ s·a² and Aᵀv to its row."""
        of_ones = np.empty((rows.n_rows, FIGURES))  # What a one in each row adds.
        of_ones[:, COUNT] = 1 if rows.held_out is None else ~rows.held_out
        of_ones[:, SUM] = of_ones[:, SQUARES] = 1 if rows.weights is None else rows.weights
        of_ones[:, PRODUCT] = vector
        _describe(self._parts[0], of_ones, first, sums)
        _describe_loose(self.loose, self.rows[self.first_loose :], of_ones, first, sums)

    def select(self, slots: Slots) -> "Selection":
        """Return the pieces of some slots, in their order."""
        numbers, places = slots.numbers, slots.by_number
        count, found = 2 * len(numbers) + 64, np.empty((0, 4), np.int64)
        while count > len(found):
            found = np.empty((count, 4), np.int64)
            count = _find(self._parts[0], numbers, places, found, 0)
            count = _find(self._parts[1], numbers, places, found, count)
        return Selection(_by_slot(found[:count], len(places)), self.rows, self.values, slots)

    @property
    def _parts(self) -> tuple[_Part, _Part]:
        pieces = self.numbers, self.spans, self.rows, self.values, 0
        return pieces, (self.loose, self.spans[:0], self.rows, self.values, self.first_loose)


class Selection(NamedTuple):
    """Some pieces of a tile."""

    pieces: Array  # Rows of: a slot, the first entry, the end, and the first value or −1.
    rows: Array
    values: Array
    slots: Slots

    def scores(self, weights: Array, intercepts: Array, n_rows: int) -> Array:
        """Return Aw + c."""
        scores = intercepts.repeat(n_rows).reshape(len(intercepts), n_rows)
        for own, part in zip(scores, self._by_output(), strict=True):
            _accumulate(part, weights, own)
        return scores.reshape(self.slots.shape(n_rows))

    def row_lengths(self, slots: range, n_rows: int) -> Array:
        """Return each row's number of entries in some slots."""
        lengths = np.zeros(n_rows, np.int64)
        some = slice(*self.pieces[:, 0].searchsorted([slots.start, slots.stop]))
        _count_rows(self.pieces[some], self.rows, lengths)
        return lengths

    def correlate(self, vector: Array, sums: Array) -> None:
        """Add Aᵀv to `sums`."""
        for own, part in zip(np.atleast_2d(vector), self._by_output(), strict=True):
            _correlate_pieces(part, own, sums)

    def by_rows(self, n_rows: int, n_slots: int) -> RowMatrix:
        """Return the first slots as rows."""
        pieces = self.pieces[: self.pieces[:, 0].searchsorted(n_slots)]
        nnz, has_values = int((pieces[:, 2] - pieces[:, 1]).sum()), (pieces[:, 3] >= 0).any()
        indptr, slots = np.zeros(n_rows + 2, np.int64), np.empty(nnz, np.uint32)
        values = np.empty(nnz if has_values else 0)
        _transpose((pieces, self.rows, self.values), indptr, slots, values)
        return RowMatrix(indptr[:-1], slots, values)

    def _by_output(self) -> list[tuple[Array, ...]]:
        parts = [self.pieces]
        if (count := self.slots.n_outputs) > 1:
            outputs = self.slots.outputs[self.pieces[:, 0]]
            ends = np.bincount(outputs, minlength=count).cumsum()
            parts = np.split(self.pieces[outputs.argsort(kind="stable")], ends[:-1])
        return [(pieces, self.rows, self.values) for pieces in parts]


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
    number, length = np.int64(numbers[piece]), np.int64(spans[piece]) + 1 if len(spans) else 1
    if number >= 0:
        return int(number), int(length), -1, n_values
    return int(~number), int(length), n_values, int(n_values + length)


@kernel
def _correlate(part: _Part, vector: Array, first: int, sums: Array) -> None:
    (numbers, spans, rows, values, start), n_values = part, 0
    for piece in range(len(numbers)):
        number, length, at, n_values = _piece(numbers, spans, piece, n_values)
        place = np.uint64(number - first)
        if place < np.uint64(len(sums)):
            sums[place] += _dot(rows, values, start, start + length, at, vector)
        start += length


@kernel
def _correlate_loose(numbers: Array, rows: Array, vector: Array, first: int, sums: Array) -> None:
    for k in range(len(numbers)):
        place = np.uint64(numbers[k] - first)
        if place < np.uint64(len(sums)):
            sums[place] += vector[rows[k]]


@kernel
def _describe(part: _Part, of_ones: Array, first: int, sums: Array) -> None:
    (numbers, spans, rows, values, start), n_values = part, 0
    for piece in range(len(numbers)):
        number, length, at, n_values = _piece(numbers, spans, piece, n_values)
        place, entries = (
            np.uint64(number - first),
            range(np.uint64(start), np.uint64(start + length)),
        )
        if place < np.uint64(len(sums)) and at < 0:
            total = zero_lanes(sums, FIGURES)
            for k in entries:
                total = add_scaled(total, 1.0, of_ones, FIGURES * rows[k])
            add_into(sums, FIGURES * place, total)
        elif place < np.uint64(len(sums)):
            count = plain = squares = product = 0.0
            for k in entries:
                row, value = rows[k], np.float64(values[k + np.uint64(at - start)])
                count, product = (
                    count + of_ones[row, COUNT],
                    product + value * of_ones[row, PRODUCT],
                )
                weighted = value * of_ones[row, SUM]
                plain, squares = plain + weighted, squares + weighted * value
            for figure, sum_ in (
                (COUNT, count),
                (SUM, plain),
                (SQUARES, squares),
                (PRODUCT, product),
            ):
                sums[place, figure] += sum_
        start += length


@kernel
def _describe_loose(numbers: Array, rows: Array, of_ones: Array, first: int, sums: Array) -> None:
    for k in range(len(numbers)):
        prefetch(sums, FIGURES * (numbers[np.uint64(min(k + _AHEAD, len(numbers) - 1))] - first))
        place = np.uint64(numbers[k] - first)
        if place < np.uint64(len(sums)):
            total = add_scaled(zero_lanes(sums, FIGURES), 1.0, of_ones, FIGURES * rows[k])
            add_into(sums, FIGURES * place, total)


@kernel
def _find(part: _Part, wanted: Array, slots: Array, found: Array, count: int) -> int:
    """Note the wanted pieces after the first `count`, as far as there is room. Count them all."""
    numbers, spans, _, _, start = part
    n_values = place = last = 0
    nearest = wanted[0] if len(wanted) else MOST_COLUMNS
    for piece in range(len(numbers) if len(wanted) else 0):
        number, length, at, n_values = _piece(numbers, spans, piece, n_values)
        if number < last:
            place, nearest = 0, wanted[0]
        if number >= nearest:
            while place < len(wanted) and wanted[place] < number:
                place += 1
            nearest = wanted[place] if place < len(wanted) else MOST_COLUMNS
            own = place
            while own < len(wanted) and wanted[own] == number:
                if count < len(found):
                    found[count, 0], found[count, 1] = slots[own], start
                    found[count, 2], found[count, 3] = start + length, at
                count, own = count + 1, own + 1
        start, last = start + length, number
    return count


@kernel
def _by_slot(found: Array, n_slots: int) -> Array:
    places, ordered = np.zeros(n_slots + 1, np.int64), np.empty_like(found)
    for piece in range(len(found)):
        places[found[piece, 0] + 1] += 1
    for slot in range(n_slots):
        places[slot + 1] += places[slot]
    for piece in range(len(found)):
        for figure in range(4):
            ordered[places[found[piece, 0]], figure] = found[piece, figure]
        places[found[piece, 0]] += 1
    return ordered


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
def _count_rows(pieces: Array, rows: Array, counts: Array) -> None:
    for piece in range(len(pieces)):
        for k in range(np.uint64(pieces[piece, 1]), np.uint64(pieces[piece, 2])):
            counts[rows[k]] += 1


@kernel
def _transpose(selection: tuple[Array, ...], indptr: Array, slots: Array, out: Array) -> None:
    """`indptr` starts as zeros, and has one element too many."""
    (pieces, rows, values), counts, ends = selection, indptr[2:], indptr[1:]
    _count_rows(pieces, rows, counts)
    for row in range(1, len(counts)):
        counts[row] += counts[row - 1]
    for piece in range(len(pieces)):
        slot, start, at = pieces[piece, 0], pieces[piece, 1], pieces[piece, 3]
        for k in range(np.uint64(start), np.uint64(pieces[piece, 2])):
            place = np.uint64(ends[rows[k]])
            slots[place], ends[rows[k]] = slot, place + np.uint64(1)
            if len(out):
                out[place] = 1.0 if at < 0 else values[k + np.uint64(at - start)]
