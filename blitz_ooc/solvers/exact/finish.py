"""The finish of an ill-conditioned subproblem: Newton steps whose models are solved exactly.

Descent needs iterations in proportion to the condition number. These steps do not, but each
costs a dense factorisation. So, like the Gram matrix, they are bought once the work spent
without them has come to their price.
"""

import copy
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from blitz_ooc.arrays import Array
from blitz_ooc.duality import DualPoint
from blitz_ooc.losses.base.loss import Loss, Point
from blitz_ooc.losses.base.piecewise import Rounded
from blitz_ooc.solvers.exact.active_set import minimize_exactly
from blitz_ooc.solvers.exact.factor import factorise
from blitz_ooc.solvers.settle import settle
from blitz_ooc.solvers.subproblem import ROW_WORK, Direction, Subproblem

_LEAST_STEPS = 40  # Of descent, so that a small problem that is well conditioned needs no other.
_EXPECTED_STEPS = 4  # Exact ones, in the price.
_LEAST_SPARE = 200  # Columns without a weight that are factorised too, or half as many as have.
_FLOPS_PER_WORK = 10
# A step's pivots: at most so many for each column, and so much work if factorising cost less.
_PIVOTS, _PIVOTING_WORK = 20, 2e9
_RIDGE = 1e-20  # Of the diagonal. It bounds the step along exactly dependent columns.
_NOISE = 1e-14  # Of ‖x‖: a slope that may be rounding alone, and is well within a faint slack.
_LEAST_CURVATURE = 1e-12  # Less if the mean loss is below 1, as it is when classes separate.
_SHORT_OF_EDGE = 0.1  # Of the way. Less forgets a row too soon; more slows the last steps.
_FLAT, _SEARCH_STEPS = 1e-3, 100  # A search ends at this share of its first slope.


def can_finish(subproblem: Subproblem) -> bool:
    """Whether there is memory to factorise the support and a column more."""
    if subproblem.loss.is_coupled():  # Its Hessian is no product of the columns with themselves.
        return False
    if not subproblem.block.is_resident:
        return False
    return _size(subproblem) >= min(_active(subproblem).sum() + 1, len(subproblem.columns))


def is_due(subproblem: Subproblem) -> bool:
    """Whether descent has cost as much as the exact steps are expected to."""
    effort = subproblem.effort
    if effort.descent_steps < _LEAST_STEPS or not can_finish(subproblem):
        return False
    return effort.descent_work >= _EXPECTED_STEPS * _price(subproblem, _size(subproblem))


def exact_steps(subproblem: Subproblem) -> Iterator[None]:
    """Yield after each step, until none lowers the objective or the support is too large."""
    model = _Curvatures(subproblem.loss, np.zeros(len(subproblem.point.dual)))
    while can_finish(subproblem):
        point = subproblem.point
        curvatures = model.at(point)
        step = _newton_step(subproblem, curvatures)
        if not _search(subproblem, step):
            return
        model.expect(point.dual + curvatures * step.direction.scores)
        settle(subproblem)
        yield


def unrounded_dual(subproblem: Subproblem) -> DualPoint | None:
    """Return a feasible dual point that the scores' rounding has not spoilt.

    x is a difference of scores and targets. If it is far smaller than they are, it has too few
    digits to be nearly feasible, however good the weights. The model's minimum has them all.
    """
    rows, point, loss = subproblem.rows, subproblem.point, subproblem.loss
    if not (isinstance(loss, Rounded) and can_finish(subproblem)):
        return None
    curvatures = _Curvatures(loss, rows.unweigh(point.dual.copy())).at(point)
    dual = point.dual + curvatures * _newton_step(subproblem, curvatures).direction.scores
    dual = rows.weigh(loss.nearest_duals(rows.unweigh(dual)))
    trial, total = copy.copy(subproblem), rows.sum(dual)
    trial.move_to(replace(point, scores=np.zeros(len(dual)), dual=dual, dual_sum=total), 0.0)
    mix = trial.step_limit().rescaled
    return DualPoint(mix.x * dual, mix.cost)


class _Curvatures:
    """The rows' curvatures in the Newton model, which are a primal-dual method's.

    Where a loss is linear, its own curvature says nothing of the bend ahead, and each step would
    end at the first row to reach one. So a row gets the slope of its derivative's chord, up to
    the dual value that the last model expected of it. That tends to the true curvature.
    """

    def __init__(self, loss: Loss, expected: Array) -> None:
        self._rows, self._loss, self._expected = loss.rows, loss, expected

    def at(self, point: Point) -> Array:
        rows = self._rows
        least = _LEAST_CURVATURE * min(max(point.loss / rows.total, 1e-200), 1.0)
        if isinstance(self._loss, Rounded):
            added = self._loss.chords(point.scores, self._expected)
        else:
            added = np.zeros(rows.n_rows)
        return np.asarray(np.maximum(point.curvatures, rows.weigh(added.clip(least))))

    def expect(self, dual: Array) -> None:
        """Take the model's dual point, but stop short of the edge of the conjugate's domain."""
        if isinstance(self._loss, Rounded):
            wanted = self._rows.unweigh(dual)
            edge = self._loss.nearest_duals(wanted)
            short = edge + _SHORT_OF_EDGE * (self._expected - edge)
            self._expected = np.where(edge == wanted, wanted, short)


@dataclass(frozen=True)
class _Step:
    """A move to a model's minimum, with figures that its rounded weights and scores have lost."""

    direction: Direction
    changes: Array  # Of the weights.
    slope: float  # Of the loss, at the start.


def _active(subproblem: Subproblem) -> Array:
    return subproblem.separable.is_smooth(subproblem.weights)


def _size(subproblem: Subproblem) -> int:
    """Return how many columns a step would factorise."""
    count = int(_active(subproblem).sum())
    room = math.isqrt(subproblem.workspace.gram.entries // 2) - 1
    return min(count + max(_LEAST_SPARE, count // 2), len(subproblem.columns), room)


def _price(subproblem: Subproblem, size: int) -> float:
    return 2 * (subproblem.rows.n_rows + size) * size**2 / _FLOPS_PER_WORK


def _newton_step(subproblem: Subproblem, curvatures: Array) -> _Step:
    """Minimise the model over the support and the columns nearest to it, scaled to norm 1."""
    rows, point, workspace = subproblem.rows, subproblem.point, subproblem.workspace
    at_x, size = subproblem.correlations, _size(subproblem)
    distances = subproblem.terms.distances(at_x, at_x, 0.0, 0.0)
    places = np.lexsort((distances, ~_active(subproblem)))[:size]
    terms, weights = subproblem.separable.take(places), subproblem.weights[places]
    scales, start = 1 / terms.norms, weights * terms.norms
    total = rows.sum(curvatures)
    factor, means = factorise(
        subproblem.block, subproblem.columns[places], subproblem.problem, curvatures, scales,
        terms.curvatures * scales**2 + _RIDGE * total / rows.total, workspace.gram.lend(),
    )  # fmt: skip
    of_ridge, price = terms.curvatures * weights * scales, _price(subproblem, size)
    gradient = at_x[places] * scales - means * point.dual_sum + of_ridge
    moves, pivots = minimize_exactly(
        factor, gradient, start, terms.kinks().in_units(scales),
        noise=_NOISE * rows.length(point.dual),
        most_pivots=int(min(max(price, _PIVOTING_WORK) / size**2, _PIVOTS * size)),
    )  # fmt: skip
    workspace.work += price + pivots * size**2
    changes = np.where(moves == -start, -weights, moves * scales)
    own_shift = -point.dual_sum / total if subproblem.problem.intercept else 0.0
    shift = own_shift - float(means @ moves)
    direction = Direction(
        places, weights + changes, shift, subproblem.combine(places, changes) + shift
    )
    slope = float((gradient - of_ridge) @ moves) + own_shift * point.dual_sum
    return _Step(direction, changes, slope)


def _search(subproblem: Subproblem, step: _Step) -> bool:
    """Move to the least objective along a step, by bisection; return whether that is a move.

    It goes by slopes, which stay accurate long after the objective's changes are lost in rounding.
    """
    rows, start, direction = subproblem.rows, subproblem.point, step.direction
    terms, old = subproblem.separable.take(direction.places), subproblem.weights[direction.places]

    def penalty_slope(length: float) -> float:
        ways = step.changes if length == 0 else old
        return float(terms.slopes(old + length * step.changes, ways) @ step.changes)

    if not (first := step.slope + penalty_slope(0.0)) < 0:
        return False
    low, high, length = 0.0, 1.0, 1.0
    for _ in range(_SEARCH_STEPS):
        point = subproblem.loss.at(start.scores + length * direction.scores)
        subproblem.workspace.work += 2 * ROW_WORK * rows.n_rows
        bend = rows.dot(point.dual - start.dual, direction.scores)
        slope = step.slope + bend + penalty_slope(length)
        low, high = (length, high) if slope < 0 else (low, length)
        if abs(slope) <= -_FLAT * first or high - low <= 1e-15 * high:
            subproblem.weights[direction.places] = terms.nearest(old + length * step.changes)
            subproblem.move_to(point, subproblem.intercept + length * direction.intercept)
            return True
        length = (low + high) / 2 if low else high / 4
    return False
