"""Gram matrices of sparse columns under row weights.

A few columns at a time are spread into a dense panel, one cache-sized tile of rows after
another. Each non-zero of another column then costs one vectorised pass over a panel row.
Threads that share rows each spread them, so the rows are halved before the columns are split.
"""

from itertools import product
from typing import Any

import numpy as np

from blitz_ooc.arrays import Array
from blitz_ooc.columns.base.block import LANES
from blitz_ooc.columns.base.panel import aligned_zeros
from blitz_ooc.columns.sparse.products import Entries, split
from blitz_ooc.runtime.bisection import first_above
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
    sums = aligned_zeros((2, len(columns), LANES), scales.dtype)
    tile_rows = min(len(row_weights), _TILE_BYTES // (LANES * scales.itemsize))
    halves = [(0, len(row_weights) // 2), (len(row_weights) // 2, len(row_weights))]

    def work(task: tuple[int, slice]) -> None:
        half, run = task
        lanes = indptr[own], indptr[own + 1], units, centres
        others = indptr[columns[run]], indptr[columns[run] + 1], scales[run], sums[half, run]
        tile = aligned_zeros((tile_rows, LANES), scales.dtype)
        _multiply(entries, row_weights, halves[half], lanes, others, tile)

    runs = split(entries, columns, team.size)
    crew, runs = (team, split(entries, columns, team.size // 2)) if runs[1:] else (Team(1), runs)
    crew.map(work, list(product((0, 1), runs)))
    return np.asarray((sums[0] + sums[1])[:, : len(own)].T)


@kernel
def _multiply(
    entries: Entries,
    row_weights: Array,
    rows: tuple[int, int],
    spread: Any,
    others: Any,
    tile: Array,
) -> None:
    """`spread` and `others` hold cursors, ends and scales; then centres, and the sums to fill."""
    (_, indices, data), centres, sums = entries, spread[3], others[3]
    for cursors, ends in ((spread[0], spread[1]), (others[0], others[1])):
        for j in range(len(cursors) if rows[0] else 0):
            cursors[j] = first_above(indices, rows[0] - 1, cursors[j], ends[j])
    for top in range(rows[0], rows[1], len(tile)):
        bottom = min(top + len(tile), rows[1])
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
