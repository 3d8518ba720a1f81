"""Columns whose mean dwarfs their spread, such as dates, are moved to around zero.

An intercept makes up for any shift of a column, but in floating point only at the cost of as
many digits as the mean has beyond the spread. So a column is shifted as it is read if its values
lie within a factor of 2 of one another. The subtraction is then exact (Sterbenz's lemma), and
the column was full already. Any other column's mean is at most about 3√n of its deviations.
"""

from dataclasses import replace

import numpy as np

from blitz_ooc.arrays import Array
from blitz_ooc.columns import ColumnBlock, ColumnMoments
from blitz_ooc.columns.sparse.moments import find_extremes, power_sums, shift
from blitz_ooc.rows.base import Rows


def centred(block: ColumnBlock, rows: Rows) -> ColumnBlock:
    """Shift such columns in place, and return the block with its `centres`.

    Only rows with weight matter.
    """
    if not len(full := np.flatnonzero(block.counts() >= rows.weighted_rows)):
        return block
    sparse = block.as_sparse()
    weights = np.empty(0) if rows.weights is None else rows.weights
    extremes = np.empty((2, len(full)))
    find_extremes(sparse.entries, full, weights, rows.weighted_rows, extremes)
    minus_least, greatest = extremes
    middles = (greatest / 2 - minus_least / 2).astype(sparse.data.dtype)
    is_far = greatest / 2 + minus_least / 2 <= np.abs(middles) / 3
    if not is_far.any():
        return block
    far, centres = full[is_far], np.zeros(len(block.ids))
    centres[far] = middles[is_far]
    shift(sparse.entries, far, centres[far])
    if (moments := block.moments) is not None:  # Pooled from parts, these lost the same digits.
        sums = np.zeros((2, len(far)))
        power_sums(sparse.entries, far, weights, sums)
        (first, second), squares = sums, moments.centred_squares.copy()
        squares[far] = np.maximum(second - first * (first / rows.total), 0)
        moments = ColumnMoments.without_labels(moments.sums, squares)
    return replace(sparse, centres=centres, moments=moments)


def is_far(means: Array, centred_squares: Array, lightest: float) -> Array:
    """Mark the columns whose moments prove every value to be within half the mean of the mean.

    `lightest` is the least weight of a row that has any.
    """
    return np.asarray(np.abs(means) > 2.01 * np.sqrt(centred_squares / lightest))
