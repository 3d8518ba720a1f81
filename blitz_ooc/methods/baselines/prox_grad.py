"""The baselines of §3.7: proximal gradient with backtracking, plain or with the KKT filter.

Each iteration is a pass that sums the gradient over all features. To be at their best, they
work on standardised features with the intercept minimised out, and have FISTA's momentum with
adaptive restarts and a step that may grow again. They run in one process too.
"""

import math
from collections.abc import Generator, Sequence
from contextlib import closing
from dataclasses import dataclass

import numpy as np

from blitz_ooc.arrays import Array, positions_of
from blitz_ooc.columns import ColumnBlock
from blitz_ooc.columns.base.centres import shift_columns
from blitz_ooc.columns.sparse.products import Panel, accumulate
from blitz_ooc.distributed.rows import SharedStream
from blitz_ooc.fitting.job import Job, State
from blitz_ooc.losses.base.loss import Point, Rows
from blitz_ooc.methods.baselines.kkt_filter import filtered_scan
from blitz_ooc.methods.blitz.loop import Driver, states_of
from blitz_ooc.penalties.base.terms import Terms
from blitz_ooc.streaming.fits import Fit, Solution, Support
from blitz_ooc.streaming.opening import open_fits
from blitz_ooc.streaming.stream import Stream

_GROWTH = 1.1  # Of the step, after each iteration.
_EXACT_EVERY = 10  # One pass in this many is not filtered, and gives the certificate.
_PATIENCE = 300, 0.01  # A fit has stalled unless so many iterations cut the gap by so much.
_UNRESOLVED = 1e-9  # A difference of losses below this share of them is mostly rounding.


def proximal_states(job: Job) -> Generator[State, None, None]:
    """Yield the state after each iteration in one process, where there is nothing to filter."""
    yield from states_of(ProximalGradient(Stream(job)))


class ProximalGradient(Driver):
    """Solves one problem after another, and keeps no column resident."""

    _descent: "_Descent | None" = None

    def open(self) -> None:
        self._lambda_max, self._table = open_fits(
            self._stream, lambda _, at_x: np.full(len(at_x), np.inf)
        )
        self._stream.pool.clear()

    def advance(self, unfinished: Sequence[Fit]) -> None:
        fit = unfinished[0]
        if self._descent is None or self._descent.fit is not fit:
            self._descent = _Descent(self._stream, fit)
        self._descent.iterate(sum(len(each.solution.support) for each in self._table[0]))
        fit.count_round("iterations", *_PATIENCE, self._job.options.tol)


@dataclass(frozen=True)
class _Movers:
    """The columns of a block that a step of any length can move, with their weights before it."""

    start: Support
    gradient: Array
    terms: Terms

    def after(self, step: float) -> Array:
        """Return the weights after a proximal step."""
        terms, steps = self.terms, step / self.terms.norms**2
        pulled = self.start.weights - steps * self.gradient
        sizes = np.maximum(terms.pulls(-pulled) - steps * terms.l1, 0)
        weights: Array = np.copysign(sizes, pulled) / (1 + steps * terms.l2)
        return weights


class _Descent:
    """FISTA on one fit. The fit keeps the best solution, since an iteration may lose ground."""

    def __init__(self, stream: Stream, fit: Fit) -> None:
        self._stream, self.fit, self._rows = stream, fit, Rows(fit.problem)
        self._previous = self._current = fit.solution
        self._step = 1 / fit.problem.loss.smoothness
        self._streak = self._filtered = 0  # Iterations since a restart, and since an exact pass.

    def iterate(self, other_weights: int) -> None:
        """Take a step from the extrapolated point. `other_weights` share the memory."""
        stream, fit = self._stream, self.fit
        start, intercept, base = self._extrapolated()
        scores = np.full(len(base.scores), intercept)
        movers = self._pass(start, base, scores, other_weights)
        while not stream.job.out_of_time():
            reached_intercept, point = self._settled(intercept, scores)
            if (step := self._longest_step(movers, base, point)) >= self._step:
                parts = [part.start.with_weights(part.after(self._step)) for part in movers]
                support = Support.join([part.where(part.weights != 0) for part in parts])
                self._accept(
                    stream.solution(fit.problem, support, reached_intercept, point), movers
                )
                return
            self._step = min(step, self._step / 2)
            scores = self._scores(movers, intercept)

    def _extrapolated(self) -> tuple[Support, float, Point]:
        new, old = self._current, self._previous
        assert new.scores is not None and old.scores is not None
        momentum = max(self._streak - 1, 0) / (self._streak + 2)
        union = Support.join([new.support, old.support])
        weights = new.support.weights_of(union.ids)
        weights += momentum * (weights - old.support.weights_of(union.ids))
        intercept = new.intercept + momentum * (new.intercept - old.intercept)
        scores = new.scores + momentum * (new.scores - old.scores)
        return union.with_weights(weights), *self._settled(intercept, scores)

    def _settled(self, intercept: float, scores: Array) -> tuple[float, Point]:
        """Return the best intercept, and the point that it gives."""
        start = Solution(Support(), intercept, scores, math.nan, math.nan)
        alone = self._stream.subproblem(self.fit.problem, self.fit.strength, start)
        alone.settle()
        return alone.intercept, alone.point

    def _pass(self, start: Support, base: Point, scores: Array, held: int) -> list[_Movers]:
        """Sum the gradient, add the first trial's weights to `scores`, and improve the bound."""
        stream, fit, problem = self._stream, self.fit, self.fit.problem
        panel = Panel(len(base.dual), 1)
        panel[0][:] = base.dual
        rounding = self._rows.rounding(base)
        survey, movers = self._rows.survey(base, rounding), []
        visits, is_exact = stream.scan(panel, [problem]), True
        if isinstance(stream, SharedStream) and stream.job.options.solver == "kkt-filter":
            is_exact = self._filtered % _EXACT_EVERY == 0
            visits = visits if is_exact else filtered_scan(stream, panel, fit, start)
            self._filtered += 1
        for visit in visits:
            statistics, gradient = visit.statistics[problem.weighting], visit.correlations[0]
            terms = problem.penalty.on(statistics, fit.strength)
            survey += terms.survey(gradient, np.zeros(len(gradient)), rounding)
            weights = start.weights_of(visit.ids)
            moves = (weights != 0) | (terms.pulls(gradient) > terms.l1)
            places = np.flatnonzero(moves)
            stream.make_room(held := held + len(places))
            columns = Support.of(statistics, visit.lengths, moves, terms)
            movers.append(
                _Movers(columns.with_weights(weights[places]), gradient[places], terms.take(places))
            )
            self._add_scores(visit.block, movers[-1], scores)
        if is_exact:
            fit.improve_bound(self._rows, base.dual, [survey.rescaled])
            fit.feasible = None
        return movers

    def _scores(self, movers: Sequence[_Movers], intercept: float) -> Array:
        """Return the scores of a shorter step. That takes a pass, which exchanges nothing."""
        stream = self._stream
        stream.passes += 1
        scores = np.full(self._rows.weighting.n_rows, intercept)
        with closing(stream.job.source.scan(lambda _: None, stream.plan.threads)) as blocks:
            for (block, _), part in zip(blocks, movers, strict=True):
                columns, found = positions_of(block.ids, part.start.ids)
                shift_columns(block, columns, part.start.centres[found])
                self._add_scores(block, part, scores)
        return scores

    def _add_scores(self, block: ColumnBlock, part: _Movers, scores: Array) -> None:
        weights = part.after(self._step)
        used = np.flatnonzero(weights)
        columns, found = positions_of(block.ids, part.start.ids[used])
        accumulate(block, columns, weights[used[found]], scores, self._stream.workspace.team)

    def _longest_step(self, movers: Sequence[_Movers], base: Point, point: Point) -> float:
        """Return 1/L, for the least L that passes Beck and Teboulle's test along this move."""
        moves = (
            part.terms.norms * (part.after(self._step) - part.start.weights) for part in movers
        )
        distance = sum(float(move @ move) for move in moves)
        dot, change = self._rows.weighting.dot, point.scores - base.scores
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
