"""Tweedie's loss, for amounts that are often 0."""

from dataclasses import dataclass

import numpy as np

from blitz_ooc.arrays import Array
from blitz_ooc.losses.base.log_link import MOST_EXPONENT, LogLink, zero_conjugates

_MOST_STEPS = 50
_LAST_STEP = 1e-5  # The root is then off by its square, and the conjugate by the square of that.


@dataclass(eq=False)
class Tweedie(LogLink):
    """y^a·((e^(a·d) − 1)/a + (e^(−b·d) − 1)/b), for a = 2 − q and b = q − 1; e^(a·z)/a at y = 0."""

    tweedie_power: float
    extra_vectors = 14

    @property
    def power(self) -> float:
        return self.tweedie_power

    def evaluate(self, scores: Array) -> tuple[Array, Array, Array]:
        a, events = 2 - self.power, np.flatnonzero(~self.is_zero)
        scores = np.minimum(scores, MOST_EXPONENT / a)
        slopes = np.exp(a * scores)
        values, curvatures = slopes / a, slopes * a
        logs = self.logs[events]
        of_events = np.exp(a * logs) * self._of_errors(scores[events] - logs)
        values[events], slopes[events], curvatures[events] = of_events
        return values, slopes, curvatures

    def conjugates(self, duals: Array) -> Array:
        a, events = 2 - self.power, np.flatnonzero(~self.is_zero)
        conjugates, own, logs = zero_conjugates(duals) / a, duals[events], self.logs[events]
        scales = np.exp(a * logs)
        errors = self._errors_at(own / scales)
        conjugates[events] = own * (logs + errors) - scales * self._of_errors(errors)[0]
        return conjugates

    def _of_errors(self, errors: Array) -> Array:
        """Return the loss of the label 1, and its two derivatives."""
        a, b = 2 - self.power, self.power - 1
        up, down = np.expm1(a * errors), np.expm1(np.minimum(-b * errors, MOST_EXPONENT))
        return np.array([up / a + down / b, up - down, 1 + a * up + b * down])

    def _errors_at(self, slopes: Array) -> Array:
        """Solve e^(a·d) − e^(−b·d) = slope, which has no closed form.

        With |d| = log(1 + e^t), that is t − k·|d| = log |slope|, where k is b or, for a negative
        slope, a. The left side is concave and rises, so Newton's method rises to the root.
        """
        shares = np.where(slopes > 0, self.power - 1, 2 - self.power)
        goals = np.log(np.maximum(np.abs(slopes), 1e-300))
        roots = np.maximum(goals, goals / (1 - shares))
        for _ in range(_MOST_STEPS):
            sizes = np.logaddexp(0, roots)
            steps = (goals + shares * sizes - roots) / (1 - shares * np.exp(roots - sizes))
            roots += steps
            if not steps.max(initial=0) > _LAST_STEP:
                break
        return np.asarray(np.copysign(np.logaddexp(0, roots), slopes))
