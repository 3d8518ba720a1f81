"""AdaRDA: regularised dual averaging with adaptive steps, over shuffled rows.

Duchi, Hazan and Singer, "Adaptive Subgradient Methods for Online Learning and Stochastic
Optimization". A stochastic method does not know its own objective. So while one thread trains,
another scores the weights that the epoch began with, and multiplies the rows by the gradient of
the weights before those. The certificate lags, but costs no pass.
"""

from collections import deque
from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any, TypeAlias

import numpy as np
from numba.extending import register_jitable

from blitz_ooc.arrays import Array
from blitz_ooc.columns import SparseBlock
from blitz_ooc.columns.base.panel import aligned_zeros
from blitz_ooc.columns.sparse.products import Entries
from blitz_ooc.duality import Certificate
from blitz_ooc.fitting.job import Job
from blitz_ooc.fitting.method import Method, Need, States
from blitz_ooc.fitting.state import Outcome, State
from blitz_ooc.methods.svm.dual import add_rows, scores_of
from blitz_ooc.model import Output
from blitz_ooc.penalties.base.prox import prox
from blitz_ooc.penalties.base.separable import SeparableTerms
from blitz_ooc.problem import Problem
from blitz_ooc.runtime.jit import inline_kernel, kernel
from blitz_ooc.runtime.threads import Team
from blitz_ooc.solvers.settle import best_intercept
from blitz_ooc.streaming.by_rows.copy import CopySettings, RowCopy, open_copy

# The L2 coefficients, the share of them for one row, and the bounds that all features have.
_Rest: TypeAlias = tuple[Array, float, float, float]

_SUM, _SQUARES, _L1, _SLOWNESS = range(4)  # The columns of a table: u, q, l1/n and σ/η.
_GUARD = 1e-12  # δ
_PATIENCE, _LEAST_GAIN = 30, 0.95  # So many passes must bring the gap down to this share.
# For each class, the bytes held from the start, and those added once the copy is built.
_HELD_FEATURE, _LATER_FEATURE, _HELD_ROW = 32, 64, 40
_SHARED_FEATURE, _SHARED_ROW = 32, 160  # The temporaries of one class at a time.


@dataclass(frozen=True)
class Adarda(Method):
    """The first pass builds the copy of the rows; each other is an epoch."""

    supports = Need.BASELINE | Need.SMOOTH_LOSS | Need.ELASTIC_NET

    step_size: float
    seed: int

    def states(self, job: Job) -> States:
        shape, n_classes = job.source.shape, len(job.problems)
        held = job.held_bytes + (_SHARED_ROW + _HELD_ROW * n_classes) * shape.n_rows
        held += _HELD_FEATURE * n_classes * shape.n_columns
        later = (_SHARED_FEATURE + _LATER_FEATURE * n_classes) * shape.n_columns
        learners: list[_Learner] = []

        def start() -> list[_Learner]:  # Not before the budget has been checked.
            learners[:] = learners or [
                _Learner(problem, shape.n_columns) for problem in job.problems
            ]
            return learners

        def visit(block: SparseBlock, columns: slice) -> None:
            first = job.problems[0]
            terms = first.penalty.on(first.rows.statistics(block), 1.0)
            assert isinstance(terms, SeparableTerms)
            for learner in start():
                learner.meet(block, columns, terms)

        with open_copy(job.source, CopySettings.of(job, self.seed), visit, held, later) as copy:
            lambda_max = max(learner.entry() for learner in start())
            lambdas = job.grid.lambdas(lambda_max)
            for learner in learners:
                learner.begin(copy, float(lambdas[0]), self.step_size)
            gaps, team = deque([np.inf] * _PATIENCE, _PATIENCE), Team(min(job.threads, 2))
            while True:
                yield State(
                    passes=copy.passes,
                    lambda_max=lambda_max if job.problems[0].penalty.has_lambda_max else None,
                    lambdas=lambdas,
                    outcomes=[[learner.best for learner in learners]],
                    bytes_read=copy.bytes_read,
                )
                gap = sum(learner.best.certificate.gap for learner in learners)
                if not gap < _LEAST_GAIN * gaps[0]:
                    return
                gaps.append(gap)
                if _epoch(job, copy, learners, team):
                    for learner in learners:
                        learner.conclude()


def _epoch(job: Job, copy: RowCopy, learners: list["_Learner"], team: Team) -> bool:
    """Make a pass, and say whether there was time to finish it."""

    def work(block: SparseBlock, part: int) -> None:
        for learner in learners:
            for task in (learner.train, learner.examine)[part :: team.size]:
                task(block)

    with closing(copy.scan(lambda _: None)) as blocks:
        for block, _ in blocks:
            if job.stop.out_of_time():
                return False
            team.run(partial(work, block), range(team.size))
    return True


class _Learner:
    """AdaRDA on one problem. Vectors over features end with the intercept."""

    def __init__(self, problem: Problem, n_columns: int) -> None:
        self._problem, self._loss, self._alone = problem, problem.loss(), Team(1)
        self._terms, self._at_x = SeparableTerms.of(n_columns), np.zeros(n_columns + 1)
        intercept, self._point = best_intercept(problem, 0.0, np.zeros(problem.rows.n_rows))
        output = Output(intercept, np.empty(0, np.uint64), np.empty(0))
        self.best = Outcome.of(problem, (output,), Certificate(self._point.loss))

    def meet(self, block: SparseBlock, columns: slice, terms: SeparableTerms) -> None:
        """Take in some columns, with their penalty at λ = 1."""
        own = self._terms = replace(self._terms, lower=terms.lower, upper=terms.upper)
        own.l1[columns], own.l2[columns], own.norms[columns] = terms.l1, terms.l2, terms.norms
        everywhere = np.arange(len(block.ids))
        self._at_x[columns] = block.correlate(everywhere, self._point.dual, self._alone)

    def entry(self) -> float:
        """Return the problem's λ_max, once every column has been met."""
        return self._terms.entry_ratio(self._at_x[:-1])

    def begin(self, copy: RowCopy, lambda_: float, step: float) -> None:
        """Prepare the first epoch."""
        problem, rows, size = self._problem, self._problem.rows, len(copy.ids)
        terms = self._terms.take(slice(size))
        terms.l1[:] *= lambda_
        terms.l2[:] *= lambda_
        self._copy, self._terms, self._at_x = copy, terms, self._at_x[: size + 1]
        table = self._table = aligned_zeros((size + 1, 4), np.float64)
        table[:-1, _L1] = terms.l1 / rows.n_rows
        table[:-1, _SLOWNESS] = terms.norms / np.sqrt(rows.total)
        table[slice(-1 if problem.penalty.standardize else 0, None), _SLOWNESS] = 1
        table[:, _SLOWNESS] /= step
        table[-1, _L1] = 0.0 if problem.intercept else np.inf
        sizes = np.ones(rows.n_rows) if rows.weights is None else rows.weights
        self._examples = np.column_stack((self._loss.targets, sizes))[copy.order]
        share = 1 / rows.n_rows if terms.l2.any() else 0.0
        self._rest = terms.l2, share, terms.lower.item(), terms.upper.item()
        self._seen, self._weights = 0, np.zeros(size + 1)
        self._scores = np.zeros(rows.n_rows)
        self._improve_bound()

    def train(self, block: SparseBlock) -> None:
        """Learn from each row in turn."""
        _trainer(self._loss.row_slope)(
            block.entries, self._examples[block.ids], self._table, self._rest,
            self._loss.slope_settings(), self._seen, np.empty(block.counts().max(), np.uint64),
        )  # fmt: skip
        self._seen += len(block.ids)

    def examine(self, block: SparseBlock) -> None:
        """Do a block's part of the certificate."""
        rows = self._copy.order[block.ids]
        self._scores[rows] = scores_of(block, self._weights, self._alone)
        add_rows(block, self._point.dual[rows], self._at_x, self._alone)

    def conclude(self) -> None:
        """Certify the weights that were examined, and take the latest for the next epoch."""
        self._improve_bound()
        weights, certificate = self._weights[:-1], self.best.certificate
        with np.errstate(all="ignore"):  # A step that is far too long may overflow.
            start = self._weights[-1], self._scores.copy()
            intercept, self._point = best_intercept(self._problem, *start)
            objective = self._point.loss + self._terms.value(weights)
        if objective < certificate.objective:
            used = np.flatnonzero(weights)
            output = Output(intercept, self._copy.ids[used], weights[used])
            self.best = Outcome.of(
                self._problem, (output,), replace(certificate, objective=objective)
            )
        _all_weights(self._table, self._rest, self._seen, self._weights)

    def _improve_bound(self) -> None:
        """Rescale x, whose correlations are complete, until it is feasible."""
        point, at_x, rounding = self._point, self._at_x[:-1], self._loss.rounding(self._point)
        limit = self._terms.step_limit(at_x, at_x, rounding)
        mix = (self._problem.step_limit(point, rounding) + limit).rescaled
        bound = -self._loss.conjugate(mix.x * point.dual) - mix.cost
        self.best = self.best.best_with(replace(self.best, certificate=Certificate(np.inf, bound)))
        self._at_x[:] = 0


@inline_kernel
def _weight(table: Array, j: int, rest: _Rest, t: int) -> float:
    """Return a weight after t rows, from the sum of its gradients and of their squares."""
    l2, share, lower, upper = rest
    curvature = table[j, _SLOWNESS] * (_GUARD + np.sqrt(table[j, _SQUARES]))
    term = t * table[j, _L1], 0.0, -np.inf, np.inf
    if j < len(l2):
        term = term[0], t * (share * l2[j]) if share else 0.0, lower, upper
    return prox(-table[j, _SUM], curvature, term)


@kernel
def _all_weights(table: Array, rest: _Rest, t: int, weights: Array) -> None:
    for j in range(len(weights)):
        weights[j] = _weight(table, j, rest, t)


@cache
def _trainer(row_slope: Any) -> Callable[..., None]:
    """Return the kernel that trains under a loss with this derivative."""
    slope_of = register_jitable(row_slope)

    @kernel
    def train(
        entries: Entries, examples: Array, table: Array, rest: _Rest, settings: Any, seen: int,
        weighted: Array,
    ) -> None:  # fmt: skip
        """Each example is a target and a row weight. Only a row's own weights are evaluated."""
        (indptr, indices, data), last = entries, len(table) - 1
        for i in range(len(examples)):
            t, start, stop = seen + i, np.uint64(indptr[i]), np.uint64(indptr[i + 1])
            score, count = _weight(table, last, rest, t), 0
            for k in range(start, stop):  # Without a branch, so that the cache misses overlap.
                weighted[count] = k
                count += abs(table[indices[k], _SUM]) > t * table[indices[k], _L1]
            for k in weighted[:count]:
                score += data[k] * _weight(table, indices[k], rest, t)
            slope = slope_of(examples[i, 0], score, settings) * examples[i, 1]
            table[last, _SUM] += slope
            table[last, _SQUARES] += slope * slope
            for k in range(start, stop):
                table[indices[k], _SUM] += slope * data[k]
                table[indices[k], _SQUARES] += (slope * data[k]) ** 2

    return train
