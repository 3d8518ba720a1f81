"""The rows of a problem, with their weights: every sum over them goes through here."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Generator, Sequence
from typing import NamedTuple

import numpy as np

from blitz_ooc.arrays import Array
from blitz_ooc.columns import ColumnBlock, ColumnSource
from blitz_ooc.columns.base.panel import Panel
from blitz_ooc.penalties.base.penalty import ColumnStatistics


class Scan(NamedTuple):
    """What a pass is to work out."""

    panel: Panel  # The vectors to multiply the columns by.
    weightings: Sequence["Rows"]  # Those to take the columns' statistics under.
    centres: bool  # Whether to shift far columns.
    # From a block's ids, the places that are not screened out.
    live: Callable[[Array], Array] = lambda ids: np.arange(len(ids))


class ScannedBlock(NamedTuple):
    """What a pass has worked out for the live `columns` of a block."""

    block: ColumnBlock
    columns: Array
    correlations: Array  # A row for each vector of the panel.
    statistics: dict["Rows", ColumnStatistics]
    done: float = 1.0  # The share of the pass that is over after this block.

    @property
    def ids(self) -> Array:
        """The columns' ids."""
        return next(iter(self.statistics.values())).ids

    @property
    def lengths(self) -> Array:
        """The columns' non-zeros."""
        return self.block.counts(self.columns)


class RowVectors(NamedTuple):
    """What is known of some rows besides their features. All but the labels may be absent."""

    labels: Array
    weights: Array | None = None
    offsets: Array | None = None  # Added to the scores.
    events: Array | None = None  # 1 where a time ended in an event, and 0 where it was censored.
    folds: Array | None = None  # Those that hold the rows out.

    @classmethod
    def of(cls, source: ColumnSource) -> "RowVectors":
        """Read all rows. A source need not have `row_offsets` or `row_events`."""
        others = (getattr(source, name, lambda: None)() for name in ("row_offsets", "row_events"))
        return cls(source.labels(), source.row_weights(), *others)

    @classmethod
    def joined(cls, parts: Sequence["RowVectors"]) -> "RowVectors":
        """Return the rows of all parts, which have the same vectors."""
        labels, *others = zip(*parts or [cls(np.empty(0))], strict=True)
        joined = (None if each[0] is None else np.concatenate(each) for each in others)
        return cls(np.concatenate(labels), *joined)

    def take(self, rows: Array | slice) -> "RowVectors":
        """Return some of the rows."""
        others = (None if vector is None else vector[rows] for vector in self[1:])
        return RowVectors(self.labels[rows], *others)


class Rows(ABC):
    """Some rows, of which this process holds the vectors.

    Where a row has a score for each class, a "vector" has a row of its own for each class.

    `weights`, the s of the objective, are None if all are 1. A held-out row has weight 0 and,
    unlike other such rows, is not counted by `min_count`.
    """

    def __init__(
        self, n_rows: int, weights: Array | None = None, held_out: Array | None = None
    ) -> None:
        self.n_rows, self.weights, self.held_out = n_rows, weights, held_out
        self.total = float(n_rows if weights is None else weights.sum())
        self.weighted_rows = n_rows if weights is None else int(np.count_nonzero(weights))

    @abstractmethod
    def statistics(self, block: ColumnBlock) -> ColumnStatistics:
        """Return the statistics of columns that a scan has given."""

    @abstractmethod
    def scan(
        self, source: ColumnSource, scan: Scan, threads: int
    ) -> Generator[ScannedBlock, None, None]:
        """Make a pass."""

    def sum(self, vector: Array) -> float:
        """Return the sum of a vector over rows."""
        return float(vector.sum())

    def dot(self, first: Array, second: Array) -> float:
        """Return the inner product of two vectors over rows."""
        return float(np.einsum("i,i", first.reshape(-1), second.reshape(-1)))

    def length(self, dual: Array) -> float:
        """Return √Σ x²/s, the norm that bounds correlations: |A_jᵀx| ≤ ‖A_j‖·‖x‖."""
        unweighted = dual if self.weights is None else self.unweigh(dual.copy())
        return math.sqrt(self.dot(dual, unweighted))

    def weigh(self, vector: Array) -> Array:
        """Multiply `vector` by the weights, in place, and return it."""
        if self.weights is not None:
            vector *= self.weights
        return vector

    def unweigh(self, vector: Array) -> Array:
        """Divide `vector`, which is 0 where the weight is, by the weights, in place."""
        if self.weights is not None:
            vector /= self.weights + (self.weights == 0)  # A mask takes several times as long.
        return vector


def balanced(classes: Array, labels: Array, weights: Array | None) -> Array:
    """Return the weights that give each class the same total."""
    places = class_places(classes, labels)
    factors = evening_factors(np.bincount(places, weights, len(classes)))
    return np.asarray(factors[places] * (1.0 if weights is None else weights))


def class_places(classes: Array, labels: Array) -> Array:
    """Return each label's place among the classes. Only a row without weight can be of none."""
    return np.asarray(classes.searchsorted(labels).clip(max=len(classes) - 1))


def evening_factors(totals: Array) -> Array:
    """Return the factors that make some totals equal, and leave their sum as it is."""
    return np.asarray(totals.mean() / totals)
