"""A fit's part of a pass: the step from y towards x, which certifies it, and BlitzScreen."""

import copy
import math
from collections.abc import Sequence
from itertools import accumulate
from typing import Any

import numpy as np

from blitz_ooc.arrays import Array, positions_of
from blitz_ooc.columns.base.panel import Panel
from blitz_ooc.penalties.base.terms import Terms
from blitz_ooc.rows.base import ScannedBlock
from blitz_ooc.solvers.blitz.selection import screening_ball
from blitz_ooc.streaming.fits import Fit

_SAFETY = 1.001  # For the rounding of a bound on rounding errors.


class DualUpdate:
    """What one fit makes of the columns as they go by."""

    def __init__(self, fit: Fit, tol: float, panel: Panel, first: int) -> None:
        """x goes in the panel from slot `first` on, and y after it."""
        self.fit, self._panel, self._by_output = fit, panel, fit.problem.by_output
        middle = first + fit.problem.n_outputs
        self._x_slots = slice(first, middle)
        self._y_slots = None if fit.feasible is None else slice(middle, 2 * middle - first)
        loss, certificate = fit.problem.loss(), fit.certificate
        point = loss.at(fit.solution.scores)
        panel.put(first, point.dual)
        feasible = np.zeros(point.dual.shape) if fit.feasible is None else fit.feasible.vector
        if fit.feasible is not None:
            panel.put(middle, feasible)
        self._exact = [point.dual, feasible][: 1 + (fit.feasible is not None)] * panel.is_rough
        rounded = (panel.take(at, point.dual.shape) for at in (first, middle))
        errors = (exact - own for exact, own in zip(self._exact, rounded, strict=False))
        self._error = _SAFETY * sum(map(fit.problem.rows.length, errors))
        self._rounding, self._unit = loss.rounding(point), point.unit
        self.limit = fit.problem.step_limit(point, self._rounding)
        self._shrink = 1.0 if fit.feasible is None else fit.shrink
        self._support = fit.solution.support.ids

        gap = max(certificate.objective + loss.conjugate(feasible), certificate.gap)
        separation = loss.separation(point, feasible)
        self._safe = screening_ball(gap, separation, tol * certificate.objective)
        self.reach = self._unit * math.sqrt(2 * certificate.gap)  # The optimum is this near to y.
        # From y = 0 the safe ball is too wide to be of use, and it makes no room for a cost.
        self.screens = fit.feasible is not None and not fit.feasible.cost
        self.screens &= loss.smoothness < math.inf

    def __getstate__(self) -> dict[str, Any]:
        """A copy only sees blocks, which takes none of the fit's vectors."""
        fit = copy.copy(self.fit)
        fit.release()
        return vars(self) | {"fit": fit}

    @property
    def dual(self) -> Array:
        """x, as the pass sees it."""
        if self._exact:
            return self._exact[0]
        return self._panel.take(self._x_slots.start, self.fit.problem.shape)

    def see(self, scanned: ScannedBlock) -> None:
        """Take in a block, of which the other methods then speak.

        `terms` and `at_x` are of every output. All else is of columns, each in its nearest output.
        """
        problem, correlations = self.fit.problem, scanned.correlations
        self.terms: Terms = problem.terms(scanned.statistics[problem.rows], self.fit.strength)
        self.at_x = correlations[self._x_slots].ravel()
        has_y = self._y_slots is not None
        self._at_y = correlations[self._y_slots].ravel() if has_y else np.zeros(len(self.at_x))
        self.held, _ = positions_of(scanned.ids, self._support)
        self._slack = self._refine(scanned) if self._exact else 0.0
        self.limit += self.terms.step_limit(self._shrink * self.at_x, self._at_y, self._rounding)
        self.clearances = self._distances(self.at_x, self.at_x, 0.0, 0.0)  # From x.
        self.clearances -= self._slack

    def distances(self, reaches_x: bool) -> Array:
        """Return the columns' distances from the new y, which goes by the running α.

        The memory decides the radius, so ξ is not known in advance. A capsule therefore
        `reaches_x`: the whole segment from y to x holds its axis for every ξ.
        """
        if reaches_x and self._y_slots is None:
            return self.clearances
        step, at_x = self.limit.step, self._shrink * self.at_x
        return self._distances(at_x, self._at_y, step, 1.0 if reaches_x else step)

    def needless(self) -> Array:
        """Mark the columns that BlitzScreen eliminates."""
        distances = self._distances(self.at_x, self._at_y, self._safe.near, self._safe.far)
        needless: Array = distances > self._safe.radius * self._unit + self._slack
        needless[self.held] = False
        return needless

    def forget(self) -> None:
        """Let go of the block."""
        del self.terms, self.at_x, self._at_y, self.clearances

    def conclude(self) -> None:
        """Once every column has been seen, take the dual step."""
        mixes = self.limit.candidates(self._shrink)
        self.fit.improve_bound(self.fit.problem.loss(), self.dual, mixes)

    def _refine(self, scanned: ScannedBlock) -> float:
        """Redo a rough panel's products for the columns that x or y may violate.

        Return the most that any other's distance is off by, from Cauchy and Schwarz.
        """
        problem = self.fit.problem
        slack = self._error * scanned.statistics[problem.rows].inflation
        near = np.flatnonzero(~(self._distances(self.at_x, self._at_y, 0.0, 1.0) > slack))
        for vectors, products in zip(self._exact, (self.at_x, self._at_y), strict=False):
            for vector, own in zip(np.atleast_2d(vectors), self._by_output(products), strict=True):
                own[near] = scanned.block.correlate_many(scanned.columns[near], vector[:, None])[
                    :, 0
                ]
        return slack

    def _distances(self, at_x: Array, at_y: Array, near: float, far: float) -> Array:
        return least_of(self._by_output(self.terms.distances(at_x, at_y, near, far)))


def least_of(distances: Array) -> Array:
    """Return each column's least distance, given a row of them for each output."""
    return np.asarray(distances[0] if len(distances) == 1 else distances.min(axis=0))


def dual_updates(
    fits: Sequence[Fit], tol: float, rough: bool = False
) -> tuple[Panel, list[DualUpdate]]:
    """Return a panel that holds the fits' dual points, and an update for each."""
    counts = (fit.problem.n_outputs * (1 + (fit.feasible is not None)) for fit in fits)
    *firsts, count = accumulate(counts, initial=0)
    panel = Panel(fits[0].problem.rows.n_rows, count, rough)
    return panel, [DualUpdate(fit, tol, panel, at) for fit, at in zip(fits, firsts, strict=True)]
