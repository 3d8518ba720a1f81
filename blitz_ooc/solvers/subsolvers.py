"""The solvers of Blitz's subproblems, by the names that users give."""

import copy
from collections.abc import Iterator
from functools import partial
from itertools import islice

import numpy as np

from blitz_ooc.arrays import Array
from blitz_ooc.solvers.blitz.loop import Subsolver
from blitz_ooc.solvers.conjugate_gradients import Product
from blitz_ooc.solvers.farsa import SmoothFunction, farsa_on_terms
from blitz_ooc.solvers.newton.coupled import coupled_steps
from blitz_ooc.solvers.newton.head import GramUse
from blitz_ooc.solvers.newton.quadratic import Quadratic
from blitz_ooc.solvers.newton.steps import newton_steps
from blitz_ooc.solvers.settle import settle
from blitz_ooc.solvers.subproblem import Subproblem

_BOUNDED_STEPS = 20  # They cost a tenth of a true Newton step, and are slow if scores are strong.
_GREEDY_REDUCTION = 0.01
_GREEDY_UPDATES = 50  # At most, for each coordinate.


def subsolver_named(name: str, greedy_rule: str = "s", greedy_search: str = "exact") -> Subsolver:
    """Return a value of `--subsolver`."""
    greedily = partial(_minimize_greedily, greedy_rule, greedy_search)
    subsolvers: dict[str, Subsolver] = {
        "auto": partial(_second_order_steps, GramUse.WHERE_IT_PAYS),
        "prox-newton": partial(_second_order_steps, GramUse.ALWAYS),
        "cd": partial(newton_steps, use=GramUse.NEVER),
        "greedy": partial(newton_steps, use=GramUse.ALWAYS, solve=greedily),
        "farsa": _reduced_space_steps,
    }
    return subsolvers[name]


def _second_order_steps(use: GramUse, subproblem: Subproblem) -> Iterator[None]:
    if subproblem.loss.is_coupled():
        if subproblem.outputs is None:  # The Gram matrix of a bound on the Hessian mostly serves.
            yield from islice(newton_steps(subproblem, use), _BOUNDED_STEPS)
        yield from coupled_steps(subproblem)
    else:
        yield from newton_steps(subproblem, use)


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
        model.gradient, model.weights, model.terms, reduction=_GREEDY_REDUCTION,
        max_updates=int(max(_GREEDY_UPDATES * size, allowance / size)), rule=rule, search=search,
    )  # fmt: skip
    model.weights[:], model.gradient[:] = result.weights, result.gradient
    return float(result.updates * size)


def _reduced_space_steps(subproblem: Subproblem) -> Iterator[None]:
    """Run FaRSA on the loss and the L2 penalty, with the intercept minimised out."""
    smooth = _Profile(subproblem)
    function = SmoothFunction(smooth.value, smooth.gradient, smooth.hessian, smooth.diagonal)
    for iterate in farsa_on_terms(function, subproblem.weights, subproblem.separable.kinks()):
        if iterate.steps:
            reached = smooth.accept(iterate.point)
            subproblem.adopt(reached, np.arange(len(reached.weights)))
            settle(subproblem)
            yield


class _Profile:
    """The smooth part of a subproblem, as a function of its weights alone."""

    def __init__(self, subproblem: Subproblem) -> None:
        self._ridge = subproblem.separable.curvatures
        self._last = self._base = subproblem.restricted(np.arange(len(self._ridge)))

    def accept(self, weights: Array) -> Subproblem:
        """Reach later points from this one, and return it."""
        self._base = self._at(weights)
        return self._base

    def value(self, weights: Array) -> float:
        return self._at(weights).point.loss + float(self._ridge @ weights**2) / 2

    def gradient(self, weights: Array) -> Array:
        return np.asarray(self._at(weights).correlations + self._ridge * weights)

    def diagonal(self, weights: Array) -> Array:
        here = self._at(weights)
        curvature = max(here.point.curvature_sum / here.rows.total, 1e-6)
        return np.asarray(curvature * here.terms.norms**2 + self._ridge)

    def hessian(self, weights: Array, places: Array) -> Product:
        of_loss = self._at(weights).hessian(places)
        return lambda vector: of_loss(vector) + self._ridge[places] * vector

    def _at(self, weights: Array) -> Subproblem:
        if not np.array_equal(weights, self._last.weights):
            base, self._last = self._base, copy.copy(self._base)
            move = base.direction(np.arange(len(weights)), weights)
            self._last.weights = weights.copy()
            point = base.loss.at(base.point.scores + move.scores)
            self._last.move_to(point, base.intercept + move.intercept)
            settle(self._last, intercept_only=True)
        return self._last
