"""Block coordinate descent on a Newton model, a group at a time, from the sparse columns.

A group's step is exact for a multiple κ of its block's diagonal. κ starts at 1, which is right
for orthogonal columns, and grows if a step meets more curvature than that. So a group of any
width costs no memory, and two readings of its columns.
"""

from typing import Any

import numpy as np

from blitz_ooc.arrays import Array
from blitz_ooc.columns.sparse.descent import measure_columns
from blitz_ooc.columns.sparse.products import Entries
from blitz_ooc.penalties.base.groups import GroupLasso, group_prox
from blitz_ooc.runtime.jit import kernel
from blitz_ooc.solvers.subproblem import Subproblem

_WORK_PER_ENTRY = 4
_EXCESS = 1.5  # Of curvature over what a step assumed. Below 2, the model must fall.
_MEAN, _CURVATURE, _SLOPE, _START, _RIDGE = range(5)  # The columns of `table`.


def descend_groups(subproblem: Subproblem, places: Array, terms: GroupLasso, sweeps: int) -> Array:
    """Return better weights for `places`, which are whole groups with these `terms`."""
    (order, starts), model = terms.by_group(), subproblem.newton_model()
    entries, columns = subproblem.block.as_sparse().entries, subproblem.columns[places[order]]
    table = np.empty((len(places), 5))
    table[:, _MEAN], table[:, _CURVATURE] = measure_columns(entries, columns, model)
    weights, table[:, _RIDGE] = subproblem.weights[places[order]], terms.curvatures[order]
    _descend(entries, columns, starts, terms.bounds, table, weights, tuple(model), sweeps)
    subproblem.workspace.work += _WORK_PER_ENTRY * sweeps * float(subproblem.lengths[places].sum())
    return weights[np.argsort(order)]


@kernel
def _descend(
    entries: Entries,
    columns: Array,
    starts: Array,
    bounds: Array,
    table: Array,
    weights: Array,
    model: Any,
    sweeps: int,
) -> None:
    (indptr, indices, data), (rows, sums, _) = entries, model
    gradient_sum, total = sums[0], sums[1] if sums[1] < np.inf else 0.0
    stiffnesses, pulled = np.ones(len(bounds)), np.empty(len(columns))
    curvatures, targets = np.empty(len(columns)), np.empty(len(columns))
    for turn in range(sweeps * len(bounds)):
        group = turn % len(bounds)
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
                pulled[j] = stiffness * table[j, _CURVATURE] * table[j, _START] - table[j, _SLOPE]
                curvatures[j] = stiffness * table[j, _CURVATURE] + table[j, _RIDGE]
            own = slice(first, stop)
            group_prox(pulled[own], curvatures[own], bounds[group], targets[own])
            for j in range(first, stop):
                mean, curvature, weight = table[j, _MEAN], table[j, _CURVATURE], targets[j]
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
