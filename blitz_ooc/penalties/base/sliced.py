"""The group lasso's sums over columns that come a slice at a time, cutting across the groups.

`listed` is each column's group, or −1. `terms` are the elastic net's on the same columns.
"""

from dataclasses import replace

import numpy as np

from blitz_ooc.arrays import Array
from blitz_ooc.duality import STEPS, Rounding, StepLimit
from blitz_ooc.penalties.base.penalty import Penalty
from blitz_ooc.penalties.base.separable import SeparableTerms

SCALES_BYTES, PULLS_BYTES = 32, 110  # For each group, with the temporaries.


def unlisted(listed: Array, terms: SeparableTerms) -> SeparableTerms:
    """Return terms under which only the columns that are in no group may take a weight."""
    return replace(terms, l1=np.where(listed < 0, terms.l1, np.inf))


class GroupScales:
    """Each group's usable columns: their number, their Frobenius norm, and its bound at λ = 1."""

    def __init__(self, penalty: Penalty) -> None:
        assert penalty.groups is not None
        self._penalty, count = penalty, len(penalty.groups.sizes)
        self.widths = np.zeros(count, np.int64)
        self.radii, self._sizes, self._pulls = np.zeros((3, count))

    def clear(self) -> None:
        for figure in (self.widths, self.radii, self._sizes, self._pulls):
            figure[:] = 0

    def add(self, listed: Array, terms: SeparableTerms, at_null: Array) -> None:
        """Take in the terms at λ = 1, and the correlations of the model without weights."""
        some = np.flatnonzero((listed >= 0) & terms.usable)
        np.add.at(self.widths, listed[some], 1)
        totals = self.radii, self._sizes, self._pulls
        for total, figure in zip(totals, (terms.norms, terms.l1, at_null), strict=True):
            np.hypot.at(total, listed[some], figure[some])

    def bounds_of(self, groups: Array) -> Array:
        """Return the bounds of some groups, and 0 for a negative number."""
        sizes = np.where(groups < 0, 0.0, self._sizes[groups.clip(0)])
        return np.asarray(np.maximum(sizes, self._penalty.least_bounds(groups)))

    def entries(self) -> Array:
        """Return the λ below which each group moves from the model without weights."""
        return np.asarray(self._pulls / self.bounds_of(np.arange(len(self.radii))).clip(1e-300))


class GroupPulls:
    """What the groups say of a dual point, each of whose correlations may be off by an error.

    With an L2 term, a group's conjugate is the least of Σ (c − u)²/2·l2 over ‖u‖ ≤ bound, for its
    correlations c. At the optimum u = c/(1 + l2·‖w‖/bound). So the best multiple of that vector,
    for the model at hand, bounds the conjugate tightly, and takes only three sums.
    """

    def __init__(self, scales: GroupScales, strength: float, listed: Array, weights: Array) -> None:
        """The model has `weights` in the groups `listed`."""
        count = len(scales.radii)
        self._radii, self._bounds = scales.radii, strength * scales.bounds_of(np.arange(count))
        self._sizes, self._pulls, self._worst = np.zeros((3, count))
        np.hypot.at(self._sizes, listed[listed >= 0], weights[listed >= 0])
        self._sizes /= self._bounds.clip(1e-300)
        self._moments: Array | None = None

    def add(
        self, listed: Array, terms: SeparableTerms, at_x: Array, drift: float, rounding: Rounding
    ) -> None:
        """A correlation's error is at most `drift` times its column's norm."""
        some = np.flatnonzero((listed >= 0) & terms.usable)
        groups, norms, l2 = listed[some], terms.norms[some], terms.l2[some]
        slacks = rounding.slack * (self._bounds[groups] <= rounding.faint * norms)
        worst = np.maximum(np.abs(at_x[some]) + (drift - slacks) * norms, 0)
        np.hypot.at(self._pulls, groups, at_x[some])
        if not l2.any():
            np.hypot.at(self._worst, groups, worst)
            return
        if self._moments is None:
            self._moments = np.zeros((3, len(self._radii)))
        squares = (worst / self._bounds[groups] / (1 + l2 * self._sizes[groups])) ** 2
        for total, figure in zip(self._moments, (squares / l2, squares, squares * l2), strict=True):
            np.add.at(total, groups, figure)

    def limit(self) -> StepLimit:
        """Return the multiple of the point that is feasible, and what the point costs."""
        over = self._worst > self._bounds
        scale, cost = float((self._bounds[over] / self._worst[over]).min(initial=1)), 0.0
        if self._moments is not None:
            some = np.flatnonzero(self._moments[1])
            (below, plain, above), sizes = self._moments[:, some], self._sizes[some]
            cuts = np.maximum(1 - plain**-0.5, -sizes * plain / below)  # 1 less the multiple.
            costs = np.maximum(sizes**2 * above + 2 * sizes * cuts * plain + cuts**2 * below, 0)
            cost = float(self._bounds[some] ** 2 @ costs) / 2
        return StepLimit(scale, scale, cost * STEPS)

    def distances(self) -> Array:
        """Return each constraint's distance: −∞ for a group with weights, and ∞ without columns."""
        distances = np.full(len(self._radii), np.inf)
        np.divide(self._bounds - self._pulls, self._radii, out=distances, where=self._radii > 0)
        return np.where(self._sizes > 0, -np.inf, distances)
