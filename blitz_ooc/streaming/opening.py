"""The first pass, from the model without weights: it finds λ_max and the first working set."""

from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np

from blitz_ooc.arrays import Array, in_any, positions_of
from blitz_ooc.columns import ColumnSource
from blitz_ooc.columns.base.outputs import accumulate_table
from blitz_ooc.columns.base.panel import Panel
from blitz_ooc.fitting.job import Job
from blitz_ooc.fitting.state import Outputs
from blitz_ooc.penalties.base.terms import Terms
from blitz_ooc.problem import Problem
from blitz_ooc.rows.base import ScannedBlock
from blitz_ooc.solvers.settle import settle
from blitz_ooc.store import Store
from blitz_ooc.streaming.dual_update import least_of
from blitz_ooc.streaming.fits import Fit, Solution
from blitz_ooc.streaming.passes import Passes
from blitz_ooc.streaming.pool import PINNED
from blitz_ooc.streaming.shortlist import LabelPanel, Shortlist, prices, shortlist
from blitz_ooc.streaming.support import Support
from blitz_ooc.streaming.working_set import WorkingSet

Ranking: TypeAlias = Callable[[Terms, Array], Array]  # Distances, from correlations with x.
_Findings: TypeAlias = tuple[float, bool, list[Support], Array]

_MOST_NAMED = 5


def open_fits(
    job: Job, passes: Passes, working: WorkingSet, rank: Ranking | None = None
) -> tuple[float, list[list[Fit]]]:
    """Return λ_max and each problem's chain of fits. The pool is ready for the first ones."""
    working.make_room(sum(len(start.features) for starts in job.starts for start in starts))
    is_loaded = _gather_free_columns(job.problems[0], passes, working)
    openings = [
        _Opening(working, problem, start, job.runners_up, rank)
        for problem, start in zip(job.problems, job.starts, strict=True)
    ]
    if is_loaded:
        for opening in openings:
            scanned = working.revisit(opening.dual(), opening.problem)
            opening.see(scanned, scanned.correlations.ravel())
    else:
        _scan_all(job, openings, passes, working, may_skip=rank is None)
    lambda_max = max(opening.entry for opening in openings if opening.problem.fold_of is None)
    lambdas = job.grid.lambdas(lambda_max).tolist()
    return lambda_max, [opening.fits(lambdas, job.source) for opening in openings]


def none_near(terms: Terms, at_x: Array) -> Array:
    """Rank so that the pool stays empty."""
    return np.full(len(at_x), np.inf)


class _Opening:
    """One problem's part of the pass. `entry` is the λ below which a penalised weight moves."""

    def __init__(
        self,
        working: WorkingSet,
        problem: Problem,
        start: Outputs,
        runners_up: Array | None,
        rank: Ranking | None,
    ) -> None:
        self.problem, self._start, self._runners_up, self._rank = problem, start, runners_up, rank
        self._team, self.entry = working.workspace.team, 0.0
        self.has_bound = True  # Whether x, rescaled by `entry`, is feasible.
        null = working.subproblem(problem, 1.0, Solution.zero(problem))
        settle(null)
        self._limit = null.restricted(np.flatnonzero(null.terms.free)).step_limit()
        self.null = Solution.of(problem, working.support(null), null.intercept, null.point)
        if not len(self.null.support):
            constant = np.broadcast_to(null.intercept, problem.shape)
            self.null = replace(self.null, scores=constant)
        self._is_separated = null.is_separated
        self._warm_parts = [Support.empty(problem.n_outputs)]
        self._warm_scores = np.zeros(problem.shape if start else 0)

    def dual(self) -> Array:
        """Return x at the null model."""
        return self.problem.loss().at(self.null.scores).dual

    def see(self, scanned: ScannedBlock, at_x: Array) -> Array:
        """Return the columns' ranks, which the pool takes for distances."""
        statistics = scanned.statistics[self.problem.rows]
        terms = self.problem.terms(statistics, self.problem.share)
        self.entry = max(self.entry, terms.entry_ratio(at_x))
        self.has_bound &= terms.are_kinked
        pressures, lengths = terms.pressures(at_x), np.tile(scanned.lengths, self.problem.n_outputs)
        distances = self._rank(terms, at_x) if self._rank else prices(terms, pressures, lengths)
        distances = least_of(self.problem.by_output(distances))
        if self._start:
            table = np.zeros((len(self._start), len(scanned.ids)))
            for weights, output in zip(table, self._start, strict=True):
                here, listed = positions_of(scanned.ids, output.features)
                weights[here] = output.weights[listed]
            table = self.problem.by_output(terms.nearest(table.ravel()))
            accumulate_table(scanned.block, scanned.columns, table, self._warm_scores, self._team)
            self._warm_parts.append(Support.of(statistics, scanned.lengths, table, terms))
            if self._runners_up is not None:
                likely = np.zeros(len(scanned.ids), bool)
                likely[positions_of(scanned.ids, self._runners_up)[0]] = True
                likely = terms.whole(likely)
                distances[likely] = np.minimum(distances[likely], 0)
            held = terms.whole(in_any(table))
            distances[held] = np.minimum(distances[held], PINNED)
        return distances

    def findings(self) -> _Findings:
        """Return all that `see` has noted."""
        return self.entry, self.has_bound, self._warm_parts[1:], self._warm_scores

    def adopt(self, entry: float, has_bound: bool, parts: list[Support], scores: Array) -> None:
        """Add what a copy has noted."""
        self.entry, self.has_bound = max(self.entry, entry), self.has_bound and has_bound
        self._warm_parts += parts
        self._warm_scores += scores

    def fits(self, lambdas: Sequence[float], source: ColumnSource) -> list[Fit]:
        """Return a fit at each λ, with the bound that x gives when it is rescaled."""
        loss, dual, warm = self.problem.loss(), self.dual(), self._warm_solution()
        fits = []
        for lambda_ in lambdas:
            fit = Fit(self.problem, lambda_, self.null)
            if self._is_separated:
                fit.stall = separation(self.null.support.ids, source)
            scale = min(lambda_ / self.entry, 1.0) if self.entry else 1.0
            if self._limit.scale == 1 and self.has_bound:
                fit.bound = max(
                    -loss.conjugate(scale * dual) - scale * self._limit.rescaled.cost, 0.0
                )
            if warm is not None and warm.objective(lambda_) < self.null.objective(lambda_):
                fit.solution = warm
            fits.append(fit)
        return fits

    def _warm_solution(self) -> Solution | None:
        if not self._start:
            return None
        problem, support = self.problem, Support.join(self._warm_parts)
        with np.errstate(all="ignore"):  # A wild start is simply not chosen.
            intercepts = support.shifts + [output.intercept for output in self._start]
            intercepts -= intercepts.mean() if problem.kind.is_coupled() else problem.label_centre
            intercept = problem.per_output(intercepts if problem.intercept else 0.0)
            self._warm_scores += intercept
            point = problem.loss().at(self._warm_scores)
            return Solution.of(problem, support, intercept, point)


def separation(ids: Array, source: ColumnSource) -> str:
    """Say that these free columns leave the problem without an optimum."""
    names = source.feature_names(ids[:_MOST_NAMED]) or ids[:_MOST_NAMED].tolist()
    listed = ", ".join(map(repr, names)) + (", ..." if len(ids) > _MOST_NAMED else "")
    subject = "an unpenalised column separates" if len(ids) == 1 else "unpenalised columns separate"
    return (
        f"{subject} the classes ({listed}), so weights can grow for ever and there is no optimum; "
        "give a penalty factor above 0"
    )


def _scan_all(
    job: Job, openings: Sequence[_Opening], passes: Passes, working: WorkingSet, may_skip: bool
) -> None:
    """Make a pass for each window of problems, with what help a large store's moments give."""
    (first, *folds), store = openings, job.source
    by_labels = chosen = None
    if isinstance(store, Store) and (loads := working.pool.histogram(working.worth([]))):
        by_labels = LabelPanel.of(store, first.problem, first.dual())
        may_skip &= not (any(job.starts) or len(first.problem.free_ids))
        if by_labels and may_skip and all(each.problem.fold_of for each in folds):
            chosen = shortlist(store, first.problem, by_labels, loads, working.allocation.threads)
    if chosen:
        first.entry = chosen.entry
        for fold in folds:
            fold.has_bound = False
    for start in reversed(range(0, len(openings), window := working.allocation.window)):
        some = openings[start : start + window]
        panel = by_labels if by_labels and not (chosen or folds) else _panel_of(some)
        _scan(some, panel, passes, working, chosen)


def _panel_of(openings: Sequence[_Opening]) -> Panel:
    first = openings[0].problem
    panel = Panel(first.rows.n_rows, first.n_outputs * len(openings))
    for number, opening in enumerate(openings):
        panel.put(first.n_outputs * number, opening.dual())
    return panel


def _scan(
    openings: Sequence[_Opening], panel: Panel, passes: Passes, working: WorkingSet,
    chosen: Shortlist | None,
) -> None:  # fmt: skip
    pool = working.pool
    pool.clear(working.worth([]))
    if chosen:
        pool.skip_some()
    problems = [opening.problem for opening in openings]
    deque(passes.fill(pool, _Openings(openings), panel, problems, chosen), 0)


@dataclass(frozen=True)
class _Openings:
    """The `Ranker` of some problems."""

    each: Sequence[_Opening]

    def rank(self, scanned: ScannedBlock) -> tuple[Array, Array]:
        distances = np.full(len(scanned.ids), np.inf)
        correlations = scanned.correlations.reshape(len(self.each), -1)
        for opening, at_x in zip(self.each, correlations, strict=True):
            np.minimum(distances, opening.see(scanned, at_x), out=distances)
        # Without λ, nothing is known of a column's clearance, unless it can take no weight.
        return distances, np.where(distances == np.inf, np.inf, -np.inf)

    def findings(self) -> list[_Findings]:
        return [opening.findings() for opening in self.each]

    def adopt(self, findings: Sequence[_Findings]) -> None:
        for opening, found in zip(self.each, findings, strict=True):
            opening.adopt(*found)


def _gather_free_columns(problem: Problem, passes: Passes, working: WorkingSet) -> bool:
    """Load the columns without a penalty, on which the null model depends.

    That costs a pass, unless every column fits. Return whether every column was loaded.
    """
    pool = working.pool
    if not len(free_ids := problem.penalty.free_ids):
        return False
    entries = columns = 0
    for scanned in passes.scan(Panel(0, 0), [problem]):
        places = slice(None) if working.holds_all else positions_of(scanned.ids, free_ids)[0]
        lengths = scanned.lengths[places]
        entries, columns = entries + int(lengths.sum()), columns + len(lengths)
        if pool.load(entries, columns) <= 1:
            pool.append(scanned.block, scanned.columns[places])
    working.require_room(entries, columns, "penalise them a little")
    return working.holds_all
