"""The first pass, from the model without weights: it finds λ_max and the first working set."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TypeAlias

import numpy as np

from blitz_ooc.arrays import Array, positions_of
from blitz_ooc.columns import ColumnSource
from blitz_ooc.columns.sparse.products import Panel, accumulate
from blitz_ooc.errors import BudgetError
from blitz_ooc.losses.base.loss import Point, Rows
from blitz_ooc.losses.base.piecewise import Logistic
from blitz_ooc.model import Output
from blitz_ooc.penalties.base.terms import Terms
from blitz_ooc.problem import Problem
from blitz_ooc.runtime.memory import format_size
from blitz_ooc.streaming.fits import Fit, Solution, Support
from blitz_ooc.streaming.pool import PINNED
from blitz_ooc.streaming.stream import ScannedBlock, Stream

Ranking: TypeAlias = Callable[[Terms, Array], Array]  # Distances, from correlations with x.

_MOST_NAMED = 5


def open_fits(stream: Stream, rank: Ranking | None = None) -> tuple[float, list[list[Fit]]]:
    """Return λ_max and, for each λ, a fit of each problem. The pool is ready for the first ones."""
    job, window = stream.job, stream.plan.window
    stream.make_room(sum(len(start.features) for start in job.starts if start))
    is_loaded = _gather_free_columns(stream)
    openings = [
        _Opening(stream, *pair, rank) for pair in zip(job.problems, job.starts, strict=True)
    ]
    for first in reversed(range(0, len(openings), window)):
        _scan(stream, openings[first : first + window], is_loaded)
    lambda_max = max(
        opening.entry for opening in openings if opening.problem.weighting.held_out is None
    )
    lambdas = job.grid.lambdas(lambda_max).tolist()
    chains = [opening.fits(lambdas) for opening in openings]
    return lambda_max, [list(fits) for fits in zip(*chains, strict=True)]


def empty_solution(stream: Stream, problem: Problem) -> Solution:
    """Return the model that predicts 0."""
    scores = np.zeros(problem.weighting.n_rows)
    solution = stream.solution(problem, Support(), 0.0, Rows(problem).at(scores))
    return replace(solution, scores=np.broadcast_to(0.0, scores.shape))


class _Opening:
    """One problem's part of the pass. `entry` is the λ below which a penalised weight moves."""

    def __init__(
        self, stream: Stream, problem: Problem, start: Output | None, rank: Ranking | None
    ) -> None:
        self._rank = rank
        self._stream, self.problem, self._start = stream, problem, start
        null = stream.subproblem(problem, 1.0, empty_solution(stream, problem))
        null.settle()
        free = null.restricted(np.flatnonzero(null.terms.free))
        self._is_feasible = free.survey(np.zeros(len(free.columns))).scale == 1
        self.null = stream.solution(problem, stream.support(null), null.intercept, null.point)
        if not len(self.null.support):
            constant = np.broadcast_to(free.intercept, free.point.scores.shape)
            self.null = replace(self.null, scores=constant)
        self._is_separated = len(self.null.support) > 0 and _separates(null.rows, null.point)
        self.entry = 0.0
        self._warm_parts: list[Support] = []
        self._warm_scores = np.zeros(problem.weighting.n_rows if start else 0)

    def dual(self) -> Array:
        """Return x at the null model."""
        assert self.null.scores is not None
        return Rows(self.problem).at(self.null.scores).dual

    def see(self, visit: ScannedBlock, at_x: Array) -> Array:
        """Return the columns' distances from x, rescaled as far as is known, over λ."""
        statistics = visit.statistics[self.problem.weighting]
        terms = self.problem.penalty.on(statistics, self.problem.share)
        self.entry = max(self.entry, terms.entry_ratio(at_x))
        scaled = at_x / (self.entry or 1)
        distances = (
            self._rank(terms, at_x) if self._rank else terms.distances(scaled, scaled, 0.0, 0.0)
        )
        if self._start is not None:
            weights = np.zeros(len(visit.ids))
            here, listed = positions_of(visit.ids, self._start.features)
            weights[here] = self._start.weights[listed]
            weights[np.isinf(terms.l1) | (terms.positive & (weights < 0))] = 0
            used, team = np.flatnonzero(weights), self._stream.workspace.team
            accumulate(visit.block, visit.columns[used], weights[used], self._warm_scores, team)
            self._warm_parts.append(Support.of(statistics, visit.lengths, weights, terms))
            if (runners_up := self._stream.job.runners_up) is not None:
                likely = np.zeros(len(visit.ids), bool)
                likely[positions_of(visit.ids, runners_up)[0]] = True
                likely = terms.whole(likely)
                distances[likely] = np.minimum(distances[likely], 0)
            held = terms.whole(weights != 0)
            distances[held] = np.minimum(distances[held], PINNED)
        return distances

    def fits(self, lambdas: Sequence[float]) -> list[Fit]:
        """Return a fit at each λ, with the bound that x gives when it is rescaled."""
        rows, dual, warm = Rows(self.problem), self.dual(), self._warm_solution()
        fits = []
        for lambda_ in lambdas:
            fit = Fit(self.problem, lambda_, self.null)
            if self._is_separated:
                fit.stall = _separation(self.null.support.ids, self._stream.job.source)
            scale = min(lambda_ / self.entry, 1.0) if self.entry else 1.0
            if self._is_feasible and self.problem.penalty.l1_ratio > 0:
                fit.bound = max(-rows.conjugate(scale * dual), 0.0)
            if warm is not None and warm.objective(lambda_) < self.null.objective(lambda_):
                fit.solution = warm
            fits.append(fit)
        return fits

    def _warm_solution(self) -> Solution | None:
        if self._start is None:
            return None
        problem, support = self.problem, Support.join(self._warm_parts)
        with np.errstate(all="ignore"):  # A wild start is simply not chosen.
            intercept = self._start.intercept + support.shift - problem.offset
            intercept = intercept if problem.intercept else 0.0
            self._warm_scores += intercept
            point = Rows(problem).at(self._warm_scores)
            return self._stream.solution(problem, support, intercept, point)


def _separates(rows: Rows, point: Point) -> bool:
    """Whether these scores have every row on its class's side, under a loss that is never 0."""
    if not isinstance(rows.problem.loss, Logistic):
        return False
    errors = rows.weighting.weigh((rows.targets * point.scores <= 0).astype(float))
    return not rows.weighting.reduce(errors.sum(keepdims=True))[0]


def _separation(ids: Array, source: ColumnSource) -> str:
    names = source.feature_names(ids[:_MOST_NAMED]) or ids[:_MOST_NAMED].tolist()
    listed = ", ".join(map(repr, names)) + (", ..." if len(ids) > _MOST_NAMED else "")
    subject = "an unpenalised column separates" if len(ids) == 1 else "unpenalised columns separate"
    return (
        f"{subject} the classes ({listed}), so weights can grow for ever and there is no optimum; "
        "give a penalty factor above 0"
    )


def _scan(stream: Stream, openings: Sequence[_Opening], is_loaded: bool) -> None:
    if is_loaded:
        for opening in openings:
            visit = stream.revisit(opening.dual(), opening.problem)
            opening.see(visit, visit.correlations[0])
        return
    panel = Panel(openings[0].problem.weighting.n_rows, len(openings))
    for slot, opening in enumerate(openings):
        panel[slot][:] = opening.dual()
    stream.pool.clear()
    for visit in stream.scan(panel, [opening.problem for opening in openings]):
        distances = np.full(len(visit.ids), np.inf)
        for opening, at_x in zip(openings, visit.correlations, strict=True):
            np.minimum(distances, opening.see(visit, at_x), out=distances)
        # Without λ, nothing is known of a column's clearance, unless it can take no weight.
        clearances = np.where(distances == np.inf, np.inf, -np.inf)
        stream.pool.offer(visit.block, visit.columns, distances, clearances, visit.done)


def _gather_free_columns(stream: Stream) -> bool:
    """Load the columns without a penalty, on which the null model depends.

    That costs a pass, unless every column fits. Return whether every column was loaded.
    """
    problem, pool = stream.job.problems[0], stream.pool
    if not len(free_ids := problem.penalty.free_ids):
        return False
    entries = columns = 0
    for visit in stream.scan(Panel(0, 0), [problem]):
        places = slice(None) if stream.holds_all else positions_of(visit.ids, free_ids)[0]
        lengths = visit.lengths[places]
        entries, columns = entries + int(lengths.sum()), columns + len(lengths)
        if pool.load(entries, columns) <= 1:
            pool.append(visit.block, visit.columns[places])
    load = pool.load(entries + stream.plan.shape.longest_column, columns + 1)
    if load > 1 and not stream.holds_all:
        plan = stream.plan
        least = plan.total_bytes + math.ceil(2 * load * plan.pool_bytes)
        raise BudgetError(
            f"--mem {format_size(plan.total_bytes)} is too small to hold the {columns:,} "
            f"unpenalised features; give --mem {format_size(least)}, or penalise them a little",
            least,
        )
    return stream.holds_all
