"""Products of chosen columns of a block with dense vectors.

Threads split the columns of Aᵀx and the rows of Aw, so no sum depends on their number.
"""

from typing import TypeAlias

import numpy as np

from blitz_ooc.arrays import Array
from blitz_ooc.columns.base.panel import WIDE
from blitz_ooc.runtime.jit import kernel
from blitz_ooc.runtime.lanes import add_into, add_scaled, zero_lanes
from blitz_ooc.runtime.threads import Team

Entries: TypeAlias = tuple[Array, Array, Array]  # `indptr`, `indices` and `data`

_LEAST_SHARE = 100_000  # Fewer non-zeros than this are not worth waking a thread for.
_COLUMN_COST = 12  # Starting on a column costs about as much as this many of its entries.


def split(entries: Entries, columns: Array, team: Team) -> list[slice]:
    """Cut `columns` into runs of equal work, as many as are worth a thread."""
    cuts = np.empty(team.size + 1, np.int64)
    return [slice(*cuts[part : part + 2]) for part in range(_split(entries[0], columns, cuts))]


def correlate(entries: Entries, columns: Array, vector: Array, team: Team) -> Array:
    """Return Aᵀv for the given columns."""
    result = np.empty(len(columns))
    runs = split(entries, columns, team)

    def work(part: int) -> None:
        run = runs[part]
        _dots(entries, columns[run], vector, result[run])

    team.run(work, len(runs))
    return result


def correlate_many(entries: Entries, columns: Array, vectors: Array) -> Array:
    """Return AᵀV for the given columns."""
    sums = np.zeros((len(columns), vectors.shape[1]))
    dots = {1: _dots, 2: _paired_dots, WIDE: _wide_dots}[vectors.shape[1]]
    dots(entries, columns, vectors.ravel(), sums.ravel())
    return sums


def accumulate(entries: Entries, columns: Array, weights: Array, result: Array, team: Team) -> None:
    """Add the given columns, times `weights`, to `result`."""
    parts = len(split(entries, columns, team))

    def work(part: int) -> None:
        first, stop = len(result) * part // parts, len(result) * (part + 1) // parts
        _add_columns(entries, columns, weights, first, stop, result)

    team.run(work, parts)


@kernel
def _split(indptr: Array, columns: Array, cuts: Array) -> int:
    """Cut `columns` into runs of equal work, and return how many."""
    total = 0
    for j in columns:
        total += indptr[j + 1] - indptr[j] + _COLUMN_COST
    parts = max(1, min(len(cuts) - 1, total // _LEAST_SHARE))
    done, position = 0, 0
    for part in range(parts + 1):
        while done < total * part // parts:
            done += indptr[columns[position] + 1] - indptr[columns[position]] + _COLUMN_COST
            position += 1
        cuts[part] = position
    return parts


@kernel
def _dots(entries: Entries, columns: Array, vector: Array, result: Array) -> None:
    indptr, indices, data = entries
    one, two, three, four = np.uint64(1), np.uint64(2), np.uint64(3), np.uint64(4)
    for position in range(len(columns)):
        k, end = np.uint64(indptr[columns[position]]), np.uint64(indptr[columns[position] + 1])
        a = b = c = d = 0.0  # Four sums, so that additions overlap.
        while k + four <= end:
            a += data[k] * vector[indices[k]]
            b += data[k + one] * vector[indices[k + one]]
            c += data[k + two] * vector[indices[k + two]]
            d += data[k + three] * vector[indices[k + three]]
            k += four
        while k < end:
            a += data[k] * vector[indices[k]]
            k += one
        result[position] = (a + b) + (c + d)


@kernel
def _paired_dots(entries: Entries, columns: Array, pairs: Array, result: Array) -> None:
    indptr, indices, data = entries
    one, two = np.uint64(1), np.uint64(2)
    for position in range(len(columns)):
        k, end = np.uint64(indptr[columns[position]]), np.uint64(indptr[columns[position] + 1])
        even = odd = zero_lanes(pairs, 2)
        while k + two <= end:
            even = add_scaled(even, data[k], pairs, two * indices[k])
            odd = add_scaled(odd, data[k + one], pairs, two * indices[k + one])
            k += two
        if k < end:
            even = add_scaled(even, data[k], pairs, two * indices[k])
        add_into(result, 2 * position, even)
        add_into(result, 2 * position, odd)


@kernel
def _wide_dots(entries: Entries, columns: Array, vectors: Array, result: Array) -> None:
    indptr, indices, data = entries
    for position in range(len(columns)):
        sums = zero_lanes(vectors, WIDE)
        column = columns[position]
        for k in range(np.uint64(indptr[column]), np.uint64(indptr[column + 1])):
            sums = add_scaled(sums, data[k], vectors, WIDE * indices[k])
        add_into(result, WIDE * position, sums)


@kernel
def _first_at(indices: Array, start: int, stop: int, row: int) -> int:
    """Return the first place from `start` to `stop` whose index is at least `row`."""
    while start < stop:
        middle = (start + stop) // 2
        if indices[middle] < row:
            start = middle + 1
        else:
            stop = middle
    return start


@kernel
def _add_columns(
    entries: Entries, columns: Array, weights: Array, first_row: int, stop_row: int, result: Array
) -> None:
    indptr, indices, data = entries
    for position in range(len(columns)):
        start, stop = indptr[columns[position]], indptr[columns[position] + 1]
        if first_row > 0:
            start = _first_at(indices, start, stop, first_row)
        if stop_row < len(result):
            stop = _first_at(indices, start, stop, stop_row)
        weight = weights[position]
        for k in range(np.uint64(start), np.uint64(stop)):
            result[indices[k]] += weight * data[k]
