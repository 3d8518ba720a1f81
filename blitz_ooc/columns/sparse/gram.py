"""Gram matrices of sparse columns under row weights.

A few columns at a time are spread into a dense panel, one cache-sized tile of rows after
another. Each non-zero of another column then costs one vectorised pass over a panel row.
"""

from typing import Any

import numpy as np

from blitz_ooc.arrays import Array
from blitz_ooc.columns.base.block import LANES
from blitz_ooc.columns.base.panel import aligned_zeros
from blitz_ooc.columns.sparse.products import Entries, split
from blitz_ooc.runtime.jit import kernel
from blitz_ooc.runtime.lanes import add_into, add_scaled, prefetch, zero_lanes
from blitz_ooc.runtime.threads import Team

_TILE_BYTES = 2**18


def cross_products(
    entries: Entries,
    row_weights: Array,
    spread: tuple[Array, Array, Array],
    passing: tuple[Array, Array],
    team: Team,
) -> Array:
    """Return entries of `ColumnBlock.gram_rows`.

    `spread` has the rows' columns, means and scales. `passing` has the others and their scales.
    """
    indptr, (own, means, units), (columns, scales) = entries[0], spread, passing
    centres = np.zeros(LANES, scales.dtype)
    centres[: len(own)] = means * units
    sums = aligned_zeros((len(columns), LANES), scales.dtype)
    tile_rows = min(len(row_weights), _TILE_BYTES // (LANES * scales.itemsize))

    def work(run: slice) -> None:
        lanes = indptr[own], indptr[own + 1], units, centres
        others = indptr[columns[run]], indptr[columns[run] + 1], scales[run], sums[run]
        tile = aligned_zeros((tile_rows, LANES), scales.dtype)
        _multiply(entries, row_weights, lanes, others, tile)

    team.run(work, split(entries, columns, team))
    return sums[:, : len(own)].T


@kernel
def _multiply(entries: Entries, row_weights: Array, spread: Any, others: Any, tile: Array) -> None:
    """`spread` and `others` hold cursors, ends and scales; then centres, and the sums to fill."""
    (_, indices, data), centres, sums = entries, spread[3], others[3]
    for top in range(0, len(row_weights), len(tile)):
        bottom = min(top + len(tile), len(row_weights))
        for row in range(bottom - top):
            weight = tile.dtype.type(-row_weights[top + row])
            for lane in range(LANES):
                tile[row, lane] = weight * centres[lane]
        cursors, ends, scales, _ = spread
        for lane in range(len(cursors)):
            k, end = np.uint64(cursors[lane]), np.uint64(ends[lane])
            while k < end and indices[k] < bottom:
                centred = np.float64(data[k]) * scales[lane] - centres[lane]
                tile[np.uint64(indices[k] - top), lane] = row_weights[indices[k]] * centred
                k += np.uint64(1)
            cursors[lane] = k
        cursors, ends, scales, _ = others
        for column in range(len(cursors)):
            k, end, scale = np.uint64(cursors[column]), np.uint64(ends[column]), scales[column]
            ahead = np.uint64(cursors[min(column + 2, len(cursors) - 1)])
            for line in range(3):  # A column's stretch is too short for the hardware to foresee.
                prefetch(data, ahead + np.uint64(16 * line))
                prefetch(indices, ahead + np.uint64(32 * line))
            total = zero_lanes(tile, LANES)
            while k < end and indices[k] < bottom:
                total = add_scaled(total, data[k] * scale, tile, LANES * (indices[k] - top))
                k += np.uint64(1)
            add_into(sums, LANES * column, total)
            cursors[column] = k
