"""Extrapolation from one sweep to the next.

Scores are linear in the weights, so any mix of earlier solutions is judged without a pass.
"""

import math
from collections import deque
from collections.abc import Iterator, Sequence

import numpy as np

from blitz_ooc.arrays import Array, PerOutput
from blitz_ooc.problem import Problem
from blitz_ooc.solvers.anderson import mixing_weights
from blitz_ooc.streaming.fits import Solution
from blitz_ooc.streaming.support import Support

MEMORY = 6
_LONGEST_STEP, _SHORTEST_STEP = 1024.0, 1 / 8
_MOST_MAGNIFIED = 1e4  # Beyond this factor on rounding errors, a gain may be no more than those.


class Extrapolator:
    """Remembers where the last few sweeps started and ended."""

    def __init__(self, problem: Problem, lambda_: float) -> None:
        self._problem, self._lambda = problem, lambda_
        self._starts: deque[Support] = deque(maxlen=MEMORY)
        self._ends: deque[Solution] = deque(maxlen=MEMORY)

    def improve(self, start: Support, end: Solution) -> tuple[Support, PerOutput, Array] | None:
        """Record a sweep. Return the support, intercept and scores of a better mix, if any."""
        self._starts.append(start)
        self._ends.append(end)
        span = _Span(self._problem, self._lambda, self._ends)
        last = mix = np.eye(len(self._ends))[-1]
        objective = end.objective(self._lambda)
        for direction in self._directions(span, last):
            mix, objective = span.search(mix, direction, objective)
        if mix is last:
            return None
        intercept = self._problem.per_output(
            mix @ [np.ravel(each.intercept) for each in self._ends]
        )
        weights = span.terms.nearest(mix @ span.weights)
        return span.union.with_weights(weights), intercept, span.scores(mix)

    def _directions(self, span: "_Span", last: Array) -> Iterator[Array]:
        """Yield Anderson's direction, for a linear crawl, then momentum, for a drift."""
        ids = span.union.ids
        moves = span.weights - [start.weights_of(ids) for start in self._starts]
        moves *= span.terms.norms
        if (mix := mixing_weights(moves @ moves.T)) is not None:
            yield mix - last
        for earlier in np.eye(len(last))[:-1][::2]:
            yield last - earlier


class _Span:
    """The objective at mixes of some solutions."""

    def __init__(self, problem: Problem, lambda_: float, solutions: Sequence[Solution]) -> None:
        self._loss, self._solutions = problem.loss(), solutions
        self.union = Support.join([solution.support for solution in solutions])
        self.terms = self.union.terms(problem, lambda_)
        self.weights = np.array([each.support.weights_of(self.union.ids) for each in solutions])

    def scores(self, mix: Array) -> Array:
        scores = np.zeros(self._solutions[0].scores.shape)
        for share, solution in zip(mix, self._solutions, strict=True):
            if share:
                scores += share * solution.scores
        return scores

    def objective(self, mix: Array) -> float:
        weights = mix @ self.weights
        is_allowed = np.allclose(self.terms.nearest(weights), weights, rtol=1e-11, atol=0)
        if np.abs(mix).sum() > _MOST_MAGNIFIED or not is_allowed:
            return math.inf
        return self._loss.at(self.scores(mix)).loss + self.terms.value(weights)

    def search(self, mix: Array, direction: Array, objective: float) -> tuple[Array, float]:
        """Return the best of some steps, each twice or half the last, and its objective."""
        best, step = mix, 1.0
        while _SHORTEST_STEP <= step <= _LONGEST_STEP:
            trial = mix + step * direction
            if (value := self.objective(trial)) < objective:
                best, objective = trial, value
                if step < 1:
                    break
                step *= 2
            elif step > 1:
                break
            else:
                step /= 2
        return best, objective
