"""The driver's means on one worker, with the other workers' rows behind every sum."""

import time
from collections.abc import Iterator, Sequence
from contextlib import closing
from dataclasses import astuple, dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from blitz_ooc.arrays import Array
from blitz_ooc.columns import ScanCost, SparseBlock
from blitz_ooc.columns.sparse.products import Panel
from blitz_ooc.distributed.census import Census, records_of, spread
from blitz_ooc.distributed.peers import BUFFER_BYTES, Peers
from blitz_ooc.fitting.job import Job
from blitz_ooc.problem import Problem
from blitz_ooc.rows.base import ColumnStatistics, Weighting
from blitz_ooc.solvers.blitz import Blitz
from blitz_ooc.solvers.newton.head import GramUse
from blitz_ooc.solvers.newton.steps import newton_steps
from blitz_ooc.solvers.subproblem import Subproblem
from blitz_ooc.solvers.subsolvers import reduced_space_steps
from blitz_ooc.store.read.share import Layout
from blitz_ooc.streaming.stream import ScannedBlock, Stream

_FULL_GRAM = 0.9  # A support that fills this share of the Gram matrix leaves no room to grow.
_WIDENED_BLOCKS = 2  # The memory of a block's page and its summed correlations, in blocks.


@dataclass(frozen=True, eq=False, kw_only=True)
class SharedWeighting(Weighting):
    """The weights of this worker's rows. `totals` and the counts have a figure a worker."""

    peers: Peers
    totals: Array
    row_counts: Array
    weighted_counts: Array

    @classmethod
    def of(cls, own: Weighting, peers: Peers) -> "SharedWeighting":
        """Join one worker's weighting to the others'."""
        figures = np.array([own.total, own.n_rows, own.weighted_rows])
        totals, counts, weighted = np.array(peers.gather(figures)).T
        return cls(
            own.n_rows, own.weights, peers=peers, totals=totals, row_counts=counts,
            weighted_counts=weighted,
        )  # fmt: skip

    @cached_property
    def total(self) -> float:
        return float(self.totals.sum())

    @property
    def local(self) -> bool:
        return False

    @cached_property
    def all_rows(self) -> int:
        return int(self.row_counts.sum())

    @property
    def all_weighted_rows(self) -> int:
        return int(self.weighted_counts.sum())

    def reduce(self, sums: Array, operation: np.ufunc = np.add) -> Array:
        return self.peers.reduce(sums, operation)

    def gather(self, vector: Array) -> list[Array]:
        return self.peers.gather(vector)

    def statistics(self, block: SparseBlock) -> ColumnStatistics:
        """The block is the pool's, so its moments are the census's: weighted, over all rows."""
        if block.moments is None:  # No column has been resident yet.
            sums = squares = np.empty(0)
        else:
            sums, squares = block.moments.sums, block.moments.centred_squares
        counts, means = self.reduce(np.diff(block.indptr)), sums / self.total
        return ColumnStatistics(block.ids, counts, means, squares, self.total, block.centres)


class SharedSource:
    """A worker's segments, with the sizes of the largest worker's, so that all plan alike."""

    def __init__(self, layout: Layout, most_rows: int, peers: Peers) -> None:
        self._store, self._layout, self._peers = layout.open(most_rows), layout, peers
        # A column is charged its longest part, so only the whole `nnz` bounds their sum.
        longest = min(layout.shape.longest_column, most_rows)
        self.shape = replace(layout.shape, n_rows=most_rows, longest_column=longest)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._store, name)

    def scan_cost(self, threads: int) -> ScanCost:
        own = np.array(astuple(self._store.scan_cost(threads)))
        own[0] += self._layout.edges.nbytes
        size, blocks, _ = self._peers.reduce(own, np.maximum).tolist()
        widest = int(self._layout.widths.max(initial=0))
        return ScanCost(size + BUFFER_BYTES, blocks + _WIDENED_BLOCKS, widest)


@dataclass(frozen=True, eq=False, kw_only=True)
class SharedJob(Job):
    """A job whose time is up when the workers have agreed that it is."""

    peers: Peers

    def out_of_time(self) -> bool:
        return self.peers.late


class SharedStream(Stream):
    """Passes in which every worker sees every column, though it may have no entry of it."""

    def __init__(self, job: SharedJob, weighting: SharedWeighting, census: Census) -> None:
        super().__init__(job)
        self.weighting, self._census = weighting, census
        self._own = Weighting(weighting.n_rows, weighting.weights)
        if job.options.subsolver != "farsa":
            self.blitz = Blitz(self.blitz.region, _second_order_steps)

    def scan(self, panel: Panel, problems: Sequence[Problem]) -> Iterator[ScannedBlock]:
        for visit in self.scan_own(panel):
            yield replace(visit, correlations=self.weighting.reduce(visit.correlations))

    def scan_own(self, panel: Panel) -> Iterator[ScannedBlock]:
        """Make a pass whose correlations are over this worker's rows alone."""
        census, is_first = self._census, not self._census.is_complete

        def work(block: SparseBlock) -> tuple[Array, Array | None]:
            records = records_of(block, self._own) if is_first else None
            return panel.correlate(block, np.arange(len(block.ids))), records

        self.forget_pool()
        self.passes += 1
        began, seen = time.monotonic(), 0
        try:
            with closing(self.job.source.scan(work, self.plan.threads)) as blocks:
                for number, (own, (correlations, records)) in enumerate(blocks):
                    page = census.page(number, records)
                    seen += len(page)
                    done = seen / self.plan.shape.n_columns
                    yield self._visit(page, own, panel, correlations, done)
        finally:
            self.scan_seconds += time.monotonic() - began

    def _visit(
        self, page: Array, own: SparseBlock, panel: Panel, correlations: Array, done: float
    ) -> ScannedBlock:
        block, statistics, correlations = spread(page, own, correlations, self.weighting.total)
        block = self.centred(block, statistics.counts)  # Not sooner, as the workers must agree.
        if block.centres is not None and block.moments is not None:
            shifted = np.flatnonzero(block.centres)
            correlations[:, shifted] = panel.correlate(block, shifted)
            squares = block.moments.centred_squares
            statistics = replace(statistics, centred_squares=squares, centres=block.centres)
        columns = np.arange(len(page))
        if (live := self._live.get(int(block.ids[0]))) is not None:
            columns = np.flatnonzero(np.unpackbits(live))
            statistics, correlations = statistics.take(columns), correlations.take(columns, axis=1)
        by_weighting: dict[Weighting, ColumnStatistics] = {self.weighting: statistics}
        return ScannedBlock(block, columns, statistics.ids, correlations, by_weighting, done)


def _second_order_steps(subproblem: Subproblem) -> Iterator[None]:
    """Take Newton steps on the summed Gram matrix while it fits, and FaRSA's after that.

    Coordinate descent on the sparse columns would cost a round for every coordinate.
    """
    gram = subproblem.workspace.gram

    def has_room() -> bool:
        return int(np.count_nonzero(subproblem.weights)) < _FULL_GRAM * gram.capacity(gram.precise)

    if has_room():
        for _ in newton_steps(subproblem, GramUse.ALWAYS):
            yield
            if not has_room():
                break
        else:
            return
    yield from reduced_space_steps(subproblem)
