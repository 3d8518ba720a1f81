"""The solvers of Blitz's subproblems, by the names that users give."""

import copy
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from blitz_ooc.arrays import Array
from blitz_ooc.options import FitOptions
from blitz_ooc.solvers.blitz import Blitz, Subsolver
from blitz_ooc.solvers.group.steps import group_steps
from blitz_ooc.solvers.newton.head import GramUse
from blitz_ooc.solvers.newton.quadratic import Quadratic
from blitz_ooc.solvers.newton.steps import newton_steps
from blitz_ooc.solvers.regions import REGIONS
from blitz_ooc.solvers.subproblem import Subproblem

_GREEDY_REDUCTION = 0.01
_GREEDY_UPDATES = 50  # At most, for each coordinate.


def blitz_for(options: FitOptions) -> Blitz:
    """Return in-memory Blitz with the region and subsolver that the options name."""
    if options.groups is not None:
        return Blitz(REGIONS[options.region], group_steps, finishes=False)
    greedily = partial(_minimize_greedily, options.greedy_rule, options.greedy_search)
    subsolvers: dict[str, Subsolver] = {
        "auto": newton_steps,
        "prox-newton": partial(newton_steps, use=GramUse.ALWAYS),
        "cd": partial(newton_steps, use=GramUse.NEVER),
        "greedy": partial(newton_steps, use=GramUse.ALWAYS, solve=greedily),
        "farsa": reduced_space_steps,
    }
    return Blitz(REGIONS[options.region], subsolvers[options.subsolver])


def _minimize_greedily(
    rule: str, search: str, model: Quadratic, allowance: float, scratch_bytes: int
) -> float:
    from blitz_ooc.solvers.greedy.descent import minimize_greedily
    from blitz_ooc.solvers.greedy.gram_columns import GramColumns

    size = len(model.weights)
    matrix = model.storage[:size, :size]
    diagonal = matrix.diagonal().astype(np.float64) * (1 + model.ridge)
    result = minimize_greedily(
        GramColumns(diagonal, matrix.__getitem__, scratch_bytes, matrix.dtype),
        model.gradient, model.weights, l1=model.l1, l2=model.l2,
        lower=0.0 if model.positive else -np.inf, reduction=_GREEDY_REDUCTION,
        max_updates=int(max(_GREEDY_UPDATES * size, allowance / size)), rule=rule, search=search,
    )  # fmt: skip
    model.weights[:], model.gradient[:] = result.weights, result.gradient
    return float(result.updates * size)


def reduced_space_steps(subproblem: Subproblem) -> Iterator[None]:
    """Run FaRSA on the loss and the L2 penalty, with the intercept minimised out."""
    from blitz_ooc.solvers.farsa import SmoothFunction, farsa_steps

    smooth, terms = _Profile(subproblem), subproblem.terms
    function = SmoothFunction(smooth.value, smooth.gradient, smooth.hessian, smooth.diagonal)
    for iterate in farsa_steps(function, subproblem.weights, terms.l1, positive=terms.positive):
        if iterate.steps:
            reached = smooth.accept(iterate.point)
            subproblem.adopt(reached, np.arange(len(reached.weights)))
            subproblem.settle()
            yield


class _Profile:
    """The smooth part of a subproblem, as a function of its weights alone."""

    def __init__(self, subproblem: Subproblem) -> None:
        self._l2 = subproblem.terms.l2
        self._base = subproblem.restricted(np.arange(len(self._l2)))
        # With no column free, settling moves nothing but the intercept.
        self._base.terms = replace(subproblem.terms, l1=np.ones(len(self._l2)))
        self._last = self._base

    def accept(self, weights: Array) -> Subproblem:
        """Reach later points from this one, and return it."""
        self._base = self._at(weights)
        return self._base

    def value(self, weights: Array) -> float:
        return self._at(weights).point.loss + float(self._l2 @ weights**2) / 2

    def gradient(self, weights: Array) -> Array:
        gradient: Array = self._at(weights).correlations + self._l2 * weights
        return gradient

    def diagonal(self, weights: Array) -> Array:
        here = self._at(weights)
        curvature = max(here.point.curvature_sum / here.rows.weighting.total, 1e-6)
        diagonal: Array = curvature * here.terms.norms**2 + self._l2
        return diagonal

    def hessian(self, weights: Array, places: Array) -> Callable[[Array], Array]:
        here = self._at(weights)
        curvatures, weighting = here.model_curvatures(), here.rows.weighting
        total = float(weighting.reduce(curvatures.sum(keepdims=True))[0])

        def product(vector: Array) -> Array:
            scores = here.combine(places, vector)
            if here.rows.problem.intercept:
                scores -= weighting.dot(curvatures, scores) / total
            result: Array = here.correlate(curvatures * scores, places) + self._l2[places] * vector
            return result

        return product

    def _at(self, weights: Array) -> Subproblem:
        if not np.array_equal(weights, self._last.weights):
            base, self._last = self._base, copy.copy(self._base)
            move = base.direction(np.arange(len(weights)), weights)
            self._last.weights = weights.copy()
            point = base.rows.at(base.point.scores + move.scores)
            self._last.move_to(point, base.intercept + move.intercept)
            self._last.settle()
        return self._last
