"""One pass of limited-memory Blitz (§3.6): the dual step, the certificate and the working set."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from blitz_ooc.arrays import Array, positions_of
from blitz_ooc.columns.sparse.products import Panel
from blitz_ooc.losses.base.loss import Rows
from blitz_ooc.penalties.base.terms import Terms
from blitz_ooc.solvers.blitz import screening_ball
from blitz_ooc.streaming.fits import Fit
from blitz_ooc.streaming.pool import PINNED
from blitz_ooc.streaming.stream import ScannedBlock, Stream


class DualUpdate:
    """What one fit makes of the columns as they go by."""

    def __init__(self, stream: Stream, fit: Fit, panel: Panel, slots: Iterator[int]) -> None:
        self.fit, self._panel = fit, panel
        self._x_slot, self._y_slot = next(slots), None if fit.feasible is None else next(slots)
        rows, certificate = Rows(fit.problem), fit.certificate
        point = rows.at(fit.scores)
        self.dual[:] = point.dual
        feasible = np.zeros(len(point.dual)) if fit.feasible is None else fit.feasible
        if self._y_slot is not None:
            panel[self._y_slot][:] = feasible
        self._rounding, self._unit = rows.rounding(point), rows.unit
        self._survey = rows.survey(point, self._rounding)
        self._shrink = 1.0 if fit.feasible is None else fit.shrink
        self._support = fit.solution.support.ids

        gap = max(certificate.objective + rows.conjugate(feasible), certificate.gap)
        separation = rows.separation(point.dual, feasible)
        self._reaches_x = stream.job.options.region == "capsule"
        self._safe = screening_ball(gap, separation, stream.job.options.tol * certificate.objective)
        self.reach = self._unit * math.sqrt(2 * certificate.gap)  # The optimum is this near to y.
        # From y = 0 the safe ball is too wide to be of use; with an L2 term, y's cost is unknown.
        self.screens = fit.problem.penalty.l1_ratio == 1 and fit.feasible is not None

    @property
    def dual(self) -> Array:
        """x, as the pass sees it."""
        return self._panel[self._x_slot]

    def see(self, visit: ScannedBlock) -> None:
        """Take in a block, of which the other methods then speak."""
        problem, correlations = self.fit.problem, visit.correlations
        self.terms: Terms = problem.penalty.on(
            visit.statistics[problem.weighting], self.fit.strength
        )
        self.at_x = correlations[self._x_slot]
        self._at_y = (
            np.zeros(len(visit.ids)) if self._y_slot is None else correlations[self._y_slot]
        )
        self.held, _ = positions_of(visit.ids, self._support)
        self._survey += self.terms.survey(self._shrink * self.at_x, self._at_y, self._rounding)
        self.clearances = self.terms.distances(self.at_x, self.at_x, 0.0, 0.0)  # From x.

    def distances(self) -> Array:
        """Return the columns' distances from the new y, which goes by the running α.

        The memory decides the radius, so ξ is not known in advance. A capsule is therefore
        taken around the whole segment from y to x, which holds the axis for every ξ.
        """
        if self._reaches_x and self._y_slot is None:
            return self.clearances
        step, at_x = self._survey.step, self._shrink * self.at_x
        return self.terms.distances(at_x, self._at_y, step, 1.0 if self._reaches_x else step)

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
        mixes = self._survey.candidates(self._shrink)
        self.fit.improve_bound(Rows(self.fit.problem), self.dual, mixes)


def dual_updates(stream: Stream, fits: Sequence[Fit]) -> tuple[Panel, list[DualUpdate]]:
    """Return a update for each fit, and the panel that holds their dual points."""
    count = sum(1 + (fit.feasible is not None) for fit in fits)
    panel, slots = Panel(fits[0].problem.weighting.n_rows, count), iter(range(count))
    return panel, [DualUpdate(stream, fit, panel, slots) for fit in fits]


def plan_pass(stream: Stream, fits: Sequence[Fit], may_screen: bool) -> list[DualUpdate] | None:
    """Certify the fits and fill the pool for them. Return None if time ran out first.

    Fits share the pool by the distance of each column over the reach of each fit.
    """
    panel, updates = dual_updates(stream, fits)
    widest = max(update.reach for update in updates)
    may_screen = may_screen and all(update.screens for update in updates)
    stream.pool.clear()
    for visit in stream.scan(panel, [fit.problem for fit in fits]):
        if stream.job.out_of_time():
            return None
        distances, clearances = np.full((2, len(visit.ids)), np.inf)
        dropped = np.full(len(visit.ids), may_screen)
        for update in updates:
            update.see(visit)
            np.minimum(distances, update.distances() * (widest / update.reach), out=distances)
            np.minimum(clearances, update.clearances, out=clearances)
            distances[update.held] = np.minimum(distances[update.held], PINNED)
            if dropped.any():
                dropped &= update.needless()
            update.forget()
        if dropped.any():
            stream.eliminate(visit, dropped)
            distances[dropped] = clearances[dropped] = np.inf
        stream.pool.offer(visit.block, visit.columns, distances, clearances, visit.done)
    for update in updates:
        update.conclude()
    return updates
