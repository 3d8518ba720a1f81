"""The squared loss."""

import numpy as np

from blitz_ooc.arrays import Array
from blitz_ooc.losses.base.piecewise import Rounded


class Squared(Rounded):
    """½(z − y)²."""

    slopes, centres_labels, metric = (-np.inf, np.inf), True, "mse"

    def evaluate(self, scores: Array) -> tuple[Array, Array, Array]:
        errors = scores - self.targets
        return errors * errors / 2, errors, np.ones(len(errors))

    def score(self, scores: Array) -> float:
        return 2 * super().score(scores)
