"""The group lasso's subsolver.

Block coordinate descent decides which groups have weights. Over those the objective is smooth,
so Newton's method, with conjugate gradients, does what descent is slow at: correlated columns.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import islice

import numpy as np

from blitz_ooc.arrays import Array
from blitz_ooc.columns.sparse.descent import measure_columns
from blitz_ooc.penalties.base.groups import GroupLasso
from blitz_ooc.solvers.conjugate_gradients import conjugate_gradients
from blitz_ooc.solvers.group.descent import descend_groups
from blitz_ooc.solvers.settle import settle
from blitz_ooc.solvers.subproblem import Direction, Subproblem

_SWEEPS = 3
_LEAST_ENTRANTS = 30
_REDUCTION = 0.1  # Of the Newton system's residual.
_MOST_PRODUCTS = 200
_LEAST_RIDGE = 1e-9  # A share of the diagonal, for duplicate columns.


def group_steps(subproblem: Subproblem) -> Iterator[None]:
    """Yield after each iteration, until none lowers the objective."""
    terms = subproblem.terms
    assert isinstance(terms, GroupLasso)
    while True:
        before = subproblem.point
        places = _moving(subproblem, terms)
        weights = descend_groups(subproblem, places, terms.take(places), _SWEEPS)
        subproblem.search(_towards(subproblem, places, weights))
        if len(places := np.flatnonzero(terms.whole(subproblem.weights != 0))):
            weights = _Newton(subproblem, places, terms.take(places)).minimize()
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
    scores[active] = np.inf
    count = int(active.sum())
    scores[np.argsort(-scores, kind="stable")[count + max(_LEAST_ENTRANTS, count) :]] = 0
    return np.flatnonzero(scores[terms.group])


def _towards(subproblem: Subproblem, places: Array, weights: Array) -> Direction:
    """Keep the columns that do not move, as the penalty needs whole groups."""
    return replace(subproblem.direction(places, weights), places=places, weights=weights)


class _Newton:
    """The objective's quadratic model over groups with weights."""

    def __init__(self, subproblem: Subproblem, places: Array, terms: GroupLasso) -> None:
        self._terms, self._weights = terms, subproblem.weights[places]
        self._units, of_penalty, self._bends = terms.derivatives(self._weights)
        entries, columns = subproblem.block.as_sparse().entries, subproblem.columns[places]
        means, self._diagonal = measure_columns(entries, columns, subproblem.newton_model())
        self._multiply, point = subproblem.hessian(places), subproblem.point
        self._slopes = subproblem.correlate(point.dual, places) - means * point.dual_sum
        self._slopes += of_penalty
        # The preconditioner is the loss's diagonal and the penalty's Hessian, by Sherman–Morrison.
        self._inverse = 1 / (self._diagonal + self._bends)
        self._radial = self._inverse * self._units
        self._gains = self._bends / self._terms.spread(self._radial * self._units * self._diagonal)

    def minimize(self) -> Array:
        """Return new weights, by conjugate gradients.

        The model fails beyond a group's zero. So a group that gets there is held at zero, and
        the search starts again without it.
        """
        step, free = np.zeros(len(self._weights)), np.ones(len(self._weights), bool)
        residual, left = -self._slopes, _MOST_PRODUCTS

        def precondition(vector: Array) -> Array:
            return np.asarray(self._precondition(vector) * free)

        goal = _REDUCTION**2 * float(residual @ precondition(residual))
        while left and residual @ precondition(residual) > goal:
            steps = conjugate_gradients(self._product, step, residual, precondition)
            crossed = np.zeros(len(free), bool)
            for size, _ in islice(steps, left):
                left -= 1
                crossed = free & (self._terms.spread((self._weights + step) * self._units) <= 0)
                if crossed.any() or size <= goal:
                    break
            if not crossed.any():
                break
            residual -= self._product(np.where(crossed, -self._weights - step, 0))
            step[crossed], free[crossed] = -self._weights[crossed], False
        return np.asarray(self._weights + step)

    def _product(self, vector: Array) -> Array:
        across = vector - self._units * self._terms.spread(self._units * vector)
        ridge = _LEAST_RIDGE * self._diagonal * vector
        return np.asarray(self._multiply(vector) + self._bends * across + ridge)

    def _precondition(self, residual: Array) -> Array:
        along = self._terms.spread(self._radial * residual)
        return np.asarray(self._inverse * residual + self._gains * self._radial * along)
