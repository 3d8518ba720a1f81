"""Block coordinate descent on a Newton model, a group at a time, from the sparse columns.

A group's step is exact for a multiple κ of its block's diagonal. κ starts at 1, which is right
for orthogonal columns, and grows if a step meets more curvature than that. So a group of any
width costs no memory, and two readings of its columns.
"""

import numpy as np

from blitz_ooc.arrays import Array
from blitz_ooc.columns.sparse.descent import measure_columns
from blitz_ooc.penalties.base.groups import GroupLasso
from blitz_ooc.runtime.jit import kernel
from blitz_ooc.solvers.subproblem import Subproblem

_WORK_PER_ENTRY = 4
_EXCESS = 1.5  # Of curvature over what a step assumed. Below 2, the model must fall.
_MEAN, _CURVATURE, _SLOPE, _START, _PULLED = range(5)  # The columns of `table`.


def descend_groups(subproblem: Subproblem, places: Array, terms: GroupLasso, sweeps: int) -> Array:
    """Return better weights for `places`, which are whole groups with these `terms`."""
    block, point, order = subproblem.block, subproblem.point, np.argsort(terms.group, kind="stable")
    rows = np.column_stack((point.dual, subproblem.model_curvatures()))
    total = float(rows[:, 1].sum()) if subproblem.rows.problem.intercept else np.inf
    columns, table = subproblem.columns[places[order]], np.empty((len(places), 5))
    table[:, _MEAN], table[:, _CURVATURE] = measure_columns(block, columns, rows, total)
    weights, starts = subproblem.weights[places[order]], np.cumsum(np.bincount(terms.group + 1))
    _descend(
        block.indptr, block.indices, block.data, columns, starts, terms.bounds, table, weights,
        rows, (point.dual_sum, total if total < np.inf else 0.0), sweeps,
    )  # fmt: skip
    subproblem.workspace.work += _WORK_PER_ENTRY * sweeps * float(subproblem.lengths[places].sum())
    return weights[np.argsort(order)]


@kernel
def _size_after(own: Array, stiffness: float, bound: float) -> float:
    """Return ‖w‖ at the minimum of Σ ½κ·curvature·w² − pulled·w + ‖w‖·bound, over `bound`.

    That t solves Σ (pulled/bound)²/(κ·curvature·t + 1)² = 1. The sum to the power −½ is concave
    in t, so Newton's method rises to the root from 0.
    """
    size = 0.0
    for _ in range(100):
        squares = slope = 0.0
        for j in range(len(own)):
            curvature = stiffness * own[j, _CURVATURE]
            damped = 1 / (curvature * size + 1)
            square = (own[j, _PULLED] / bound * damped) ** 2
            squares += square
            slope += square * curvature * damped
        if squares <= 1:
            break
        step = (np.sqrt(squares) - 1) * (squares / slope)
        size += step
        if step <= 1e-15 * size:
            break
    return size


@kernel
def _descend(
    indptr: Array,
    indices: Array,
    data: Array,
    columns: Array,
    starts: Array,
    bounds: Array,
    table: Array,
    weights: Array,
    rows: Array,
    sums: tuple[float, float],
    sweeps: int,
) -> None:
    """Each of `rows` holds the model's gradient and curvature, and `sums` their totals."""
    gradient_sum, total = sums
    stiffnesses = np.ones(len(bounds))
    for visit in range(sweeps * len(bounds)):
        group = visit % len(bounds)
        first, stop = starts[group], starts[group + 1]
        for j in range(first, stop):
            slope = -table[j, _MEAN] * gradient_sum
            for k in range(np.uint64(indptr[columns[j]]), np.uint64(indptr[columns[j] + 1])):
                slope += data[k] * rows[indices[k], 0]
            table[j, _SLOPE], table[j, _START] = slope, weights[j]
        rise = 0.0  # Of the smooth model, summed column by column as each is moved.
        while True:
            stiffness, linear, assumed = stiffnesses[group], 0.0, 0.0
            for j in range(first, stop):
                pulled = stiffness * table[j, _CURVATURE] * table[j, _START] - table[j, _SLOPE]
                table[j, _PULLED] = pulled
            size = _size_after(table[first:stop], stiffness, bounds[group])
            for j in range(first, stop):
                mean, curvature = table[j, _MEAN], table[j, _CURVATURE]
                weight = table[j, _PULLED] * size / (stiffness * curvature * size + 1)
                linear += table[j, _SLOPE] * (weight - table[j, _START])
                assumed += curvature * (weight - table[j, _START]) ** 2 / 2
                change, slope = weight - weights[j], -mean * gradient_sum
                if change == 0:
                    continue
                for k in range(np.uint64(indptr[columns[j]]), np.uint64(indptr[columns[j] + 1])):
                    slope += data[k] * rows[indices[k], 0]
                    rows[indices[k], 0] += change * data[k] * rows[indices[k], 1]
                weights[j], gradient_sum = weight, gradient_sum + change * mean * total
                rise += change * (slope + change * curvature / 2)
            if stiffness >= stop - first or not rise - linear > _EXCESS * stiffness * assumed > 0:
                break
            stiffnesses[group] = min((rise - linear) / assumed, stop - first)  # Which is enough.
