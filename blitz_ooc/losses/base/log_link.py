"""Half deviances under a log link, for labels whose variance is a power q of their mean.

Each is written in the error d = z − log y, as y^(2−q) times a function of d alone. That keeps its
digits however large the labels are.
"""

import math
from abc import abstractmethod
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from blitz_ooc.arrays import Array
from blitz_ooc.losses.base.loss import LARGEST_LABEL, Loss

if TYPE_CHECKING:
    from blitz_ooc.rows.base import RowVectors

# An exponent stops here, where the loss is beyond that of any model that a solver would keep.
MOST_EXPONENT = 340.0
_LEAST_SHARE = 1e-14  # Of two sums, the lesser is known only to this share of the greater.


class LogLink(Loss):
    """A label of 0 is a row without an event. Its loss falls for ever with its score."""

    smoothness, reach, lower_bound, metric = math.inf, 1.5, 0.0, "deviance"
    extra_vectors = 4

    @property
    @abstractmethod
    def power(self) -> float:
        """q, from 1 to 2."""

    @cached_property
    def is_zero(self) -> Array:
        """Which rows have no event. Only one without weight can have a negative label."""
        return np.asarray(self.targets <= 0)

    @cached_property
    def sizes(self) -> Array:
        """The labels, with 1 in place of 0."""
        return np.where(self.is_zero, 1.0, self.targets).clip(1 / LARGEST_LABEL, LARGEST_LABEL)

    @cached_property
    def logs(self) -> Array:
        return np.asarray(np.log(self.sizes))

    @classmethod
    def invalid_label(cls, labels: Array) -> tuple[int, str] | None:
        if (is_bad := (labels < 1 / LARGEST_LABEL) & (labels != 0)).any():
            row = int(is_bad.argmax())
            return row, "is negative" if labels[row] < 0 else "is too small to square"
        return super().invalid_label(labels)

    @classmethod
    def has_event(cls, vectors: "RowVectors") -> Array:
        return np.asarray(vectors.labels > 0)

    @staticmethod
    def link(scores: Array) -> Array:
        return finite_exp(scores)

    def score(self, scores: Array) -> float:
        return 2 * super().score(scores)

    def far_shift(self, dual_sum: float, curvature_sum: float) -> float:
        """The derivative is μ^(2−q) − y·μ^(1−q), and a shift c divides their ratio by e^c."""
        of_means = curvature_sum + (self.power - 1) * dual_sum
        of_labels = curvature_sum - (2 - self.power) * dual_sum
        least = max(_LEAST_SHARE * max(of_means, of_labels), 1e-300)
        shift = math.log(max(of_labels, least) / max(of_means, least))
        return shift if abs(shift) > self.reach / 2 else 0.0


def finite_exp(scores: Array) -> Array:
    """Return e^z, or the greatest float in place of an overflow."""
    with np.errstate(over="ignore"):
        return np.asarray(np.minimum(np.exp(scores), np.finfo(float).max))


def entropy_gaps(excesses: Array) -> Array:
    """Return (1 + v)·log(1 + v) − v, for v from −1 on."""
    excesses = np.maximum(excesses, -1 + 1e-16)
    return np.asarray((1 + excesses) * np.log1p(excesses) - excesses)


def zero_conjugates(duals: Array) -> Array:
    """Return u·log u − u, the conjugate of e^z."""
    return np.asarray(duals * (np.log(np.maximum(duals, 1e-300)) - 1))
