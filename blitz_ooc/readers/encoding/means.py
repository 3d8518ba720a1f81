"""The means that fill missing numbers, summed in the order of the rows so that runs agree."""

from collections.abc import Iterable

import numpy as np

from blitz_ooc.arrays import Array
from blitz_ooc.encoding import Kind
from blitz_ooc.readers.encoding.layout import Field
from blitz_ooc.runtime.jit import kernel

_SCALE = 2.0**-32  # No store has so many rows that a sum of finite numbers then overflows.


class Means:
    """For each column's id: a sum, what rounding has taken from it, and the number of terms."""

    def __init__(self) -> None:
        self._totals = np.zeros((0, 3))

    def add(self, values: Array, ids: Array) -> None:
        """Add the first columns of `values`, which have these ids."""
        if (more := int(ids.max(initial=0)) + 1 - len(self._totals)) > 0:
            self._totals = np.pad(self._totals, ((0, more), (0, 0)))
        totals = np.ascontiguousarray(self._totals[ids].T)
        _accumulate(values, totals[0], totals[1], totals[2])
        self._totals[ids] = totals.T

    def freeze(self, fields: Iterable[Field]) -> None:
        """Give each new column its mean, which is 0 if it has had no number."""
        for field in fields:
            if field.is_new and field.kind in (Kind.NUMBER, Kind.TIME, Kind.UNDECIDED):
                total, lost, count = self._totals[field.id : field.id + 1].sum(axis=0).tolist()
                field.mean = (total + lost) / count / _SCALE if count else 0.0


@kernel
def _accumulate(values: Array, sums: Array, lost: Array, counts: Array) -> None:
    for row in range(len(values)):
        for k in range(len(sums)):
            is_number = not np.isnan(values[row, k])
            term = values[row, k] * _SCALE if is_number else 0.0
            total = sums[k] + term
            added = total - sums[k]
            lost[k] += (sums[k] - (total - added)) + (term - added)  # Knuth's two-sum.
            sums[k] = total
            counts[k] += is_number
