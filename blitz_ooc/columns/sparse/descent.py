"""Coordinate descent on a Newton model, straight from the sparse columns.

The columns are centred under the rows' curvatures, implicitly, so the model is always at its
minimum over the intercept.
"""

from typing import Any

import numpy as np

from blitz_ooc.arrays import Array
from blitz_ooc.columns.base.block import COLUMN_WORK, NewtonModel
from blitz_ooc.columns.sparse.products import Entries
from blitz_ooc.penalties.base.prox import Term, confined, term_of, update
from blitz_ooc.runtime.jit import kernel

_REDUCTION = 0.02  # Of the largest violation.
_BAND = 0.25  # A round takes the columns whose violation is this share of the largest.
NOTES = 6  # The figures that `descend` notes of a column, in the first part of its `scratch`.
_NORM, _MEAN, _CURVATURE, _LOWEST, _HIGHEST, _VIOLATION = range(NOTES)


def measure_columns(entries: Entries, columns: Array, model: NewtonModel) -> Array:
    """Return the columns' weighted means, and their centred curvatures."""
    figures = np.empty((2, len(columns)))
    _measure_each(entries, columns, model.rows, model.sums[1], figures)
    return figures


@kernel
def _measure_each(entries: Entries, columns: Array, rows: Array, total: float, out: Array) -> None:
    indptr, indices, data = entries
    for j in range(len(columns)):
        span = slice(indptr[columns[j]], indptr[columns[j] + 1])
        _, out[0, j], out[1, j], _ = _measure(indices[span], data[span], rows, total)


@kernel
def _measure(
    indices: Array, data: Array, rows: Array, total: float
) -> tuple[float, float, float, float]:
    """Return a column's slope, weighted mean, centred curvature and typical entry."""
    slope = weighted = squares = sizes = 0.0
    for k in range(len(indices)):
        value = np.float64(data[k])
        slope += value * rows[indices[k], 0]
        weighted += value * rows[indices[k], 1]
        squares += value * value * rows[indices[k], 1]
        sizes += abs(value)
    mean = weighted / total
    curvature, typical = squares - mean * weighted, sizes / max(len(indices), 1)
    if curvature < 1e-6 * squares:  # It has cancelled.
        curvature, uncovered = 0.0, total
        for k in range(len(indices)):
            curvature += (data[k] - mean) ** 2 * rows[indices[k], 1]
            uncovered -= rows[indices[k], 1]
        if uncovered > 1e-12 * total:
            curvature += uncovered * mean * mean
    curvature = max(curvature, 1e-300)
    return slope, mean, curvature, typical * np.sqrt(min(curvature / max(squares, 1e-300), 1.0))


@kernel
def _slope(indices: Array, data: Array, rows: Array) -> float:
    even = odd = 0.0
    for k in range(len(indices) // 2):
        even += data[2 * k] * rows[indices[2 * k], 0]
        odd += data[2 * k + 1] * rows[indices[2 * k + 1], 0]
    if len(indices) % 2:
        even += data[-1] * rows[indices[-1], 0]
    return even + odd


@kernel
def _update(
    column: tuple[Array, Array], own: Array, term: Term, weight: float, slope: float, model: Any
) -> float:
    """Minimise the model in one weight, note its violation, and return the new weight."""
    (indices, data), (rows, sums, _) = column, model
    term = confined(term, own[_LOWEST], own[_HIGHEST])
    new, violation = update(weight, slope - own[_MEAN] * sums[0], own[_CURVATURE], term)
    change, own[_VIOLATION] = new - weight, violation / own[_NORM]
    if change != 0:
        for k in range(len(indices)):
            rows[indices[k], 0] += change * data[k] * rows[indices[k], 1]
        if sums[1] < np.inf:
            sums[0] += change * own[_MEAN] * sums[1]
    return float(new)


@kernel
def descend(
    entries: Entries, columns: Array, model: Any, terms: Array, norms: Array, w: Array, work: int,
    scratch: tuple[Array, Array],
) -> int:  # fmt: skip
    """As `ColumnBlock.descend`. After one sweep, rounds go to the worst violators alone.

    Near-duplicate columns need hundreds of updates, and the gap depends on the worst violation.
    """
    (indptr, indices, data), (rows, sums, reach) = entries, model
    (notes, chosen), done = scratch, 0
    for j in range(len(columns)):
        own, span = notes[j], slice(indptr[columns[j]], indptr[columns[j] + 1])
        column = indices[span], data[span]
        slope, own[_MEAN], own[_CURVATURE], typical = _measure(*column, rows, sums[1])
        # Rows that are fitted well have next to no curvature, and would invite a leap.
        radius = max(reach / typical, abs(w[j]) / 2)
        own[_NORM], own[_LOWEST], own[_HIGHEST] = norms[j], w[j] - radius, w[j] + radius
        w[j] = _update(column, own, term_of(terms, j), w[j], slope, model)
        done += span.stop - span.start + COLUMN_WORK

    limit, target = done + work, -1.0
    while done < limit:
        worst, count = 0.0, 0
        for j in range(len(columns)):
            worst = max(worst, notes[j, _VIOLATION])
        target = _REDUCTION * worst if target < 0 else target
        if not worst > target:
            break
        for j in range(len(columns)):
            chosen[count] = j
            count += notes[j, _VIOLATION] >= _BAND * worst
        while count and done < limit:
            remaining, loudest = 0, 0.0
            for j in chosen[:count]:
                own, span = notes[j], slice(indptr[columns[j]], indptr[columns[j] + 1])
                column = indices[span], data[span]
                w[j] = _update(column, own, term_of(terms, j), w[j], _slope(*column, rows), model)
                done += span.stop - span.start + COLUMN_WORK
                loudest = max(loudest, own[_VIOLATION])
                chosen[remaining] = j
                remaining += own[_VIOLATION] >= _BAND * _BAND * worst
            count = remaining if loudest >= _BAND * worst else 0
    return done
