"""The memory of a streamed job: a pool of columns, and the subproblems over them."""

import math
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from blitz_ooc.arrays import Array
from blitz_ooc.errors import BudgetError
from blitz_ooc.fitting.allocation import Allocation, Demand, allocate_memory, plain_fit_bytes
from blitz_ooc.fitting.job import Job
from blitz_ooc.problem import Problem
from blitz_ooc.rows.base import ScannedBlock
from blitz_ooc.runtime.log import log
from blitz_ooc.runtime.memory import format_size
from blitz_ooc.runtime.scratch import has_room
from blitz_ooc.runtime.threads import Team
from blitz_ooc.solvers.subproblem import Subproblem
from blitz_ooc.solvers.workspace import Workspace
from blitz_ooc.store import Store
from blitz_ooc.streaming.fits import Fit, Solution
from blitz_ooc.streaming.passes import Passes
from blitz_ooc.streaming.pool import Pool
from blitz_ooc.streaming.support import Support

_CROWDED = 0.92  # Supports that fill this share of the pool leave too little for other columns.
# A pool is always worth so many non-zeros, this share of all, and this multiple of a support's.
_CHEAP_ENTRIES, _CHEAP_SHARE, _AMPLE = 2**24, 0.15, 5
# The share of the pool from which a support sends it to files: after the opening pass, and later.
_TIGHT_AT_FIRST, _TIGHT = 0.25, 0.8
_SMALL_POOL = 0.1
_FILE_GROWTH = 4  # Evicted columns stay in the files until the next pass.
_MANY_BLOCKS, _UNNOTICED = 64, 0.1


class WorkingSet:
    """Owns a job's memory, as its allocation divides it."""

    def __init__(self, job: Job) -> None:
        self.allocation = allocation = allocation_for(job)
        self._groups = job.problems[0].penalty.groups
        self.pool = Pool(allocation.shape, *allocation.pool_size(), self._groups)
        self._scratch = job.scratch if _may_overflow(job) else None
        self._overflow: tuple[Path, int] | None = None
        team = Team(allocation.threads)
        self.workspace = Workspace(team, allocation.gram_bytes, job.stop.out_of_time)

    @property
    def holds_all(self) -> bool:
        """Whether the pool has room for every column."""
        shape, (entries, columns) = self.allocation.shape, self.allocation.pool_size()
        return shape.nnz <= entries and shape.n_columns <= columns

    def holds(self, support: Support) -> bool:
        """Whether all these columns are resident."""
        return bool(np.isin(support.ids, self.pool.block.ids, assume_unique=True).all())

    def make_room(self, n_weights: int) -> None:
        """Shrink the pool, which empties it, if so many weights need its memory."""
        self._reallocate(self.allocation.with_support(n_weights), self._overflow)

    def require_room(self, entries: int, columns: int, remedy: str) -> None:
        """Refuse so many free columns, unless the pool holds them and any other one."""
        allocation = self.allocation
        load = self.pool.load(entries + allocation.shape.longest_column, columns + 1)
        if columns and load > 1 and not self.holds_all:
            least = allocation.total_bytes + math.ceil(2 * load * allocation.pool_bytes)
            raise BudgetError(
                f"--mem {format_size(allocation.total_bytes)} is too small to hold the {columns:,} "
                f"unpenalised features; give --mem {format_size(least)}, or {remedy}",
                least,
            )

    def limit(self, entries: int) -> None:
        """Empty the pool, and let it hold at most so many non-zeros."""
        cap = min(entries, self.allocation.pool_size()[0])
        self._reallocate(replace(self.allocation, resident_cap=cap), None)

    def batch(self, fits: Sequence[Fit]) -> list[Fit]:
        """Return the first fits whose supports fit in the pool together; none if one must sweep.

        If one of those crowds the pool, the pool first moves to files, where it can.
        """
        largest = max(fits[: self.allocation.window], key=lambda fit: fit.solution.support.entries)
        self._reallocate(self.allocation, self._overflow_for(largest))
        batch: list[Fit] = []
        union = Support.empty(fits[0].problem.n_outputs)
        for fit in fits[: self.allocation.window]:
            joined = Support.join([union, fit.solution.support])
            fits_in = self.pool.load(joined.entries, len(joined)) <= _CROWDED
            if self.holds_all or (fits_in and not fit.is_slow):
                batch.append(fit)
                union = joined
            elif not batch:
                self._reallocate(self.allocation, None)
                break
        return batch

    def worth(self, fits: Sequence[Fit]) -> float:
        """Return how many non-zeros are worth holding for these fits, or for the opening pass.

        A solve multiplies by the whole pool a dozen times. Where the pool is a large share of
        the data, that costs more than the pass that it may save, unless passes keep coming.
        """
        if self.holds_all:
            return math.inf
        support = max((fit.solution.support.entries for fit in fits), default=0)
        passes = max((len(fit.gaps) for fit in fits), default=0)
        least = max(_CHEAP_ENTRIES, _CHEAP_SHARE * self.allocation.shape.nnz, _AMPLE * support)
        return float(least * 2 ** min(max(passes - 2, 0), 60))

    def revisit(self, vector: Array, problem: Problem) -> ScannedBlock:
        """Return the resident columns as one block of a pass would come, without reading any."""
        block, (columns, statistics) = self.pool.block, self.pool.statistics(problem.rows)
        sums = [block.correlate(columns, own, self.workspace.team) for own in np.atleast_2d(vector)]
        return ScannedBlock(block, columns, np.array(sums), {problem.rows: statistics})

    def subproblem(self, problem: Problem, strength: float, start: Solution) -> Subproblem:
        """Return the problem over the resident columns."""
        columns, statistics = self.pool.statistics(problem.rows)
        outputs = None
        if (count := problem.n_outputs) > 1:
            columns, outputs = np.tile(columns, count), np.arange(count).repeat(len(columns))
        subproblem = Subproblem(
            problem, self.pool.block, columns, problem.terms(statistics, strength),
            (start.support.weights_of(statistics.ids), start.intercept, start.scores),
            self.workspace, outputs,
        )  # fmt: skip
        if (known := self.pool.correlations) and known[0] is start.scores:
            subproblem.known_correlations = known[1]
        return subproblem

    def support(self, solved: Subproblem) -> Support:
        """Return the resident columns that have a weight."""
        columns, statistics = self.pool.statistics(solved.rows)
        lengths = self.pool.block.counts(columns)
        return Support.of(
            statistics, lengths, solved.problem.by_output(solved.weights), solved.terms
        )

    def solution(self, solved: Subproblem) -> Solution:
        """Return a subproblem's model, and keep its correlations: the next λ starts from it."""
        if not solved.problem.is_relaxed:  # Such a fit skips columns that the next λ may use.
            self.pool.correlations = solved.point.scores, solved.known_correlations
        return Solution.of(solved.problem, self.support(solved), solved.intercept, solved.point)

    def _overflow_for(self, fit: Fit) -> tuple[Path, int] | None:
        """Return where the pool is to lie and its size, or None for in memory.

        Files suit a few long columns, whose Gram matrix spares most readings of them.
        """
        shape, support = self.allocation.shape, fit.solution.support
        entries, columns = self.allocation.pool_size()
        most = min(self.workspace.gram.capacity(precise=False), _CROWDED * columns / 2)
        if self._scratch is None or self.holds_all or fit.is_slow or len(support) > most:
            return None
        if self._overflow and support.entries <= _CROWDED * self._overflow[1] / 2:
            return self._overflow
        is_young = len(fit.gaps) <= 1 or self.pool.threshold < 0  # Violators may not have fitted.
        is_dear = entries < _SMALL_POOL * shape.nnz  # Whether a pass costs many of its products.
        tight = (_TIGHT_AT_FIRST if is_young and is_dear else _TIGHT) * entries
        if support.entries <= tight or 2 * shape.longest_column > entries:
            return None
        size = int(min(max(_CHEAP_SHARE * shape.nnz, _AMPLE * support.entries), shape.nnz))
        is_possible = has_room(self._scratch, _FILE_GROWTH * size * shape.entry_bytes)
        return (self._scratch, size) if is_possible and size > entries else self._overflow

    def _reallocate(self, allocation: Allocation, overflow: tuple[Path, int] | None) -> None:
        if allocation is not self.allocation or overflow != self._overflow:
            del self.pool
            self.allocation, self._overflow = allocation, overflow
            if overflow:
                log.info("the working set outgrows --mem, and lies in %s", overflow[0].absolute())
            self.pool = Pool(allocation.shape, *allocation.pool_size(), self._groups, overflow)


def _may_overflow(job: Job) -> bool:
    """Whether every solver of the job can do with columns that come a piece at a time."""
    problem = job.problems[0]
    is_plain = not (problem.kind.is_coupled() or problem.has_stages or len(problem.free_ids))
    is_large = job.source.shape.nnz >= _CHEAP_ENTRIES and job.resident_cap is None
    return is_plain and is_large and problem.penalty.groups is None


def with_large_blocks(job: Job) -> Job:
    """Double a large store's blocks, if the budget hardly notices: each costs the interpreter."""
    store = job.source
    if not isinstance(store, Store) or len(store.segment_rows) > 1:
        return job
    added = (job.threads + 1) * store.block_entries * store.shape.entry_bytes
    spare = job.budget.free - plain_fit_bytes(store, job.n_weightings, job.problems[0].n_outputs)
    if store.shape.nnz < _MANY_BLOCKS * store.block_entries or added > _UNNOTICED * spare:
        return job
    return replace(job, source=store.with_blocks_of(2 * store.block_entries))


def open_stream(job: Job) -> tuple[Passes, WorkingSet]:
    """Take a job's budget, and return the means of its passes and of its solves."""
    working = WorkingSet(job)
    threads, heartbeat = working.allocation.threads, working.workspace.heartbeat
    return Passes(job, threads, heartbeat), working


def allocation_for(job: Job) -> Allocation:
    """Divide the job's budget, or refuse it. This reads neither labels nor weights."""
    # A problem that is waiting for its turn has scores of its own, unless they are constant.
    problems, n_lambdas = job.problems, len(job.grid.values)
    has_scores = n_lambdas > 1 or any(job.starts) or len(problems[0].free_ids)
    n_outputs = problems[0].n_outputs
    waiting = 8 * job.source.shape.n_rows * len(problems) * n_outputs if has_scores else 0
    counts = len(problems) * n_lambdas, job.n_weightings, n_outputs
    demand = Demand(job.held_bytes + waiting, *counts, is_sent=job.cluster is not None)
    allocation = allocate_memory(job.budget, job.source, job.threads, demand)
    return replace(allocation, resident_cap=job.resident_cap)
