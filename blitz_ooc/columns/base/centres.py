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
from blitz_ooc.rows.base import Weighting
from blitz_ooc.runtime.jit import kernel


def centred(block: ColumnBlock, weighting: Weighting, counts: Array | None = None) -> ColumnBlock:
    """Shift such columns in place, and return the block with its `centres`.

    Only rows with weight matter. On a cluster, `counts` has each column's non-zeros in all rows.
    """
    counts = np.diff(block.indptr) if counts is None else counts
    if not len(full := np.flatnonzero(counts >= weighting.all_weighted_rows)):
        return block
    weights = np.empty(0) if weighting.weights is None else weighting.weights
    extremes = np.empty((2, len(full)))
    _extremes(
        block.indptr, block.indices, block.data, full, weights, weighting.weighted_rows, extremes
    )
    minus_least, greatest = weighting.reduce(extremes, np.maximum)
    middles = (greatest / 2 - minus_least / 2).astype(block.data.dtype)
    is_far = greatest / 2 + minus_least / 2 <= np.abs(middles) / 3
    if not is_far.any():
        return block
    far, centres = full[is_far], np.zeros(len(block.ids))
    centres[far] = middles[is_far]
    shift_columns(block, far, centres[far])
    if (moments := block.moments) is not None:  # Pooled from parts, these lost the same digits.
        sums = np.zeros((2, len(far)))
        _power_sums(block.indptr, block.indices, block.data, far, weights, sums)
        (first, second), squares = weighting.reduce(sums), moments.centred_squares.copy()
        squares[far] = np.maximum(second - first * (first / weighting.total), 0)
        moments = ColumnMoments(moments.sums, squares, moments.label_products)
    return replace(block, centres=centres, moments=moments)


def shift_columns(block: ColumnBlock, columns: Array, centres: Array) -> None:
    """Take each of `centres` off the stored values of its column, in place."""
    _shift(block.indptr, block.data, columns, centres)


@kernel
def _extremes(
    indptr: Array,
    indices: Array,
    data: Array,
    columns: Array,
    weights: Array,
    n_weighted: int,
    extremes: Array,
) -> None:
    """Find minus the least value and the greatest, or values that are too far apart already."""
    for place in range(len(columns)):
        least, greatest, seen = np.inf, -np.inf, 0
        for k in range(indptr[columns[place]], indptr[columns[place] + 1]):
            if len(weights) == 0 or weights[indices[k]] > 0:
                least, greatest, seen = min(least, data[k]), max(greatest, data[k]), seen + 1
                if greatest - least > min(abs(least), abs(greatest)):
                    break
        if seen < n_weighted:
            least, greatest = min(least, 0.0), max(greatest, 0.0)
        extremes[0, place], extremes[1, place] = -least, greatest


@kernel
def _power_sums(
    indptr: Array, indices: Array, data: Array, columns: Array, weights: Array, sums: Array
) -> None:
    for place in range(len(columns)):
        for k in range(indptr[columns[place]], indptr[columns[place] + 1]):
            weighted = data[k] * (weights[indices[k]] if len(weights) else 1.0)
            sums[0, place] += weighted
            sums[1, place] += weighted * data[k]


@kernel
def _shift(indptr: Array, data: Array, columns: Array, centres: Array) -> None:
    for place in range(len(columns)):
        if centres[place] != 0:
            for k in range(indptr[columns[place]], indptr[columns[place] + 1]):
                data[k] -= centres[place]
