"""AdaRDA: regularised dual averaging with adaptive steps, over shuffled rows.

Duchi, Hazan and Singer, "Adaptive Subgradient Methods for Online Learning and Stochastic
Optimization". A stochastic method does not know its own objective. So while one thread trains,
another scores the weights that the epoch began with, and multiplies the rows by the gradient of
the weights before those. The certificate lags, but costs no pass.
"""

from collections import deque
from collections.abc import Generator
from contextlib import closing
from dataclasses import replace
from functools import partial

import numpy as np

from blitz_ooc.arrays import Array
from blitz_ooc.columns import SparseBlock
from blitz_ooc.columns.sparse.products import aligned_zeros, correlate
from blitz_ooc.duality import Certificate
from blitz_ooc.fitting.job import Job, Outcome, State
from blitz_ooc.losses.base.loss import Point, Rows
from blitz_ooc.losses.base.piecewise import Huber, Logistic, SquaredHinge
from blitz_ooc.methods.svm.dual import add_rows, scores_of
from blitz_ooc.model import Output
from blitz_ooc.penalties.base.separable import SeparableTerms
from blitz_ooc.penalties.base.terms import Terms
from blitz_ooc.problem import Problem
from blitz_ooc.runtime.jit import kernel
from blitz_ooc.runtime.threads import Team
from blitz_ooc.solvers.subproblem import Subproblem
from blitz_ooc.solvers.workspace import Workspace as SolverWorkspace
from blitz_ooc.streaming.by_rows.copy import RowCopy, Workspace, open_copy

_SUM, _SQUARES, _L1, _SLOWNESS = range(4)  # The columns of a table: u, q, l1/n and σ/η.
_GUARD = 1e-12  # δ
_PATIENCE, _LEAST_GAIN = 30, 0.95  # So many passes must bring the gap down to this share.
# For each class, the bytes held from the start, and those added once the copy is built.
_HELD_FEATURE, _LATER_FEATURE, _HELD_ROW = 32, 64, 40
_SHARED_FEATURE, _SHARED_ROW = 32, 160  # The temporaries of one class at a time.


def adarda_states(job: Job) -> Generator[State, None, None]:
    """Yield the state after each pass. The first builds the copy; each other is an epoch."""
    shape, n_classes = job.source.shape, len(job.problems)
    held = job.held_bytes + (_SHARED_ROW + _HELD_ROW * n_classes) * shape.n_rows
    held += _HELD_FEATURE * n_classes * shape.n_columns
    later = (_SHARED_FEATURE + _LATER_FEATURE * n_classes) * shape.n_columns
    learners: list[_Learner] = []

    def start() -> list[_Learner]:  # Not before the budget has been checked.
        learners[:] = learners or [_Learner(problem, shape.n_columns) for problem in job.problems]
        return learners

    def visit(block: SparseBlock, columns: slice) -> None:
        first = job.problems[0]
        terms = first.penalty.on(first.weighting.statistics(block), 1.0)
        for learner in start():
            learner.meet(block, columns, terms)

    with open_copy(job.source, Workspace.of(job), visit, held, later) as copy:
        lambda_max = max(learner.entry() for learner in start())
        lambdas = job.grid.lambdas(lambda_max)
        for learner in learners:
            learner.begin(copy, float(lambdas[0]), job.options.step_size)
        gaps, team = deque([np.inf] * _PATIENCE, _PATIENCE), Team(min(job.threads, 2))
        while True:
            yield State(
                passes=copy.passes,
                lambda_max=lambda_max if job.options.l1_ratio > 0 else None,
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
            if job.out_of_time():
                return False
            team.run(partial(work, block), team.size)
    return True


class _Learner:
    """AdaRDA on one problem. Vectors over features end with the intercept."""

    def __init__(self, problem: Problem, n_columns: int) -> None:
        self._problem, self._rows, self._alone = problem, Rows(problem), Team(1)
        l1, l2, norms = np.zeros((3, n_columns))
        self._terms = SeparableTerms(l1, l2, norms, problem.penalty.positive)
        self._at_x = np.zeros(n_columns + 1)
        intercept, self._point = self._settle(0.0, np.zeros(problem.weighting.n_rows))
        output = Output(intercept + problem.offset, np.empty(0, np.uint64), np.empty(0))
        self.best = Outcome(output, Certificate(self._point.loss))

    def meet(self, block: SparseBlock, columns: slice, terms: Terms) -> None:
        """Take in some columns, with their penalty at λ = 1."""
        own, everywhere = self._terms, np.arange(len(block.ids))
        own.l1[columns], own.l2[columns], own.norms[columns] = terms.l1, terms.l2, terms.norms
        self._at_x[columns] = correlate(block, everywhere, self._point.dual, self._alone)

    def entry(self) -> float:
        """Return the problem's λ_max, once every column has been met."""
        return self._terms.entry_ratio(self._at_x[:-1])

    def begin(self, copy: RowCopy, lambda_: float, step: float) -> None:
        """Prepare the first epoch."""
        problem, weighting, size = self._problem, self._problem.weighting, len(copy.ids)
        terms = self._terms
        terms = replace(terms, l1=terms.l1[:size], l2=terms.l2[:size], norms=terms.norms[:size])
        terms.l1[:] *= lambda_
        terms.l2[:] *= lambda_
        self._copy, self._terms, self._at_x = copy, terms, self._at_x[: size + 1]
        table = self._table = aligned_zeros((size + 1, 4), np.float64)
        table[:-1, _L1] = terms.l1 / weighting.n_rows
        table[:-1, _SLOWNESS] = terms.norms / np.sqrt(weighting.total)
        table[slice(-1 if problem.penalty.standardize else 0, None), _SLOWNESS] = 1
        table[:, _SLOWNESS] /= step
        table[-1, _L1] = 0.0 if problem.intercept else np.inf
        sizes = np.ones(weighting.n_rows) if weighting.weights is None else weighting.weights
        self._examples = np.column_stack((problem.targets(), sizes))[copy.order]
        self._seen, self._weights = 0, np.zeros(size + 1)
        self._scores = np.zeros(weighting.n_rows)
        self._improve_bound()

    def train(self, block: SparseBlock) -> None:
        """Learn from each row in turn."""
        loss = self._problem.loss
        clip = loss.delta if isinstance(loss, Huber) else np.inf
        _train(
            block.indptr, block.indices, block.data, self._examples[block.ids], self._table,
            self._ridge(), (isinstance(loss, Logistic), isinstance(loss, SquaredHinge), clip),
            self._seen, np.empty(np.diff(block.indptr).max(), np.uint64),
        )  # fmt: skip
        self._seen += len(block.ids)

    def examine(self, block: SparseBlock) -> None:
        """Do a block's part of the certificate."""
        rows = self._copy.order[block.ids]
        self._scores[rows] = scores_of(block, self._weights, self._alone)
        add_rows(block, self._point.dual[rows], self._at_x, self._alone)

    def conclude(self) -> None:
        """DualUpdate the weights that were examined, and take the latest for the next epoch."""
        self._improve_bound()
        weights, certificate = self._weights[:-1], self.best.certificate
        with np.errstate(all="ignore"):  # A step that is far too long may overflow.
            intercept, self._point = self._settle(self._weights[-1], self._scores.copy())
            objective = self._point.loss + self._terms.value(weights)
        if objective < certificate.objective:
            used = np.flatnonzero(weights)
            output = Output(intercept + self._problem.offset, self._copy.ids[used], weights[used])
            self.best = Outcome(output, replace(certificate, objective=objective))
        _all_weights(self._table, self._ridge(), self._seen, self._weights)

    def _ridge(self) -> tuple[Array, float, bool]:
        share = 1 / self._problem.weighting.n_rows if self._problem.penalty.l1_ratio < 1 else 0.0
        return self._terms.l2, share, self._terms.positive

    def _improve_bound(self) -> None:
        """Rescale x, whose correlations are complete, until it is feasible."""
        rows, point, at_x = self._rows, self._point, self._at_x[:-1]
        rounding = rows.rounding(point)
        mix = (rows.survey(point, rounding) + self._terms.survey(at_x, at_x, rounding)).rescaled
        bound = -rows.conjugate(mix.x * point.dual) - mix.cost
        if bound > self.best.certificate.bound:
            self.best = replace(self.best, certificate=replace(self.best.certificate, bound=bound))
        self._at_x[:] = 0

    def _settle(self, intercept: float, scores: Array) -> tuple[float, Point]:
        """Return the best intercept, at which x sums to zero, and the loss there."""
        none, nothing = np.empty(0, np.int64), np.empty(0)
        block = SparseBlock(none, np.zeros(1, np.int64), np.empty(0, np.uint16), nothing)
        alone = Subproblem(
            self._rows, block, none, self._terms.take(none), (nothing, intercept, scores),
            SolverWorkspace(self._alone, 0),
        )  # fmt: skip
        alone.settle()
        return alone.intercept, alone.point


@kernel
def _weight(total: float, squares: float, l1: float, slowness: float, l2: float, t: int) -> float:
    """Return a weight after t rows, given the sum of its gradients and of their squares."""
    excess = abs(total) - t * l1
    if not excess > 0:
        return 0.0
    weight: float = -np.copysign(excess, total) / (slowness * (_GUARD + np.sqrt(squares)) + t * l2)
    return weight


@kernel
def _all_weights(table: Array, ridge: tuple[Array, float, bool], t: int, weights: Array) -> None:
    l2, share, positive = ridge
    for j in range(len(weights)):
        is_feature = j < len(l2)
        weight = _weight(
            table[j, _SUM], table[j, _SQUARES], table[j, _L1], table[j, _SLOWNESS],
            share * l2[j] if is_feature else 0.0, t,
        )  # fmt: skip
        weights[j] = max(weight, 0.0) if positive and is_feature else weight


@kernel
def _train(
    indptr: Array,
    indices: Array,
    data: Array,
    examples: Array,
    table: Array,
    ridge: tuple[Array, float, bool],
    loss: tuple[bool, bool, float],
    seen: int,
    weighted: Array,
) -> None:
    """Each of `examples` is a target and a row weight. Only a row's own weights are evaluated."""
    (l2, share, positive), (is_logistic, is_hinge, clip), last = ridge, loss, table[-1]
    for i in range(len(examples)):
        t, target = seen + i, examples[i, 0]
        start, stop = np.uint64(indptr[i]), np.uint64(indptr[i + 1])
        score = _weight(last[_SUM], last[_SQUARES], last[_L1], last[_SLOWNESS], 0.0, t)
        count = 0
        for k in range(start, stop):  # Without a branch, so that the cache misses overlap.
            weighted[count] = k
            count += abs(table[indices[k], _SUM]) > t * table[indices[k], _L1]
        for k in weighted[:count]:
            j = indices[k]
            weight = _weight(
                table[j, _SUM], table[j, _SQUARES], table[j, _L1], table[j, _SLOWNESS],
                share * l2[j] if share else 0.0, t,
            )  # fmt: skip
            score += data[k] * (max(weight, 0.0) if positive else weight)
        if is_logistic:
            slope = -target / (1 + np.exp(target * score))
        elif is_hinge:
            slope = -target * max(1 - target * score, 0.0)
        else:
            slope = min(max(score - target, -clip), clip)
        slope *= examples[i, 1]
        last[_SUM] += slope
        last[_SQUARES] += slope * slope
        for k in range(start, stop):
            table[indices[k], _SUM] += slope * data[k]
            table[indices[k], _SQUARES] += (slope * data[k]) ** 2
