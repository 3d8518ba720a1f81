"""Products of chosen columns of a block with dense vectors.

Threads split the columns of Aᵀx and the rows of Aw, so no sum depends on their number.
"""

import numpy as np

from blitz_ooc.jit import kernel, vector_kernel
from blitz_ooc.sparse import Array, ColumnBlock
from blitz_ooc.threads import Team

_LEAST_SHARE = 100_000  # Fewer non-zeros than this are not worth waking a thread for.
_COLUMN_COST = 12  # Starting on a column costs about as much as this many of its entries.


def correlate(block: ColumnBlock, columns: Array, vectors: Array, team: Team | None) -> Array:
    """Return Aᵀv for the given columns: a vector, or a row for each column of `vectors`."""
    width = 1 if vectors.ndim == 1 else vectors.shape[1]
    result = np.empty((width, len(columns)))
    dots = {1: _dots, 2: _paired_dots}.get(width, _wide_dots)
    flat = vectors.reshape(-1)
    cuts = np.array([0, len(columns)])
    if team is not None:
        cuts = np.empty(team.size + 1, np.int64)
        cuts = cuts[: _split(block.indptr, columns, cuts) + 1]

    def work(part: int) -> None:
        dots(block.indptr, block.indices, block.data, columns, *cuts[part : part + 2], flat, result)

    if team is None:
        work(0)
    else:
        team.run(work, len(cuts) - 1)
    return result[0] if vectors.ndim == 1 else result


def accumulate(
    block: ColumnBlock, columns: Array, weights: Array, result: Array, team: Team
) -> None:
    """Add the given columns, times `weights`, to `result`."""
    parts = _split(block.indptr, columns, np.empty(team.size + 1, np.int64))

    def work(part: int) -> None:
        first, stop = len(result) * part // parts, len(result) * (part + 1) // parts
        _add_columns(block.indptr, block.indices, block.data, columns, weights, first, stop, result)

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
def _dots(
    indptr: Array,
    indices: Array,
    data: Array,
    columns: Array,
    first: int,
    stop: int,
    vector: Array,
    result: Array,
) -> None:
    one, two, three, four = np.uint64(1), np.uint64(2), np.uint64(3), np.uint64(4)
    for position in range(first, stop):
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
        result[0, position] = (a + b) + (c + d)


@kernel
def _paired_dots(
    indptr: Array,
    indices: Array,
    data: Array,
    columns: Array,
    first: int,
    stop: int,
    pairs: Array,
    result: Array,
) -> None:
    one, two = np.uint64(1), np.uint64(2)
    for position in range(first, stop):
        k, end = np.uint64(indptr[columns[position]]), np.uint64(indptr[columns[position] + 1])
        a = b = c = d = 0.0
        while k + two <= end:
            i, j = two * indices[k], two * indices[k + one]
            a += data[k] * pairs[i]
            b += data[k] * pairs[i + one]
            c += data[k + one] * pairs[j]
            d += data[k + one] * pairs[j + one]
            k += two
        if k < end:
            a += data[k] * pairs[two * indices[k]]
            b += data[k] * pairs[two * indices[k] + one]
        result[0, position], result[1, position] = a + c, b + d


@vector_kernel
def _wide_dots(
    indptr: Array,
    indices: Array,
    data: Array,
    columns: Array,
    first: int,
    stop: int,
    vectors: Array,
    result: Array,
) -> None:
    width = np.uint64(len(result))
    sums = np.zeros(len(result))
    for position in range(first, stop):
        for k in range(indptr[columns[position]], indptr[columns[position] + 1]):
            value, row = data[k], width * indices[k]
            for lane in range(width):
                sums[lane] += value * vectors[row + lane]
        for lane in range(width):
            result[lane, position], sums[lane] = sums[lane], 0.0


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
    indptr: Array,
    indices: Array,
    data: Array,
    columns: Array,
    weights: Array,
    first_row: int,
    stop_row: int,
    result: Array,
) -> None:
    for position in range(len(columns)):
        start, stop = indptr[columns[position]], indptr[columns[position] + 1]
        if first_row > 0:
            start = _first_at(indices, start, stop, first_row)
        if stop_row < len(result):
            stop = _first_at(indices, start, stop, stop_row)
        weight = weights[position]
        for k in range(np.uint64(start), np.uint64(stop)):
            result[indices[k]] += weight * data[k]
