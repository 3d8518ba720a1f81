"""The Gram columns that greedy descent asks for: only those of the coordinates that it moves."""

from collections.abc import Callable

import numpy as np
from numpy.typing import DTypeLike

from blitz_ooc.arrays import Array

_BATCH = 64  # Gram columns cost far less together than one by one.


class GramColumns:
    """Columns of a positive semidefinite matrix, computed on demand.

    `compute(indices)` returns those columns as rows. The most recently used are kept, within
    `max_bytes`, from one solve to the next.
    """

    def __init__(
        self,
        diagonal: Array,
        compute: Callable[[Array], Array],
        max_bytes: int,
        dtype: DTypeLike = np.float64,
    ) -> None:
        size = len(diagonal)
        columns = max_bytes // max(size * np.dtype(dtype).itemsize, 1)
        self.diagonal, self.max_bytes = diagonal, max_bytes
        self.batch = max(1, min(_BATCH, columns // 8))
        self._compute = compute
        capacity = min(size, max(1, columns - 2 * self.batch))  # A batch in the making needs room.
        self.stored: Array = np.empty((capacity, size), dtype)
        self.slots: Array = np.full(size, -1, np.int64)
        self.last_used: Array = np.zeros(capacity, np.int64)
        self._owners = np.full(capacity, -1, np.int64)

    def load(self, indices: Array) -> None:
        """Compute at most `batch` absent columns, in place of those unused for longest."""
        slots = np.argsort(self.last_used, kind="stable")[: len(indices)]
        evicted = self._owners[slots]
        self.slots[evicted[evicted >= 0]] = -1
        self.stored[slots] = self._compute(indices)
        self._owners[slots], self.slots[indices] = indices, slots
        self.last_used[slots] = self.last_used.max() + 1

    def column(self, index: int) -> Array:
        """Return one column, which is valid until the next is loaded."""
        if self.slots[index] < 0:
            self.load(np.array([index]))
        return np.asarray(self.stored[self.slots[index]])
