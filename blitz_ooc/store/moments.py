"""Column moments: measured from a block, or merged from those that segments store."""

from collections.abc import Sequence

import numpy as np

from blitz_ooc.jit import kernel, vector_kernel
from blitz_ooc.sparse import Array, ColumnBlock, ColumnMoments
from blitz_ooc.store.cutting import Cut
from blitz_ooc.store.merging import Buffers
from blitz_ooc.store.segment import MOMENTS, Segment

STORED_PIECE_BYTES = 48  # What merging stored moments takes for each piece.


def measure_moments(
    block: ColumnBlock, labels: Array, label_mean: float, buffers: Buffers
) -> ColumnMoments:
    moments = _empty(len(block.ids), buffers)
    _measure(block.indptr, block.indices, block.data, labels, label_mean, *moments)
    return ColumnMoments(*moments)


def stored_moments(
    segments: Sequence[Segment], cut: Cut, block: ColumnBlock, order: Array | None, buffers: Buffers
) -> ColumnMoments:
    """Return the moments over all `segments`. `order` sorts the pieces of `cut` by id."""
    moments = _empty(cut.n_columns, buffers)
    pieces = moments if len(segments) == 1 else _empty(cut.n_pieces, Buffers())
    done = 0
    for number, first, stop in cut.spans[:, :3].tolist():
        for name, out in zip(MOMENTS, pieces, strict=True):
            segments[number].read(name, first, out[done : done + stop - first])
        done += stop - first
    if len(segments) > 1:
        n_rows = np.array([segment.n_rows for segment in segments], np.float64)
        label_offsets = np.array([segment.label_mean for segment in segments])
        label_offsets -= label_offsets[0]
        label_offsets -= np.average(label_offsets, weights=n_rows)
        owners = np.repeat(cut.spans[:, 0], cut.spans[:, 2] - cut.spans[:, 1])
        order = np.arange(cut.n_pieces) if order is None else order
        first_rows = np.cumsum(n_rows).astype(np.int64)
        _merge(order, owners, n_rows, label_offsets, pieces, moments)
    return ColumnMoments(*moments)
