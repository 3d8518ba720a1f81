"""Products of chosen columns of a block with dense vectors.

Threads split the columns of Aᵀx and the rows of Aw, so no sum depends on their number.
"""

from typing import TypeAlias

import numpy as np

from blitz_ooc.arrays import Array
from blitz_ooc.columns.base.panel import WIDE, WIDEST
from blitz_ooc.runtime.bisection import first_above
from blitz_ooc.runtime.jit import inline_kernel, kernel
from blitz_ooc.runtime.lanes import add_into, add_scaled, zero_lanes

Entries: TypeAlias = tuple[Array, Array, Array]  # `indptr`, `indices` and `data`

_LEAST_SHARE = 100_000  # Fewer non-zeros than this are not worth waking a thread for.
_COLUMN_COST = 12  # Starting on a column costs about as much as this many of its entries.


def split(entries: Entries, columns: Array, threads: int) -> list[slice]:
    """Cut `columns` into runs of equal work, as many as are worth a thread."""
    cuts = np.empty(threads + 1, np.int64)
    return [slice(*cuts[part : part + 2]) for part in range(_split(entries[0], columns, cuts))]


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


@inline_kernel
def dot(indices: Array, data: Array, k: np.uint64, end: np.uint64, vector: Array) -> float:
    """Return the product of the entries from `k` to `end` with a vector."""
    one, two, three, four = np.uint64(1), np.uint64(2), np.uint64(3), np.uint64(4)
    a = b = c = d = 0.0  # Four sums, so that additions overlap.
    while k + four <= end:
        a += np.float64(data[k]) * vector[indices[k]]
        b += np.float64(data[k + one]) * vector[indices[k + one]]
        c += np.float64(data[k + two]) * vector[indices[k + two]]
        d += np.float64(data[k + three]) * vector[indices[k + three]]
        k += four
    while k < end:
        a += np.float64(data[k]) * vector[indices[k]]
        k += one
    return (a + b) + (c + d)


@kernel
def dots(entries: Entries, columns: Array, vector: Array, result: Array) -> None:
    """Put Aᵀv into `result`. The next three add AᵀV to it, for 2, `WIDE` and `WIDEST` vectors."""
    indptr, indices, data = entries
    for position in range(len(columns)):
        start, stop = np.uint64(indptr[columns[position]]), np.uint64(indptr[columns[position] + 1])
        result[position] = dot(indices, data, start, stop, vector)


@kernel
def paired_dots(entries: Entries, columns: Array, pairs: Array, result: Array) -> None:
    indptr, indices, data = entries
    one, two = np.uint64(1), np.uint64(2)
    for position in range(len(columns)):
        k, end = np.uint64(indptr[columns[position]]), np.uint64(indptr[columns[position] + 1])
        even = odd = zero_lanes(result, 2)
        while k + two <= end:
            even = add_scaled(even, data[k], pairs, two * indices[k])
            odd = add_scaled(odd, data[k + one], pairs, two * indices[k + one])
            k += two
        if k < end:
            even = add_scaled(even, data[k], pairs, two * indices[k])
        add_into(result, 2 * position, even)
        add_into(result, 2 * position, odd)


@kernel
def wide_dots(entries: Entries, columns: Array, vectors: Array, result: Array) -> None:
    indptr, indices, data = entries
    for position in range(len(columns)):
        sums = zero_lanes(result, WIDE)
        column = columns[position]
        for k in range(np.uint64(indptr[column]), np.uint64(indptr[column + 1])):
            sums = add_scaled(sums, data[k], vectors, WIDE * indices[k])
        add_into(result, WIDE * position, sums)


@kernel
def widest_dots(entries: Entries, columns: Array, vectors: Array, result: Array) -> None:
    indptr, indices, data = entries
    for position in range(len(columns)):
        sums = zero_lanes(result, WIDEST)
        column = columns[position]
        for k in range(np.uint64(indptr[column]), np.uint64(indptr[column + 1])):
            sums = add_scaled(sums, data[k], vectors, WIDEST * indices[k])
        add_into(result, WIDEST * position, sums)


@kernel
def add_columns(
    entries: Entries, columns: Array, weights: Array, result: Array, rows: tuple[int, int]
) -> None:
    """Add Aw to a span of the rows of `result`."""
    (indptr, indices, data), (first_row, stop_row) = entries, rows
    for position in range(len(columns)):
        start, stop = indptr[columns[position]], indptr[columns[position] + 1]
        if first_row > 0:
            start = first_above(indices, first_row - 1, start, stop)
        if stop_row < len(result):
            stop = first_above(indices, stop_row - 1, start, stop)
        weight = weights[position]
        for k in range(np.uint64(start), np.uint64(stop)):
            result[indices[k]] += weight * data[k]
