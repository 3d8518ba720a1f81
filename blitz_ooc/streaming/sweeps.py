"""Passes for a fit whose support does not fit in memory: block descent, a poolful at a time."""

from collections import deque
from dataclasses import replace

import numpy as np

from blitz_ooc.problem.rows import Rows
from blitz_ooc.solvers.anderson import MEMORY, mixing_weights
from blitz_ooc.sparse import Array
from blitz_ooc.streaming.fits import Fit, Solution, Support
from blitz_ooc.streaming.planner import appoint_judges
from blitz_ooc.streaming.stream import Stream

_NEAR = 0.9  # A column is loaded if its pull is this share of its bound, as x is moving.
_BLOCK_REDUCTION = 0.1  # Of a block's gap.


class Sweeper:
    """Sweeps for one fit, and extrapolates from one sweep to the next."""

    def __init__(self, stream: Stream, fit: Fit) -> None:
        self._stream, self.fit = stream, fit
        self._history: deque[tuple[Solution, Array]] = deque(maxlen=MEMORY)

    def sweep(self) -> None:
        """Make a pass, which certifies the solution that it starts from and then improves it.

        The free columns stay in the pool, because every block is solved together with them.
        """
        stream, fit, pool = self._stream, self.fit, self._stream.pool
        panel, (judge,) = appoint_judges(stream, [fit])
        start = current = fit.solution
        finished: list[Support] = []
        self._keep_free_columns()
        for visit in stream.scan(panel, [fit.problem]):
            if stream.job.out_of_time():
                return
            judge.see(visit)
            wanted = judge.terms.pulls(judge.at_x) >= _NEAR * judge.terms.l1
            wanted[judge.held] = True
            free = np.flatnonzero(judge.terms.free)
            wanted[free] = ~np.isin(visit.ids[free], pool.block.ids)
            columns = visit.columns[judge.terms.whole(wanted)]
            while len(columns := pool.fill(visit.block, columns)):
                current = self._solve_block(current, finished)
        judge.conclude()
        current = self._solve_block(current, finished)
        support = Support.join([*finished, self._free_part(current.support)])
        point = Rows(fit.problem).at(_scores(current))
        reached = stream.solution(fit.problem, support, current.intercept, point)
        fit.solution = self._extrapolate(start, reached)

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
        if len(free):
            current = replace(current, support=Support.join([free, current.support]))
        return replace(current, intercept=whole.intercept, scores=whole.point.scores)

    def _free_part(self, support: Support) -> Support:
        return support.where(np.isin(support.ids, self.fit.problem.penalty.free_ids))

    def _keep_free_columns(self) -> None:
        pool = self._stream.pool
        pool.keep(np.flatnonzero(np.isin(pool.block.ids, self.fit.problem.penalty.free_ids)))
        self._stream.forget_pool()

    def _extrapolate(self, start: Solution, reached: Solution) -> Solution:
        """Return Anderson's mix of the last few sweeps, if it is better than the last.

        Scores are linear in the weights, so the mix is judged without a pass.
        """
        self._history.append((reached, _scores(reached) - _scores(start)))
        stream, fit = self._stream, self.fit
        changes = np.array([change for _, change in self._history])
        products = fit.problem.weighting.reduce(changes @ changes.T)
        del changes
        for first in range(len(products) - 1):
            if (mix := mixing_weights(products[first:, first:])) is None:
                continue
            mixed = self._mix(mix, [solution for solution, _ in self._history][first:])
            if mixed is not None and mixed.objective(fit.lambda_) < reached.objective(fit.lambda_):
                free = stream.subproblem(fit.problem, fit.strength, mixed)
                free.settle()
                support = Support.join([stream.support(free), mixed.support])
                return stream.solution(fit.problem, support, free.intercept, free.point)
        return reached

    def _mix(self, mix: Array, solutions: list[Solution]) -> Solution | None:
        problem = self.fit.problem
        union = Support.join([solution.support for solution in solutions])
        weights, scores = np.zeros(len(union)), np.zeros(problem.weighting.n_rows)
        for share, solution in zip(mix, solutions, strict=True):
            weights += share * solution.support.weights_of(union.ids)
            scores += share * _scores(solution)
        if problem.penalty.positive and (weights < 0).any():
            return None
        intercept = float(mix @ [solution.intercept for solution in solutions])
        point = Rows(problem).at(scores)
        return self._stream.solution(problem, union.with_weights(weights), intercept, point)


def _scores(solution: Solution) -> Array:
    assert solution.scores is not None
    return solution.scores
