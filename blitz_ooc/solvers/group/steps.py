"""The group lasso's subsolver.

Block coordinate descent decides which groups have weights. Over those the objective is smooth,
so Newton's method, with conjugate gradients, does what descent is slow at: correlated columns.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from blitz_ooc.arrays import Array
from blitz_ooc.columns.sparse.descent import measure_columns
from blitz_ooc.penalties.base.groups import GroupLasso
from blitz_ooc.solvers.group.descent import descend_groups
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
        subproblem.settle()
        if subproblem.point is before:
            return
        yield


def _moving(subproblem: Subproblem, terms: GroupLasso) -> Array:
    """Return the places of the groups with weights, and of at most as many worst violators."""
    scores = np.zeros(len(terms.bounds))
    scores[terms.group] = terms.violations(subproblem.weights, subproblem.correlations)
    active = terms.sizes(subproblem.weights) > 0
    scores[active] = np.inf
    count = int(active.sum())
    scores[np.argsort(-scores, kind="stable")[count + max(_LEAST_ENTRANTS, count) :]] = 0
    return np.flatnonzero(scores[terms.group])


def _towards(subproblem: Subproblem, places: Array, weights: Array) -> Direction:
    """Keep the columns that do not move, as the penalty needs whole groups."""
    return replace(subproblem.direction(places, weights), places=places, weights=weights)


class _Newton:
    """The objective's quadratic model over groups with weights.

    The Hessian of bound·‖w‖ is bend·(I − uuᵀ), with bend = bound/‖w‖ and u = w/‖w‖.
    """

    def __init__(self, subproblem: Subproblem, places: Array, terms: GroupLasso) -> None:
        self._terms, self._weights = terms, subproblem.weights[places]
        sizes = terms.sizes(self._weights)[terms.group]
        self._units, self._bends = self._weights / sizes, terms.l1 / sizes
        self._multiply, means, self._diagonal = _loss_hessian(subproblem, places)
        point = subproblem.point
        self._slopes = subproblem.correlate(point.dual, places) - means * point.dual_sum
        # The preconditioner is the loss's diagonal and the penalty's Hessian, by Sherman–Morrison.
        self._inverse = 1 / (self._diagonal + self._bends)
        self._radial = self._inverse * self._units
        self._gains = self._bends / self._spread(self._radial * self._units * self._diagonal)

    def minimize(self) -> Array:
        """Return new weights, by conjugate gradients.

        The model fails beyond a group's zero. So a group that gets there is held at zero, and
        the search starts again without it.
        """
        step, free = np.zeros(len(self._weights)), np.ones(len(self._weights), bool)
        residual = -self._slopes - self._terms.l1 * self._units
        way, last, goal = step, np.inf, 0.0
        for _ in range(_MOST_PRODUCTS):
            preconditioned = self._precondition(residual) * free
            size = float(residual @ preconditioned)
            goal = goal or _REDUCTION**2 * size
            if size <= goal:
                break
            way, last = preconditioned + size / last * way, size
            product = self._product(way)
            if not (curvature := float(way @ product)) > 0:
                break
            step += size / curvature * way
            residual -= size / curvature * product
            crossed = free & (self._spread((self._weights + step) * self._units) <= 0)
            if crossed.any():
                back = np.where(crossed, -self._weights - step, 0)
                step = np.where(crossed, -self._weights, step)
                residual -= self._product(back)
                free, last = free & ~crossed, np.inf
        weights: Array = self._weights + step
        return weights

    def _product(self, vector: Array) -> Array:
        across = vector - self._units * self._spread(self._units * vector)
        ridge = _LEAST_RIDGE * self._diagonal * vector
        product: Array = self._multiply(vector) + self._bends * across + ridge
        return product

    def _precondition(self, residual: Array) -> Array:
        along = self._spread(self._radial * residual)
        result: Array = self._inverse * residual + self._gains * self._radial * along
        return result

    def _spread(self, values: Array) -> Array:
        """Return, for each column, its group's sum."""
        sums: Array = self._terms.sums(values)[self._terms.group]
        return sums


def _loss_hessian(
    subproblem: Subproblem, places: Array
) -> tuple[Callable[[Array], Array], Array, Array]:
    """Return the product with the centred Hessian, the means that centre it, and its diagonal."""
    curvatures = subproblem.model_curvatures()
    total = float(curvatures.sum()) if subproblem.rows.problem.intercept else np.inf
    rows = np.column_stack((subproblem.point.dual, curvatures))
    means, diagonal = measure_columns(subproblem.block, subproblem.columns[places], rows, total)

    def multiply(vector: Array) -> Array:
        used = np.flatnonzero(vector)
        scores = subproblem.combine(places[used], vector[used])
        scores -= means @ vector
        scores *= curvatures
        product: Array = subproblem.correlate(scores, places) - means * scores.sum()
        return product

    return multiply, means, diagonal
