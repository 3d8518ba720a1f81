"""The statistics of sparse columns under row weights, and their centring."""

import numpy as np

from blitz_ooc.arrays import Array
from blitz_ooc.columns.sparse.products import Entries
from blitz_ooc.runtime.jit import kernel


@kernel
def weighted_moments(
    entries: Entries, weights: Array, held_out: Array, totals: tuple[float, int], figures: Array
) -> None:
    """As `ColumnBlock.weighted_moments`."""
    (indptr, indices, data), (total, n_weighted) = entries, totals
    counts, means, squares = figures[0], figures[1], figures[2]
    for column in range(len(counts)):
        rows = indices[indptr[column] : indptr[column + 1]]
        values = data[indptr[column] : indptr[column + 1]]
        count, weighted, covered, mean = 0, 0, 0.0, 0.0
        for k in range(len(rows)):
            weight = weights[rows[k]]
            count += not held_out[rows[k]]
            weighted += weight > 0
            covered += weight
            mean += weight * values[k]
        mean /= total
        # Exactly 0 for a full column, or rounding would make a constant one seem to vary.
        uncovered = max(total - covered, 0.0) if weighted < n_weighted else 0.0
        error, square = -uncovered * mean, uncovered * mean * mean
        for k in range(len(rows)):
            deviation = values[k] - mean
            error += weights[rows[k]] * deviation
            square += weights[rows[k]] * deviation * deviation
        counts[column] = count
        means[column] = mean + error / total
        squares[column] = max(square - error * error / total, 0.0)


@kernel
def find_extremes(
    entries: Entries, columns: Array, weights: Array, n_weighted: int, extremes: Array
) -> None:
    """Find minus the least value and the greatest, or values that are too far apart already."""
    indptr, indices, data = entries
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
def power_sums(entries: Entries, columns: Array, weights: Array, sums: Array) -> None:
    """Add up each column's weighted values, and their squares."""
    indptr, indices, data = entries
    for place in range(len(columns)):
        for k in range(indptr[columns[place]], indptr[columns[place] + 1]):
            weighted = data[k] * (weights[indices[k]] if len(weights) else 1.0)
            sums[0, place] += weighted
            sums[1, place] += weighted * data[k]


@kernel
def shift(entries: Entries, columns: Array, centres: Array) -> None:
    """Take each of `centres` off the stored values of its column, in place."""
    indptr, _, data = entries
    for place in range(len(columns)):
        if centres[place] != 0:
            for k in range(indptr[columns[place]], indptr[columns[place] + 1]):
                data[k] -= centres[place]
