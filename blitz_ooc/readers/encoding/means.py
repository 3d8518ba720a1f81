"""The means that fill missing numbers, summed in the order of the rows so that runs agree."""

from collections.abc import Iterable

import numpy as np

from blitz_ooc.arrays import Array
from blitz_ooc.readers.encoding.layout import Field
from blitz_ooc.runtime.jit import kernel

_SCALE = 2.0**-32  # No store has so many rows that a sum of finite numbers then overflows.


class Means:
    """For each column's id: a sum, what rounding has taken from it, and the number of terms."""

    def __init__(self) -> None:
        self._totals = np.zeros((3, 0))

    def add(self, values: Array, ids: Array) -> None:
        """Add the first columns of `values`, which have these ids."""
        self._widen(int(ids.max(initial=0)) + 1)
        _accumulate(values, ids, self._totals)

    def merge(self, other: "Means") -> None:
        """Add the totals of later rows."""
        self._widen(width := other._totals.shape[1])
        (sums, lost, counts), (terms, their_lost, more) = self._totals[:, :width], other._totals
        added = (total := sums + terms) - sums
        lost += (sums - (total - added)) + (terms - added) + their_lost
        sums[:], counts[:] = total, counts + more

    def freeze(self, fields: Iterable[Field]) -> None:
        """Give each new column its mean, which is 0 if it has had no number."""
        sums, lost, counts = self._totals
        means = ((sums + lost) / np.maximum(counts, 1) / _SCALE).tolist()
        for field in fields:
            if field.awaits_mean:
                field.mean = means[field.id] if field.id < len(means) else 0.0

    def _widen(self, width: int) -> None:
        if (more := width - self._totals.shape[1]) > 0:
            self._totals = np.pad(self._totals, ((0, 0), (0, more)))


@kernel
def _accumulate(values: Array, ids: Array, totals: Array) -> None:
    sums, lost, counts = totals[0], totals[1], totals[2]
    for row in range(len(values)):
        for k, column in enumerate(ids):
            is_number = not np.isnan(values[row, k])
            term = values[row, k] * _SCALE if is_number else 0.0
            total = sums[column] + term
            added = total - sums[column]
            lost[column] += (sums[column] - (total - added)) + (term - added)  # Knuth's two-sum.
            sums[column] = total
            counts[column] += is_number
