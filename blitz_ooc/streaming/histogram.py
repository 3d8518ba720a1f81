"""The load of the columns within each distance, to within a bin and without a sort."""

import numpy as np

from blitz_ooc.arrays import Array
from blitz_ooc.runtime.jit import kernel

_DROPPED_BITS = 16  # Of a float32. What is left orders positive numbers to within 1 %.
_BINS = 2**15


class Histogram:
    """The non-zeros and the columns at each distance, for a pool that holds so many of both."""

    def __init__(self, entries: float, columns: float) -> None:
        self.room, self._sizes = (entries, columns), np.zeros((_BINS, 2), np.int64)

    def add(self, distances: Array, lengths: Array) -> None:
        """Count some columns."""
        with np.errstate(over="ignore"):
            bits = distances.astype(np.float32).view(np.int32)
        _count(bits, lengths.astype(np.int64, copy=False), self._sizes)

    def share(self, entries: int, columns: int) -> float:
        """Return how much of the pool so many non-zeros and columns fill."""
        return max(entries / self.room[0], columns / self.room[1])

    def reach(self, share: float) -> float:
        """Return about the distance within which the columns so far fill `share` of the pool."""
        stop = _bins_within(self._sizes, share * self.room[0], share * self.room[1])
        return float(np.fmin(np.int32((stop + 1) << _DROPPED_BITS).view(np.float32), np.inf))


@kernel
def _count(bits: Array, lengths: Array, sizes: Array) -> None:
    for j in range(len(bits)):
        place = max(bits[j], 0) >> _DROPPED_BITS
        sizes[place, 0] += lengths[j]
        sizes[place, 1] += 1


@kernel
def _bins_within(sizes: Array, entries: float, columns: float) -> int:
    seen_entries = seen_columns = 0
    for place in range(_BINS - 2):
        seen_entries += sizes[place, 0]
        seen_columns += sizes[place, 1]
        if seen_entries > entries or seen_columns > columns:
            return place
    return _BINS - 2
