"""A Gram matrix as `RowMatrix.add_gram` leaves it: a lower triangle, whose last column is ones."""

import numpy as np

from blitz_ooc.arrays import Array
from blitz_ooc.runtime.jit import kernel, vector_kernel

_BLOCK = 64  # Mirroring a square of this side stays within the first cache.


def multiply(triangle: Array, vector: Array) -> Array:
    """Return the product with the whole symmetric matrix."""
    result = np.zeros(len(vector))
    _multiply(triangle, vector, result)
    return result


def centred_square(triangle: Array, means: Array, scales: Array, out: Array) -> None:
    """Fill `out` with the Gram matrix of the columns, less their `means` and times `scales`."""
    _unpack(triangle, means, scales, out)


@vector_kernel
def _multiply(triangle: Array, vector: Array, result: Array) -> None:
    for j in range(len(vector)):
        row, factor, total = triangle[j * (j + 1) // 2 :], vector[j], 0.0
        for k in range(j):
            total += row[k] * vector[k]
            result[k] += row[k] * factor
        result[j] += total + row[j] * factor


@kernel
def _unpack(triangle: Array, means: Array, scales: Array, out: Array) -> None:
    size, total = len(means), triangle[-1]
    for top in range(0, size, _BLOCK):
        bottom = min(top + _BLOCK, size)
        for j in range(top, bottom):
            row, target, shift = triangle[j * (j + 1) // 2 :], out[j], total * means[j]
            for k in range(j + 1):
                target[k] = (row[k] - shift * means[k]) * (scales[j] * scales[k])
        for k in range(bottom):
            for j in range(max(top, k + 1), bottom):
                out[k, j] = out[j, k]
