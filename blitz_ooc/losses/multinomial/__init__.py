"""The multinomial loss: a score for each class, under one softmax. Kernels are imported on use."""

from collections.abc import Callable

import numpy as np

from blitz_ooc.arrays import Array
from blitz_ooc.losses.base.loss import Loss, Point
from blitz_ooc.rows.bend import Bend


class Multinomial(Loss):
    """log Σ_k e^(z_k) − z_y. `targets` are places among the classes; scores have a row each."""

    smoothness, reach, lower_bound, steepest = 0.5, 1.5, 0.0, 1.0
    classifies, couples_classes, metric = True, True, "log_loss"

    def __post_init__(self) -> None:
        super().__post_init__()
        self.offsets = None  # The same for every class, they cancel.
        n_rows = len(self.targets)
        self._own = self.targets * n_rows + np.arange(n_rows)  # Places in the flattened scores.

    def evaluate(self, scores: Array) -> tuple[Array, Array, Array]:
        from blitz_ooc.losses.multinomial import kernels

        slopes, curvatures = np.empty(scores.shape), np.empty(scores.shape)
        own, others, shortfalls = kernels.evaluate(self.targets, scores, slopes, curvatures)
        return np.log1p(own - 1 + others) + shortfalls, slopes, curvatures

    def conjugates(self, duals: Array) -> Array:
        own = np.maximum(duals.take(self._own), -1 + 1e-16)
        duals.put(self._own, 0)
        logs = np.log(np.maximum(duals, 1e-300))
        return np.asarray(np.einsum("ki,ki->i", duals, logs) + (1 + own) * np.log1p(own))

    def point_of(self, scores: Array, values: Array, dual: Array, curvatures: Array) -> Point:
        sums, total = dual.sum(axis=1, keepdims=True), float(curvatures.sum()) / len(dual)
        return Point(scores, dual, curvatures, float(values.sum()), sums, total, self.smoothness)

    def hessian(self, point: Point) -> Callable[[Array], Array]:
        from blitz_ooc.losses.multinomial import kernels

        shares, weights = self.probabilities(point), self.rows.weigh(np.ones(len(self.targets)))

        def product(moves: Array) -> Array:
            kernels.bend(self.targets, shares, weights, moves, result := np.empty(moves.shape))
            return result

        return product

    def bend(self, point: Point, floor: float) -> Bend:
        """The floor is on the probabilities, so that a common move still changes nothing."""
        shares = np.maximum(self.probabilities(point), floor)
        shares /= (totals := shares.sum(axis=0))
        return Bend(self.rows.weigh(totals), shares)

    def intercept_hessian(self, point: Point) -> Array:
        shares = self.probabilities(point)
        matrix: Array = -self.rows.weigh(shares.copy()) @ shares.T
        np.fill_diagonal(matrix, point.curvatures.sum(axis=1))
        return matrix

    def probabilities(self, point: Point) -> Array:
        """Return each class's, for each row with weight."""
        shares = self.rows.unweigh(point.dual.copy())
        shares.put(self._own, shares.take(self._own) + 1)
        return shares

    def is_separated(self, point: Point) -> bool:
        rivals = (point.scores >= point.scores.take(self._own)).sum(axis=0) - 1.0
        return not self.rows.sum(self.rows.weigh(rivals))

    @staticmethod
    def log_probabilities(scores: Array) -> Array:
        scores = scores - scores.max(axis=1, keepdims=True)
        return np.asarray(scores - np.log(np.exp(scores).sum(axis=1, keepdims=True)))
