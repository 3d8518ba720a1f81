"""The group lasso's subsolver.

Block coordinate descent decides which groups have weights. Over those the objective is smooth,
so Newton's method, with conjugate gradients, does what descent is slow at: correlated columns.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from blitz_ooc.arrays import Array
from blitz_ooc.columns.sparse.descent import measure_columns
from blitz_ooc.penalties.base.groups import GroupLasso
from blitz_ooc.solvers.group.descent import descend_groups
from blitz_ooc.solvers.group.hessian import hessian_of
from blitz_ooc.solvers.group.newton import GroupNewton, LossModel
from blitz_ooc.solvers.settle import settle
from blitz_ooc.solvers.subproblem import Direction, Subproblem
from blitz_ooc.solvers.subsolvers import subsolver_named

_SWEEPS = 2
_LEAST_ENTRANTS = 30


def group_steps(subproblem: Subproblem) -> Iterator[None]:
    """Yield after each iteration, until none lowers the objective."""
    if not isinstance(terms := subproblem.terms, GroupLasso):  # As in a relaxed fit.
        yield from subsolver_named("auto")(subproblem)
        return
    while True:
        before = subproblem.point
        places = _moving(subproblem, terms)
        weights = descend_groups(subproblem, places, terms.take(places), _SWEEPS)
        subproblem.search(_towards(subproblem, places, weights))
        if len(places := np.flatnonzero(terms.whole(subproblem.weights != 0))):
            weights = _newton_weights(subproblem, places, terms.take(places))
            subproblem.search(_towards(subproblem, places, weights))
        settle(subproblem)
        if subproblem.point is before:
            return
        yield


def _moving(subproblem: Subproblem, terms: GroupLasso) -> Array:
    """Return the places of the groups with weights, and of at most as many worst violators."""
    active = terms.sizes(subproblem.weights) > 0
    scores = np.zeros(len(active))
    scores[terms.group] = terms.violations(subproblem.weights, subproblem.correlations)
    active[terms.group[terms.free]] = True
    scores[active] = np.inf
    count = int(active.sum())
    scores[np.argsort(-scores, kind="stable")[count + max(_LEAST_ENTRANTS, count) :]] = 0
    return np.flatnonzero(scores[terms.group])


def _towards(subproblem: Subproblem, places: Array, weights: Array) -> Direction:
    """Keep the columns that do not move, as the penalty needs whole groups."""
    return replace(subproblem.direction(places, weights), places=places, weights=weights)


def _newton_weights(subproblem: Subproblem, places: Array, terms: GroupLasso) -> Array:
    entries, columns = subproblem.block.as_sparse().entries, subproblem.columns[places]
    means, diagonal = measure_columns(entries, columns, subproblem.newton_model())
    slopes = subproblem.correlate(subproblem.point.dual, places) - means * subproblem.point.dual_sum
    loss = LossModel(slopes, diagonal, hessian_of(subproblem, places))
    return GroupNewton(terms, subproblem.weights[places], loss).minimize()
