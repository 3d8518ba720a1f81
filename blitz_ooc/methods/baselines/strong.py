"""The strong rule: Blitz's passes and solves, but columns are chosen along a falling λ.

Tibshirani et al., "Strong Rules for Discarding Predictors in Lasso-type Problems". At the solution
for λ_k, a column is kept for λ_{k+1} if its *entry*, the λ below which it would violate, is at
least 2λ_{k+1} − λ_k. The pool keeps the greatest entries, and so every violator of the last solve
first. The greatest that it leaves out then sets the lowest λ_{k+1} that the rule allows.
"""

from collections import deque
from collections.abc import Generator, Sequence

import numpy as np

from blitz_ooc.arrays import Array
from blitz_ooc.fitting.job import Job, State
from blitz_ooc.methods.blitz.loop import Driver, states_of
from blitz_ooc.methods.blitz.planner import DualUpdate, dual_updates
from blitz_ooc.penalties.base.terms import Terms
from blitz_ooc.streaming.fits import Fit
from blitz_ooc.streaming.opening import open_fits
from blitz_ooc.streaming.pool import PINNED
from blitz_ooc.streaming.stream import Stream

_ON_THE_WAY = 1e-3  # The tolerance above the target, where a solution only has to rank columns.
_LEAST_FALL = 0.99  # A λ that falls less has met the limit of the pool.


def strong_states(job: Job) -> Generator[State, None, None]:
    """Yield the state after each pass and the solves that follow it."""
    yield from states_of(_StrongRule(Stream(job)))


class _StrongRule(Driver):
    """A column's distance is minus its entry."""

    def __init__(self, stream: Stream) -> None:
        super().__init__(stream)
        self._levels: dict[Fit, float] = {}  # λ_k. A warm or resumed fit is at its target.

    def open(self) -> None:
        self._lambda_max, self._table = open_fits(self._stream, _distances)
        if not any(self._job.starts):
            self._levels = dict.fromkeys(self._table[0], self._lambda_max)
        self._solve(self.unfinished()[: self._stream.plan.window], {})

    def _plan(self, batch: Sequence[Fit], may_screen: bool) -> list[DualUpdate] | None:
        stream = self._stream
        panel, updates = dual_updates(stream, batch)
        stream.pool.clear()
        for visit in stream.scan(panel, [fit.problem for fit in batch]):
            if stream.job.out_of_time():
                return None
            distances, clearances = np.full((2, len(visit.ids)), np.inf)
            for update in updates:
                update.see(visit)
                own = _distances(update.terms, update.at_x) * update.fit.lambda_
                own[update.held] = np.minimum(own[update.held], PINNED)
                np.minimum(distances, own, out=distances)
                np.minimum(clearances, update.clearances, out=clearances)
                update.forget()
            stream.pool.offer(visit.block, visit.columns, distances, clearances, visit.done)
        for update in updates:
            update.conclude()
        return updates

    def _solve_fit(self, fit: Fit, scanned: Array | None, n_fits: int) -> None:
        stream, last = self._stream, self._levels.get(fit, fit.lambda_)
        left_out = -stream.pool.threshold
        level = self._levels[fit] = min(max((last + left_out) / 2, fit.lambda_), last)
        self._threshold = None if self._threshold is None else left_out
        if level == fit.lambda_:
            super()._solve_fit(fit, scanned, n_fits)
        elif stream.holds(fit.solution.support):
            subproblem = stream.subproblem(fit.problem, level, fit.solution)
            deque(stream.blitz.iterates(subproblem, _ON_THE_WAY), 0)
            support, point = stream.support(subproblem), subproblem.point
            fit.solution = stream.solution(fit.problem, support, subproblem.intercept, point)
            if level > _LEAST_FALL * last:
                self._levels[fit] = fit.lambda_


def _distances(terms: Terms, at_x: Array) -> Array:
    distances = np.where(terms.free, -np.inf, np.inf)
    return np.divide(
        -terms.pulls(at_x), terms.l1, out=distances, where=~terms.free & np.isfinite(terms.l1)
    )
