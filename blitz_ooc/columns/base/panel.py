"""Vectors over rows, laid out for products with columns."""

import math
from typing import Any

import numpy as np

from blitz_ooc.arrays import Array
from blitz_ooc.columns.base.block import ColumnBlock

WIDE, WIDEST = 8, 16  # The numbers in a cache line: of float64, and of float32.
_CACHE_LINE = 64


class Panel:
    """Vectors over rows, interleaved so that one read of a non-zero serves many.

    A `rough` panel rounds them to float32, so that twice as many stay in a cache.
    """

    def __init__(self, n_rows: int, count: int, rough: bool = False) -> None:
        self.count, self.is_rough = count, rough
        self._width = max(count, 1) if count <= 2 else WIDEST if rough else WIDE
        widths = [self._width] * -(-count // self._width)
        if self._width == WIDEST and 0 < count % WIDEST <= WIDE:
            widths[-1] = WIDE
        dtype = np.float32 if rough else np.float64
        self._groups = [aligned_zeros((n_rows, width), dtype) for width in widths]

    def __getitem__(self, number: int) -> Array:
        """Return a writable view of one vector."""
        return self._groups[number // self._width][:, number % self._width]

    def put(self, first: int, vectors: Array) -> None:
        """Write a vector, or one for each row of `vectors`."""
        for number, vector in enumerate(np.atleast_2d(vectors), first):
            with np.errstate(over="ignore"):
                self[number][:] = vector

    def take(self, first: int, shape: tuple[int, ...]) -> Array:
        """Return what `put` was given."""
        return (
            self[first] if len(shape) == 1 else np.array([self[first + k] for k in range(shape[0])])
        )

    def correlate(self, block: ColumnBlock, columns: Array) -> Array:
        """Return Aᵀv for the given columns, a row for each vector v."""
        result = np.empty((self.count, len(columns)))
        for number, group in enumerate(self._groups):
            own = result[number * self._width :][: self._width]
            own[:] = block.correlate_many(columns, group).T[: len(own)]
        return result


def aligned_zeros(shape: tuple[int, ...], dtype: Any) -> Array:
    """Return zeros that start on a cache line, so that no vector load straddles two."""
    raw = np.zeros(math.prod(shape) * np.dtype(dtype).itemsize + _CACHE_LINE, np.uint8)
    start = -raw.ctypes.data % _CACHE_LINE
    return np.asarray(raw[start : start + len(raw) - _CACHE_LINE].view(dtype).reshape(shape))
