"""What all workers together know of each block's columns: their ids, statistics and lengths."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path

import numpy as np

from blitz_ooc.arrays import Array
from blitz_ooc.columns import ColumnMoments, SparseBlock
from blitz_ooc.distributed.peers import Peers
from blitz_ooc.penalties.base.penalty import ColumnStatistics
from blitz_ooc.rows.base import Rows
from blitz_ooc.runtime.jit import kernel
from blitz_ooc.runtime.scratch import ScratchFile

# `count` is the column's non-zeros in all rows, and `charge` the most that one worker has.
RECORD = np.dtype(
    [("id", "u8"), ("mean", "f8"), ("squares", "f8"), ("count", "u4"), ("charge", "u4")]
)


class Census:
    """A page of records for each block. They are exchanged once, and kept in a nameless file."""

    def __init__(self, peers: Peers, totals: Array, widths: Array, folder: Path) -> None:
        """`totals` is the weight of each worker's rows, and `widths` each block's columns."""
        self._peers, self._totals, self._widths = peers, totals, widths
        self._offsets = RECORD.itemsize * (np.cumsum(widths) - widths)
        self._file, self._n_pages = ScratchFile(folder), 0

    def close(self) -> None:
        """Delete the file."""
        self._file.close()

    @property
    def is_complete(self) -> bool:
        """Whether a pass has seen every block."""
        return self._n_pages == len(self._widths)

    def page(self, number: int, own: Array | None) -> Array:
        """Return a block's records. The first time, they are merged from every worker's `own`."""
        width, offset = int(self._widths[number]), int(self._offsets[number])
        if number < self._n_pages:
            self._file.read(offset, page := np.empty(width, RECORD))
            return page
        assert own is not None
        page = self._peers.merge(own, partial(_join, self._totals), width)
        self._file.write(offset, page)
        self._n_pages += 1
        return page


def records_of(block: SparseBlock, own: Rows) -> Array:
    """Return the records of a block's columns over one worker's rows."""
    records = np.zeros(len(block.ids), RECORD)
    records["id"] = block.ids
    records["count"] = records["charge"] = block.counts()
    if len(records) and own.total > 0:
        statistics = own.statistics(block)
        records["mean"], records["squares"] = statistics.means, statistics.centred_squares
    return records


def spread(
    page: Array, own: SparseBlock, correlations: Array, total_weight: float
) -> tuple[SparseBlock, ColumnStatistics, Array]:
    """Return a worker's block, the statistics and its correlations, over a page's columns."""
    ids, counts = page["id"].copy(), page["count"].astype(np.int64)
    means, squares = page["mean"].copy(), page["squares"].copy()
    indptr, widened = np.empty(len(page) + 1, np.int64), np.empty((len(correlations), len(page)))
    _spread((own.ids, own.indptr, correlations), ids, indptr, widened)
    moments = ColumnMoments.without_labels(means * total_weight, squares)
    block = SparseBlock(ids, indptr, own.indices, own.data, moments=moments, charges=page["charge"])
    return block, ColumnStatistics(ids, counts, means, squares, total_weight), widened


def _join(totals: Array, parts: Sequence[Array]) -> Array:
    joined, weight = parts[0], float(totals[0])
    for part, total in zip(parts[1:], totals[1:].tolist(), strict=True):
        both = np.empty(len(joined) + len(part), RECORD)
        share = total / (weight + total) if total else 0.0
        count = _pool(_frozen(joined), _frozen(part), weight, share, both)
        joined, weight = both[:count], weight + total
    return joined


def _frozen(records: Array) -> Array:
    """Received arrays are read-only. With all alike, the kernel compiles once."""
    view = records.view()
    view.flags.writeable = False
    return view


@kernel
def _pool(first: Array, second: Array, weight: float, share: float, both: Array) -> int:
    """Merge by the pairwise update of Chan, Golub and LeVeque. An absent column is all zeros.

    `weight` is that of the first's rows, and `share` the second's part of the two together.
    """
    i = j = k = 0
    while i < len(first) or j < len(second):
        in_first = j == len(second) or (i < len(first) and first[i]["id"] <= second[j]["id"])
        in_second = i == len(first) or (j < len(second) and second[j]["id"] <= first[i]["id"])
        mean = step = squares = 0.0
        count = charge = 0
        if in_first:
            both[k]["id"], mean, squares = first[i]["id"], first[i]["mean"], first[i]["squares"]
            count, charge = first[i]["count"], first[i]["charge"]
        if in_second:
            both[k]["id"], step = second[j]["id"], second[j]["mean"]
            squares += second[j]["squares"]
            count, charge = count + second[j]["count"], max(charge, second[j]["charge"])
        step -= mean
        both[k]["mean"] = mean + share * step
        both[k]["squares"] = squares + weight * share * step * step
        both[k]["count"], both[k]["charge"] = count, charge
        i, j, k = i + in_first, j + in_second, k + 1
    return k


@kernel
def _spread(part: tuple[Array, Array, Array], ids: Array, indptr: Array, sums: Array) -> None:
    (own_ids, own_indptr, own_sums), own = part, 0
    for k in range(len(ids)):
        indptr[k] = own_indptr[own]
        is_here = own < len(own_ids) and own_ids[own] == ids[k]
        for vector in range(len(sums)):
            sums[vector, k] = own_sums[vector, own] if is_here else 0.0
        own += is_here
    indptr[len(ids)] = own_indptr[own]
