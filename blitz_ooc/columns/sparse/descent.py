"""Coordinate descent on a Newton model, straight from the sparse columns.

The columns are centred under the rows' curvatures, implicitly, so the model is always at its
minimum over the intercept.
"""

import numpy as np

from blitz_ooc.arrays import Array
from blitz_ooc.columns import ColumnBlock
from blitz_ooc.runtime.jit import kernel
from blitz_ooc.solvers.subproblem import COLUMN_WORK, Subproblem

_REDUCTION = 0.02  # Of the largest violation.
_BAND = 0.25  # A round takes the columns whose violation is this share of the largest.
_WORK_PER_ENTRY = 3  # A read and a write, on one thread.
_L1, _L2, _NORM, _MEAN, _CURVATURE, _LOWEST, _HIGHEST, _VIOLATION = range(8)  # Of `table`.


def descend(subproblem: Subproblem, places: Array, sweeps: float) -> Array:
    """Return better weights for `places`, for at most the work of `sweeps` sweeps over them."""
    block, terms, point = subproblem.block, subproblem.terms, subproblem.point
    problem = subproblem.rows.problem
    table = np.empty((len(places), 8))
    table[:, _L1], table[:, _L2] = terms.l1[places], terms.l2[places]
    table[:, _NORM], table[:, _LOWEST] = terms.norms[places], 0 if terms.positive else -np.inf
    curvatures = subproblem.model_curvatures()
    total = float(curvatures.sum()) if problem.intercept else np.inf
    weights = subproblem.weights[places]
    entries = _descend(
        block.indptr, block.indices, block.data, subproblem.columns[places], table, weights,
        np.column_stack((point.dual, curvatures)), np.array([point.dual_sum, total]),
        problem.loss.reach, int((sweeps - 1) * subproblem.lengths[places].sum()),
    )  # fmt: skip
    subproblem.workspace.work += _WORK_PER_ENTRY * entries
    return weights


def measure_columns(
    block: ColumnBlock, columns: Array, rows: Array, total: float
) -> tuple[Array, Array]:
    """Return the columns' weighted means and centred curvatures. `rows` is as in `_descend`."""
    means, curvatures = np.empty((2, len(columns)))
    _measure_each(block.indptr, block.indices, block.data, columns, rows, total, means, curvatures)
    return means, curvatures


@kernel
def _measure_each(
    indptr: Array,
    indices: Array,
    data: Array,
    columns: Array,
    rows: Array,
    total: float,
    means: Array,
    curvatures: Array,
) -> None:
    for j in range(len(columns)):
        span = slice(indptr[columns[j]], indptr[columns[j] + 1])
        _, means[j], curvatures[j], _ = _measure(indices[span], data[span], rows, total)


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
    indices: Array, data: Array, own: Array, weight: float, slope: float, rows: Array, sums: Array
) -> float:
    """Minimise the model in one weight, note its violation, and return the new weight."""
    pulled = weight * own[_CURVATURE] - slope + own[_MEAN] * sums[0]
    curvature = own[_CURVATURE] + own[_L2]
    new = np.copysign(max(abs(pulled) - own[_L1], 0.0), pulled) / curvature
    new = min(max(new, own[_LOWEST]), own[_HIGHEST])
    change = new - weight
    own[_VIOLATION] = abs(change) * curvature / own[_NORM]
    if change != 0:
        for k in range(len(indices)):
            rows[indices[k], 0] += change * data[k] * rows[indices[k], 1]
        if sums[1] < np.inf:
            sums[0] += change * own[_MEAN] * sums[1]
    return float(new)


@kernel
def _descend(
    indptr: Array,
    indices: Array,
    data: Array,
    columns: Array,
    table: Array,
    weights: Array,
    rows: Array,
    sums: Array,
    reach: float,
    allowance: int,
) -> int:
    """Each of `rows` holds the model's gradient and curvature, and `sums` their totals.

    After one sweep, rounds go to the worst violators alone. Near-duplicate columns need
    hundreds of updates, and the gap depends on the worst violation.
    """
    entries = 0
    for j in range(len(columns)):
        own, span = table[j], slice(indptr[columns[j]], indptr[columns[j] + 1])
        slope, own[_MEAN], own[_CURVATURE], typical = _measure(
            indices[span], data[span], rows, sums[1]
        )
        # Rows that are fitted well have next to no curvature, and would invite a leap.
        radius = max(reach / typical, abs(weights[j]) / 2)
        own[_LOWEST], own[_HIGHEST] = max(own[_LOWEST], weights[j] - radius), weights[j] + radius
        weights[j] = _update(indices[span], data[span], own, weights[j], slope, rows, sums)
        entries += span.stop - span.start + COLUMN_WORK

    limit, target, chosen = entries + allowance, -1.0, np.empty(len(columns), np.int64)
    while entries < limit:
        worst, count = 0.0, 0
        for j in range(len(columns)):
            worst = max(worst, table[j, _VIOLATION])
        target = _REDUCTION * worst if target < 0 else target
        if not worst > target:
            break
        for j in range(len(columns)):
            chosen[count] = j
            count += table[j, _VIOLATION] >= _BAND * worst
        while count and entries < limit:
            remaining, loudest = 0, 0.0
            for j in chosen[:count]:
                own, span = table[j], slice(indptr[columns[j]], indptr[columns[j] + 1])
                slope = _slope(indices[span], data[span], rows)
                weights[j] = _update(indices[span], data[span], own, weights[j], slope, rows, sums)
                entries += span.stop - span.start + COLUMN_WORK
                loudest = max(loudest, own[_VIOLATION])
                chosen[remaining] = j
                remaining += own[_VIOLATION] >= _BAND * _BAND * worst
            count = remaining if loudest >= _BAND * worst else 0
    return entries
