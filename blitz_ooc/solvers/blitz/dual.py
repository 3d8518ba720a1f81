"""The feasible point y of an in-memory solve."""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from blitz_ooc.arrays import Array
from blitz_ooc.duality import DualPoint
from blitz_ooc.solvers.exact.finish import unrounded_dual
from blitz_ooc.solvers.subproblem import Subproblem


@dataclass(frozen=True)
class DualIterate:
    """y, and the gaps after the line search that reached it."""

    feasible: DualPoint
    live: Array  # The places that screening has not eliminated.
    correlations: Array  # With those.
    gap: float = math.inf  # Between the objective and y's dual value.
    own_gap: float = math.inf  # The same for x, rescaled: all that another solver can reproduce.
    scale: float = 1.0  # The multiple of x in that.

    @classmethod
    def zero(cls, whole: Subproblem) -> Self:
        """Return the point 0, which is always feasible."""
        live = np.flatnonzero(whole.terms.usable)
        return cls(DualPoint(np.zeros(whole.problem.shape)), live, np.zeros(len(live)))

    def restricted(self, kept: Array) -> Self:
        """Return the same point over some of the live columns."""
        return replace(self, live=self.live[kept], correlations=self.correlations[kept])

    def step_towards(self, live: Subproblem, shrink: float) -> Self:
        """Return the best feasible mix of y with `shrink`·x."""
        y, at_y = self.feasible.vector, self.correlations
        mixes = live.step_limit(at_y, shrink).candidates(shrink)
        mixes = mixes if at_y.any() or mixes[0].cost else mixes[:1]  # From 0, a step rescales.
        gaps = [live.gap_at(mix, y, at_y) for mix in mixes]
        best = mixes[int(np.argmin(gaps))]
        feasible = DualPoint(best.of(live.point.dual, y), best.cost)
        at_best = best.of(live.correlations, at_y)
        return type(self)(feasible, self.live, at_best, min(gaps), gaps[0], mixes[0].x)

    def unrounded(self, whole: Subproblem) -> Self:
        """Return a better y, if the scores' rounding stood in the way. It serves as the last."""
        usable = whole.restricted(np.flatnonzero(whole.terms.usable))
        if (found := unrounded_dual(usable)) is None:
            return self
        gap = max(usable.objective + usable.loss.conjugate(found.vector) + found.cost, 0.0)
        return replace(self, feasible=found, gap=gap) if gap < self.gap else self
