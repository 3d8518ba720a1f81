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
_SINGULAR = 1e-13  # Of the greatest curvature.
_REACHES = 3.0  # How many times the loss's `reach` a free weight may move a score in a step.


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
        if len(free) and subproblem.workspace.out_of_time():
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
    if (model := _dense_model(subproblem, places, slopes)) is None:
        return smooth_step(subproblem, places, slopes, _REDUCTION)
    terms, weights = subproblem.separable.take(places), subproblem.weights[places]
    (gram, centred), moving = model, np.ones(len(places), bool)
    # A unit column's weight moves the scores of its rows by about itself over this.
    lengths = np.sqrt(subproblem.lengths[places] * subproblem.rows.total / subproblem.rows.n_rows)
    radii = _REACHES * subproblem.loss.reach * lengths
    while True:
        step = np.zeros(len(places))
        step[moving] = _trusted_step(gram[moving][:, moving], centred[moving], radii[moving])
        step /= terms.norms
        if (reaches := terms.reaches(weights, step)).all():
            return terms.nearest(weights + min(float(reaches.min()) * (1 + 1e-12), 1) * step)
        moving &= reaches != 0


def _dense_model(
    subproblem: Subproblem, places: Array, slopes: Array
) -> tuple[Array, Array] | None:
    """Return the Hessian and the centred slopes of unit columns, if that is to be factorised."""
    if subproblem.loss.couples_rows or len(places) > _MOST_FACTORISED:
        return None
    if subproblem.outputs is not None:
        from blitz_ooc.solvers.newton.classes import class_model, is_affordable

        return (
            class_model(subproblem, places, slopes) if is_affordable(subproblem, places) else None
        )
    gram, scales = np.empty((len(places), len(places))), 1 / subproblem.terms.norms[places]
    rows = subproblem.problem, subproblem.model_curvatures(), subproblem.workspace.team
    means = fill_gram(gram, subproblem.block, subproblem.columns[places], scales, 0, *rows)
    return gram, (slopes - means * subproblem.point.dual_sum) * scales


def _trusted_step(gram: Array, slopes: Array, radii: Array) -> Array:
    """Return the shortest Newton step, with as much ridge as keeps it within the radii."""
    curvatures, ways = np.linalg.eigh(gram)
    ridge = _SINGULAR * curvatures.max(initial=0)
    curvatures, ways = curvatures[curvatures > ridge], ways[:, curvatures > ridge]
    pulls = -slopes @ ways
    step = ways @ (pulls / curvatures)
    while (np.abs(step) > radii).any():
        step = ways @ (pulls / (curvatures + (ridge := 3 * ridge + 1e-300)))
    return np.asarray(step)
