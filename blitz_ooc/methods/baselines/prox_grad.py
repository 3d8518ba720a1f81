"""The baselines of §3.7: proximal gradient with backtracking, plain or with the KKT filter.

Each iteration is a pass that sums the gradient over all features. To be at their best, they
work on standardised features with the intercept minimised out, and have FISTA's momentum with
adaptive restarts and a step that may grow again. They run in one process too.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from blitz_ooc.arrays import Array, positions_of
from blitz_ooc.columns import ColumnBlock
from blitz_ooc.columns.base.panel import Panel
from blitz_ooc.columns.sparse.moments import shift
from blitz_ooc.fitting.job import Job
from blitz_ooc.fitting.method import Method, Need, States
from blitz_ooc.losses.base.loss import Point
from blitz_ooc.penalties.base.separable import SeparableTerms
from blitz_ooc.rows.base import ScannedBlock
from blitz_ooc.solvers.settle import best_intercept
from blitz_ooc.streaming.fits import Fit, Solution
from blitz_ooc.streaming.opening import none_near
from blitz_ooc.streaming.passes import Passes
from blitz_ooc.streaming.support import Support
from blitz_ooc.streaming.table import FitTable
from blitz_ooc.streaming.working_set import WorkingSet, open_stream

# A pass that only estimates the gradient in the panel, which is that at the weights given.
Filter: TypeAlias = Callable[[Passes, Panel, Fit, Support], Iterator[ScannedBlock]]

_GROWTH = 1.1  # Of the step, after each iteration.
_EXACT_EVERY = 10  # One pass in this many is not filtered, and gives the certificate.
_PATIENCE = 300, 0.01  # A fit has stalled unless so many iterations cut the gap by so much.
_UNRESOLVED = 1e-9  # A difference of losses below this share of them is mostly rounding.


class ProxGrad(Method):
    """Sums the whole gradient in every pass."""

    supports = Need.BASELINE | Need.ANY_SMOOTH_LOSS | Need.RESTARTS | Need.CLUSTER
    supports |= Need.ANY_PENALTY & ~Need.FREE_COLUMNS

    def states(self, job: Job) -> States:
        return proximal_states(job, None)


def proximal_states(job: Job, filtered: Filter | None) -> States:
    """Solve one problem after another, with no column resident."""
    passes, working = open_stream(job)
    table = FitTable(job, passes, working, none_near, delays_y=False)
    yield table.state()
    for fit in table.unfinished():
        descent = _Fista(passes, working, fit, filtered)
        while fit in table.unfinished():
            descent.iterate(table.n_weights)
            fit.count_round("iterations", *_PATIENCE, job.stop.tol)
            yield table.state()


@dataclass(frozen=True)
class _Movers:
    """The columns of a block that a step of any length can move, with their weights before it."""

    start: Support
    gradient: Array
    terms: SeparableTerms

    def after(self, step: float) -> Array:
        """Return the weights after a proximal step."""
        curvatures = self.terms.norms**2 / step
        return self.terms.prox(self.start.weights * curvatures - self.gradient, curvatures)


class _Fista:
    """FISTA on one fit. The fit keeps the best solution, since an iteration may lose ground."""

    def __init__(
        self, passes: Passes, working: WorkingSet, fit: Fit, filtered: Filter | None
    ) -> None:
        self._passes, self._working, self.fit, self._filter = passes, working, fit, filtered
        self._loss = fit.problem.loss()
        self._previous = self._current = fit.solution
        self._step = 1 / self._loss.at(fit.solution.scores).smoothness
        self._streak = self._iterations = 0  # Since a restart, and in all.

    def iterate(self, other_weights: int) -> None:
        """Take a step from the extrapolated point. `other_weights` share the memory."""
        problem = self.fit.problem
        start, intercept, base = self._extrapolated()
        scores = np.full(len(base.scores), intercept)
        movers = self._pass(start, base, scores, other_weights)
        while not self._working.workspace.out_of_time():
            reached_intercept, point = best_intercept(problem, intercept, scores)
            if (step := self._longest_step(movers, base, point)) >= self._step:
                parts = [part.start.with_weights(part.after(self._step)) for part in movers]
                support = Support.join([Support.empty(), *(p.where(p.weights != 0) for p in parts)])
                self._accept(Solution.of(problem, support, reached_intercept, point), movers)
                return
            self._step = min(step, self._step / 2)
            scores = self._scores(movers, intercept)

    def _extrapolated(self) -> tuple[Support, float, Point]:
        new, old = self._current, self._previous
        momentum = max(self._streak - 1, 0) / (self._streak + 2)
        union = Support.join([new.support, old.support])
        weights = new.support.weights_of(union.ids)
        weights += momentum * (weights - old.support.weights_of(union.ids))
        intercept = new.intercept + momentum * (new.intercept - old.intercept)
        scores = new.scores + momentum * (new.scores - old.scores)
        return union.with_weights(weights), *best_intercept(self.fit.problem, intercept, scores)

    def _pass(self, start: Support, base: Point, scores: Array, held: int) -> list[_Movers]:
        """Sum the gradient, add the first trial's weights to `scores`, and improve the bound."""
        passes, fit, problem = self._passes, self.fit, self.fit.problem
        panel = Panel(len(base.dual), 1)
        panel[0][:] = base.dual
        rounding = self._loss.rounding(base)
        limit, movers = problem.step_limit(base, rounding), []
        filtered = self._filter if self._iterations % _EXACT_EVERY else None
        self._iterations += 1
        blocks = filtered(passes, panel, fit, start) if filtered else passes.scan(panel, [problem])
        for scanned in blocks:
            statistics, gradient = scanned.statistics[problem.rows], scanned.correlations[0]
            terms = problem.penalty.on(statistics, fit.strength)
            assert isinstance(terms, SeparableTerms)
            limit += terms.step_limit(gradient, np.zeros(len(gradient)), rounding)
            weights = start.weights_of(scanned.ids)
            moves = (weights != 0) | (terms.pressures(gradient) > 1)
            places = np.flatnonzero(moves)
            self._working.make_room(held := held + len(places))
            columns = Support.of(statistics, scanned.lengths, moves[None], terms)
            movers.append(
                _Movers(columns.with_weights(weights[places]), gradient[places], terms.take(places))
            )
            self._add_scores(scanned.block, movers[-1], scores)
        if not filtered:
            fit.improve_bound(self._loss, base.dual, [limit.rescaled])
            fit.feasible = None
        return movers

    def _scores(self, movers: Sequence[_Movers], intercept: float) -> Array:
        """Return the scores of a shorter step. That takes a pass, which exchanges nothing."""
        scores = np.full(self._loss.rows.n_rows, intercept)
        for stored, part in zip(self._passes.reread(), movers, strict=True):
            block = stored.as_sparse()
            columns, found = positions_of(block.ids, part.start.ids)
            shift(block.entries, columns, part.start.centres[found])
            self._add_scores(block, part, scores)
        return scores

    def _add_scores(self, block: ColumnBlock, part: _Movers, scores: Array) -> None:
        weights = part.after(self._step)
        used = np.flatnonzero(weights)
        columns, found = positions_of(block.ids, part.start.ids[used])
        block.accumulate(columns, weights[used[found]], scores, self._working.workspace.team)

    def _longest_step(self, movers: Sequence[_Movers], base: Point, point: Point) -> float:
        """Return 1/L, for the least L that passes Beck and Teboulle's test along this move."""
        moves = (
            part.terms.norms * (part.after(self._step) - part.start.weights) for part in movers
        )
        distance = sum(float(move @ move) for move in moves)
        dot, change = self._loss.rows.dot, point.scores - base.scores
        excess = point.loss - base.loss - dot(base.dual, change)
        if excess < _UNRESOLVED * base.loss:  # The trapezoid rule is then more accurate.
            excess = dot(point.dual - base.dual, change) / 2
        return distance / (2 * excess) if excess > 0 and distance > 0 else math.inf

    def _accept(self, reached: Solution, movers: Sequence[_Movers]) -> None:
        """Move on, and drop the momentum if the step went against it."""
        fit, against = self.fit, 0.0
        for part in movers:
            weights = part.after(self._step)
            move = weights - self._current.support.weights_of(part.start.ids)
            against += float((part.terms.norms**2 * (part.start.weights - weights)) @ move)
        self._streak = 0 if against > 0 else self._streak + 1
        self._previous, self._current = self._current, reached
        self._step *= _GROWTH if len(reached.support) else 1.0
        if reached.objective(fit.lambda_) <= fit.certificate.objective:
            fit.solution = reached
