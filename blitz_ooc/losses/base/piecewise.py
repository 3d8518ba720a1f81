"""Losses that follow from the range of their derivative.

Each is the greatest value, over the u in that range, of u·(z − y), less ½u² if it is rounded.
"""

import math
from abc import abstractmethod
from typing import Any

import numpy as np

from blitz_ooc.arrays import Array
from blitz_ooc.losses.base.loss import Loss


class PiecewiseLoss(Loss):
    """What the rounded and the kinked share."""

    lower_bound = 0.0

    @property
    @abstractmethod
    def slopes(self) -> tuple[float, float]:
        """The derivative's range. A classifier's is for the target +1, and mirrored for −1."""

    @property
    def steepest(self) -> float:
        return max(map(abs, self.slopes))

    def nearest_duals(self, values: Array) -> Array:
        """Return the nearest points of that range, which is the conjugate's domain."""
        if not self.classifies:
            return np.asarray(values.clip(*self.slopes))
        nearest: Array = self.targets * values
        nearest.clip(*self.slopes, out=nearest)
        nearest *= self.targets
        return nearest


class Rounded(PiecewiseLoss):
    """½(z − y)² while its derivative is in range, and linear beyond."""

    smoothness = 1.0

    def evaluate(self, scores: Array) -> tuple[Array, Array, Array]:
        errors = scores - self.targets
        slopes = self.nearest_duals(errors)
        return slopes * (errors - slopes / 2), slopes, (errors == slopes).astype(float)

    def conjugates(self, duals: Array) -> Array:
        return np.asarray(duals * (duals / 2 + self.targets))

    def chords(self, scores: Array, duals: Array) -> Array:
        """Return the derivative's mean slope from each score to where it equals the dual."""
        errors = self.with_offsets(scores) - self.targets
        rises = self.nearest_duals(errors) - duals
        return np.asarray(np.divide(rises, errors - duals, out=rises, where=errors != duals))

    def slope_settings(self) -> tuple[float, ...]:
        return *self.slopes, float(self.classifies)

    @staticmethod
    def row_slope(target: float, score: float, settings: Any) -> float:
        lowest, highest, classifies = settings
        sign = target if classifies else 1.0
        return float(sign * min(max(sign * (score - target), lowest), highest))


class Kinked(PiecewiseLoss):
    """Linear on either side of z = y. Its first derivative is a subgradient."""

    smoothness, reach, is_kinked, by_rows = math.inf, 0.0, True, True

    def evaluate(self, scores: Array) -> tuple[Array, Array, Array]:
        errors = scores - self.targets
        slopes = self.nearest_duals(np.copysign(np.inf, errors))
        return slopes * errors, slopes, np.zeros(len(scores))

    def conjugates(self, duals: Array) -> Array:
        return np.asarray(duals * self.targets)
