"""Passes over the columns."""

import time
from collections.abc import Iterator, Sequence
from contextlib import closing

import numpy as np

from blitz_ooc.arrays import Array
from blitz_ooc.columns import ColumnBlock, ColumnSource
from blitz_ooc.columns.base.panel import Panel
from blitz_ooc.problem import Problem
from blitz_ooc.progress import Heartbeat
from blitz_ooc.rows.base import Scan, ScannedBlock


class Passes:
    """Makes passes, counts them, and remembers which columns screening has eliminated."""

    def __init__(
        self, source: ColumnSource, whole: Problem, threads: int, heartbeat: Heartbeat
    ) -> None:
        """Columns are centred alike for all problems, as suits the one with the `whole` rows."""
        self._source, self._whole, self._threads = source, whole, threads
        self._heartbeat = heartbeat
        self.count, self.seconds = 0, 0.0
        self._live: dict[int, Array] = {}  # A bit for each column, by the block's first id.

    def scan(
        self, panel: Panel, problems: Sequence[Problem], part: ColumnSource | None = None
    ) -> Iterator[ScannedBlock]:
        """Multiply all columns, or a `part`, by the panel, and take the problems' statistics."""
        for scanned in self.scan_own(panel, problems, part):
            yield scanned._replace(correlations=self._whole.rows.reduce(scanned.correlations))

    def scan_own(
        self, panel: Panel, problems: Sequence[Problem], part: ColumnSource | None = None
    ) -> Iterator[ScannedBlock]:
        """Make a pass whose correlations are over this process's rows alone."""
        weightings = list(dict.fromkeys(problem.rows for problem in problems))
        scan = Scan(panel, weightings, self._whole.intercept, self._live_columns)
        self.count += 1
        source, began, seen = part or self._source, time.monotonic(), 0
        try:
            with closing(self._whole.rows.scan(source, scan, self._threads)) as blocks:
                for scanned in blocks:
                    seen += len(scanned.block.ids)
                    yield scanned._replace(done=seen / source.shape.n_columns)
        finally:
            self.seconds += time.monotonic() - began
            self._heartbeat.rest()

    def reread(self) -> Iterator[ColumnBlock]:
        """Make a pass over the blocks as they are stored. On a cluster, it exchanges nothing."""
        self.count += 1
        with closing(self._source.scan(lambda _: None, self._threads)) as blocks:
            yield from (block for block, _ in blocks)

    def eliminate(self, scanned: ScannedBlock, dropped: Array) -> None:
        """Leave the marked columns out of every later pass."""
        live = np.zeros(len(scanned.block.ids), bool)
        live[scanned.columns[~dropped]] = True
        self._live[int(scanned.block.ids[0])] = np.packbits(live)

    def _live_columns(self, ids: Array) -> Array:
        live = self._live.get(int(ids[0])) if len(ids) else None
        return np.arange(len(ids)) if live is None else np.flatnonzero(np.unpackbits(live))
