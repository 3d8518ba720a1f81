"""The logistic loss. Its kernels are imported on use, as a model needs only NumPy."""

from typing import Any

import numpy as np

from blitz_ooc.arrays import Array
from blitz_ooc.losses.base.loss import Loss, Point


class Logistic(Loss):
    """log(1 + e^(−yz))."""

    smoothness, reach, lower_bound, steepest = 0.25, 1.5, 0.0, 1.0
    classifies, metric, liblinear_solver = True, "log_loss", "{penalty}_LR"

    def evaluate(self, scores: Array) -> tuple[Array, Array, Array]:
        from blitz_ooc.losses.logistic import kernels

        margins = self.targets * scores
        slopes, curvatures = np.empty(len(scores)), np.empty(len(scores))
        kernels.evaluate(self.targets, margins, slopes, curvatures)
        return margins, slopes, curvatures

    def conjugates(self, duals: Array) -> Array:
        from blitz_ooc.losses.logistic import kernels

        shares: Array = np.abs(duals)
        kernels.negative_entropy(shares)
        return shares

    def is_separated(self, point: Point) -> bool:
        return not self.rows.sum(self.rows.weigh((self.targets * point.scores <= 0).astype(float)))

    @staticmethod
    def log_probabilities(scores: Array) -> Array:
        """One-against-rest odds are normalised."""
        if scores.shape[1] == 1:
            return np.asarray(-np.logaddexp(0, scores * [1, -1]))
        logs = -np.logaddexp(0, -scores)
        return np.asarray(logs - np.logaddexp.reduce(logs, axis=1, keepdims=True))

    @staticmethod
    def row_slope(target: float, score: float, settings: Any) -> float:
        return float(-target / (1 + np.exp(target * score)))
