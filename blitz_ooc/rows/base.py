"""Row weights, and the statistics of columns under them."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from blitz_ooc.arrays import Array
from blitz_ooc.columns import ColumnBlock
from blitz_ooc.runtime.jit import kernel


@dataclass(frozen=True)
class ColumnStatistics:
    """What a penalty needs to know of some columns."""

    ids: Array
    counts: Array  # Stored non-zeros in the rows that take part.
    means: Array
    centred_squares: Array  # Σ s·(a − mean)²
    total_weight: float
    centres: Array | None = None  # Of the columns that are shifted; `means` are from before.

    def take(self, columns: Array) -> "ColumnStatistics":
        """Return the statistics of some of the columns."""
        parts = (self.ids, self.counts, self.means, self.centred_squares)
        ids, counts, means, squares = (part[columns] for part in parts)
        centres = None if self.centres is None else self.centres[columns]
        return ColumnStatistics(ids, counts, means, squares, self.total_weight, centres)


@dataclass(frozen=True, eq=False)
class Weighting:
    """The weights s of the rows. Problems that share one share their columns' statistics.

    A held-out row has weight 0 and, unlike other such rows, is not counted by `min_count`.
    """

    n_rows: int
    weights: Array | None = None  # None if all are 1.
    held_out: Array | None = None

    @cached_property
    def total(self) -> float:
        """The sum of the weights."""
        return float(self.n_rows if self.weights is None else self.weights.sum())

    @property
    def local(self) -> bool:
        """Whether this process holds every row."""
        return True

    @property
    def all_rows(self) -> int:
        """The number of rows in all processes together."""
        return self.n_rows

    @cached_property
    def weighted_rows(self) -> int:
        """The number of this process's rows whose weight is not 0."""
        return self.n_rows if self.weights is None else int(np.count_nonzero(self.weights))

    @property
    def all_weighted_rows(self) -> int:
        """The same, in all processes together."""
        return self.weighted_rows

    def reduce(self, sums: Array, operation: np.ufunc = np.add) -> Array:
        """Turn sums, or other such folds, over this process's rows into those over all rows."""
        return sums

    def gather(self, vector: Array) -> list[Array]:
        """Return every process's vector."""
        return [vector]

    def dot(self, first: Array, second: Array) -> float:
        """Return the inner product of two vectors over rows."""
        return float(self.reduce(np.array([np.einsum("i,i", first, second)]))[0])

    def length(self, dual: Array) -> float:
        """Return √Σ x²/s, the norm that bounds correlations: |A_jᵀx| ≤ ‖A_j‖·‖x‖."""
        return self.lengths(dual)[0]

    def lengths(self, *duals: Array) -> list[float]:
        """Return the `length` of each vector, in one round of a cluster's messages."""
        squares = [
            np.einsum("i,i", dual, dual if self.weights is None else self.unweigh(dual.copy()))
            for dual in duals
        ]
        return [math.sqrt(square) for square in self.reduce(np.array(squares))]

    def weigh(self, vector: Array) -> Array:
        """Multiply `vector` by the weights, in place, and return it."""
        if self.weights is not None:
            vector *= self.weights
        return vector

    def unweigh(self, vector: Array) -> Array:
        """Divide `vector`, which is 0 where the weight is, by the weights, in place."""
        if self.weights is not None:
            np.divide(vector, self.weights, out=vector, where=self.weights > 0)
        return vector

    def statistics(self, block: ColumnBlock) -> ColumnStatistics:
        """Return the statistics of a block's columns, from its stored moments if they apply."""
        if self.weights is None and block.moments is not None:
            counts = block.indptr[1:] - block.indptr[:-1]
            means, squares = block.moments.sums / self.total, block.moments.centred_squares
        else:
            counts = np.empty(len(block.ids), np.int64)
            means, squares = np.empty((2, len(block.ids)))
            _weighted_moments(
                block.indptr, block.indices, block.data, *self._dense, counts, means, squares
            )
            if block.centres is not None:
                means += block.centres
        return ColumnStatistics(block.ids, counts, means, squares, self.total, block.centres)

    @cached_property
    def _dense(self) -> tuple[Array, Array, float, int]:
        weights = np.ones(self.n_rows) if self.weights is None else self.weights
        held_out = np.zeros(self.n_rows, bool) if self.held_out is None else self.held_out
        return weights, held_out, self.total, self.weighted_rows


@kernel
def _weighted_moments(
    indptr: Array,
    indices: Array,
    data: Array,
    weights: Array,
    held_out: Array,
    total: float,
    n_weighted: int,
    counts: Array,
    means: Array,
    squares: Array,
) -> None:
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
