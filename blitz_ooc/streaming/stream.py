"""A job's means: passes over its source, the pool that they fill, and solves on that pool."""

import time
from collections.abc import Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass, replace

import numpy as np

from blitz_ooc.arrays import Array
from blitz_ooc.columns import ColumnBlock
from blitz_ooc.columns.base.centres import centred
from blitz_ooc.columns.sparse.products import Panel, correlate
from blitz_ooc.fitting.allocation import Allocation, Demand, allocate_memory
from blitz_ooc.fitting.job import Job
from blitz_ooc.losses.base.loss import Point, Rows
from blitz_ooc.problem import Problem
from blitz_ooc.rows.base import ColumnStatistics, Weighting
from blitz_ooc.runtime.threads import Team
from blitz_ooc.solvers.subproblem import Subproblem
from blitz_ooc.solvers.subsolvers import blitz_for
from blitz_ooc.solvers.workspace import Workspace
from blitz_ooc.streaming.fits import Solution, Support
from blitz_ooc.streaming.pool import Pool


@dataclass(frozen=True)
class ScannedBlock:
    """What a pass has worked out for the `columns` of a block that are not screened out."""

    block: ColumnBlock
    columns: Array
    ids: Array
    correlations: Array  # A row for each vector of the panel.
    statistics: dict[Weighting, ColumnStatistics]
    done: float  # The share of the pass that is over after this block.

    @property
    def lengths(self) -> Array:
        """The columns' non-zeros."""
        return self.block.lengths(self.columns)


class Stream:
    """Owns the memory of a fit, as its plan divides it."""

    def __init__(self, job: Job) -> None:
        self.job, self.blitz = job, blitz_for(job.options)
        self.plan = allocation_for(job)
        self._groups = job.problems[0].penalty.groups
        self.pool = Pool(self.plan.shape, *self.plan.pool_size(), self._groups)
        self.workspace = Workspace(Team(self.plan.threads), self.plan.gram_bytes, job.out_of_time)
        self.passes, self.scan_seconds = 0, 0.0
        self._live: dict[int, Array] = {}  # A bit for each column, by the block's first id.
        self._resident: dict[Weighting, tuple[Array, ColumnStatistics]] = {}
        self._latest: tuple[Problem, Array, Array | None] | None = None

    @property
    def holds_all(self) -> bool:
        """Whether the pool has room for every column."""
        return self.pool.load(self.plan.shape.nnz, self.plan.shape.n_columns) <= 1

    def make_room(self, n_weights: int) -> None:
        """Shrink the pool, which empties it, if so many weights need its memory."""
        plan = self.plan.with_support(n_weights)
        if plan is not self.plan:
            self.plan = plan
            self.forget_pool()
            del self.pool
            self.pool = Pool(plan.shape, *plan.pool_size(), self._groups)

    def scan(self, panel: Panel, problems: Sequence[Problem]) -> Iterator[ScannedBlock]:
        """Make a pass. Other threads decode, multiply by the panel and take statistics."""
        weightings = list(dict.fromkeys(problem.weighting for problem in problems))

        def work(block: ColumnBlock) -> tuple[ColumnBlock, Array, Array, list[ColumnStatistics]]:
            block = self.centred(block)
            statistics = [weighting.statistics(block) for weighting in weightings]
            columns = np.arange(len(block.ids))
            if len(columns) and (live := self._live.get(int(block.ids[0]))) is not None:
                columns = np.flatnonzero(np.unpackbits(live))
                statistics = [some.take(columns) for some in statistics]
            return block, columns, panel.correlate(block, columns), statistics

        self.forget_pool()
        self.passes += 1
        began, seen = time.monotonic(), 0
        try:
            with closing(self.job.source.scan(work, self.plan.threads)) as blocks:
                for _, (block, columns, correlations, statistics) in blocks:
                    seen += len(block.ids)
                    by_weighting = dict(zip(weightings, statistics, strict=True))
                    done = seen / self.plan.shape.n_columns
                    yield ScannedBlock(
                        block, columns, statistics[0].ids, correlations, by_weighting, done
                    )
        finally:
            self.scan_seconds += time.monotonic() - began
            self.workspace.heartbeat.rest()

    def centred(self, block: ColumnBlock, counts: Array | None = None) -> ColumnBlock:
        """Centre a block of the source, alike for all problems: the first has every row."""
        first = self.job.problems[0]
        return centred(block, first.weighting, counts) if first.intercept else block

    def revisit(self, vector: Array, problem: Problem) -> ScannedBlock:
        """Return the resident columns as one block of a pass would come, without reading any."""
        block, weighting = self.pool.block, problem.weighting
        columns, statistics = self._statistics(weighting)
        sums = weighting.reduce(correlate(block, columns, vector, self.workspace.team))
        return ScannedBlock(
            block, columns, statistics.ids, sums[None], {weighting: statistics}, 1.0
        )

    def eliminate(self, visit: ScannedBlock, dropped: Array) -> None:
        """Leave the marked columns out of every later pass."""
        live = np.zeros(len(visit.block.ids), bool)
        live[visit.columns[~dropped]] = True
        self._live[int(visit.block.ids[0])] = np.packbits(live)

    def forget_pool(self) -> None:
        """Note that the pool's columns have changed."""
        self._resident.clear()
        self._latest = None

    def holds(self, support: Support) -> bool:
        """Whether all these columns are resident."""
        return bool(np.isin(support.ids, self.pool.block.ids, assume_unique=True).all())

    def subproblem(self, problem: Problem, strength: float, start: Solution) -> Subproblem:
        """Return the problem over the resident columns."""
        assert start.scores is not None
        columns, statistics = self._statistics(problem.weighting)
        scores = np.require(start.scores, requirements=["C", "W"])
        subproblem = Subproblem(
            Rows(problem), self.pool.block, columns, problem.penalty.on(statistics, strength),
            (start.support.weights_of(statistics.ids), start.intercept, scores), self.workspace,
        )  # fmt: skip
        if self._latest and self._latest[0] is problem and self._latest[1] is scores:
            subproblem.known_correlations = self._latest[2]
        return subproblem

    def remember(self, solved: Subproblem) -> None:
        """Keep the pool's correlations at this solution, since the next λ starts from it."""
        self._latest = solved.rows.problem, solved.point.scores, solved.known_correlations

    def support(self, subproblem: Subproblem) -> Support:
        """Return the resident columns that have a weight."""
        columns, statistics = self._statistics(subproblem.rows.weighting)
        lengths = self.pool.block.lengths(columns)
        return Support.of(statistics, lengths, subproblem.weights, subproblem.terms)

    def solution(
        self, problem: Problem, support: Support, intercept: float, point: Point
    ) -> Solution:
        """Return a model with its loss, its penalty and, for a fold, its held-out loss."""
        validate = None if problem.weighting.held_out is None else self.job.validate
        validation = 0.0 if validate is None else validate(problem, point.scores)
        penalty = support.terms(problem, 1.0).value(support.weights)
        return Solution(support, intercept, point.scores, point.loss, penalty, validation)

    def _statistics(self, weighting: Weighting) -> tuple[Array, ColumnStatistics]:
        """Return the resident columns by ascending id, and their statistics."""
        if weighting not in self._resident:
            block = self.pool.block
            self.forget_pool()  # Only one weighting's are in the budget.
            columns = np.argsort(block.ids, kind="stable")
            self._resident[weighting] = columns, weighting.statistics(block).take(columns)
        return self._resident[weighting]


def allocation_for(job: Job) -> Allocation:
    """Divide the job's budget, or refuse it. This reads neither labels nor weights."""
    # A problem that is waiting for its turn has scores of its own, unless they are constant.
    problems, n_lambdas = job.problems, len(job.grid.values)
    has_scores = n_lambdas > 1 or any(job.starts) or len(problems[0].penalty.free_ids)
    waiting = 8 * job.source.shape.n_rows * len(problems) if has_scores else 0
    n_weightings = len({problem.weighting for problem in problems})
    demand = Demand(job.held_bytes + waiting, len(problems) * n_lambdas, n_weightings)
    allocation = allocate_memory(job.budget, job.source, job.threads, demand)
    return replace(allocation, resident_cap=job.resident_cap)
