"""Passes for a fit whose support does not fit in memory: block descent, a poolful at a time."""

from dataclasses import replace

import numpy as np

from blitz_ooc.arrays import Array, PerOutput, in_any
from blitz_ooc.columns.base.outputs import accumulate_table
from blitz_ooc.fitting.state import State
from blitz_ooc.problem import Problem
from blitz_ooc.solvers.blitz.loop import InMemoryBlitz
from blitz_ooc.solvers.settle import settle
from blitz_ooc.streaming.dual_update import dual_updates
from blitz_ooc.streaming.extrapolation import Extrapolator
from blitz_ooc.streaming.fits import Fit, Solution
from blitz_ooc.streaming.passes import Passes
from blitz_ooc.streaming.support import Support
from blitz_ooc.streaming.table import FitTable
from blitz_ooc.streaming.working_set import WorkingSet

_NEAR = 0.9  # A column is loaded if its pull is this share of its bound, as x is moving.
_BLOCK_REDUCTION = 0.1  # Of a block's gap.
_PATIENCE = 100, 0.01  # A fit has stalled unless so many sweeps cut the gap by so much.


class Sweeper:
    """Sweeps for a table's first unfinished fit, and extrapolates from one sweep to the next."""

    _fit: Fit
    _problem: Problem  # Its stage's.

    def __init__(
        self, blitz: InMemoryBlitz, passes: Passes, working: WorkingSet, table: FitTable
    ) -> None:
        self._blitz, self._passes, self._working, self._table = blitz, passes, working, table
        self.forget()

    def forget(self) -> None:
        """Let go of the earlier sweeps."""
        self._extrapolator: Extrapolator | None = None
        self._next_start: Solution | None = None

    def sweep(self) -> State:
        """Make a pass, and return the state after it."""
        first, *others = self._table.unfinished()
        if self._extrapolator is None or (self._fit, self._problem) != (first, first.problem):
            self._fit, self._problem, self._next_start = first, first.problem, None
            free = self._free_part(first.solution.support)
            self._working.require_room(int(free.entries), len(free), "raise λ, or try --plan tall")
            self._extrapolator = Extrapolator(first.problem, first.lambda_)
        for fit in self._table.in_turn([first], every_stage=False):
            fit.shrink = 1.0
            self._descend(self._extrapolator, may_screen=not (others or self._table.has_stages))
            fit.gaps.append(fit.certificate.gap)
            fit.count_round("sweeps", *_PATIENCE, self._table.tol)
        return self._table.state(resident_columns=len(first.solution.support))

    def _descend(self, extrapolator: Extrapolator, may_screen: bool) -> None:
        """Certify the solution that the pass starts from, and improve it.

        The free columns stay in the pool, because every block is solved together with them.
        Extrapolation magnifies the scores' rounding errors. So it gives only the next start,
        never the fit's solution, and each sweep takes the errors of its start out.
        """
        fit, pool, workspace = self._fit, self._working.pool, self._working.workspace
        start = current = self._next_start or fit.solution
        trial = replace(fit, solution=start)
        panel, (update,) = dual_updates([trial], self._table.tol)
        finished: list[Support] = []
        errors, by_output = start.intercept - start.scores, fit.problem.by_output
        self._keep_free_columns()
        for scanned in self._passes.scan(panel, [fit.problem]):
            if workspace.out_of_time():
                return
            update.see(scanned)
            table = by_output(start.support.weights_of(scanned.ids[update.held]))
            accumulate_table(
                scanned.block, scanned.columns[update.held], table, errors, workspace.team
            )
            wanted = in_any(by_output(update.terms.pressures(update.at_x) >= _NEAR))
            if may_screen and update.screens and (dropped := update.needless()).any():
                self._passes.eliminate(scanned, dropped)
                wanted &= ~dropped
            wanted[update.held] = True
            free = np.flatnonzero(in_any(by_output(update.terms.free)))
            wanted[free] = ~np.isin(scanned.ids[free], pool.block.ids)
            columns = scanned.columns[update.terms.whole(wanted)]
            while len(columns := pool.fill(scanned.block, columns)):
                current = self._solve_block(current, finished)
        update.conclude()
        fit.bound, fit.feasible = trial.bound, trial.feasible
        current = self._solve_block(replace(current, scores=current.scores + errors), finished)
        support = Support.join([*finished, self._free_part(current.support)])
        point = fit.problem.loss().at(current.scores)
        fit.solution = Solution.of(fit.problem, support, current.intercept, point)
        better = extrapolator.improve(start.support, fit.solution)
        self._next_start = fit.solution if better is None else self._settled(*better)

    def _solve_block(self, current: Solution, finished: list[Support]) -> Solution:
        """Solve over the pool, file its weights, and empty it.

        `current` has the latest scores and free weights; its other weights are the start's.
        """
        working, fit = self._working, self._fit
        whole = working.subproblem(fit.problem, fit.strength, current)
        settle(whole)
        usable = np.flatnonzero(whole.terms.usable)
        block = whole.restricted(usable)
        if len(usable) and (gap := block.gap()) > 0:
            self._blitz.descend(block, _BLOCK_REDUCTION * gap, 0.0, 0.0)
        whole.adopt(block, usable)
        support = working.support(whole)
        free = self._free_part(support)
        finished.append(support.where(~np.isin(support.ids, free.ids)))
        self._keep_free_columns()
        support = self._with_resident(free, current.support)
        scores = whole.point.scores
        return replace(current, support=support, intercept=whole.intercept, scores=scores)

    def _with_resident(self, resident: Support, support: Support) -> Support:
        """Return `support` with new weights, which may be none, for the pool's columns."""
        if not self._working.pool.count:
            return support
        others = support.where(~np.isin(support.ids, self._working.pool.block.ids))
        return Support.join([resident, others])

    def _free_part(self, support: Support) -> Support:
        return support.where(np.isin(support.ids, self._problem.free_ids))

    def _keep_free_columns(self) -> None:
        pool = self._working.pool
        pool.keep(np.flatnonzero(np.isin(pool.block.ids, self._problem.free_ids)))

    def _settled(self, support: Support, intercept: PerOutput, scores: Array) -> Solution:
        working, fit = self._working, self._fit
        mixed = replace(fit.solution, support=support, intercept=intercept, scores=scores)
        free = working.subproblem(fit.problem, fit.strength, mixed)
        settle(free)
        support = self._with_resident(working.support(free), support)
        return Solution.of(fit.problem, support, free.intercept, free.point)
