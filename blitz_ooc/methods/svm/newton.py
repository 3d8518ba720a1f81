"""Proximal steps on the dual, each solved by Newton's method on the weights.

Coordinate ascent crawls when a few directions dominate the rows, as on unscaled data or at a
small λ. Holding the duals near an *anchor* rounds the loss's kink over some *width* of scores.
The rounded problem is smooth, and Newton's method on it does not mind scale. Its duals are the
next anchor, and the width shrinks. For a loss without a kink, this is plain Newton.

Rows are only ever swept in order, so they may be resident or streamed.
"""

from collections.abc import Callable, Generator, Iterable, Iterator
from itertools import islice
from typing import TypeAlias

import numpy as np

from blitz_ooc.arrays import Array
from blitz_ooc.columns import SparseBlock
from blitz_ooc.columns.sparse.products import Entries
from blitz_ooc.duality import Certificate
from blitz_ooc.methods.svm.dual import (
    LOWER,
    RIDGE,
    TARGET,
    UPPER,
    CertifiedWeights,
    DualProblem,
    scores_of,
)
from blitz_ooc.runtime.jit import kernel
from blitz_ooc.runtime.threads import Team
from blitz_ooc.solvers.conjugate_gradients import conjugate_gradients

Sweep: TypeAlias = Callable[[], Iterable[tuple[SparseBlock, slice]]]

DENSE_FEATURES = 1024  # Up to this many, the Hessian is factorised; beyond, CG solves with it.
_NARROWING = 0.3
_SOLVED = 0.3  # A rounded problem is solved when its own gap is this share of the rows' gap.
_PATIENCE = 200  # Steps in which the gap must fall by a tenth.
_CG_ACCURACY = 0.1
_CG_STEPS = 500
_JACOBI_SHARE = 0.01  # More would spread the many eigenvalues that equal 1.
_JITTER = 1e-13  # Of the diagonal, which keeps duplicate columns apart in floating point.


def workspace_bytes(n_features: int) -> int:
    """Return the memory that `Newton` needs, but for its vectors over rows."""
    size = n_features + 1
    return 8 * size * (9 + (2 * size if n_features <= DENSE_FEATURES else 0))


class Newton:
    """Improves a subproblem in place. It works on weights divided by the root of their softness."""

    def __init__(self, sweep: Sweep, problem: DualProblem, team: Team) -> None:
        self._sweep, self._problem, self._team = sweep, problem, team
        self._scales = np.sqrt(problem.ridge.softness)
        self._penalised = slice(-1 if problem.ridge.free_intercept else None)
        if problem.ridge.free_intercept:
            self._scales[-1] = 1.0
        self._dense = len(self._scales) <= DENSE_FEATURES + 1
        self._anchors = problem.duals.copy()
        self._scores, self._duals, self._curvatures = np.zeros((3, len(problem.duals)))
        self._width = 0.0

    def run(self) -> Iterator[CertifiedWeights]:
        """Yield the point after every sweep, until rounding ends all progress."""
        problem, point = self._problem, self._problem.point
        point.weights = point.weights.copy()
        self._scores = self._multiply(point.weights)
        iterate = problem.certify(self._scores)
        yield iterate
        self._width = self._first_width(iterate.certificate)
        mark, waited = np.inf, 0
        while waited < _PATIENCE:
            hessian = self._linearise()
            iterate = problem.certify(self._scores)
            yield iterate
            gap = iterate.certificate.gap
            mark, waited = (0.9 * gap, 0) if gap < mark else (mark, waited + 1)
            own_gap = problem.ridge.distance(point.weights, point.implied, problem.duals)
            if own_gap <= _SOLVED * gap and self._width > 0:
                self._anchors[:] = problem.duals
                self._width *= _NARROWING
                continue
            gradient = self._gradient()
            if self._dense:
                direction = self._factorised(hessian, gradient)
            else:
                direction = yield from self._conjugate_gradients(hessian, gradient, iterate)
            moves = self._multiply(direction * self._scales)
            yield iterate
            penalised = direction[self._penalised]
            step = self._search(moves, float(gradient @ direction), float(penalised @ penalised))
            point.weights += step * direction * self._scales
            self._scores += step * moves

    def _first_width(self, certificate: Certificate) -> float:
        """Return about how far scores are from their optimum, or 0 if the loss has no kink."""
        terms = self._problem.terms
        total_weight = float((terms[:, UPPER] - terms[:, LOWER]).sum())
        if not 0 < total_weight < np.inf:
            return 0.0
        return float(np.sqrt(certificate.gap * certificate.objective)) / total_weight

    def _multiply(self, weights: Array) -> Array:
        scores = np.empty(len(self._scores))
        for block, rows in self._sweep():
            scores[rows] = scores_of(block, weights, self._team)
        return scores

    def _respond(self, moves: Array, step: float) -> tuple[float, float]:
        return _respond(
            self._problem.terms, self._anchors, self._width, self._scores, moves, step,
            self._problem.duals, self._duals, self._curvatures,
        )  # fmt: skip

    def _linearise(self) -> Array:
        """Move the duals to where the scores put them; return the Hessian or its diagonal."""
        problem, point, size = self._problem, self._problem.point, len(self._scales)
        if problem.ridge.free_intercept:
            self._fit_intercept()
        self._respond(self._scores, 0.0)
        sums, hessian = np.zeros(size), np.zeros((size, size) if self._dense else size)
        add_curvature = _add_outer_products if self._dense else _add_squares
        for block, rows in self._sweep():
            problem.move(block, rows, self._duals[rows], sums, self._team)
            add_curvature(block.entries, self._curvatures[rows], hessian)
        sums *= problem.ridge.softness
        point.implied += sums
        return hessian

    def _fit_intercept(self) -> None:
        """Give a free intercept its best value, at which the duals sum to zero."""
        point, moves = self._problem.point, np.ones(len(self._scores))
        if point.surplus + self._respond(moves, 0.0)[0] < 0:
            moves = -moves
        shift = moves[0] * self._search(moves, -moves[0] * point.surplus, 0.0)
        point.weights[-1] += shift
        self._scores += shift

    def _gradient(self) -> Array:
        point = self._problem.point
        gradient: Array = point.weights - point.implied
        np.divide(gradient, self._scales, out=gradient, where=self._scales > 0)
        if self._problem.ridge.free_intercept:
            gradient[-1] = -point.surplus
        return gradient

    def _factorised(self, hessian: Array, gradient: Array) -> Array:
        diagonal = self._diagonal(hessian.diagonal(), 1.0)
        units = 1 / np.sqrt(diagonal)
        hessian += hessian.T
        hessian *= self._scales * units
        hessian *= (self._scales * units)[:, None]
        np.fill_diagonal(hessian, 1 + _JITTER)
        return np.asarray(-units * np.linalg.solve(hessian, units * gradient))

    def _diagonal(self, squares: Array, share: float) -> Array:
        diagonal: Array = 1 + share * squares * self._scales**2
        if self._problem.ridge.free_intercept:
            diagonal[-1] = squares[-1] or 1.0
        return diagonal

    def _conjugate_gradients(
        self, squares: Array, gradient: Array, iterate: CertifiedWeights
    ) -> Generator[CertifiedWeights, None, Array]:
        diagonal = self._diagonal(squares, _JACOBI_SHARE)
        solution, total = np.zeros(len(gradient)), 0.0
        steps = conjugate_gradients(
            self._hessian_times, solution, -gradient, lambda r: r / diagonal
        )
        for count, (_, gain) in enumerate(islice(steps, _CG_STEPS - 1), 1):
            yield iterate
            total += gain
            if count * gain <= _CG_ACCURACY * total:  # Nash and Sofer's rule.
                break
        return solution

    def _hessian_times(self, direction: Array) -> Array:
        weights, product = direction * self._scales, np.zeros(len(direction))
        for block, rows in self._sweep():
            curved = np.flatnonzero(self._curvatures[rows])
            moves = block.correlate(curved, weights, self._team) + weights[-1]
            moves *= self._curvatures[rows][curved]
            block.accumulate(curved, moves, product, self._team)
            product[-1] += moves.sum()
        product *= self._scales
        product[self._penalised] += direction[self._penalised]
        return product

    def _search(self, moves: Array, slope: float, curvature: float) -> float:
        """Return the best step along `moves`. The derivative is monotone and piecewise linear.

        `slope` is its value at the subproblem's duals, and `curvature` is the penalty's part.
        """
        exact = curvature == 0
        low, high, step = 0.0, np.inf, 0.0 if exact else 1.0
        for _ in range(60):
            pull, bend = self._respond(moves, step)
            derivative, bend = slope + step * curvature - pull, bend + curvature
            if abs(derivative) <= (0 if exact else 1e-3 * abs(slope)):
                break
            low, high = (step, high) if derivative < 0 else (low, step)
            guess = step - derivative / bend if bend > 0 else np.inf
            if abs(guess - step) <= 1e-15 * (step + exact):
                break
            step = guess if low < guess < high else min((low + high) / 2, 2 * low + 1)
        return step


@kernel
def _respond(
    terms: Array,
    anchors: Array,
    width: float,
    scores: Array,
    moves: Array,
    step: float,
    old: Array,
    duals: Array,
    curvatures: Array,
) -> tuple[float, float]:
    """Fill in each row's dual and curvature a step away; sum their effects along `moves`."""
    pull = bend = 0.0
    for i in range(len(scores)):
        lower, upper, ridge = terms[i, LOWER], terms[i, UPPER], terms[i, RIDGE]
        curvature = 1 / (ridge + width / (upper - lower)) if lower < upper else 0.0
        slope = terms[i, TARGET] - scores[i] - step * moves[i] - ridge * anchors[i]
        wanted = anchors[i] + curvature * slope
        duals[i] = min(max(wanted, lower), upper)
        curvatures[i] = curvature if duals[i] == wanted else 0.0
        pull += (duals[i] - old[i]) * moves[i]
        bend += curvatures[i] * moves[i] * moves[i]
    return pull, bend


@kernel
def _add_squares(entries: Entries, weights: Array, sums: Array) -> None:
    indptr, indices, data = entries
    for i in range(len(weights)):
        if weights[i] > 0:
            sums[-1] += weights[i]
            for k in range(np.uint64(indptr[i]), np.uint64(indptr[i + 1])):
                sums[indices[k]] += weights[i] * data[k] * data[k]


@kernel
def _add_outer_products(entries: Entries, weights: Array, sums: Array) -> None:
    """Add to the upper triangle only."""
    indptr, indices, data = entries
    for i in range(len(weights)):
        if weights[i] > 0:
            sums[-1, -1] += weights[i]
            stop = np.uint64(indptr[i + 1])
            for k in range(np.uint64(indptr[i]), stop):
                value, row = weights[i] * data[k], sums[indices[k]]
                row[-1] += value
                for m in range(k, stop):
                    row[indices[m]] += value * data[m]
