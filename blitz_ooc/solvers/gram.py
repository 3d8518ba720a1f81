"""Gram matrices of sparse columns under row weights.

A few columns at a time are spread into a dense panel, one cache-sized tile of rows after
another. Each non-zero of another column then costs one vectorised pass over a panel row.
"""

import numpy as np

from blitz_ooc.jit import kernel, vector_kernel
from blitz_ooc.sparse import Array, ColumnBlock
from blitz_ooc.threads import Team

_LANES = 64
_TILE_BYTES = 2**18


def gram_rows(
    block: ColumnBlock,
    columns: Array,
    n_rows: int,
    row_weights: Array,
    means: Array,
    scales: Array,
    team: Team,
) -> Array:
    """Return the first `n_rows` rows of the Gram matrix, right of the diagonal at least.

    Entry (j, k) is Σ_i row_weights_i·(a_ij − means_j)·a_ik·scales_j·scales_k, in the type of
    `scales`. With the weighted means, that centres column k too. Work is least when the
    densest columns come first.
    """
    result = np.zeros((n_rows, len(columns)), scales.dtype)
    starts = range(0, n_rows, _LANES)
    tile_rows = min(len(row_weights), _TILE_BYTES // (_LANES * scales.itemsize))
    waiting = iter(starts)  # Panels differ in cost, so a thread takes the next when it is free.

    def work(_: int) -> None:
        panel = np.empty((tile_rows, _LANES), scales.dtype)
        for first in waiting:
            width = min(_LANES, n_rows - first)
            sums = np.zeros((len(columns) - first, _LANES), scales.dtype)
            centres = np.zeros(_LANES, scales.dtype)
            centres[:width] = means[first : first + width] * scales[first : first + width]
            cursors, ends = block.indptr[columns[first:]], block.indptr[columns[first:] + 1]
            _multiply_panel(
                block.indices, block.data, cursors, ends, scales[first:], row_weights,
                centres, width, panel, sums,
            )  # fmt: skip
            result[first : first + width, first:] = sums[:, :width].T

    team.run(work, min(team.size, len(starts)))
    return result


@kernel
def _spread(
    indices: Array,
    data: Array,
    cursors: Array,
    ends: Array,
    scales: Array,
    row_weights: Array,
    centres: Array,
    width: int,
    top: int,
    panel: Array,
) -> None:
    bottom = min(top + len(panel), len(row_weights))
    for row in range(bottom - top):
        weight = panel.dtype.type(-row_weights[top + row])
        for lane in range(_LANES):
            panel[row, lane] = weight * centres[lane]
    for lane in range(width):
        k = cursors[lane]
        while k < ends[lane] and indices[k] < bottom:
            centred = np.float64(data[k]) * scales[lane] - centres[lane]
            panel[indices[k] - top, lane] = row_weights[indices[k]] * centred
            k += 1


@vector_kernel
def _multiply_panel(
    indices: Array,
    data: Array,
    cursors: Array,
    ends: Array,
    scales: Array,
    row_weights: Array,
    centres: Array,
    width: int,
    panel: Array,
    sums: Array,
) -> None:
    real = panel.dtype.type
    for top in range(0, len(row_weights), len(panel)):
        _spread(indices, data, cursors, ends, scales, row_weights, centres, width, top, panel)
        bottom = top + len(panel)
        for column in range(len(cursors)):
            k, end, scale = cursors[column], ends[column], scales[column]
            while k + 3 < end and indices[k + 3] < bottom:
                a, i = real(data[k] * scale), np.uint64(indices[k] - top)
                b, j = real(data[k + 1] * scale), np.uint64(indices[k + 1] - top)
                c, m = real(data[k + 2] * scale), np.uint64(indices[k + 2] - top)
                d, n = real(data[k + 3] * scale), np.uint64(indices[k + 3] - top)
                for lane in range(_LANES):
                    sums[column, lane] += (a * panel[i, lane] + b * panel[j, lane]) + (
                        c * panel[m, lane] + d * panel[n, lane]
                    )
                k += 4
            while k < end and indices[k] < bottom:
                a, i = real(data[k] * scale), np.uint64(indices[k] - top)
                for lane in range(_LANES):
                    sums[column, lane] += a * panel[i, lane]
                k += 1
            cursors[column] = k
