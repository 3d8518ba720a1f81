"""What a penalty is to the solvers: its terms over some columns, at one λ.

A column's *correlation* with a dual point x is A_jᵀx. Its *pull* is the part of that which a
weight could answer. A weight of 0 has no cause to move if the pull is at most `l1`.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Self

import numpy as np

from blitz_ooc.arrays import Array
from blitz_ooc.duality import Rounding, StepLimit


@dataclass(frozen=True)
class Terms(ABC):
    """A column that may take no weight has an infinite `l1`.

    `norms` are the columns' weighted lengths, centred if there is an intercept.
    """

    l1: Array
    l2: Array
    norms: Array

    @property
    def free(self) -> Array:
        """Which columns are not penalised at all."""
        return np.asarray((self.l1 == 0) & (self.l2 == 0))

    @property
    def usable(self) -> Array:
        """Which columns may take a weight."""
        return np.asarray(np.isfinite(self.l1))

    @property
    def are_kinked(self) -> bool:
        """Whether every penalised column has an L1 term."""
        return not self.l2[self.l1 == 0].any()

    def nearest(self, weights: Array) -> Array:
        """Return the nearest weights that are allowed."""
        return np.where(self.usable, weights, 0.0)

    def pressures(self, correlations: Array) -> Array:
        """Return each pull over `l1`. Above 1, a weight of 0 has cause to move."""
        with np.errstate(over="ignore"):
            return np.asarray(self.pulls(correlations) / np.maximum(self.l1, 1e-300))

    def entry_ratio(self, correlations: Array) -> float:
        """Return the least multiple of `l1` at which no penalised column has cause to move."""
        return float(self.pressures(correlations)[self.l1 > 0].max(initial=0))

    def spread(self, values: Array) -> Array:
        """Return, for each column, its term's sum of a figure."""
        return values

    def whole(self, marked: Array) -> Array:
        """Mark, besides these columns, all that share a term with one of them."""
        return marked

    @abstractmethod
    def take(self, columns: Array) -> Self:
        """Return the penalty on some of the columns, which make up whole terms."""

    @abstractmethod
    def value(self, weights: Array) -> float:
        """Return the penalty of `weights`."""

    @abstractmethod
    def change(self, old: Array, new: Array) -> float:
        """Return the rise in the penalty, accurately however small, for usable columns."""

    @abstractmethod
    def pulls(self, correlations: Array) -> Array:
        """Return each column's pull."""

    @abstractmethod
    def violations(self, weights: Array, correlations: Array) -> Array:
        """Return the size of the objective's least subgradient in each term, over its norm."""

    @abstractmethod
    def step_limit(self, at_x: Array, at_y: Array, rounding: Rounding) -> StepLimit:
        """Return how far these columns let a feasible y move towards x, and at what cost."""

    @abstractmethod
    def distances(self, at_x: Array, at_y: Array, near: float, far: float) -> Array:
        """Return each constraint's distance from the part `near` to `far` of the way from y to x.

        It is negative beyond the boundary, and −∞ for a free column.
        """
