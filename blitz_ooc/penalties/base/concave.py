"""Penalties that level off, so that large weights are not shrunk.

Each lies below its tangents, and a tangent is an L1 penalty with a share of the usual slope. So a
sequence of such fits lowers the objective until it is stationary (Zou and Li, *One-step sparse
estimates in nonconcave penalized likelihood models*). The first of them is the lasso.
"""

from abc import abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from blitz_ooc.arrays import Array
from blitz_ooc.penalties.base.penalty import ColumnStatistics
from blitz_ooc.penalties.l1 import L1

_LEAST_SHARE = 1e-7  # A constraint so much tighter than the others could not be met in float64.


@dataclass(frozen=True, eq=False)
class Concave(L1):
    """S·θ²·Σ p_j·f(σ_j·|w_j|/θ) in place of the L1 term, where θ = λ·r/S."""

    concavity: float | None = None

    default_concavity: ClassVar[float]

    @property
    def gamma(self) -> float:
        """The size from which f is level."""
        return self.concavity or self.default_concavity

    @abstractmethod
    def values(self, sizes: Array) -> Array:
        """Return f, for sizes up to `gamma`."""

    @abstractmethod
    def slopes(self, sizes: Array) -> Array:
        """Return its derivative, which falls from 1 to 0."""

    def shares(self, columns: ColumnStatistics, weights: Array, strength: float) -> Array:
        """Return the tangents' shares of the L1 term. `weights` have a row for each output."""
        shares = self.slopes(self._sizes(columns, weights, strength).clip(max=self.gamma))
        return np.where(shares < _LEAST_SHARE, 0.0, shares)

    def mean_shares(self, columns: ColumnStatistics, weights: Array, strength: float) -> Array:
        """Return the penalty of each weight, as a share of its L1 term."""
        sizes = self._sizes(columns, weights, strength).clip(1e-300)
        return np.asarray(self.values(sizes.clip(max=self.gamma)) / sizes)

    def _sizes(self, columns: ColumnStatistics, weights: Array, strength: float) -> Array:
        total, norms = columns.total_weight, self.elastic_net(columns, strength).norms
        sizes = np.abs(weights) * (norms / np.sqrt(total) if self.standardize else 1.0)
        return np.asarray(sizes * (total / (strength * self.l1_ratio) if self.l1_ratio else 0.0))
