"""Rows whose columns come to this process, a block at a time."""

from collections.abc import Generator
from contextlib import closing
from functools import cached_property

import numpy as np

from blitz_ooc.arrays import Array
from blitz_ooc.columns import ColumnBlock, ColumnSource
from blitz_ooc.penalties.base.penalty import ColumnStatistics
from blitz_ooc.rows.base import Rows, Scan, ScannedBlock
from blitz_ooc.rows.centres import centred
from blitz_ooc.rows.patterns import Patterns


class ResidentRows(Rows):
    """They multiply and measure whole columns."""

    def statistics(self, block: ColumnBlock) -> ColumnStatistics:
        """They come from the stored moments, if those apply."""
        if self.weights is None and block.moments is not None:
            counts, squares = block.counts(), block.moments.centred_squares
            means = block.moments.sums / self.total
        else:
            totals = self.total, self.weighted_rows
            counts, means, squares = block.weighted_moments(*self._dense, totals)
            counts = counts.astype(np.int64)
            if block.centres is not None:
                means += block.centres
        return ColumnStatistics(block.ids, counts, means, squares, self.total, block.centres)

    def scan(
        self, source: ColumnSource, scan: Scan, threads: int
    ) -> Generator[ScannedBlock, None, None]:
        """Other threads decode, multiply by the panel and take statistics."""
        patterns = Patterns.of([rows for rows in scan.weightings if rows.weights is not None])

        def work(block: ColumnBlock) -> ScannedBlock:
            block = centred(block, self) if scan.centres else block
            known = patterns.statistics(block) if patterns else {}
            statistics = {
                rows: known.get(rows) or rows.statistics(block) for rows in scan.weightings
            }
            if len(columns := scan.live(block.ids)) < len(block.ids):
                statistics = {rows: whole.take(columns) for rows, whole in statistics.items()}
            return ScannedBlock(block, columns, scan.panel.correlate(block, columns), statistics)

        with closing(source.scan(work, threads)) as blocks:
            yield from (scanned for _, scanned in blocks)

    @cached_property
    def _dense(self) -> tuple[Array, Array]:
        weights = np.ones(self.n_rows) if self.weights is None else self.weights
        return weights, np.zeros(self.n_rows, bool) if self.held_out is None else self.held_out
