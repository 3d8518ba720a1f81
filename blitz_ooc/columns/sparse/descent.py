"""Coordinate descent on a Newton model, straight from the sparse columns.

The columns are centred under the rows' curvatures, implicitly, so the model is always at its
minimum over the intercept.
"""

from typing import Any

import numpy as np

from blitz_ooc.arrays import Array
from blitz_ooc.columns.base.block import COLUMN_WORK, NewtonModel
from blitz_ooc.columns.sparse.products import Entries
from blitz_ooc.penalties.base.prox import confined, term_of, update
from blitz_ooc.runtime.jit import inline_kernel, kernel
from blitz_ooc.runtime.lanes import prefetch

_REDUCTION = 0.02  # Of the largest violation.
_BAND = 0.25  # A round takes the columns whose violation is this share of the largest.
_NEGLIGIBLE = 0.1  # Of the violation aimed at. Looking costs less than moving.
NOTES = 11  # The figures that `descend` notes of a column, in the first part of its `scratch`.
_START, _STOP, _NORM, _MEAN, _CURVATURE, _WEIGHT, _VIOLATION = range(7)
_L1, _L2, _LOWEST, _HIGHEST = range(7, NOTES)
_AHEAD = 4
_ONE, _TWO, _THREE, _FOUR, _LINE, _FETCHED = map(np.uint64, (1, 2, 3, 4, 16, 256))


def measure_columns(entries: Entries, columns: Array, model: NewtonModel) -> Array:
    """Return the columns' weighted means, and their centred curvatures."""
    figures = np.empty((2, len(columns)))
    _measure_each(entries, columns, model.rows.ravel(), model.sums[1], figures)
    return figures


@kernel
def _measure_each(entries: Entries, columns: Array, rows: Array, total: float, out: Array) -> None:
    indptr, indices, data = entries
    for j in range(len(columns)):
        span = slice(indptr[columns[j]], indptr[columns[j] + 1])
        _, out[0, j], out[1, j], _ = _measure(indices[span], data[span], rows, total)


@inline_kernel
def _measure(
    indices: Array, data: Array, rows: Array, total: float
) -> tuple[float, float, float, float]:
    """Return a column's slope, weighted mean, centred curvature and typical entry.

    `rows` is flat, here and below.
    """
    slope = weighted = squares = sizes = 0.0
    for k in range(len(indices)):
        value = np.float64(data[k])
        slope += value * rows[_TWO * indices[k]]
        weighted += value * rows[_TWO * indices[k] + _ONE]
        squares += value * value * rows[_TWO * indices[k] + _ONE]
        sizes += abs(value)
    mean = weighted / total
    curvature, typical = squares - mean * weighted, sizes / max(len(indices), 1)
    if curvature < 1e-6 * squares:  # It has cancelled.
        curvature, uncovered = 0.0, total
        for k in range(len(indices)):
            curvature += (data[k] - mean) ** 2 * rows[_TWO * indices[k] + _ONE]
            uncovered -= rows[_TWO * indices[k] + _ONE]
        if uncovered > 1e-12 * total:
            curvature += uncovered * mean * mean
    curvature = max(curvature, 1e-300)
    return slope, mean, curvature, typical * np.sqrt(min(curvature / max(squares, 1e-300), 1.0))


@inline_kernel
def _slope(indices: Array, data: Array, start: np.uint64, stop: np.uint64, rows: Array) -> float:
    k, a, b, c, d = start, 0.0, 0.0, 0.0, 0.0
    while k + _FOUR <= stop:
        a += data[k] * rows[_TWO * indices[k]]
        b += data[k + _ONE] * rows[_TWO * indices[k + _ONE]]
        c += data[k + _TWO] * rows[_TWO * indices[k + _TWO]]
        d += data[k + _THREE] * rows[_TWO * indices[k + _THREE]]
        k += _FOUR
    while k < stop:
        a += data[k] * rows[_TWO * indices[k]]
        k += _ONE
    return (a + b) + (c + d)


@inline_kernel
def _visit(entries: Entries, own: Array, slope: float, least: float, model: Any) -> None:
    """Note a weight's violation and, if that is more than `least`, minimise the model in it."""
    (_, indices, data), (rows, sums), weight = entries, model, own[_WEIGHT]
    term = own[_L1], own[_L2], own[_LOWEST], own[_HIGHEST]
    new, violation = update(weight, slope - own[_MEAN] * sums[0], own[_CURVATURE], term)
    own[_VIOLATION] = violation / own[_NORM]
    if own[_VIOLATION] > least or (new == 0 and weight != 0):
        change, own[_WEIGHT] = new - weight, new
        for k in range(np.uint64(own[_START]), np.uint64(own[_STOP])):
            row = _TWO * indices[k]
            rows[row] += change * data[k] * rows[row + _ONE]
        if sums[1] < np.inf:
            sums[0] += change * own[_MEAN] * sums[1]


@inline_kernel
def _fetch(entries: Entries, own: Array) -> None:
    """The columns lie far apart, and most are too short for the hardware to foresee."""
    start, stop = np.uint64(own[_START]), np.uint64(own[_STOP])
    for k in range(start, min(stop, start + _FETCHED), _LINE):
        prefetch(entries[1], k)
        prefetch(entries[2], k)


@inline_kernel
def descend(
    entries: Entries, columns: Array, model: Any, terms: Array, norms: Array, w: Array, work: int,
    scratch: tuple[Array, Array],
) -> int:  # fmt: skip
    """As `ColumnBlock.descend`. After one sweep, rounds go to the worst violators alone.

    Near-duplicate columns need hundreds of updates, and the gap depends on the worst violation.
    """
    (indptr, indices, data), (rows, sums, reach) = entries, model
    (notes, chosen), size, done = scratch, len(columns), 0
    for j in range(size):
        notes[j, _START], notes[j, _STOP] = indptr[columns[j]], indptr[columns[j] + 1]
    for j in range(size):
        _fetch(entries, notes[min(j + _AHEAD, size - 1)])
        own, span = notes[j], slice(int(notes[j, _START]), int(notes[j, _STOP]))
        slope, own[_MEAN], own[_CURVATURE], typical = _measure(
            indices[span], data[span], rows, sums[1]
        )
        # Rows that are fitted well have next to no curvature, and would invite a leap.
        radius = max(reach / typical, abs(w[j]) / 2)
        term = confined(term_of(terms, j), w[j] - radius, w[j] + radius)
        own[_L1], own[_L2], own[_LOWEST], own[_HIGHEST] = term
        own[_NORM], own[_WEIGHT] = norms[j], w[j]
        _visit(entries, own, slope, 0.0, (rows, sums))
        done += span.stop - span.start + COLUMN_WORK

    limit, target, is_fresh = done + work, -1.0, True
    while done < limit:
        worst, count = 0.0, 0
        for j in range(size):
            worst = max(worst, notes[j, _VIOLATION])
        target = _REDUCTION * worst if target < 0 else target
        if is_fresh and not worst > target:
            break
        is_fresh = not worst > target  # The others' moves have changed what was noted.
        for j in range(size):
            chosen[count] = j
            count += is_fresh or notes[j, _VIOLATION] >= _BAND * worst
        while count and done < limit:
            remaining, loudest = 0, 0.0
            for turn in range(count):
                _fetch(entries, notes[chosen[min(turn + _AHEAD, count - 1)]])
                own, chosen[remaining] = notes[chosen[turn]], chosen[turn]
                start, stop = np.uint64(own[_START]), np.uint64(own[_STOP])
                slope = _slope(indices, data, start, stop, rows)
                _visit(entries, own, slope, _NEGLIGIBLE * target, (rows, sums))
                done += int(stop - start) + COLUMN_WORK
                loudest = max(loudest, own[_VIOLATION])
                remaining += own[_VIOLATION] >= _BAND * _BAND * worst
            count = remaining if loudest >= _BAND * worst and not is_fresh else 0
    for j in range(size):
        w[j] = notes[j, _WEIGHT]
    return done
