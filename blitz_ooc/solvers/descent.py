"""Coordinate descent on a Newton model, straight from the sparse columns.

The columns are centred under the rows' curvatures, implicitly, so the model is always at its
minimum over the intercept.
"""

import numpy as np

from blitz_ooc.jit import kernel
from blitz_ooc.solvers.subproblem import Subproblem
from blitz_ooc.sparse import Array

_REDUCTION = 0.1  # Of the largest violation.
_WORK_PER_ENTRY = 4  # A read and a write, on one thread.
_L1, _L2, _NORM, _MEAN, _CURVATURE, _VIOLATION = range(6)  # The columns of `table`.


def descend(subproblem: Subproblem, places: Array, sweeps: float) -> Array:
    """Return better weights for `places`, for at most the work of `sweeps` sweeps over them."""
    block, terms, point = subproblem.block, subproblem.terms, subproblem.point
    table = np.empty((len(places), 6))
    table[:, _L1], table[:, _L2] = terms.l1[places], terms.l2[places]
    table[:, _NORM] = terms.norms[places]
    curvatures = subproblem.model_curvatures()
    total = float(curvatures.sum()) if subproblem.rows.problem.intercept else np.inf
    weights = subproblem.weights[places]
    entries = _descend(
        block.indptr, block.indices, block.data, subproblem.columns[places], table, weights,
        np.column_stack((point.dual, curvatures)), (point.dual_sum, total), terms.positive,
        int((sweeps - 1) * subproblem.lengths[places].sum()),
    )  # fmt: skip
    subproblem.workspace.work += _WORK_PER_ENTRY * entries
    return weights


@kernel
def _measure(indices: Array, data: Array, rows: Array, total: float) -> tuple[float, float, float]:
    """Return a column's slope, weighted mean and centred curvature."""
    slope = weighted = squares = 0.0
    for k in range(len(indices)):
        value = np.float64(data[k])
        slope += value * rows[indices[k], 0]
        weighted += value * rows[indices[k], 1]
        squares += value * value * rows[indices[k], 1]
    mean = weighted / total
    curvature = squares - mean * weighted
    if curvature < 1e-6 * squares:  # It has cancelled.
        curvature, uncovered = 0.0, total
        for k in range(len(indices)):
            curvature += (data[k] - mean) ** 2 * rows[indices[k], 1]
            uncovered -= rows[indices[k], 1]
        if uncovered > 1e-12 * total:
            curvature += uncovered * mean * mean
    return slope, mean, max(curvature, 1e-300)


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
def _descend(
    indptr: Array,
    indices: Array,
    data: Array,
    columns: Array,
    table: Array,
    weights: Array,
    rows: Array,
    sums: tuple[float, float],
    positive: bool,
    allowance: int,
) -> int:
    """Each of `rows` holds the model's gradient and curvature, and `sums` their totals.

    After the first sweep, most sweeps visit only the columns that last moved the most.
    """
    gradient_sum, total = sums
    entries, limit, sweep, target, threshold = 0, allowance + 1, 0, 0.0, 0.0
    while entries < limit:
        worst = 0.0
        for j in range(len(columns)):
            own = table[j]
            if sweep and own[_VIOLATION] < threshold:
                continue
            start, stop = indptr[columns[j]], indptr[columns[j] + 1]
            where, values = indices[start:stop], data[start:stop]
            if sweep:
                slope = _slope(where, values, rows)
            else:
                slope, own[_MEAN], own[_CURVATURE] = _measure(where, values, rows, total)
            entries += stop - start + 20
            pulled = weights[j] * own[_CURVATURE] - slope + own[_MEAN] * gradient_sum
            size = max((pulled if positive else abs(pulled)) - own[_L1], 0.0)
            change = np.copysign(size, pulled) / (own[_CURVATURE] + own[_L2]) - weights[j]
            own[_VIOLATION] = abs(change) * (own[_CURVATURE] + own[_L2]) / own[_NORM]
            worst = max(worst, own[_VIOLATION])
            if change != 0:
                weights[j] += change
                for k in range(len(where)):
                    rows[where[k], 0] += change * values[k] * rows[where[k], 1]
                if total < np.inf:
                    gradient_sum += change * own[_MEAN] * total
        if sweep == 0:
            target, limit = _REDUCTION * worst, entries + allowance
        if worst <= target and threshold == 0:
            break
        threshold = 0.0 if worst <= target else 0.1 * target
        sweep += 1
    return entries
