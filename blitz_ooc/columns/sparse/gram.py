"""Gram matrices of sparse columns under row weights.

A few columns at a time are spread into a dense panel, one cache-sized tile of rows after
another. Each non-zero of another column then costs one vectorised pass over a panel row.
"""

import numpy as np

from blitz_ooc.arrays import Array
from blitz_ooc.columns import ColumnBlock
from blitz_ooc.columns.sparse.products import aligned_zeros, correlate, split
from blitz_ooc.problem import Problem
from blitz_ooc.runtime.jit import kernel
from blitz_ooc.runtime.lanes import add_into, add_scaled, prefetch, zero_lanes
from blitz_ooc.runtime.threads import Team

LANES = 64
_TILE_BYTES = 2**18


def weighted_means(
    block: ColumnBlock, columns: Array, problem: Problem, row_weights: Array, team: Team
) -> Array:
    """Return what the intercept takes off each column in a Newton model."""
    if not problem.intercept:
        return np.zeros(len(columns))
    sums = np.append(correlate(block, columns, row_weights, team), row_weights.sum())
    sums = problem.weighting.reduce(sums)
    means: Array = sums[:-1] / sums[-1]
    return means


def weighted_gram(
    block: ColumnBlock,
    columns: Array,
    problem: Problem,
    row_weights: Array,
    scales: Array,
    team: Team,
) -> tuple[Array, Array]:
    """Return the whole Gram matrix of a few centred, scaled columns, and their means."""
    means = weighted_means(block, columns, problem, row_weights, team)
    matrix = np.empty((len(columns), len(columns)), scales.dtype)
    fill_gram(matrix, block, columns, problem, row_weights, means, scales, team)
    return matrix, means


def fill_gram(
    matrix: Array,
    block: ColumnBlock,
    columns: Array,
    problem: Problem,
    row_weights: Array,
    means: Array,
    scales: Array,
    team: Team,
) -> None:
    """Fill in the rows and columns of `matrix` for the last `len(means)` of `columns`."""
    known = len(columns) - len(means)
    for first in range(known, len(columns), LANES):
        stop = min(first + LANES, len(columns))
        some = means[first - known : stop - known]
        rows = gram_rows(block, columns[:stop], row_weights, some, scales[:stop], team)
        rows = problem.weighting.reduce(rows)
        rows[:, first:] = (rows[:, first:] + rows[:, first:].T) / 2
        matrix[first:stop, :stop] = rows
        matrix[:stop, first:stop] = rows.T


def gram_rows(
    block: ColumnBlock, columns: Array, row_weights: Array, means: Array, scales: Array, team: Team
) -> Array:
    """Return the Gram matrix's rows for the last `len(means)` columns, at most `LANES` of them.

    Entry (j, k) is Σ_i row_weights_i·(a_ij − means_j)·a_ik·scales_j·scales_k, in the type of
    `scales`. With the weighted means, that centres column k too.
    """
    width = len(means)
    centres = np.zeros(LANES, scales.dtype)
    centres[:width] = means * scales[-width:]
    sums = aligned_zeros((len(columns), LANES), scales.dtype)
    tile_rows = min(len(row_weights), _TILE_BYTES // (LANES * scales.itemsize))
    runs = split(block, columns, team)

    def work(part: int) -> None:
        run, own = runs[part], columns[-width:]
        _multiply(
            block.indices, block.data, row_weights, centres,
            (block.indptr[own], block.indptr[own + 1], scales[-width:]),
            (block.indptr[columns[run]], block.indptr[columns[run] + 1], scales[run]),
            aligned_zeros((tile_rows, LANES), scales.dtype), sums[run],
        )  # fmt: skip

    team.run(work, len(runs))
    return sums[:, :width].T


@kernel
def _multiply(
    indices: Array,
    data: Array,
    row_weights: Array,
    centres: Array,
    spread: tuple[Array, Array, Array],
    others: tuple[Array, Array, Array],
    tile: Array,
    sums: Array,
) -> None:
    """`spread` and `others` each hold their columns' cursors, ends and scales."""
    for top in range(0, len(row_weights), len(tile)):
        bottom = min(top + len(tile), len(row_weights))
        for row in range(bottom - top):
            weight = tile.dtype.type(-row_weights[top + row])
            for lane in range(LANES):
                tile[row, lane] = weight * centres[lane]
        cursors, ends, scales = spread
        for lane in range(len(cursors)):
            k, end = np.uint64(cursors[lane]), np.uint64(ends[lane])
            while k < end and indices[k] < bottom:
                centred = np.float64(data[k]) * scales[lane] - centres[lane]
                tile[np.uint64(indices[k] - top), lane] = row_weights[indices[k]] * centred
                k += np.uint64(1)
            cursors[lane] = k
        cursors, ends, scales = others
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
