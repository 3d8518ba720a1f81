"""The Gram matrix of a Newton model, with the intercept minimised out."""

import numpy as np

from blitz_ooc.arrays import Array
from blitz_ooc.columns.base.block import LANES, ColumnBlock
from blitz_ooc.problem import Problem
from blitz_ooc.runtime.threads import Team


def fill_gram(
    matrix: Array, block: ColumnBlock, columns: Array, scales: Array, known: int,
    problem: Problem, row_weights: Array, team: Team,
) -> Array:  # fmt: skip
    """Fill in `matrix` but for its first `known` columns. Return the others' weighted means."""
    means = np.zeros(len(columns) - known)
    if problem.intercept:
        means = block.correlate(columns[known:], row_weights, team) / row_weights.sum()
    for first in range(known, len(columns), LANES):
        stop = min(first + LANES, len(columns))
        some = means[first - known : stop - known]
        part = block.gram_rows(columns[:stop], row_weights, some, scales[:stop], team)
        part[:, first:] = (part[:, first:] + part[:, first:].T) / 2
        matrix[first:stop, :stop] = part
        matrix[:stop, first:stop] = part.T
    return means
