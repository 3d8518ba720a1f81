"""Newton's method over the groups with weights, where the objective is smooth."""

from itertools import islice
from typing import NamedTuple

import numpy as np

from blitz_ooc.arrays import Array
from blitz_ooc.penalties.base.groups import GroupLasso
from blitz_ooc.solvers.conjugate_gradients import Product, conjugate_gradients

_REDUCTION = 0.1  # Of the Newton system's residual.
_MOST_PRODUCTS = 200
_LEAST_RIDGE = 1e-9  # A share of the diagonal, for duplicate columns.


class LossModel(NamedTuple):
    """The loss's gradient and Hessian, with the intercept minimised out."""

    slopes: Array
    diagonal: Array
    multiply: Product


class GroupNewton:
    """The objective's quadratic model over groups with weights."""

    def __init__(self, terms: GroupLasso, weights: Array, loss: LossModel) -> None:
        self._terms, self._weights, self._multiply = terms, weights, loss.multiply
        self._units, of_penalty, self._bends = terms.derivatives(weights)
        self._slopes, self._diagonal = loss.slopes + of_penalty, loss.diagonal + terms.curvatures
        self._ridge = _LEAST_RIDGE * loss.diagonal + terms.curvatures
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
                along = self._terms.spread((self._weights + step) * self._units)
                crossed = free & (along <= 0) & (self._bends > 0)
                if crossed.any() or size <= goal:
                    break
            if not crossed.any():
                break
            residual -= self._product(np.where(crossed, -self._weights - step, 0))
            step[crossed], free[crossed] = -self._weights[crossed], False
        return np.asarray(self._weights + step)

    def _product(self, vector: Array) -> Array:
        across = vector - self._units * self._terms.spread(self._units * vector)
        return np.asarray(self._multiply(vector) + self._bends * across + self._ridge * vector)

    def _precondition(self, residual: Array) -> Array:
        along = self._terms.spread(self._radial * residual)
        return np.asarray(self._inverse * residual + self._gains * self._radial * along)
