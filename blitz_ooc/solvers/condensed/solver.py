"""Minimising the objective over a working set, with only a few of the rows at hand.

The working set is a *head* of long columns and a *tail* of short ones. The rows that the tail
touches are *kept*, with their true loss. All others depend on the head alone, so their Newton
model is a Gram matrix. The tail is thus solved exactly, however many columns it has, and it is
the short columns whose Newton models are poor.
"""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from blitz_ooc.arrays import Array
from blitz_ooc.columns.sparse.descent import measure_columns
from blitz_ooc.penalties.base.separable import SeparableTerms
from blitz_ooc.problem import Problem
from blitz_ooc.rows.tiled.chunks import RowChunks
from blitz_ooc.runtime.threads import Team
from blitz_ooc.solvers.anderson import Anderson
from blitz_ooc.solvers.condensed import triangle
from blitz_ooc.solvers.conjugate_gradients import conjugate_gradients
from blitz_ooc.solvers.newton.quadratic import Quadratic, minimize_cyclically
from blitz_ooc.solvers.newton.steps import descend
from blitz_ooc.solvers.subproblem import ROW_WORK, STEP_LENGTHS, Subproblem, loss_rise
from blitz_ooc.solvers.workspace import Workspace

PRECISE_HEAD = 1000  # Up to here the head is solved in double precision, and may be factorised.
_HEAD_WORK = 30  # The allowance of one solve of the head, for each entry of its matrix.
_TAIL_SWEEPS = 3
_SUFFICIENT_DECREASE = 0.01
_STALE = 0.1  # The matrix is formed again if the kept rows' curvatures move by this share.
# An iteration that moves this share as far as the one before is followed by a joint step, once
# those since the last have cost as much as one can.
_SLOW = 0.8
_MOST_PRODUCTS, _RESIDUAL, _RIDGE = 30, 1e-3, 1e-6  # Of its conjugate gradients.
_NEGLIGIBLE = 0.01  # Of the worst violation. Twins of a column with a weight then stay out.


@dataclass(frozen=True)
class KeptRows:
    """The rows that the tail touches: their own problem, their entries and their scores."""

    problem: Problem
    matrix: RowChunks
    scores: Array


@dataclass(frozen=True)
class _HeadMatrix:
    """The head's Gram matrix over all rows, as a `Quadratic` takes it."""

    storage: Array
    means: Array
    scales: Array
    total: float  # Of the curvatures.
    curvatures: Array  # Of the kept rows.


class Condensed:
    """A point that moves. The slots of `terms` are the head's `n_head`, and then the tail's."""

    def __init__(
        self, gram: Array, n_head: int, kept: KeptRows, terms: SeparableTerms, floor: float
    ) -> None:
        """`gram` is over the rows that are not kept. No row's curvature counts as below `floor`."""
        self._gram, self._n_head, self._rows, self._floor = gram, n_head, kept.matrix, floor
        self._has_intercept, self._terms = kept.problem.intercept, terms
        alone = replace(kept.problem, penalty=replace(kept.problem.penalty, centred=False))
        block = kept.matrix.columns(range(n_head, len(terms.norms)))
        places, self._workspace = np.arange(len(block.ids)), Workspace(Team(1), 0)
        start = np.zeros(len(places)), 0.0, kept.scores
        tail_terms = terms.take(slice(n_head, None))
        self._tail = Subproblem(alone, block, places, tail_terms, start, self._workspace)
        self.n_weights = len(terms.norms)
        self._head = np.empty(0)  # Its weights, and then the intercept.
        self._slopes = np.empty(0)  # The same, of the rows that are not kept.
        self._fall = 0.0  # Of their model.

    @property
    def weights(self) -> Array:
        return np.append(self._head[:-1], self._tail.weights)

    @property
    def intercept(self) -> float:
        return float(self._head[-1])

    @property
    def work(self) -> float:
        """What all solves have cost so far."""
        return self._workspace.work

    @property
    def value(self) -> float:
        """The objective, but for a constant."""
        return self._tail.point.loss + self._terms.value(self.weights) - self._fall

    def start(self, weights: Array, intercept: float, slopes: Array, dual_sum: float) -> None:
        """Take the model that the kept rows' scores are of, and the true gradient there."""
        size = self._n_head
        self._head, self._tail.weights = np.append(weights[:size], intercept), weights[size:].copy()
        self._slopes = np.append(slopes[:size], dual_sum) - self._kept_slopes()[0]

    def steps(self, radii: Array) -> Iterator[float]:
        """Yield the worst violation after each iteration, until none gains anything.

        Each of the head's weights stays within its radius of where it is now.
        """
        weights, matrix, tail = self._head[:-1], self._head_matrix(), self._tail
        terms = self._terms.take(slice(self._n_head)).within(weights - radii, weights + radii)
        anderson = Anderson(norms := np.append(self._terms.norms, math.sqrt(matrix.total)))
        slopes, last = self._slopes + self._kept_slopes()[0], math.inf
        price = _MOST_PRODUCTS * self._product_work
        due = self.work + price
        while True:
            start, before = np.append(self.weights, self.intercept), tail.point
            self._step_head(matrix, terms, slopes)
            self._step_tail()
            if tail.point is before:
                return
            end = np.append(self.weights, self.intercept)
            guess, length = anderson.extrapolate(start, end), np.linalg.norm((end - start) * norms)
            if guess is not None and not self._leap(terms, guess):
                anderson.forget()
            slopes, of_tail, worst = self._gradient(terms)
            if length > _SLOW * last and self.work >= due and len(tail.weights):
                self._step_support(matrix, terms, slopes, of_tail)
                due = self.work + price
                anderson.forget()
                slopes, _, worst = self._gradient(terms)
            last = float(length)
            yield worst
            drift = np.abs(self._kept_curvatures() - matrix.curvatures).sum()
            if drift > _STALE * matrix.curvatures.sum():
                del matrix
                matrix = self._head_matrix()

    @property
    def _product_work(self) -> int:
        return len(self._gram) + 2 * self._rows.nnz

    def _gradient(self, terms: SeparableTerms) -> tuple[Array, Array, float]:
        """Return it in the head and the intercept, and in the tail; and the worst violation."""
        (kept, of_tail), tail = self._kept_slopes(), self._tail
        slopes = self._slopes + kept
        in_head = terms.violations(self._head[:-1], slopes[:-1]).max(initial=0)
        in_tail = tail.terms.violations(tail.weights, of_tail).max(initial=0)
        return slopes, of_tail, float(max(in_head, in_tail))

    def _kept_slopes(self) -> tuple[Array, Array]:
        """Return the kept rows' gradient in the head and the intercept, and in the tail."""
        point, size = self._tail.point, self._n_head
        slopes = self._rows.correlate(point.dual, len(self._terms.norms))
        self._workspace.work += self._rows.nnz
        return np.append(slopes[:size], point.dual_sum), slopes[size:]

    def _kept_curvatures(self) -> Array:
        return floored(self._tail.point.curvatures, self._tail.rows.weights, self._floor)

    def _head_matrix(self) -> _HeadMatrix:
        size, curvatures = self._n_head, self._kept_curvatures()
        self._rows.add_gram(curvatures, size, gram := self._gram)
        total, scales = float(gram[-1]), 1 / self._terms.norms[:size]
        means = gram[-size - 1 : -1] / total if self._has_intercept else np.zeros(size)
        storage = np.empty((size, size), np.float64 if size <= PRECISE_HEAD else np.float32)
        triangle.centred_square(gram, means, scales, storage)
        self._rows.add_gram(-curvatures, size, gram)  # A copy would take as much memory again.
        self._workspace.work += size**2 + self._rows.nnz
        return _HeadMatrix(storage, means, scales, total, curvatures)

    def _step_head(self, matrix: _HeadMatrix, terms: SeparableTerms, slopes: Array) -> None:
        """Take a Newton step, with the intercept's answer to it."""
        weights, scales, size = self._head[:-1], matrix.scales, self._n_head
        start, gradient = weights / scales, (slopes[:-1] - matrix.means * slopes[-1]) * scales
        model = Quadratic(matrix.storage, gradient, start.copy(), terms.in_units(scales))
        scratch = 20 * size**2 if size <= PRECISE_HEAD else 0
        with np.errstate(over="ignore", invalid="ignore"):
            if size:
                self._workspace.work += minimize_cyclically(model, _HEAD_WORK * size**2, scratch)
            new = np.where(model.weights == start, weights, terms.nearest(model.weights * scales))
            shift = -slopes[-1] / matrix.total - matrix.means @ (new - weights)
            end = np.append(new, self.intercept + shift * self._has_intercept)
            promised = -float(slopes @ (end - self._head)) - terms.change(weights, new)
        if 0 < promised < math.inf:
            self._search(end, self._tail.weights, STEP_LENGTHS, _SUFFICIENT_DECREASE * promised)

    def _step_tail(self) -> None:
        tail = self._tail
        if len(tail.weights):
            violations = tail.terms.violations(tail.weights, tail.correlations)
            is_moving = (tail.weights != 0) | (violations > _NEGLIGIBLE * violations.max())
            descend(tail, np.flatnonzero(is_moving), _TAIL_SWEEPS)

    def _step_support(
        self, matrix: _HeadMatrix, terms: SeparableTerms, slopes: Array, of_tail: Array
    ) -> None:
        """Take a Newton step in head and tail at once, that passes no kink and no bound.

        Taking turns is slow where the two can make up for each other, as a category's levels do.
        """
        weights, gradient = self.weights, np.append(slopes[:-1], of_tail)
        if (way := self._support_direction(matrix, terms, gradient, slopes[-1])) is None:
            return
        (move, means, own_shift), pieces = way, self._terms.pieces(weights)
        for step in STEP_LENGTHS[:10:2]:
            new = (weights + step * move).clip(*pieces)
            shift = own_shift - means @ (new - weights)
            if self._leap(terms, np.append(new, self.intercept + shift)):
                return

    def _support_direction(
        self, matrix: _HeadMatrix, terms: SeparableTerms, slopes: Array, dual_sum: float
    ) -> tuple[Array, Array, float] | None:
        """Return the weights' move, the columns' means, and the intercept's move by itself."""
        weights, size, tail = self.weights, self._n_head, self._tail
        curvatures = self._kept_curvatures()
        is_moving = np.append(
            terms.is_smooth(weights[:size]), tail.separable.is_smooth(tail.weights)
        )

        def product(move: Array, shift: float) -> tuple[Array, float]:
            pushes = triangle.multiply(self._gram, np.append(move[:size], shift))
            scores = curvatures * (self._rows.multiply(move) + shift)
            result = self._rows.correlate(scores, len(move))
            result[:size] += pushes[:-1]
            self._workspace.work += self._product_work
            return result, float(pushes[-1] + scores.sum())

        sums, total = product(np.zeros(len(weights)), 1.0)
        means = sums / total * self._has_intercept
        own = measure_columns(tail.block.as_sparse().entries, tail.columns, tail.newton_model())[1]
        diagonal = np.append(matrix.storage.diagonal() / matrix.scales**2, own).clip(1e-300)
        ridge = self._terms.curvatures + _RIDGE * diagonal
        gradient = slopes - means * dual_sum + self._terms.slopes(weights)
        move, sizes = np.zeros(len(weights)), []
        for residual, _ in conjugate_gradients(
            lambda way: (product(way, -float(means @ way))[0] + ridge * way) * is_moving,
            move,
            -gradient * is_moving,
            lambda residuals: residuals / (diagonal + ridge),
        ):
            sizes.append(residual)
            if len(sizes) == _MOST_PRODUCTS or residual < _RESIDUAL * sizes[0]:
                break
        return (move, means, -dual_sum / total * self._has_intercept) if sizes else None

    def _leap(self, terms: SeparableTerms, guess: Array) -> bool:
        """Move to some weights and an intercept, if they are better."""
        head = np.append(terms.nearest(guess[: self._n_head]), guess[-1])
        return self._search(head, self._tail.terms.nearest(guess[self._n_head : -1]), (1.0,), 0.0)

    def _search(self, head: Array, tail: Array, steps: Iterable[float], rate: float) -> bool:
        """Take the first of these steps that lowers the objective by `rate` times its length."""
        old, new, point = self.weights, np.append(head[:-1], tail), self._tail.point
        move = head - self._head
        pushes, scores = triangle.multiply(self._gram, move), self._rows.multiply(new - old)
        scores += move[-1]
        self._workspace.work += len(self._gram) + self._rows.nnz
        for step in steps:
            weights = new if step == 1 else old + step * (new - old)
            trial = self._tail.loss.at(point.scores + step * scores)
            self._workspace.work += 2 * ROW_WORK * len(scores)
            fall = -step * float(move @ (self._slopes + step / 2 * pushes))
            rise = loss_rise(self._tail.rows, point, trial, scores, step)
            if rise - fall + self._terms.change(old, weights) <= -rate * step:
                self._head = np.append(weights[: self._n_head], self.intercept + step * move[-1])
                self._tail.weights = weights[self._n_head :]
                self._tail.move_to(trial, 0.0)
                self._slopes, self._fall = self._slopes + step * pushes, self._fall + fall
                return True
        return False


def floored(curvatures: Array, row_weights: Array | None, floor: float) -> Array:
    """Return weighted curvatures, with none below `floor` times its row's weight."""
    return np.asarray(np.maximum(curvatures, floor if row_weights is None else floor * row_weights))
