"""One worker's rows, with the other workers' behind every sum."""

from collections.abc import Generator, Sequence
from contextlib import closing
from dataclasses import astuple, replace
from pathlib import Path

import numpy as np

from blitz_ooc.arrays import Array
from blitz_ooc.columns import ColumnBlock, ColumnSource, ScanCost, SparseBlock
from blitz_ooc.columns.base.source import WrappedSource
from blitz_ooc.distributed.census import Census, records_of, spread
from blitz_ooc.distributed.peers import BUFFER_BYTES, Peers
from blitz_ooc.penalties.base.penalty import ColumnStatistics
from blitz_ooc.rows.base import Rows, Scan, ScannedBlock
from blitz_ooc.rows.centres import centred
from blitz_ooc.rows.resident import ResidentRows
from blitz_ooc.store.read.share import Layout

_WIDENED_BLOCKS = 2  # The memory of a block's page and its summed correlations, in blocks.
_ENTRY = np.dtype([("id", "u4"), ("value", "f8")])  # Of a sparse vector.


class WorkerRows(Rows):
    """In a pass, every worker sees every column, though it may have no entry of it."""

    local = False

    def __init__(self, own: ResidentRows, peers: Peers, widths: Array, scratch: Path) -> None:
        """`widths` are the numbers of columns in the blocks of all workers together."""
        self._own, self._peers = own, peers
        super().__init__(own.n_rows, own.weights)
        self._census = Census(peers, self.totals, widths, scratch)

    def close(self) -> None:
        """Delete the working files."""
        self._census.close()

    def gather(self, vector: Array) -> list[Array]:
        return self._peers.gather(vector)

    def reduce(self, sums: Array, operation: np.ufunc = np.add) -> Array:
        return self._peers.reduce(sums, operation)

    def reduce_some(self, sums: Array, places: Array) -> Array:
        """Only those places are sent."""
        summed = self._peers.merge(_entries(places, sums[places]), _add, len(sums))
        result = np.zeros(len(sums))
        result[summed["id"]] = summed["value"]
        return result

    def statistics(self, block: ColumnBlock) -> ColumnStatistics:
        """The block is the pool's, so its moments are the census's: weighted, over all rows."""
        if block.moments is None:  # No column has been resident yet.
            sums = squares = np.empty(0)
        else:
            sums, squares = block.moments.sums, block.moments.centred_squares
        counts, means = self.reduce(block.counts()), sums / self.total
        return ColumnStatistics(block.ids, counts, means, squares, self.total, block.centres)

    def scan(
        self, source: ColumnSource, scan: Scan, threads: int
    ) -> Generator[ScannedBlock, None, None]:
        is_first = not self._census.is_complete

        def work(block: ColumnBlock) -> tuple[SparseBlock, Array, Array | None]:
            own = block.as_sparse()
            records = records_of(own, self._own) if is_first else None
            return own, scan.panel.correlate(block, np.arange(len(block.ids))), records

        with closing(source.scan(work, threads)) as blocks:
            for number, (_, (own, correlations, records)) in enumerate(blocks):
                yield self._widened(scan, self._census.page(number, records), own, correlations)

    def _widened(self, scan: Scan, page: Array, own: SparseBlock, sums: Array) -> ScannedBlock:
        block: ColumnBlock
        block, statistics, sums = spread(page, own, sums, self.total)
        if scan.centres:  # Not sooner, as the workers must agree.
            block = centred(block, self, statistics.counts)
        if block.centres is not None and block.moments is not None:
            shifted = np.flatnonzero(block.centres)
            sums[:, shifted] = scan.panel.correlate(block, shifted)
            squares = block.moments.centred_squares
            statistics = replace(statistics, centred_squares=squares, centres=block.centres)
        if len(columns := scan.live(block.ids)) < len(page):
            statistics, sums = statistics.take(columns), sums.take(columns, axis=1)
        return ScannedBlock(block, columns, sums, {self: statistics})


def _entries(places: Array, values: Array) -> Array:
    entries = np.empty(len(places), _ENTRY)
    entries["id"], entries["value"] = places, values
    return entries


def _add(parts: Sequence[Array]) -> Array:
    entries = np.concatenate(parts)
    places, numbers = np.unique(entries["id"], return_inverse=True)
    return _entries(places, np.bincount(numbers, entries["value"]))


class SharedSource(WrappedSource):
    """A worker's segments, with the sizes of the largest worker's, so that all budget alike."""

    def __init__(self, layout: Layout, most_rows: int, peers: Peers) -> None:
        super().__init__(layout.open(most_rows))
        self._layout, self._peers = layout, peers
        # A column is charged its longest part, so only the whole `nnz` bounds their sum.
        longest = min(layout.shape.longest_column, most_rows)
        self.shape = replace(layout.shape, n_rows=most_rows, longest_column=longest)

    def scan_cost(self, threads: int) -> ScanCost:
        own = np.array(astuple(self.source.scan_cost(threads)))
        own[0] += self._layout.edges.nbytes
        size, blocks, _ = self._peers.reduce(own, np.maximum).tolist()
        widest = int(self._layout.widths.max(initial=0))
        return ScanCost(size + BUFFER_BYTES, blocks + _WIDENED_BLOCKS, widest)
