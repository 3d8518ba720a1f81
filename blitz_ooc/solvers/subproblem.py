"""The objective over some resident columns, with every other weight held as it is."""

import copy
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Self

import numpy as np

from blitz_ooc.arrays import Array, PerOutput
from blitz_ooc.columns.base.block import COLUMN_WORK, ColumnBlock, NewtonModel
from blitz_ooc.columns.base.outputs import accumulate_outputs, correlate_outputs, places_by_output
from blitz_ooc.duality import Mix, StepLimit
from blitz_ooc.losses.base.loss import Point
from blitz_ooc.penalties.base.separable import SeparableTerms
from blitz_ooc.penalties.base.terms import Terms
from blitz_ooc.problem import Problem
from blitz_ooc.rows.base import Rows
from blitz_ooc.solvers.conjugate_gradients import Product
from blitz_ooc.solvers.effort import Effort
from blitz_ooc.solvers.workspace import Workspace

ROW_WORK = 12  # Evaluating the loss of a row costs about as much as reading this many entries.
_LEAST_DAMPING = 1e-10
_SUFFICIENT_DECREASE = 0.01
STEP_LENGTHS = 0.5 ** np.arange(60)
_UNRESOLVED = 1e-9  # A difference of losses below this share of them is mostly rounding.


@dataclass(frozen=True)
class Direction:
    """New weights for the columns at `places`, and what that adds to the intercept and scores."""

    places: Array
    weights: Array
    intercept: PerOutput
    scores: Array


class Subproblem:
    """A point that a solver moves, in `weights`, `intercept` and `point`.

    Place k is column `columns[k]` of `block`; ids ascend with places. If the problem has several
    outputs, the columns come once for each, and `outputs[k]` is place k's. The scores of `point`
    include those of any column that is not here.
    """

    def __init__(
        self,
        problem: Problem,
        block: ColumnBlock,
        columns: Array,
        terms: Terms,
        start: tuple[Array, PerOutput, Array],
        workspace: Workspace,
        outputs: Array | None = None,
    ) -> None:
        self.problem, self.rows, self.loss = problem, problem.rows, problem.loss()
        self.block, self.columns, self.terms, self.workspace = block, columns, terms, workspace
        self.outputs, (self.weights, self.intercept, scores) = outputs, start
        self.known_correlations: Array | None = None
        self._lengths: Array | None = None
        self.point = self.loss.at(scores)
        self.effort = Effort()  # Restrictions share it.

    @property  # Before 3.12, `cached_property` holds a lock that all threads share.
    def lengths(self) -> Array:
        """The work of reading each column."""
        if self._lengths is None:
            self._lengths = self.block.counts(self.columns) + float(COLUMN_WORK)
        return self._lengths

    @property
    def separable(self) -> SeparableTerms:
        """The terms, for a solver that needs one for each weight."""
        assert isinstance(self.terms, SeparableTerms)
        return self.terms

    @property
    def must_stop(self) -> bool:
        """Whether the solve's steps or the fit's time are spent, or there is no optimum."""
        return self.effort.is_spent or self.workspace.out_of_time() or self.is_separated

    @property
    def is_separated(self) -> bool:
        """Whether the weights separate the classes, and no penalty or bound stops their growth."""
        if not (self.problem.stage or self.problem.penalty.factors) or not self.weights.any():
            return False
        if self.terms.value(self.weights) or not self.loss.is_separated(self.point):
            return False
        far = np.sign(self.weights) * np.finfo(float).max
        return bool((self.terms.nearest(far) == far).all())

    @property
    def correlations(self) -> Array:
        """Aᵀx at the current point."""
        if self.known_correlations is None:
            self.known_correlations = self.correlate(self.point.dual)
        return self.known_correlations

    @property
    def objective(self) -> float:
        """The loss, and the penalty of these columns."""
        return self.point.loss + self.terms.value(self.weights)

    def restricted(self, places: Array) -> Self:
        """Return the subproblem over some places, at the same point."""
        part = copy.copy(self)
        part.columns, part.terms = self.columns[places], self.terms.take(places)
        part.weights, part._lengths = self.weights[places], self.lengths[places]
        part.outputs = None if self.outputs is None else self.outputs[places]
        if self.known_correlations is not None:
            part.known_correlations = self.known_correlations[places]
        return part

    def adopt(self, part: Self, places: Array) -> None:
        """Move to the point that `part`, restricted to `places`, has reached."""
        if part.point is not self.point:
            self.weights[places] = part.weights
            self.move_to(part.point, part.intercept)
        is_whole = len(places) == np.count_nonzero(self.terms.usable)
        if is_whole and part.known_correlations is not None:
            self.known_correlations = np.zeros(len(self.columns))
            self.known_correlations[places] = part.known_correlations

    def correlate(self, vector: Array, places: Array | slice = slice(None)) -> Array:
        """Return the product of a vector over rows with the columns at `places`."""
        self.workspace.work += float(self.lengths[places].sum())
        columns, team = self.columns[places], self.workspace.team
        if self.outputs is not None:
            return correlate_outputs(self.block, columns, self.outputs[places], vector, team)
        return self.block.correlate(columns, vector, team)

    def combine(self, places: Array, weights: Array) -> Array:
        """Return the sum of the columns at `places`, times `weights`."""
        self.workspace.work += float(self.lengths[places].sum())
        total, columns, team = (
            np.zeros(self.problem.shape),
            self.columns[places],
            self.workspace.team,
        )
        if self.outputs is None:
            self.block.accumulate(columns, weights, total, team)
        else:
            accumulate_outputs(self.block, columns, self.outputs[places], weights, total, team)
        return total

    def step_limit(self, at_y: Array | None = None, shrink: float = 1.0) -> StepLimit:
        """Return how far these columns let a feasible y, or 0, move towards `shrink`·x."""
        at_y = np.zeros(len(self.columns)) if at_y is None else at_y
        rounding = self.loss.rounding(self.point)
        columns = self.terms.step_limit(shrink * self.correlations, at_y, rounding)
        return self.problem.step_limit(self.point, rounding) + columns

    def shrink(self) -> float:
        """Return a multiple of x that these columns allow, in spite of rounding."""
        return self.step_limit().scale * (1 - 1e-14)

    def gap_at(self, mix: Mix, feasible: Array, at_y: Array) -> float:
        """Return the duality gap at a mix of x and the feasible point.

        It is summed as Fenchel–Young gaps, in which the columns that are not here cancel.
        """
        dual = mix.of(self.point.dual, feasible)
        self.workspace.work += self._row_work
        of_rows = self.loss.conjugate(dual) - self.rows.dot(dual, self.point.scores)
        support = np.flatnonzero(self.weights)
        coupling = self.weights[support] @ mix.of(self.correlations[support], at_y[support])
        return max(self.objective + of_rows + mix.cost + float(coupling), 0.0)

    def own_gap(self) -> float:
        """Return the duality gap at x, rescaled."""
        zeros = np.zeros(len(self.columns))
        return self.gap_at(self.step_limit().rescaled, self.point.dual, zeros)

    def gap(self) -> float:
        """Estimate `own_gap` without the cost of the loss's conjugate.

        The rows' part is replaced by its lower bound, which is far too low if the loss is flat.
        """
        mix, support = self.step_limit().rescaled, self.weights != 0
        of_rows = ((1 - mix.x) * self.rows.length(self.point.dual) / self.point.unit) ** 2
        coupling = mix.x * float(self.weights[support] @ self.correlations[support])
        return max(of_rows / 2 + self.terms.value(self.weights) + mix.cost + coupling, 0.0)

    def model_curvatures(self) -> Array:
        """Return the rows' curvatures for a Newton model: never zero, and more after a bad step."""
        return np.asarray(self.point.curvatures + self._floors())

    def newton_model(self, output: int = 0) -> NewtonModel:
        """Return the loss's quadratic model in one output's scores, with a diagonal Hessian."""
        point = self.point
        curvatures = np.atleast_2d(point.curvatures)[output] + self._floors()
        total = float(curvatures.sum()) if self.problem.intercept else np.inf
        rows = np.column_stack((np.atleast_2d(point.dual)[output], curvatures))
        return NewtonModel(
            rows, np.array([np.ravel(point.dual_sum)[output], total]), self.loss.reach
        )

    def by_output(self, places: Array) -> list[tuple[int, Array | slice]]:
        """Return the outputs of some places, each with where it stands among them."""
        return (
            [(0, slice(None))]
            if self.outputs is None
            else [*places_by_output(self.outputs[places])]
        )

    def hessian(self, places: Array) -> Product:
        """Return the product with the Newton model's matrix, with the intercept minimised out."""
        bend, answer = self._bend(), self._intercept_answer()

        def product(vector: Array) -> Array:
            used = np.flatnonzero(vector)
            scores = self.combine(places[used], vector[used])
            if self.problem.intercept:
                scores += answer(scores, 0.0)
            return self.correlate(bend(scores), places)

        return product

    def centred(self, slopes: Array, places: Array) -> Array:
        """Return the slopes that some columns will have after the intercept's own Newton step."""
        if not self.problem.intercept:
            return slopes
        scores = np.zeros(self.problem.shape)
        scores += self._intercept_answer()(scores, self.point.dual_sum)
        return np.asarray(slopes + self.correlate(self._bend()(scores), places))

    def _bend(self) -> Product:
        """Return the product of the model's Hessian with a move of the scores."""
        if not self.loss.is_coupled():
            return partial(np.multiply, self.model_curvatures())
        of_loss, floors = self.loss.hessian(self.point), self._floors()
        return lambda moves: of_loss(moves) + floors * moves

    def _intercept_answer(self) -> Callable[[Array, PerOutput], PerOutput]:
        """Return the intercept's Newton step, given a move of the scores and its own slope."""
        if self.outputs is None:
            curvatures = self.model_curvatures()

            def of_one(scores: Array, slope: float) -> float:
                return float(-(slope + self.rows.dot(curvatures, scores)) / curvatures.sum())

            return of_one
        bend, matrix = self._bend(), self.loss.intercept_hessian(self.point)
        matrix += np.eye(len(matrix)) * np.mean(self._floors()) * self.rows.n_rows
        # A shift of them all changes nothing, and would leave the inverse with few digits.
        inverse = np.linalg.inv(matrix + np.outer(*[matrix.diagonal()] * 2) / matrix.trace())
        return lambda scores, slopes: -inverse @ (slopes + bend(scores).sum(axis=1, keepdims=True))

    @property
    def floor(self) -> float:
        """The least curvature of a row in a Newton model, before it is weighted."""
        return max(self.workspace.damping, self._least_damping) * self.point.smoothness

    def _floors(self) -> Array | float:
        return self.floor if self.rows.weights is None else self.floor * self.rows.weights

    @property
    def _row_work(self) -> int:
        return ROW_WORK * self.rows.n_rows * self.problem.n_outputs

    @property
    def _least_damping(self) -> float:
        """As classes separate, the curvature can vanish with the loss itself."""
        point = self.point
        size = max(point.loss, point.curvature_sum) / self.rows.total
        return _LEAST_DAMPING * (min(max(size, 1e-200), 1.0) if point.curvature_sum else 1.0)

    def direction(self, places: Array, weights: Array) -> Direction:
        """Return the move to `weights`, with the intercept's Newton answer to it."""
        moved = weights != self.weights[places]
        places, weights = places[moved], weights[moved]
        scores, shift = self.combine(places, weights - self.weights[places]), 0.0
        if self.problem.intercept:
            shift = self._intercept_answer()(scores, self.point.dual_sum)
            scores += shift
        return Direction(places, weights, shift, scores)

    def search(self, direction: Direction) -> bool:
        """Backtrack along a Newton direction, and damp the next if this one was far too long."""
        slope = self.rows.dot(self.point.dual, direction.scores)
        terms = self.terms.take(direction.places)
        promised = -slope - terms.change(self.weights[direction.places], direction.weights)
        for step in STEP_LENGTHS if promised > 0 else ():
            if self.attempt(direction, _SUFFICIENT_DECREASE * step * promised, step):
                damping = self.workspace.damping
                if step < 0.25:
                    self.workspace.damping = min(max(damping, self._least_damping) / step, 1.0)
                elif step == 1 and len(direction.places):
                    self.workspace.damping = damping / 3
                return True
        return False

    def attempt(self, direction: Direction, decrease: float, step: float = 1.0) -> bool:
        """Take a step along `direction` if it lowers the objective by at least `decrease`."""
        old = self.weights[direction.places]
        new = direction.weights if step == 1 else old + step * (direction.weights - old)
        trial = self.loss.at(self.point.scores + step * direction.scores)
        self.workspace.work += 2 * self._row_work
        rise = loss_rise(self.rows, self.point, trial, direction.scores, step)
        if not rise + self.terms.take(direction.places).change(old, new) <= -decrease:
            return False
        self.weights[direction.places] = new
        self.move_to(trial, self.intercept + step * direction.intercept)
        return True

    def move_to(self, point: Point, intercept: PerOutput) -> None:
        """Take the point that goes with the current `weights`."""
        self.point, self.intercept, self.known_correlations = point, intercept, None


def loss_rise(rows: Rows, start: Point, end: Point, direction: Array, step: float) -> float:
    """Return the change in the loss over a step of the scores, accurately however small."""
    rise = end.loss - start.loss
    if abs(rise) < _UNRESOLVED * start.loss:  # The trapezoid rule is then more accurate.
        return step * rows.dot(start.dual + end.dual, direction) / 2
    return rise
