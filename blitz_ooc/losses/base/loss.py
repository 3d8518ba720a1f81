"""The loss as a function of the rows' scores, and its side of the dual."""

import math
from dataclasses import dataclass

import numpy as np

from blitz_ooc.arrays import Array
from blitz_ooc.duality import Mix, Rounding, StepLimit
from blitz_ooc.problem import Problem

# An equality of the dual holds if it is off by this share of x, or by the scores' rounding.
_DUAL_ROUNDING = 1e-11
_SCORE_ROUNDING = 1e-14
_SLACK = 0.02  # Of that, for a faint column.
_FAINT = 1e-6  # Of the greatest correlation that x could have with a column.


@dataclass(frozen=True)
class Point:
    """The weighted loss and its derivatives at some scores. `dual` is the gradient, x."""

    scores: Array
    dual: Array
    curvatures: Array
    loss: float
    dual_sum: float
    curvature_sum: float


class Rows:
    """The rows of one problem."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.weighting = problem, problem.weighting
        self.targets = problem.targets()

    def at(self, scores: Array) -> Point:
        """Evaluate the loss."""
        parts = self.problem.loss.evaluate(self.targets, scores)
        values, dual, curvatures = map(self.weighting.weigh, parts)
        sums = self.weighting.reduce(np.array([values.sum(), dual.sum(), curvatures.sum()]))
        return Point(scores, dual, curvatures, *sums.tolist())

    def conjugate(self, dual: Array) -> float:
        """Return the weighted loss's convex conjugate."""
        weighting = self.weighting
        values = self.problem.loss.conjugate(self.targets, weighting.unweigh(dual.copy()))
        return float(weighting.reduce(weighting.weigh(values).sum(keepdims=True))[0])

    def separation(self, first: Array, second: Array) -> float:
        """Return the distance of two dual points, in the metric of `solvers.regions`."""
        return self.weighting.length(first - second) / self.unit

    @property
    def unit(self) -> float:
        """The length, as `Weighting.length` measures it, of one unit of that metric: √L."""
        return math.sqrt(self.problem.loss.smoothness)

    def rounding(self, point: Point) -> Rounding:
        """Return how far rounding may leave a unit column's correlation with x."""
        noise = np.abs(point.scores)
        noise *= point.curvatures
        noise *= _SCORE_ROUNDING / _DUAL_ROUNDING
        noise += np.abs(point.dual)
        error, size = self.weighting.lengths(noise, point.dual)
        return Rounding(_DUAL_ROUNDING * error, _SLACK * _DUAL_ROUNDING * error, _FAINT * size)

    def survey(self, point: Point, rounding: Rounding) -> StepLimit:
        """Return what the intercept says of x, which is feasible only if it sums to zero."""
        balanced = abs(point.dual_sum) <= rounding.equality * math.sqrt(self.weighting.total)
        return StepLimit() if balanced or not self.problem.intercept else StepLimit(0.0, 0.0)


def blend(mix: Mix, at_x: Array, at_y: Array) -> Array:
    """Return a linear function of the mixed dual point, given its values at x and at y."""
    return mix.x * at_x + mix.y * at_y if mix.y else mix.x * at_x
