"""Passes over the columns."""

import time
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager

import numpy as np

from blitz_ooc.arrays import Array
from blitz_ooc.columns.base.panel import Panel
from blitz_ooc.fitting.job import Job
from blitz_ooc.problem import Problem
from blitz_ooc.progress import Heartbeat
from blitz_ooc.rows.base import Scan, ScannedBlock
from blitz_ooc.store import Store
from blitz_ooc.store.read.part import StorePart
from blitz_ooc.streaming.pool import Pool
from blitz_ooc.streaming.sieve import Ranker, Sieve


class Passes:
    """Makes passes, counts them, and remembers which columns screening has eliminated."""

    def __init__(self, job: Job, threads: int, heartbeat: Heartbeat) -> None:
        """Columns are centred alike for all problems, as suits the one that has every row."""
        self._job, self._whole = job, job.problems[0]
        self._threads, self._heartbeat = threads, heartbeat
        self.count, self.seconds = 0, 0.0
        self._live: dict[int, Array] = {}  # A bit for each column, by the block's first id.

    @property
    def can_eliminate(self) -> bool:
        """Workers remember nothing from one pass to the next."""
        return self._job.cluster is None

    def scan(
        self, panel: Panel, problems: Sequence[Problem], part: StorePart | None = None
    ) -> Iterator[ScannedBlock]:
        """Multiply all columns, or a `part`, by the panel, and take the problems' statistics."""
        scan = self._scan_of(panel, problems)._replace(live=self._live_columns)
        source, seen = part or self._job.source, 0
        with self._counted(), closing(self._whole.rows.scan(source, scan, self._threads)) as blocks:
            for scanned in blocks:
                seen += len(scanned.block.ids)
                yield scanned._replace(done=seen / source.shape.n_columns)

    def fill(
        self, pool: Pool, ranker: Ranker, panel: Panel, problems: Sequence[Problem],
        part: StorePart | None = None,
    ) -> Iterator[None]:  # fmt: skip
        """Offer the columns of such a pass to the pool, as they are ranked. Yield now and then."""
        if (cluster := self._job.cluster) is None:
            for scanned in self.scan(panel, problems, part):
                yield
                pool.offer(scanned.block, scanned.columns, *ranker.rank(scanned), scanned.done)
            return
        store, scan = self._job.source, self._scan_of(panel, problems)
        only = part.ids if part else None
        assert isinstance(store, Store)
        sieve = Sieve(self._whole.rows, scan, ranker, pool.hand_over_pace(), only, store.shape.nnz)
        n_blocks, seen = sum(1 for _ in store.cuts()), 0
        with self._counted():
            for sifted in sieve.run(cluster, store):
                yield
                ranker.adopt(sifted.findings)
                pool.leave_out(sifted.threshold, sifted.clearance)
                for block, distances, clearances in sifted.blocks:
                    columns, seen = np.arange(len(block.ids)), seen + 1
                    pool.offer(block, columns, distances, clearances, seen / n_blocks)

    def eliminate(self, scanned: ScannedBlock, dropped: Array) -> None:
        """Leave the marked columns out of every later pass."""
        live = np.zeros(len(scanned.block.ids), bool)
        live[scanned.columns[~dropped]] = True
        self._live[int(scanned.block.ids[0])] = np.packbits(live)

    def _scan_of(self, panel: Panel, problems: Sequence[Problem]) -> Scan:
        weightings = list(dict.fromkeys(problem.rows for problem in problems))
        return Scan(panel, weightings, self._whole.intercept)

    @contextmanager
    def _counted(self) -> Iterator[None]:
        self.count, began = self.count + 1, time.monotonic()
        try:
            yield
        finally:
            self.seconds += time.monotonic() - began
            self._heartbeat.rest()

    def _live_columns(self, ids: Array) -> Array:
        live = self._live.get(int(ids[0])) if len(ids) else None
        return np.arange(len(ids)) if live is None else np.flatnonzero(np.unpackbits(live))
