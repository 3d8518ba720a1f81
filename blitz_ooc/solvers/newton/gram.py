"""The Gram matrix of a Newton model, over all rows and with the intercept minimised out."""

from dataclasses import dataclass

import numpy as np

from blitz_ooc.arrays import Array
from blitz_ooc.columns.base.block import LANES, ColumnBlock
from blitz_ooc.problem import Problem
from blitz_ooc.runtime.threads import Team


@dataclass(frozen=True)
class Metric:
    """The inner product of columns under `row_weights`."""

    problem: Problem
    row_weights: Array
    team: Team

    def fill_gram(
        self, matrix: Array, block: ColumnBlock, columns: Array, scales: Array, known: int = 0
    ) -> Array:
        """Fill in `matrix` but for its first `known` columns. Return the others' means."""
        means = self._means(block, columns[known:])
        for first in range(known, len(columns), LANES):
            stop = min(first + LANES, len(columns))
            some = means[first - known : stop - known]
            part = block.gram_rows(columns[:stop], self.row_weights, some, scales[:stop], self.team)
            part = self.problem.rows.reduce(part)
            part[:, first:] = (part[:, first:] + part[:, first:].T) / 2
            matrix[first:stop, :stop] = part
            matrix[:stop, first:stop] = part.T
        return means

    def _means(self, block: ColumnBlock, columns: Array) -> Array:
        if not self.problem.intercept:
            return np.zeros(len(columns))
        weights = self.row_weights
        sums = np.append(block.correlate(columns, weights, self.team), weights.sum())
        sums = self.problem.rows.reduce(sums)
        return np.asarray(sums[:-1] / sums[-1])
