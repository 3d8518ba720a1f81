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
from blitz_ooc.rows.bend import Bend
from blitz_ooc.rows.tiled.chunks import RowChunks
from blitz_ooc.runtime.threads import Team
from blitz_ooc.solvers.anderson import Anderson
from blitz_ooc.solvers.condensed import triangle
from blitz_ooc.solvers.condensed.intercepts import Intercepts
from blitz_ooc.solvers.conjugate_gradients import Product, conjugate_gradients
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
    scales: Array
    intercepts: Intercepts
    curvatures: Array  # Of the kept rows.


class Condensed:
    """A point that moves. The slots of `terms` are the head's `n_head`, and then the tail's."""

    def __init__(
        self, gram: Array, n_head: int, kept: KeptRows, terms: SeparableTerms, floor: float
    ) -> None:
        """`gram` is over the rows that are not kept. No row's curvature counts as below `floor`."""
        self._gram, self._n_head, self._rows, self._floor = gram, n_head, kept.matrix, floor
        self._has_intercept, self._terms = kept.problem.intercept, terms
        self._n_outputs, self.n_weights = kept.problem.n_outputs, len(terms.norms)
        alone = replace(kept.problem, penalty=replace(kept.problem.penalty, centred=False))
        block = kept.matrix.columns(range(n_head, len(terms.norms)))
        places, self._workspace = np.arange(len(block.ids)), Workspace(Team(1), 0)
        start = np.zeros(len(places)), 0.0, kept.scores
        own = terms.take(slice(n_head, None))
        outputs = (
            kept.matrix.slots.outputs[n_head : self.n_weights] if self._n_outputs > 1 else None
        )
        self._tail = Subproblem(alone, block, places, own, start, self._workspace, outputs)
        self._head = np.empty(0)  # Its weights, and then the intercepts.
        self._origin = np.empty(0)  # Its weights at the start.
        self._slopes = np.empty(0)  # The same, of the rows that are not kept.
        self._fall = 0.0  # Of their model.

    @property
    def weights(self) -> Array:
        return np.append(self._head[: self._n_head], self._tail.weights)

    @property
    def intercepts(self) -> Array:
        return self._head[self._n_head :]

    @property
    def work(self) -> float:
        """What all solves have cost so far."""
        return self._workspace.work

    @property
    def value(self) -> float:
        """The objective, but for a constant."""
        return self._tail.point.loss + self._terms.value(self.weights) - self._fall

    def start(self, weights: Array, intercepts: Array, slopes: Array, dual_sums: Array) -> None:
        """Take the model that the kept rows' scores are of, and the true gradient there."""
        size = self._n_head
        self._origin, self._tail.weights = weights[:size].copy(), weights[size:].copy()
        self._head = np.append(self._origin, intercepts)
        self._slopes = np.append(slopes[:size], dual_sums) - self._kept_slopes()[0]

    def penalise(self, terms: SeparableTerms) -> None:
        """Go on with another penalty. `terms` may have further slots."""
        self._terms = terms.take(slice(self.n_weights))
        self._tail.terms = self._terms.take(slice(self._n_head, None))

    def steps(self, radii: Array) -> Iterator[float]:
        """Yield the worst violation after each iteration, until none gains anything.

        Each of the head's weights stays within its radius of where it started.
        """
        weights, matrix, tail = self._origin, self._head_matrix(), self._tail
        terms = self._terms.take(slice(self._n_head)).within(weights - radii, weights + radii)
        anderson = Anderson(norms := np.append(self._terms.norms, matrix.intercepts.norms))
        slopes, last = self._slopes + self._kept_slopes()[0], math.inf
        price = _MOST_PRODUCTS * self._product_work
        due = self.work + price
        while True:
            start, before = np.append(self.weights, self.intercepts), tail.point
            self._step_head(matrix, terms, slopes)
            self._step_tail()
            if tail.point is before:
                return
            end = np.append(self.weights, self.intercepts)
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
            drift = np.abs(self._kept_bend().diagonal() - matrix.curvatures).sum()
            if drift > _STALE * matrix.curvatures.sum():
                del matrix
                matrix = self._head_matrix()

    @property
    def _product_work(self) -> int:
        return len(self._gram) + 2 * self._rows.nnz

    def _gradient(self, terms: SeparableTerms) -> tuple[Array, Array, float]:
        """Return it in the head and the intercept, and in the tail; and the worst violation."""
        (kept, of_tail), tail = self._kept_slopes(), self._tail
        slopes, size = self._slopes + kept, self._n_head
        in_head = terms.violations(self._head[:size], slopes[:size]).max(initial=0)
        in_tail = tail.terms.violations(tail.weights, of_tail).max(initial=0)
        return slopes, of_tail, float(max(in_head, in_tail))

    def _kept_slopes(self) -> tuple[Array, Array]:
        """Return the kept rows' gradient in the head and the intercept, and in the tail."""
        point, size = self._tail.point, self._n_head
        slopes = self._rows.correlate(point.dual, len(self._terms.norms))
        self._workspace.work += self._rows.nnz
        return np.append(slopes[:size], point.dual_sum), slopes[size:]

    def _kept_bend(self) -> Bend:
        return self._tail.loss.bend(self._tail.point, self._floor)

    def _head_matrix(self) -> _HeadMatrix:
        size, bend = self._n_head, self._kept_bend()
        self._rows.add_gram(bend, size, gram := self._gram)
        sums, totals = triangle.border(gram, size, self._n_outputs)
        intercepts, scales = (
            Intercepts(sums, totals, self._has_intercept),
            1 / self._terms.norms[:size],
        )
        storage = np.empty((size, size), np.float64 if size <= PRECISE_HEAD else np.float32)
        triangle.centred_square(gram, sums, intercepts.means, scales, storage, self._rows.team)
        self._rows.add_gram(bend.negated(), size, gram)  # A copy would double the memory.
        self._workspace.work += size**2 + self._rows.nnz
        return _HeadMatrix(storage, scales, intercepts, bend.diagonal())

    def _step_head(self, matrix: _HeadMatrix, terms: SeparableTerms, slopes: Array) -> None:
        """Take a Newton step, with the intercept's answer to it."""
        weights, scales, size = self._head[: self._n_head], matrix.scales, self._n_head
        start = weights / scales
        gradient = matrix.intercepts.centred(slopes[:size], slopes[size:]) * scales
        model = Quadratic(matrix.storage, gradient, start.copy(), terms.in_units(scales))
        scratch = 20 * size**2 if size <= PRECISE_HEAD else 0
        with np.errstate(over="ignore", invalid="ignore"):
            if size:
                self._workspace.work += minimize_cyclically(model, _HEAD_WORK * size**2, scratch)
            new = np.where(model.weights == start, weights, terms.nearest(model.weights * scales))
            shifts = matrix.intercepts.shifts(new - weights, slopes[size:])
            end = np.append(new, self.intercepts + shifts)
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
        weights, (of_head, dual_sums) = self.weights, np.split(slopes, [self._n_head])
        product, intercepts = self._hessian()
        gradient = intercepts.centred(np.append(of_head, of_tail), dual_sums)
        if (move := self._support_direction(matrix, terms, gradient, product)) is None:
            return
        pieces = self._terms.pieces(weights)
        for step in STEP_LENGTHS[:10:2]:
            new = (weights + step * move).clip(*pieces)
            shifts = intercepts.shifts(new - weights, dual_sums)
            if self._leap(terms, np.append(new, self.intercepts + shifts)):
                return

    def _hessian(self) -> tuple[Product, Intercepts]:
        """Return the product with it in head and tail, with the intercepts minimised out."""
        size, bend = self._n_head, self._kept_bend()

        def product(move: Array, shifts: Array) -> tuple[Array, Array]:
            pushes = triangle.multiply(self._gram, np.append(move[:size], shifts), self._rows.team)
            scores = bend.times(self._scores(move, shifts))
            result = self._rows.correlate(scores, len(move))
            result[:size] += pushes[:size]
            self._workspace.work += self._product_work
            return result, pushes[size:] + scores.sum(axis=-1)

        rows = (product(np.zeros(self.n_weights), unit) for unit in np.eye(self._n_outputs))
        sums, totals = map(np.array, zip(*rows, strict=True))
        intercepts = Intercepts(sums, totals, self._has_intercept)
        return lambda move: product(move, -intercepts.means @ move)[0], intercepts

    def _scores(self, move: Array, shifts: Array) -> Array:
        """Return what a move of the weights and the intercepts adds to the kept rows' scores."""
        scores = self._rows.multiply(move)
        scores += self._tail.problem.per_output(shifts)
        return scores

    def _support_direction(
        self, matrix: _HeadMatrix, terms: SeparableTerms, slopes: Array, product: Product
    ) -> Array | None:
        weights, size, tail = self.weights, self._n_head, self._tail
        is_moving = np.append(
            terms.is_smooth(weights[:size]), tail.separable.is_smooth(tail.weights)
        )
        own, entries = np.empty(len(tail.columns)), tail.block.as_sparse().entries
        for output, some in tail.by_output(tail.columns):
            own[some] = measure_columns(entries, tail.columns[some], tail.newton_model(output))[1]
        diagonal = np.append(matrix.storage.diagonal() / matrix.scales**2, own).clip(1e-300)
        ridge = self._terms.curvatures + _RIDGE * diagonal
        gradient = slopes + self._terms.slopes(weights)
        move, sizes = np.zeros(len(weights)), []
        for residual, _ in conjugate_gradients(
            lambda way: (product(way) + ridge * way) * is_moving,
            move,
            -gradient * is_moving,
            lambda residuals: residuals / (diagonal + ridge),
        ):
            sizes.append(residual)
            if len(sizes) == _MOST_PRODUCTS or residual < _RESIDUAL * sizes[0]:
                break
        return move if sizes else None

    def _leap(self, terms: SeparableTerms, guess: Array) -> bool:
        """Move to some weights and intercepts, if they are better."""
        head, tail, intercepts = np.split(guess, [self._n_head, self.n_weights])
        head = np.append(terms.nearest(head), intercepts)
        return self._search(head, self._tail.terms.nearest(tail), (1.0,), 0.0)

    def _search(self, head: Array, tail: Array, steps: Iterable[float], rate: float) -> bool:
        """Take the first of these steps that lowers the objective by `rate` times its length."""
        size, move = self._n_head, head - self._head
        old, new, point = self.weights, np.append(head[:size], tail), self._tail.point
        pushes = triangle.multiply(self._gram, move, self._rows.team)
        scores = self._scores(new - old, move[size:])
        self._workspace.work += len(self._gram) + self._rows.nnz
        for step in steps:
            weights = new if step == 1 else old + step * (new - old)
            trial = self._tail.loss.at(point.scores + step * scores)
            self._workspace.work += 2 * ROW_WORK * scores.size
            fall = -step * float(move @ (self._slopes + step / 2 * pushes))
            rise = loss_rise(self._tail.rows, point, trial, scores, step)
            if rise - fall + self._terms.change(old, weights) <= -rate * step:
                self._head = np.append(weights[:size], self.intercepts + step * move[size:])
                self._tail.weights = weights[size:]
                self._tail.move_to(trial, 0.0)
                self._slopes, self._fall = self._slopes + step * pushes, self._fall + fall
                return True
        return False
