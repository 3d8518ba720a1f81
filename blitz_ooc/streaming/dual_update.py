"""A fit's part of a pass: the step from y towards x, which certifies it, and BlitzScreen."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from blitz_ooc.arrays import Array, positions_of
from blitz_ooc.columns.base.panel import Panel
from blitz_ooc.penalties.base.terms import Terms
from blitz_ooc.rows.base import ScannedBlock
from blitz_ooc.solvers.blitz.selection import screening_ball
from blitz_ooc.streaming.fits import Fit


class DualUpdate:
    """What one fit makes of the columns as they go by."""

    def __init__(self, fit: Fit, tol: float, panel: Panel, slots: Iterator[int]) -> None:
        self.fit, self._panel = fit, panel
        self._x_slot, self._y_slot = next(slots), None if fit.feasible is None else next(slots)
        loss, certificate = fit.problem.loss(), fit.certificate
        point = loss.at(fit.solution.scores)
        self.dual[:] = point.dual
        feasible = np.zeros(len(point.dual)) if fit.feasible is None else fit.feasible.vector
        if self._y_slot is not None:
            panel[self._y_slot][:] = feasible
        self._rounding, self._unit = loss.rounding(point), point.unit
        self._limit = fit.problem.step_limit(point, self._rounding)
        self._shrink = 1.0 if fit.feasible is None else fit.shrink
        self._support = fit.solution.support.ids

        gap = max(certificate.objective + loss.conjugate(feasible), certificate.gap)
        separation = loss.separation(point, feasible)
        self._safe = screening_ball(gap, separation, tol * certificate.objective)
        self.reach = self._unit * math.sqrt(2 * certificate.gap)  # The optimum is this near to y.
        # From y = 0 the safe ball is too wide to be of use, and it makes no room for a cost.
        self.screens = fit.feasible is not None and not fit.feasible.cost
        self.screens &= loss.smoothness < math.inf

    @property
    def dual(self) -> Array:
        """x, as the pass sees it."""
        return self._panel[self._x_slot]

    def see(self, scanned: ScannedBlock) -> None:
        """Take in a block, of which the other methods then speak."""
        problem, correlations = self.fit.problem, scanned.correlations
        self.terms: Terms = problem.penalty.on(scanned.statistics[problem.rows], self.fit.strength)
        self.at_x = correlations[self._x_slot]
        self._at_y = (
            np.zeros(len(scanned.ids)) if self._y_slot is None else correlations[self._y_slot]
        )
        self.held, _ = positions_of(scanned.ids, self._support)
        self._limit += self.terms.step_limit(self._shrink * self.at_x, self._at_y, self._rounding)
        self.clearances = self.terms.distances(self.at_x, self.at_x, 0.0, 0.0)  # From x.

    def distances(self, reaches_x: bool) -> Array:
        """Return the columns' distances from the new y, which goes by the running α.

        The memory decides the radius, so ξ is not known in advance. A capsule therefore
        `reaches_x`: the whole segment from y to x holds its axis for every ξ.
        """
        if reaches_x and self._y_slot is None:
            return self.clearances
        step, at_x = self._limit.step, self._shrink * self.at_x
        return self.terms.distances(at_x, self._at_y, step, 1.0 if reaches_x else step)

    def needless(self) -> Array:
        """Mark the columns that BlitzScreen eliminates."""
        distances = self.terms.distances(self.at_x, self._at_y, self._safe.near, self._safe.far)
        needless: Array = distances > self._safe.radius * self._unit
        needless[self.held] = False
        return needless

    def forget(self) -> None:
        """Let go of the block."""
        del self.terms, self.at_x, self._at_y, self.clearances

    def conclude(self) -> None:
        """Once every column has been seen, take the dual step."""
        mixes = self._limit.candidates(self._shrink)
        self.fit.improve_bound(self.fit.problem.loss(), self.dual, mixes)


def dual_updates(fits: Sequence[Fit], tol: float) -> tuple[Panel, list[DualUpdate]]:
    """Return a panel that holds the fits' dual points, and an update for each."""
    count = sum(1 + (fit.feasible is not None) for fit in fits)
    panel, slots = Panel(fits[0].problem.rows.n_rows, count), iter(range(count))
    return panel, [DualUpdate(fit, tol, panel, slots) for fit in fits]
