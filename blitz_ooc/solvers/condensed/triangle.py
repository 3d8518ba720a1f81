"""A Gram matrix as `RowMatrix.add_gram` leaves it: a lower triangle, which ends in intercepts."""

from functools import reduce
from itertools import pairwise
from operator import iadd

import numpy as np

from blitz_ooc.arrays import Array
from blitz_ooc.runtime.jit import kernel, vector_kernel
from blitz_ooc.runtime.threads import Team

_BLOCK = 64  # Mirroring a square of this side stays within the first cache.
_LEAST_SHARE = 2**19  # Fewer entries than this are not worth waking a thread for.


def multiply(triangle: Array, vector: Array, team: Team) -> Array:
    """Return the product with the whole symmetric matrix."""

    def add_up(rows: tuple[int, int]) -> Array:
        _multiply(triangle, *rows, vector, result := np.zeros(len(vector)))
        return result

    return reduce(iadd, team.run(add_up, _shares(len(vector), team)))


def border(triangle: Array, size: int, n_outputs: int) -> tuple[Array, Array]:
    """Return the intercepts' products with the `size` columns before them, and with each other."""
    rows = np.zeros((n_outputs, size + n_outputs))
    for length, row in enumerate(rows, size + 1):
        row[:length] = triangle[length * (length - 1) // 2 :][:length]
    return rows[:, :size].copy(), rows[:, size:] + np.tril(rows[:, size:], -1).T


def centred_square(
    triangle: Array, sums: Array, means: Array, scales: Array, out: Array, team: Team
) -> None:
    """Fill `out` with the Gram matrix of the columns, less their `means` and times `scales`.

    `sums` are their products with the intercepts. Both have a row for each output.
    """
    team.run(
        lambda rows: _unpack(triangle, *rows, sums, means, scales, out), _shares(len(out), team)
    )


def _shares(size: int, team: Team) -> list[tuple[int, int]]:
    """Cut a triangle's rows into runs of equal area."""
    count = max(min(team.size, size**2 // 2 // _LEAST_SHARE), 1)
    return list(pairwise(round(size * (k / count) ** 0.5) for k in range(count + 1)))


@vector_kernel
def _multiply(triangle: Array, first: int, stop: int, vector: Array, result: Array) -> None:
    for j in range(first, stop):
        row, factor, total = triangle[j * (j + 1) // 2 :], vector[j], 0.0
        for k in range(j):
            total += row[k] * vector[k]
            result[k] += row[k] * factor
        result[j] += total + row[j] * factor


@kernel
def _unpack(
    triangle: Array, first: int, stop: int, sums: Array, means: Array, scales: Array, out: Array
) -> None:
    shifts = np.empty(len(scales))
    for top in range(first, stop, _BLOCK):
        bottom = min(top + _BLOCK, stop)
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
