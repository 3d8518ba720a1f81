"""Poisson's loss, for counts."""

import numpy as np

from blitz_ooc.arrays import Array
from blitz_ooc.losses.base.log_link import MOST_EXPONENT, LogLink, entropy_gaps, zero_conjugates


class Poisson(LogLink):
    """e^z − y·z + y·log y − y."""

    power = 1.0

    def evaluate(self, scores: Array) -> tuple[Array, Array, Array]:
        errors = np.minimum(scores, MOST_EXPONENT) - self.logs
        means = self.sizes * np.exp(errors)
        slopes = np.where(self.is_zero, means, self.sizes * np.expm1(errors))
        return np.where(self.is_zero, means, slopes - self.sizes * errors), slopes, means

    def conjugates(self, duals: Array) -> Array:
        of_events = duals * self.logs + self.sizes * entropy_gaps(duals / self.sizes)
        return np.where(self.is_zero, zero_conjugates(duals), of_events)
