"""Column moments: measured from a block, or merged from those that segments store."""

from collections.abc import Sequence

import numpy as np

from blitz_ooc.arrays import Array
from blitz_ooc.columns import ColumnMoments, SparseBlock
from blitz_ooc.runtime.jit import kernel, vector_kernel
from blitz_ooc.store.format.segment import MOMENTS, Segment
from blitz_ooc.store.read.cut import Cut

MERGING_BYTES = 64  # What merging stored moments takes for each column, besides the result.


def measure_moments(block: SparseBlock, centred_labels: Array) -> ColumnMoments:
    moments = np.empty((len(MOMENTS), len(block.ids)))
    _measure(block.indptr, block.indices, block.data, centred_labels, moments)
    return ColumnMoments(*moments)


class StoredMoments(ColumnMoments):
    """A block's moments over some segments, each read on first use: no pass needs all three."""

    def __init__(self, segments: Sequence[Segment], cut: Cut, ids: Array) -> None:
        self._source = segments, cut, ids

    def __getattr__(self, name: str) -> Array:
        if name not in MOMENTS:
            raise AttributeError(name)
        segments, cut, ids = self._source
        if len(segments) == 1:
            vars(self)[name] = segments[0].read(name, cut.spans.item(0, 1), np.empty(len(ids)))
        else:
            names = MOMENTS if name == "label_products" else MOMENTS[:2]
            vars(self).update(zip(names, _pooled(segments, cut, ids, names), strict=False))
        return np.asarray(vars(self)[name])


def _pooled(segments: Sequence[Segment], cut: Cut, ids: Array, names: Sequence[str]) -> Array:
    """Return a row for each moment. Only the first few, which `names` lists, are right."""
    n_rows = np.array([segment.n_rows for segment in segments], np.float64)
    label_offsets = np.array([segment.label_mean - segments[0].label_mean for segment in segments])
    label_offsets -= np.average(label_offsets, weights=n_rows)
    moments, pooled = np.zeros((len(MOMENTS), len(ids))), np.zeros((2, len(ids)))
    for number, first, stop in cut.spans[:, :3].tolist():
        own_ids = segments[number].read("feature_ids", first, np.empty(stop - first, np.uint64))
        own = np.zeros((len(MOMENTS), stop - first))
        for name, out in zip(names, own, strict=False):
            segments[number].read(name, first, out)
        _pool_segment(own_ids, own, n_rows[number], label_offsets[number], ids, moments, pooled)
    _pool_zeros(n_rows.sum(), moments, pooled)
    return moments


@vector_kernel
def _sum(values: Array) -> float:
    total = 0.0
    for place in range(len(values)):
        total += values[place]
    return total


@kernel
def _measure(indptr: Array, indices: Array, data: Array, labels: Array, moments: Array) -> None:
    n_rows = len(labels)
    for column in range(len(indptr) - 1):
        rows = indices[indptr[column] : indptr[column + 1]]
        values = data[indptr[column] : indptr[column + 1]]
        mean, zeros = _sum(values) / n_rows, n_rows - len(values)
        drift, squares, products, label_sum = -zeros * mean, zeros * mean * mean, 0.0, 0.0
        for entry in range(len(values)):
            deviation, label = values[entry] - mean, labels[rows[entry]]
            drift += deviation
            squares += deviation * deviation
            products += deviation * label
            label_sum += label
        # `drift` is what rounding left in the mean. The zeros' labels sum to −`label_sum`.
        moments[0, column] = mean * n_rows + drift
        moments[1, column] = max(squares - drift * (drift / n_rows), 0.0)
        moments[2, column] = products + (mean * label_sum if zeros else 0.0)


@kernel
def _pool_segment(
    own_ids: Array,
    own: Array,
    n_rows: float,
    label_offset: float,
    ids: Array,
    moments: Array,
    pooled: Array,
) -> None:
    """Add a segment, by the pairwise update of Chan, Golub and LeVeque.

    For each column, `pooled` has the rows added so far, and the sum of their centred labels.
    """
    column = 0
    for piece in range(len(own_ids)):
        while ids[column] != own_ids[piece]:
            column += 1
        before = pooled[0, column]
        if before > 0:
            step = own[0, piece] / n_rows - moments[0, column] / before
            weighted = step * (before * n_rows / (before + n_rows))
            moments[1, column] += weighted * step
            moments[2, column] += weighted * (label_offset - pooled[1, column] / before)
        for moment in range(3):
            moments[moment, column] += own[moment, piece]
        pooled[0, column] += n_rows
        pooled[1, column] += n_rows * label_offset


def _pool_zeros(n_rows: float, moments: Array, pooled: Array) -> None:
    """Add, for each column, the segments in which it is empty."""
    present, label_sums = pooled
    means = np.where(present < n_rows, moments[0] / present, 0.0)
    with np.errstate(over="ignore", invalid="ignore"):
        moments[1] += means * means * (present * (n_rows - present) / n_rows)
        moments[2] += means * label_sums
