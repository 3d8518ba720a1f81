"""The gamma loss, for positive amounts."""

import numpy as np

from blitz_ooc.arrays import Array
from blitz_ooc.losses.base.log_link import MOST_EXPONENT, LogLink, entropy_gaps


class Gamma(LogLink):
    """y·e^(−z) + z − log y − 1."""

    power = 2.0

    def evaluate(self, scores: Array) -> tuple[Array, Array, Array]:
        shortfalls = np.minimum(self.logs - scores, MOST_EXPONENT)
        excesses = np.expm1(shortfalls)
        return excesses - shortfalls, -excesses, np.exp(shortfalls)

    def conjugates(self, duals: Array) -> Array:
        return np.asarray(duals * self.logs + entropy_gaps(-duals))

    @classmethod
    def invalid_label(cls, labels: Array) -> tuple[int, str] | None:
        if (labels <= 0).any():
            return int((labels <= 0).argmax()), "is not above 0"
        return super().invalid_label(labels)
