"""The condensed subproblem of the group lasso, which is known only by products with its Hessian.

A proximal step on the diagonal decides which groups have weights, and Newton's method does the
rest. A group enters whole, so it may have more columns than head and tail can hold. Those *loose*
columns get a model that is only a diagonal. They are short, so most of their curvature is the
penalty's, which is known exactly.
"""

import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from blitz_ooc.arrays import Array
from blitz_ooc.penalties.base.groups import GroupLasso
from blitz_ooc.solvers.condensed import triangle
from blitz_ooc.solvers.condensed.solver import KeptRows
from blitz_ooc.solvers.group.newton import GroupNewton, LossModel
from blitz_ooc.solvers.subproblem import ROW_WORK, STEP_LENGTHS, loss_rise

_SUFFICIENT_DECREASE = 0.1
_LOOSE_CURVATURE = 2.0  # Times that of a column of average rows, as all move at once.
_STIFFER = 3.0  # The factor on the diagonal, after a proximal step that was too long.
_CANCELLED = 1e-12  # A centred diagonal is at least this share of the plain one.
_COLUMN_WORK = 20  # Of the vectors over columns, in each product.


class _Hessian(NamedTuple):
    """What is known of it without a product."""

    curvatures: Array  # Of the kept rows.
    total: float  # Of all rows' curvatures.
    means: Array  # Zeros, without an intercept.
    diagonal: Array


class CondensedGroups:
    """Moves as `Condensed` does. `terms` are the head's, the `tail`'s and then the loose ones'."""

    def __init__(
        self, gram: Array, tail: range, kept: KeptRows, terms: GroupLasso, floor: float,
        total_weight: float,
    ) -> None:  # fmt: skip
        self._gram, self._tail, self._terms, self._floor = gram, tail, terms, floor
        self._matrix, self._loss = kept.matrix, kept.problem.loss()
        self._has_intercept, self._total_weight = kept.problem.intercept, total_weight
        self._point, self.n_weights = self._loss.at(kept.scores), len(terms.norms)
        self.weights, self.intercepts, self.work = np.empty(0), np.empty(0), 0.0
        # The quadratic part is the Gram matrix and a diagonal. Its slopes end with the intercept's.
        self._own, self._slopes, self._fall = np.zeros(self.n_weights), np.empty(0), 0.0
        self._stiffness = 1.0

    @property
    def value(self) -> float:
        """The objective, but for a constant."""
        return self._point.loss + self._terms.value(self.weights) - self._fall

    def start(self, weights: Array, intercepts: Array, slopes: Array, dual_sums: Array) -> None:
        """Take the model that the kept rows' scores are of, and the true gradient there."""
        self.weights, self.intercepts = weights.copy(), intercepts
        self._slopes = np.append(slopes, dual_sums) - self._correlate(self._point.dual)

    def steps(self, radii: Array) -> Iterator[float]:
        """Yield the worst violation after each iteration, until none gains anything.

        A weight of the head that would move beyond its radius is held back by more curvature.
        """
        self._set_diagonal(radii)
        while True:
            before, hessian = self._point, self._hessian()
            self._step_proximally(hessian)
            self._step_support(hessian)
            if self._point is before:
                return
            slopes = _centred(self._gradient(), hessian)
            yield float(self._terms.violations(self.weights, slopes).max())

    def _set_diagonal(self, radii: Array) -> None:
        head, loose = slice(self._tail.start), slice(self._tail.stop, None)
        self._own[:] = 0
        curvature = (self._gram[-1] + self._kept_curvatures().sum()) / self._total_weight
        self._own[loose] = _LOOSE_CURVATURE * curvature * self._terms.norms[loose] ** 2
        hessian = self._hessian()
        moves = self._proximal(_centred(self._gradient(), hessian), hessian.diagonal) - self.weights
        self._own[head] = hessian.diagonal[head] * np.maximum(np.abs(moves[head]) / radii - 1, 0)

    def _kept_curvatures(self) -> Array:
        return self._loss.bend(self._point, self._floor).weights

    def _hessian(self) -> _Hessian:
        curvatures, head = self._kept_curvatures(), np.arange(self._tail.start)
        sums = self._correlate(curvatures)
        squares = self._matrix.squares(curvatures, self.n_weights)
        sums[np.append(head, -1)] += self._gram[-len(head) - 1 :]
        squares[head] += self._gram[head * (head + 3) // 2]
        means = sums[:-1] / sums[-1] * self._has_intercept
        diagonal = np.maximum(squares - means * sums[:-1], _CANCELLED * squares) + self._own
        # A sample of the rows may lack a column altogether.
        least = _CANCELLED * sums[-1] / self._total_weight * self._terms.norms**2
        return _Hessian(curvatures, float(sums[-1]), means, np.maximum(diagonal, least))

    def _gradient(self) -> Array:
        return np.asarray(self._slopes + self._correlate(self._point.dual))

    def _correlate(self, vector: Array) -> Array:
        """Return a vector over the kept rows times each column, and then its sum."""
        self.work += self._matrix.nnz
        return np.append(self._matrix.correlate(vector, self.n_weights), vector.sum())

    def _effects(self, move: Array, shift: float) -> tuple[Array, Array]:
        """Return what a move adds to the quadratic part's slopes, and to the kept rows' scores."""
        size, pushes = self._tail.start, np.append(self._own * move, 0.0)
        of_gram = triangle.multiply(self._gram, np.append(move[:size], shift), self._matrix.team)
        pushes[:size] += of_gram[:-1]
        pushes[-1] = of_gram[-1]
        self.work += len(self._gram) + self._matrix.nnz + _COLUMN_WORK * self.n_weights
        return pushes, self._matrix.multiply(move) + shift

    def _proximal(self, slopes: Array, curvatures: Array) -> Array:
        return self._terms.prox(curvatures * self.weights - slopes, curvatures)

    def _step_proximally(self, hessian: _Hessian) -> None:
        """No Hessian exceeds its diagonal times the number of columns."""
        gradient, stiffness = self._gradient(), max(self._stiffness / _STIFFER, 1.0)
        while stiffness < _STIFFER**5 * self.n_weights:
            weights = self._proximal(_centred(gradient, hessian), stiffness * hessian.diagonal)
            if self._search(weights, gradient, hessian, (1.0,)):
                self._stiffness = stiffness
                return
            stiffness *= _STIFFER

    def _step_support(self, hessian: _Hessian) -> None:
        places, gradient = np.flatnonzero(self._terms.whole(self.weights != 0)), self._gradient()

        def multiply(vector: Array) -> Array:
            move = np.zeros(self.n_weights)
            move[places] = vector
            pushes, scores = self._effects(move, -float(hessian.means @ move))
            return np.asarray((pushes + self._correlate(hessian.curvatures * scores))[places])

        weights = self.weights.copy()
        if len(places):
            loss = LossModel(
                _centred(gradient, hessian)[places], hessian.diagonal[places], multiply
            )
            weights[places] = GroupNewton(
                self._terms.take(places), weights[places], loss
            ).minimize()
        self._search(weights, gradient, hessian, STEP_LENGTHS[:30])

    def _search(
        self, end: Array, gradient: Array, hessian: _Hessian, steps: Iterable[float]
    ) -> bool:
        """Take the first step towards some weights that gains enough. The intercept follows."""
        old, point, move = self.weights, self._point, end - self.weights
        shift = float(-gradient[-1] / hessian.total - hessian.means @ move) * self._has_intercept
        way = np.append(move, shift)
        promised = -float(gradient @ way) - self._terms.change(old, end)
        if not 0 < promised < math.inf:
            return False
        pushes, scores = self._effects(move, shift)
        for step in steps:
            weights = end if step == 1 else old + step * move
            trial = self._loss.at(point.scores + step * scores)
            self.work += 2 * ROW_WORK * len(scores)
            fall = -step * float(way @ (self._slopes + step / 2 * pushes))
            rise = loss_rise(self._loss.rows, point, trial, scores, step)
            rise += self._terms.change(old, weights) - fall
            if rise <= -_SUFFICIENT_DECREASE * step * promised:
                self.weights, self.intercepts = weights, self.intercepts + step * shift
                self._slopes, self._fall = self._slopes + step * pushes, self._fall + fall
                self._point = trial
                return True
        return False


def _centred(gradient: Array, hessian: _Hessian) -> Array:
    """Return the weights' slopes after the intercept's own Newton step."""
    return np.asarray(gradient[:-1] - hessian.means * gradient[-1])
