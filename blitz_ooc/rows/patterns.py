"""The columns' statistics under several weightings at once, as cross-validation needs.

Rows that every weighting treats alike share a *pattern*, such as a fold and a class. One reading
of a column gives its sums in each pattern, and each weighting's are a mix of those.
"""

from collections.abc import Sequence
from typing import Self

import numpy as np

from blitz_ooc.arrays import Array
from blitz_ooc.columns import ColumnBlock
from blitz_ooc.columns.sparse.products import Entries
from blitz_ooc.penalties.base.penalty import ColumnStatistics
from blitz_ooc.rows.base import Rows
from blitz_ooc.runtime.jit import inline_kernel

_MOST = 24
_CANCELLED = 1e-2  # A variance below this share of the mean square has lost too many digits.


class Patterns:
    """Some weightings of the same rows."""

    def __init__(self, weightings: Sequence[Rows], of_row: Array, examples: Sequence[int]) -> None:
        self._weightings, self._of_row = weightings, of_row
        self._weights, self._counted = np.ones((2, len(weightings), len(examples)))
        for weights, counted, rows in zip(self._weights, self._counted, weightings, strict=True):
            weights[:] = 1 if rows.weights is None else rows.weights[examples]
            counted[:] = 1 if rows.held_out is None else ~rows.held_out[examples]
        self._totals = np.array([rows.total for rows in weightings])

    @classmethod
    def of(cls, weightings: Sequence[Rows]) -> Self | None:
        """Find the patterns, unless they are too many, or one weighting has no need of them."""
        if len(weightings) < 2:
            return None
        vectors = [v for rows in weightings for v in (rows.weights, rows.held_out) if v is not None]
        of_row, examples = np.full(weightings[0].n_rows, _MOST, np.uint8), list[int]()
        while of_row[example := int(of_row.argmax())] == _MOST:
            if len(examples) == _MOST:
                return None
            is_alike = of_row == _MOST
            for vector in vectors:
                is_alike &= vector == vector[example]
            of_row[is_alike] = len(examples)
            examples.append(example)
        return cls(weightings, of_row, examples)

    def statistics(self, block: ColumnBlock) -> dict[Rows, ColumnStatistics]:
        """Return those of the weightings for which this way is accurate."""
        figures = np.empty((len(self._weightings), 3, len(block.ids)))
        sums, is_sound = np.empty((self._weights.shape[1], 4)), np.ones(len(figures), bool)
        mixes = self._weights, self._counted, self._totals
        _measure(block.as_sparse().entries, self._of_row, mixes, sums, figures, is_sound)
        if block.centres is not None:
            figures[:, 1] += block.centres
        return {
            rows: ColumnStatistics(
                block.ids, counts.astype(np.int64), means, squares, rows.total, block.centres
            )
            for rows, (counts, means, squares), sound in zip(
                self._weightings, figures, is_sound, strict=True
            )
            if sound
        }


@inline_kernel
def _measure(
    entries: Entries, of_row: Array, mixes: tuple[Array, Array, Array], sums: Array,
    figures: Array, is_sound: Array,
) -> None:  # fmt: skip
    (indptr, indices, data), (weights, counted, totals) = entries, mixes
    for column in range(len(indptr) - 1):
        for pattern in range(len(sums)):
            sums[pattern, 0] = sums[pattern, 1] = sums[pattern, 2] = 0.0
        for k in range(np.uint64(indptr[column]), np.uint64(indptr[column + 1])):
            own, value = of_row[indices[k]], np.float64(data[k])
            sums[own, 0] += 1.0
            sums[own, 1] += value
            sums[own, 2] += value * value
        for each in range(len(totals)):
            count = first = second = 0.0
            for pattern in range(len(sums)):
                count += counted[each, pattern] * sums[pattern, 0]
                first += weights[each, pattern] * sums[pattern, 1]
                second += weights[each, pattern] * sums[pattern, 2]
            mean = first / totals[each]
            squares = second - mean * first
            figures[each, 0, column], figures[each, 1, column] = count, mean
            figures[each, 2, column] = squares
            is_sound[each] &= _CANCELLED * second <= squares < np.inf
