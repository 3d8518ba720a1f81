"""Greedy coordinate ascent on the dual: the box variant, over the rows that most want to move."""

from dataclasses import dataclass

import numpy as np

from blitz_ooc.arrays import Array
from blitz_ooc.columns import SparseBlock
from blitz_ooc.columns.base.block import LANES
from blitz_ooc.methods.svm.ascent import relaxed_intercept
from blitz_ooc.methods.svm.dual import LENGTH, LOWER, RIDGE, TARGET, UPPER, DualProblem
from blitz_ooc.penalties.base.separable import SeparableTerms
from blitz_ooc.runtime.threads import Team
from blitz_ooc.solvers.greedy.descent import minimize_greedily
from blitz_ooc.solvers.greedy.gram_columns import GramColumns

_ROWS = 1024
_GRAM_BYTES = 8 * _ROWS * (_ROWS + 2 * LANES)
WORKSPACE_BYTES = 3 * _GRAM_BYTES  # The columns, a search index, and the panels that make them.
_REDUCTION = 0.01
_UPDATES_A_ROW = 50


@dataclass(frozen=True)
class GreedyAscent:
    """One greedy solve over a working set of rows."""

    team: Team
    rule: str
    search: str

    def __call__(
        self, block: SparseBlock, problem: DualProblem, scores: Array, gap: float, work: int
    ) -> int:
        point, terms = problem.point, problem.terms
        with relaxed_intercept(block, problem, self.team) as softness:
            rows = _working_set(problem, scores)
            gram = GramColumns(
                terms[rows, LENGTH] + softness,
                lambda some: self._gram(block, rows, rows[some], problem.ridge.softness) + softness,
                _GRAM_BYTES,
            )
            ridge = SeparableTerms.of(len(rows), l2=terms[rows, RIDGE])
            result = minimize_greedily(
                gram,
                scores[rows] - terms[rows, TARGET],
                problem.duals[rows],
                ridge.within(terms[rows, LOWER], terms[rows, UPPER]),
                reduction=_REDUCTION,
                max_updates=_UPDATES_A_ROW * len(rows),
                rule=self.rule,
                search=self.search,
            )
            duals, sums = problem.duals.copy(), np.zeros(len(point.implied))
            duals[rows] = result.weights
            problem.move(block, slice(None), duals, sums, self.team)
            sums[:-1] *= problem.ridge.softness[:-1]
            sums[-1] *= softness
            point.implied += sums
        return int(block.indptr[-1])

    def _gram(self, block: SparseBlock, rows: Array, some: Array, softness: Array) -> Array:
        both = np.concatenate((rows, some))
        products = block.gram_rows(
            both, softness[:-1], np.zeros(len(some)), np.ones(len(both)), self.team
        )
        return products[:, : len(rows)]


def _working_set(problem: DualProblem, scores: Array) -> Array:
    """Return the rows that most want to move.

    Under a free intercept a dual can rise only as another falls, so each kind gets half.
    """
    order = np.argsort(problem.distances(scores), kind="stable")
    if problem.ridge.free_intercept:
        terms = problem.terms
        rises = (terms[:, TARGET] - scores > terms[:, RIDGE] * problem.duals)[order]
        order = order[np.argsort(np.where(rises, rises.cumsum(), (~rises).cumsum()), kind="stable")]
    return np.sort(order[:_ROWS])
