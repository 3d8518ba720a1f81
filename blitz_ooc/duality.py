"""Feasible dual points, and the certificate that they give.

x is the latest subproblem's dual point and y a point that is feasible for every column.
The dual value of a point is minus the losses' conjugates, minus the penalty's.
"""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from blitz_ooc.arrays import Array

# A smooth penalty makes the step a line search. A scan sees each column once, so it sums the
# penalty's conjugate at these steps, all at the same time.
STEPS = np.array([1.0, 0.75, 0.5, 0.25, 0.1, 0.02, 0.0])

# An equality of the dual holds if it is off by this share of x, or by the scores' rounding.
_DUAL_ROUNDING = 1e-11
_SCORE_NOISE = 1e-14 / _DUAL_ROUNDING
_SLACK = 0.02  # Of that, for a faint column.
_FAINT = 1e-6  # Of the greatest correlation that x could have with a column.


@dataclass(frozen=True)
class Mix:
    """The dual point `x`·x + `y`·y, and an upper bound on the penalty's conjugate there."""

    x: float
    y: float
    cost: float = 0.0

    def of(self, at_x: Array, at_y: Array) -> Array:
        """Return a linear function of this point, given its values at x and at y."""
        return self.x * at_x + self.y * at_y if self.y else self.x * at_x


@dataclass(frozen=True)
class DualPoint:
    """A feasible dual point, and an upper bound on the penalty's conjugate there."""

    vector: Array
    cost: float = 0.0


@dataclass(frozen=True)
class Rounding:
    """How far rounding may leave the correlation of x with a column of norm 1.

    A column is *faint* if its L1 coefficient is at most `faint` times its norm. Its constraint
    is then all but an equality: x would have to shrink by more than a tolerance allows, only to
    make up for rounding. So a faint column may exceed its bound by `slack` times its norm.
    """

    equality: float = 0.0  # For the intercept and the free columns.
    slack: float = 0.0
    faint: float = 0.0

    @classmethod
    def of(cls, noise: float, size: float) -> "Rounding":
        """Take the length of the rows' `slope_noise`, and that of x."""
        return cls(_DUAL_ROUNDING * noise, _SLACK * _DUAL_ROUNDING * noise, _FAINT * size)


def slope_noise(slope: Any, score: Any, curvature: Any) -> Any:
    """Return what the rounding error of a derivative scales with, for a row or for a vector."""
    return abs(score) * curvature * _SCORE_NOISE + abs(slope)


@dataclass(frozen=True)
class StepLimit:
    """What some columns say of x and y. The limits of different columns add up."""

    step: float = 1.0  # α: the farthest share of the way from y to x that is feasible.
    scale: float = 1.0  # The largest multiple of x, up to 1, that is feasible.
    costs: Array = field(default_factory=lambda: np.zeros(len(STEPS)))  # At each of STEPS.

    def __add__(self, other: "StepLimit") -> "StepLimit":
        return StepLimit(
            min(self.step, other.step), min(self.scale, other.scale), self.costs + other.costs
        )

    @property
    def rescaled(self) -> Mix:
        """x, shrunk until it is feasible. The conjugate is convex and 0 at 0, hence the cost."""
        return Mix(self.scale, 0.0, self.scale * float(self.costs[0]))

    def candidates(self, shrink: float = 1.0) -> list[Mix]:
        """Return the feasible points worth comparing, if this is the limit towards `shrink`·x.

        The first is x, rescaled. A subproblem's inexact x is shrunk until it satisfies the
        working set (Blitz, eq. 15), so that only the other columns can stop the step.
        """
        steps = [(self.step, 0.0)]
        if self.costs.any():
            pairs = zip(STEPS.tolist(), self.costs.tolist(), strict=True)
            steps = [(step, cost) for step, cost in pairs if step <= self.step]
        rescaled = Mix(shrink * self.scale, 0.0, self.rescaled.cost)
        return [rescaled] + [Mix(shrink * step, 1 - step, cost) for step, cost in steps]


@dataclass(frozen=True)
class Certificate:
    """An objective and a lower bound on the optimum, both over the loss's own lower bound."""

    objective: float
    bound: float = 0.0  # The dual value of the point 0, which is always feasible.

    @property
    def gap(self) -> float:
        """The duality gap."""
        return max(self.objective - self.bound, 0.0)

    @property
    def relative_gap(self) -> float:
        """The gap over the objective."""
        return self.gap / self.objective if self.gap else 0.0

    def __add__(self, other: "Certificate") -> "Certificate":
        return Certificate(self.objective + other.objective, self.bound + other.bound)
