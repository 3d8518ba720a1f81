"""Passes for a fit whose support does not fit in memory: block descent, a poolful at a time."""

from dataclasses import replace

import numpy as np

from blitz_ooc.arrays import Array
from blitz_ooc.columns.sparse.products import accumulate
from blitz_ooc.losses.base.loss import Rows
from blitz_ooc.methods.blitz.planner import dual_updates
from blitz_ooc.streaming.extrapolation import Extrapolator
from blitz_ooc.streaming.fits import Fit, Solution, Support
from blitz_ooc.streaming.stream import Stream

_NEAR = 0.9  # A column is loaded if its pull is this share of its bound, as x is moving.
_BLOCK_REDUCTION = 0.1  # Of a block's gap.


class Sweeper:
    """Sweeps for one fit, and extrapolates from one sweep to the next."""

    def __init__(self, stream: Stream, fit: Fit) -> None:
        self._stream, self.fit = stream, fit
        self._extrapolator = Extrapolator(fit.problem, fit.lambda_)
        self._next_start: Solution | None = None

    def sweep(self, may_screen: bool) -> None:
        """Make a pass, which certifies the solution that it starts from and then improves it.

        The free columns stay in the pool, because every block is solved together with them.
        Extrapolation magnifies the scores' rounding errors. So it gives only the next start,
        never the fit's solution, and each sweep takes the errors of its start out.
        """
        stream, fit, pool = self._stream, self.fit, self._stream.pool
        start = current = self._next_start or fit.solution
        trial = replace(fit, solution=start)
        panel, (update,) = dual_updates(stream, [trial])
        finished: list[Support] = []
        errors = start.intercept - _scores(start)
        self._keep_free_columns()
        for visit in stream.scan(panel, [fit.problem]):
            if stream.job.out_of_time():
                return
            update.see(visit)
            weights = start.support.weights_of(visit.ids[update.held])
            team = stream.workspace.team
            accumulate(visit.block, visit.columns[update.held], weights, errors, team)
            wanted = update.terms.pulls(update.at_x) >= _NEAR * update.terms.l1
            if may_screen and update.screens and (dropped := update.needless()).any():
                stream.eliminate(visit, dropped)
                wanted &= ~dropped
            wanted[update.held] = True
            free = np.flatnonzero(update.terms.free)
            wanted[free] = ~np.isin(visit.ids[free], pool.block.ids)
            columns = visit.columns[update.terms.whole(wanted)]
            while len(columns := pool.fill(visit.block, columns)):
                current = self._solve_block(current, finished)
        update.conclude()
        fit.bound, fit.feasible = trial.bound, trial.feasible
        current = self._solve_block(replace(current, scores=_scores(current) + errors), finished)
        support = Support.join([*finished, self._free_part(current.support)])
        point = Rows(fit.problem).at(_scores(current))
        fit.solution = stream.solution(fit.problem, support, current.intercept, point)
        self._next_start = self._extrapolate(start, fit.solution)

    def _solve_block(self, current: Solution, finished: list[Support]) -> Solution:
        """Solve over the pool, file its weights, and empty it.

        `current` has the latest scores and free weights; its other weights are the start's.
        """
        stream, fit = self._stream, self.fit
        stream.forget_pool()
        whole = stream.subproblem(fit.problem, fit.strength, current)
        whole.settle()
        usable = np.flatnonzero(np.isfinite(whole.terms.l1))
        block = whole.restricted(usable)
        if len(usable) and (gap := block.gap()) > 0:
            stream.blitz.descend(block, _BLOCK_REDUCTION * gap, 0.0, 0.0)
        whole.adopt(block, usable)
        support = stream.support(whole)
        free = self._free_part(support)
        finished.append(support.where(~np.isin(support.ids, free.ids)))
        self._keep_free_columns()
        support = self._with_resident(free, current.support)
        scores = whole.point.scores
        return replace(current, support=support, intercept=whole.intercept, scores=scores)

    def _with_resident(self, resident: Support, support: Support) -> Support:
        """Return `support` with new weights, which may be none, for the pool's columns."""
        if not self._stream.pool.count:
            return support
        others = support.where(~np.isin(support.ids, self._stream.pool.block.ids))
        return Support.join([resident, others])

    def _free_part(self, support: Support) -> Support:
        return support.where(np.isin(support.ids, self.fit.problem.penalty.free_ids))

    def _keep_free_columns(self) -> None:
        pool = self._stream.pool
        pool.keep(np.flatnonzero(np.isin(pool.block.ids, self.fit.problem.penalty.free_ids)))
        self._stream.forget_pool()

    def _extrapolate(self, start: Solution, reached: Solution) -> Solution:
        stream, fit = self._stream, self.fit
        if (better := self._extrapolator.improve(start.support, reached)) is None:
            return reached
        support, intercept, scores = better
        mixed = replace(reached, support=support, intercept=intercept, scores=scores)
        free = stream.subproblem(fit.problem, fit.strength, mixed)
        free.settle()
        support = self._with_resident(stream.support(free), support)
        return stream.solution(fit.problem, support, free.intercept, free.point)


def _scores(solution: Solution) -> Array:
    assert solution.scores is not None
    return solution.scores
