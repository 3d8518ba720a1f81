"""A Newton model's matrix as a triangular factor, by Householder QR in float64.

Forming a Gram matrix squares the condition number, so it cannot tell apart columns that agree
to eight digits. A factor of the columns themselves can. Rows are taken a tile at a time.
"""

from collections.abc import Iterable, Iterator

import numpy as np

from blitz_ooc.arrays import Array
from blitz_ooc.columns import ColumnBlock, SparseBlock
from blitz_ooc.columns.sparse.products import Entries
from blitz_ooc.problem import Problem
from blitz_ooc.runtime.jit import kernel

_TILE_BYTES, _LEAST_TILE_ROWS = 2**18, 128
_PANEL = 16  # Reflections that LAPACK applies together.


def factorise(
    block: ColumnBlock,
    columns: Array,
    problem: Problem,
    row_weights: Array,
    scales: Array,
    ridges: Array,
    memory: tuple[Array, int],
) -> tuple[Array, Array]:
    """Return Rᵀ and the scaled means, where RᵀR is the centred, scaled Gram matrix plus `ridges`.

    `memory` is a buffer for two matrices, each one wider than `columns`, and some spare bytes.
    """
    (buffer, spare_bytes), size = memory, len(columns) + 1  # The intercept's column is first.
    spare, whole = buffer[: 2 * size**2].reshape(2, size, size)
    whole[:] = 0
    np.fill_diagonal(whole, np.sqrt(np.append(0.0, ridges)))
    height = max(_TILE_BYTES // (8 * size), _LEAST_TILE_ROWS)
    height = max(min(height, spare_bytes // (32 * size)), 1)
    roots = np.sqrt(row_weights)
    _absorb(whole, _tiles(block.as_sparse(), columns, roots, scales, problem.intercept, height))
    factor = spare.ravel()[: (size - 1) ** 2].reshape(size - 1, size - 1)
    factor[:] = whole[1:, 1:]
    return factor, whole[1:, 0] / whole[0, 0] if problem.intercept else np.zeros(size - 1)


def _absorb(factor: Array, tiles: Iterable[Array]) -> None:
    """Update the factor with more rows. Both are transposed, as LAPACK has them."""
    from scipy.linalg.lapack import dtpqrt

    for tile in tiles:
        dtpqrt(0, min(_PANEL, len(factor)), factor.T, tile.T, overwrite_a=True, overwrite_b=True)


def _tiles(
    block: SparseBlock, columns: Array, roots: Array, scales: Array, intercept: bool, height: int
) -> Iterator[Array]:
    cursors = np.column_stack((block.indptr[columns], block.indptr[columns + 1]))
    for top in range(0, len(roots), height):
        some = roots[top : top + height]
        tile = np.zeros((len(columns) + 1, len(some)))
        _spread(block.entries, cursors, top, tile[1:])
        tile[0] = intercept
        tile[1:] *= scales[:, None]
        tile *= some
        yield tile


@kernel
def _spread(entries: Entries, cursors: Array, top: int, tile: Array) -> None:
    """Fill `tile` from the row `top` on. A cursor is a column's next entry, and its end."""
    _, indices, data = entries
    for column in range(len(cursors)):
        k, end = cursors[column]
        while k < end and indices[k] < top + tile.shape[1]:
            tile[column, indices[k] - top] = data[k]
            k += 1
        cursors[column, 0] = k
