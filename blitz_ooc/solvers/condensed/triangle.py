"""A Gram matrix as `RowMatrix.add_gram` leaves it: a lower triangle, which ends in intercepts."""

import numpy as np

from blitz_ooc.arrays import Array
from blitz_ooc.runtime.jit import kernel, vector_kernel

_BLOCK = 64  # Mirroring a square of this side stays within the first cache.


def multiply(triangle: Array, vector: Array) -> Array:
    """Return the product with the whole symmetric matrix."""
    result = np.zeros(len(vector))
    _multiply(triangle, vector, result)
    return result


def border(triangle: Array, size: int, n_outputs: int) -> tuple[Array, Array]:
    """Return the intercepts' products with the `size` columns before them, and with each other."""
    rows = np.zeros((n_outputs, size + n_outputs))
    for length, row in enumerate(rows, size + 1):
        row[:length] = triangle[length * (length - 1) // 2 :][:length]
    return rows[:, :size].copy(), rows[:, size:] + np.tril(rows[:, size:], -1).T


def centred_square(triangle: Array, sums: Array, means: Array, scales: Array, out: Array) -> None:
    """Fill `out` with the Gram matrix of the columns, less their `means` and times `scales`.

    `sums` are their products with the intercepts. Both have a row for each output.
    """
    _unpack(triangle, sums, means, scales, out)


@vector_kernel
def _multiply(triangle: Array, vector: Array, result: Array) -> None:
    for j in range(len(vector)):
        row, factor, total = triangle[j * (j + 1) // 2 :], vector[j], 0.0
        for k in range(j):
            total += row[k] * vector[k]
            result[k] += row[k] * factor
        result[j] += total + row[j] * factor


@kernel
def _unpack(triangle: Array, sums: Array, means: Array, scales: Array, out: Array) -> None:
    size, shifts = len(scales), np.empty(len(scales))
    for top in range(0, size, _BLOCK):
        bottom = min(top + _BLOCK, size)
        for j in range(top, bottom):
            row, target = triangle[j * (j + 1) // 2 :], out[j]
            for k in range(j + 1):
                shifts[k] = sums[0, j] * means[0, k]
            for output in range(1, len(means)):
                for k in range(j + 1):
                    shifts[k] += sums[output, j] * means[output, k]
            for k in range(j + 1):
                target[k] = (row[k] - shifts[k]) * (scales[j] * scales[k])
        for k in range(bottom):
            for j in range(max(top, k + 1), bottom):
                out[k, j] = out[j, k]
