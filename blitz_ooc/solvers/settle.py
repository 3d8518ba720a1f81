"""Newton's method on the intercept and the free columns, to which x must be orthogonal."""

import math

import numpy as np

from blitz_ooc.arrays import Array, PerOutput
from blitz_ooc.columns import SparseBlock
from blitz_ooc.losses.base.loss import Point
from blitz_ooc.penalties.base.separable import SeparableTerms
from blitz_ooc.problem import Problem
from blitz_ooc.runtime.threads import Team
from blitz_ooc.solvers.newton.gram import fill_gram
from blitz_ooc.solvers.newton.smooth import smooth_step
from blitz_ooc.solvers.subproblem import Subproblem
from blitz_ooc.solvers.workspace import Workspace

_MOST_STEPS = 60
_MOST_FACTORISED = 500  # Free columns. Their matrix and its factors take 10 MB.
_REDUCTION = 1e-3  # Of the slopes, by a step that is not exact.


def settle(subproblem: Subproblem, intercept_only: bool = False) -> None:
    """Minimise over what is not penalised, until rounding is all that is left."""
    free = np.empty(0, np.intp) if intercept_only else np.flatnonzero(subproblem.terms.free)
    if not (len(free) or subproblem.problem.intercept):
        return
    _shift_into_reach(subproblem)
    rounding, last_error = subproblem.loss.rounding(subproblem.point).equality, math.inf
    for _ in range(_MOST_STEPS):
        moving, slopes, error = _unsettled(subproblem, free)
        if subproblem.problem.intercept:
            error = max(
                error, np.abs(subproblem.point.dual_sum).max() / math.sqrt(subproblem.rows.total)
            )
        if error <= rounding / 100 or last_error / 2 < error <= rounding:
            return
        last_error = error
        weights = _newton_weights(subproblem, moving, slopes) if len(moving) else np.empty(0)
        if not subproblem.search(subproblem.direction(moving, weights)):
            return


def best_intercept(
    problem: Problem, intercept: PerOutput, scores: Array
) -> tuple[PerOutput, Point]:
    """Return the best intercept in place of the one in `scores`, and the point that it gives."""
    none, nothing = np.empty(0, np.int64), np.empty(0)
    block = SparseBlock(none, np.zeros(1, np.int64), np.empty(0, np.uint16), nothing)
    start, workspace = (nothing, intercept, scores), Workspace(Team(1), 0)
    outputs = none if problem.n_outputs > 1 else None
    alone = Subproblem(problem, block, none, SeparableTerms.of(0), start, workspace, outputs)
    settle(alone)
    return alone.intercept, alone.point


def _shift_into_reach(subproblem: Subproblem) -> None:
    for _ in range(_MOST_STEPS * subproblem.problem.intercept):
        loss, point = subproblem.loss, subproblem.point
        if not (shift := loss.far_shift(point.dual_sum, point.curvature_sum)):
            return
        subproblem.move_to(loss.at(point.scores + shift), subproblem.intercept + shift)


def _unsettled(subproblem: Subproblem, free: Array) -> tuple[Array, Array, float]:
    """Return the free places that no bound holds, their slopes, and the worst violation."""
    if not len(free):
        return free, np.empty(0), 0.0
    terms, weights = subproblem.separable.take(free), subproblem.weights[free]
    slopes = subproblem.correlate(subproblem.point.dual, free)
    violations = terms.violations(weights, slopes)
    moving = terms.is_smooth(weights) | (violations > 0)
    return free[moving], slopes[moving], float(violations.max())


def _newton_weights(subproblem: Subproblem, places: Array, slopes: Array) -> Array:
    """Return free weights after a Newton step, which ends where one meets a bound."""
    if subproblem.rows.local and (subproblem.loss.is_coupled() or len(places) > _MOST_FACTORISED):
        return smooth_step(subproblem, places, slopes, _REDUCTION)
    terms, weights = subproblem.separable.take(places), subproblem.weights[places]
    gram, scales = np.empty((len(places), len(places))), 1 / terms.norms
    rows = subproblem.problem, subproblem.model_curvatures(), subproblem.workspace.team
    means = fill_gram(gram, subproblem.block, subproblem.columns[places], scales, 0, *rows)
    centred = (slopes - means * subproblem.point.dual_sum) * scales
    moving = np.ones(len(places), bool)
    while True:
        step = np.zeros(len(places))
        step[moving] = np.linalg.lstsq(gram[moving][:, moving], -centred[moving], 1e-13)[0]
        step *= scales
        if (reaches := terms.reaches(weights, step)).all():
            return terms.nearest(weights + min(float(reaches.min()) * (1 + 1e-12), 1) * step)
        moving &= reaches != 0
