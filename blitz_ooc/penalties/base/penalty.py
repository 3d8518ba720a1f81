"""A penalty's settings, from which its terms follow for any columns and any λ."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, NamedTuple

import numpy as np

from blitz_ooc.arrays import Array, positions_of
from blitz_ooc.errors import DataError
from blitz_ooc.penalties.base.groups import Groups
from blitz_ooc.penalties.base.separable import SeparableTerms
from blitz_ooc.penalties.base.terms import Terms
from blitz_ooc.runtime.jit import kernel

_CONSTANT = 1e-12  # A column whose deviation is at most this share of its mean is constant.
_LARGEST = 1e140


@dataclass(frozen=True)
class ColumnStatistics:
    """What a penalty needs to know of some columns."""

    ids: Array
    counts: Array  # Stored non-zeros in the rows that take part.
    means: Array
    centred_squares: Array  # Σ s·(a − mean)²
    total_weight: float
    centres: Array | None = None  # Of the columns that are shifted; `means` are from before.

    @cached_property
    def inflation(self) -> float:
        """The most that a column which varies is longer, as it is read, than when it is centred."""
        means = self.means if self.centres is None else self.means - self.centres
        with np.errstate(all="ignore"):
            ratios = np.where(self.centred_squares > 0, means * means / self.centred_squares, 0)
        return math.sqrt(1 + self.total_weight * float(ratios.max(initial=0)))

    def take(self, columns: Array) -> "ColumnStatistics":
        """Return the statistics of some of the columns."""
        parts = (self.ids, self.counts, self.means, self.centred_squares)
        ids, counts, means, squares = (part[columns] for part in parts)
        centres = None if self.centres is None else self.centres[columns]
        return ColumnStatistics(ids, counts, means, squares, self.total_weight, centres)


class ColumnOutline(NamedTuple):
    """What a store knows of some columns, without their entries or any weights."""

    ids: Array
    counts: Array
    squares: Callable[[], Array]  # Σ a², which takes reading.


@dataclass(frozen=True, eq=False)
class Penalty(ABC):
    """The options that every penalty is given."""

    l1_ratio: float = 1.0
    standardize: bool = True
    centred: bool = True  # Whether the model has an intercept.
    positive: bool = False
    min_count: int = 1
    factors: tuple[Array, Array] | None = None  # Ascending ids, and their factors.
    groups: Groups | None = None  # For the group lasso, which takes no bounds.
    bounds: tuple[Array, Array, Array] | None = None  # Ascending ids, and their lower and upper.

    least_concavity: ClassVar[float | None] = None  # If it takes a `concavity`: above this.

    @property
    def tables(self) -> tuple[Array, ...]:
        """All that was read from files."""
        groups = vars(self.groups).values() if self.groups else ()
        return (*(self.factors or ()), *groups, *(self.bounds or ()))

    @property
    def free_ids(self) -> Array:
        """The ids of the features that are not penalised."""
        if self.factors is None:
            return np.empty(0, np.uint64)
        return np.asarray(self.factors[0][self.factors[1] == 0])

    @property
    def has_lambda_max(self) -> bool:
        """Whether some λ leaves every penalised weight at 0."""
        return self.l1_ratio > 0

    @abstractmethod
    def on(self, columns: ColumnStatistics, strength: float) -> Terms:
        """Return the terms at λ = `strength`. They are in proportion to it, but for the bounds."""

    def entry_bounds(self, outline: ColumnOutline, total_weight: float, heaviest: float) -> Array:
        """Return strengths beyond which each weight is 0, if no row's derivative exceeds 1."""
        return np.full(len(outline.ids), np.inf)

    def factors_of(self, ids: Array) -> Array:
        """Return the factor p of each of some ascending ids."""
        factors = np.ones(len(ids))
        if self.factors is not None:
            here, listed = positions_of(ids, self.factors[0])
            factors[here] = self.factors[1][listed]
        return factors

    def least_bounds(self, groups: Array) -> Array:
        """Return what the bounds of some groups are at λ = 1, whatever the data holds of them."""
        assert self.groups is not None
        if self.standardize:
            return np.zeros(len(groups))
        sizes = np.where(groups < 0, 0.0, self.groups.sizes[groups.clip(0)])
        return np.asarray(self.l1_ratio * np.sqrt(sizes))

    def bounds_of(self, ids: Array) -> tuple[Array, Array]:
        """Return the bounds of some ascending ids, as `SeparableTerms` holds them."""
        lower, upper = np.array([0.0 if self.positive else -np.inf]), np.array([np.inf])
        if self.bounds is not None:
            here, listed = positions_of(ids, self.bounds[0])
            if len(here):
                lower, upper = lower.repeat(len(ids)), upper.repeat(len(ids))
                lower[here] = np.maximum(lower[here], self.bounds[1][listed])
                upper[here] = self.bounds[2][listed]
        return lower, upper

    def elastic_net(self, columns: ColumnStatistics, strength: float) -> SeparableTerms:
        """Return the terms of docs/reference/objective.md."""
        l1, (l2, norms) = self.factors_of(columns.ids), np.empty((2, len(columns.ids)))
        l1 *= strength
        figures = columns.counts, columns.means, columns.centred_squares, columns.total_weight
        settings = float(self.l1_ratio), self.standardize, self.centred, self.min_count
        if (extreme := _scale(figures, settings, l1, l2, norms)) >= 0:
            raise DataError(
                f"the values of feature {columns.ids[extreme]} are too large or too small to "
                "square; rescale them"
            )
        lower, upper = self.bounds_of(columns.ids)
        pinned = np.flatnonzero(lower == upper)
        l1[pinned], l2[pinned] = np.inf, 0.0
        return SeparableTerms(l1, l2, norms, lower, upper)


@kernel
def _scale(
    figures: tuple[Array, Array, Array, float],
    settings: tuple[float, bool, bool, int],
    l1: Array,
    l2: Array,
    norms: Array,
) -> int:
    """Turn `l1` from λ·p_j into the L1 coefficient, and fill `l2` and `norms`.

    Return a column whose squares have left the range of a float, or −1.
    """
    (counts, means, squares, total), (l1_ratio, standardize, centred, min_count) = figures, settings
    per_row, extreme = 1 / np.sqrt(total), -1
    for j in range(len(counts)):
        norm = np.sqrt(squares[j] if centred else squares[j] + total * means[j] ** 2)
        mean = abs(means[j])  # No branch in this loop, so that it vectorises.
        vanishes = (norm < 1 / _LARGEST) & (mean > 0) & (mean < 1 / _LARGEST)
        extreme = max(extreme, j if vanishes | (not norm < _LARGEST) else -1)
        usable = (counts[j] >= min_count) & (norm * per_row > _CONSTANT * mean)
        sigma = norm * per_row if standardize else 1.0
        l2[j] = l1[j] * (1 - l1_ratio) * sigma * sigma if usable else 0.0
        l1[j] = l1[j] * l1_ratio * sigma if usable else np.inf
        norms[j] = norm if usable else 1.0
    return extreme
