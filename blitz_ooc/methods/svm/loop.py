"""L2-regularised SVMs and quantile regression, as a method of fitting."""

from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass, replace

import numpy as np

from blitz_ooc.arrays import Array
from blitz_ooc.columns import Shape, SparseBlock
from blitz_ooc.duality import Certificate
from blitz_ooc.fitting.checkpoint import Saved
from blitz_ooc.fitting.job import Job
from blitz_ooc.fitting.method import Method, Need, States
from blitz_ooc.fitting.state import Outcome, State
from blitz_ooc.losses.base.piecewise import Rounded
from blitz_ooc.methods.svm import greedy
from blitz_ooc.methods.svm.ascent import Ascent, ShuffledAscent, add_squared_lengths
from blitz_ooc.methods.svm.dual import CertifiedWeights, DualProblem, Ridge, WeightPair, terms_of
from blitz_ooc.methods.svm.frequent import frequent_first
from blitz_ooc.methods.svm.newton import workspace_bytes
from blitz_ooc.methods.svm.resident import ResidentSolver
from blitz_ooc.methods.svm.streamed import StreamedSolver
from blitz_ooc.model import Output
from blitz_ooc.problem import Problem
from blitz_ooc.runtime.threads import Team
from blitz_ooc.streaming.by_rows.copy import CopySettings, RowCopy, least_bytes, open_copy

_ROW_BYTES = 280  # The terms and duals, their copies for a pool, and the solvers' vectors.
_FEATURE_BYTES = 56  # The weights, a pass's copy, a sum, and the models that a new one replaces.
_OUTPUT_BYTES = 16  # For each feature of each class.
_SMALL_NEWTON = 20 * 10**6
_NEWTON_SHARE = 0.25  # A larger workspace is taken only if it is this share of what is spare.
_FAINT = 1e-16  # An L2 coefficient, over its column's squares, below which rounding shows in a gap.
_MOST_FAINT = 4096  # Bounds their memory. With more, Newton's method could not factorise anyway.


@dataclass(frozen=True)
class Svm(Method):
    """For a loss that goes `by_rows`, with no L1 term. Classes are solved one after another."""

    supports = (
        Need.ANY_SMOOTH_LOSS | Need.KINKED_LOSS | Need.L2_TERM | Need.NO_L1_TERM | Need.FACTORS
        | Need.NEWTON | Need.COORDINATE_DESCENT | Need.CHECKPOINT
    )  # fmt: skip

    subsolver: str
    greedy_rule: str
    greedy_search: str
    seed: int

    def states(self, job: Job) -> States:
        (first, *_), (lambda_,) = job.problems, job.grid.values
        held, later, holds_newton = _memory(job, self.subsolver)
        features, settings = (
            _Features(first, lambda_, job.source.shape),
            CopySettings.of(job, self.seed),
        )
        centre = first.rows if features.free_intercept else None
        source = frequent_first(job.source)
        with open_copy(source, settings, features.visit, held, later, centre) as copy:
            team, wants_newton = Team(job.threads), self.subsolver in ("auto", "prox-newton")
            ascent: Ascent = ShuffledAscent(team, np.random.default_rng(self.seed))
            if self.subsolver == "greedy":
                ascent = greedy.GreedyAscent(team, self.greedy_rule, self.greedy_search)
            solver = ResidentSolver(ascent, team, wants_newton, holds_newton, job.stop.out_of_time)
            yield from _Run(job, copy, features, solver, self.subsolver == "prox-newton").states()


class _Features:
    """What the scan that builds the copy finds out about the columns, and the rows' `lengths`."""

    def __init__(self, problem: Problem, lambda_: float, shape: Shape) -> None:
        self._problem, self._lambda = problem, lambda_
        self.free_intercept = problem.intercept and isinstance(problem.loss(), Rounded)
        # None is written to, and so none takes memory, until the budget has been checked.
        self._softness, self.centres = np.zeros(shape.n_columns + 1), np.zeros(shape.n_columns)
        self.lengths = np.zeros(shape.n_rows)
        self._faint: dict[int, float] = {}

    def visit(self, block: SparseBlock, columns: slice) -> None:
        statistics, softness = self._problem.rows.statistics(block), self._softness[columns]
        l2 = self._problem.penalty.on(statistics, self._lambda).l2
        np.divide(1, l2, out=softness, where=l2 > 0)
        add_squared_lengths(block.entries, softness, self.lengths)
        means = statistics.means
        if block.centres is not None:
            self.centres[columns], means = block.centres, means - block.centres
        squares = statistics.centred_squares + statistics.total_weight * means**2
        faint = np.flatnonzero((l2 > 0) & (l2 < _FAINT * squares))[: _MOST_FAINT - len(self._faint)]
        sizes = np.sqrt(squares[faint] / statistics.total_weight)
        self._faint |= zip((faint + columns.start).tolist(), sizes.tolist(), strict=True)

    def ridge(self, n_features: int) -> Ridge:
        """Return the penalty, once all of so many features have been visited."""
        is_penalised = self._problem.intercept and not self.free_intercept
        self._softness[n_features] = 1 / self._lambda if is_penalised else 0
        return Ridge(self._softness[: n_features + 1], self.free_intercept, self._faint)


def _memory(job: Job, subsolver: str) -> tuple[int, int, bool]:
    """Return the bytes held throughout, those held after the copy, and whether Newton's count."""
    shape = job.source.shape
    held = job.held_bytes + 8 * (shape.n_rows + shape.n_columns)
    if shape.longest_column >= job.problems[0].rows.weighted_rows:
        held += 8 * shape.n_columns  # For centres.
    later = _ROW_BYTES * shape.n_rows
    later += (_FEATURE_BYTES + _OUTPUT_BYTES * len(job.problems)) * shape.n_columns
    if subsolver == "greedy":
        later += greedy.WORKSPACE_BYTES
    newton = workspace_bytes(shape.n_columns)
    spare = job.budget.free - least_bytes(job.source, job.threads, held, later)
    holds_newton = subsolver == "prox-newton" or (
        subsolver == "auto" and newton <= max(_SMALL_NEWTON, _NEWTON_SHARE * spare)
    )
    return held, later + newton * holds_newton, holds_newton


class _Run:
    """The best outcome of each problem, and the duals of the one that is being solved."""

    def __init__(
        self, job: Job, copy: RowCopy, features: _Features, resident: ResidentSolver, stiff: bool
    ) -> None:
        self._job, self._copy, self._features = job, copy, features
        self._ridge, self._resident, self._stiff = features.ridge(len(copy.ids)), resident, stiff
        self._outcomes = [_without_weights(problem) for problem in job.problems]
        self._number = 0
        self._dual: DualProblem | None = None

    def states(self) -> Iterator[State]:
        """Solve each problem that is not solved yet."""
        job, tol = self._job, self._job.stop.tol
        saved = job.checkpoint.load() if job.checkpoint else None
        if saved is not None:
            self._restore(saved)
            saved = None
        if self._copy.whole is None:
            yield self._state()
        for number in range(len(job.problems)):
            is_solved = self._outcomes[number].certificate.relative_gap <= tol
            if not (is_solved or job.stop.out_of_time()):
                yield from self._solve(number)
        yield self._state()

    def _solve(self, number: int) -> Iterator[State]:
        copy, tol = self._copy, self._job.stop.tol
        if self._dual is None or self._number != number:
            self._dual = None  # Its memory is the next one's.
            self._number, self._dual = number, self._dual_of(number)
        if copy.whole is not None:
            for iterate in self._resident.solve(copy.whole, self._dual, 0.0, tol):
                if self._record(iterate):
                    break
            return
        solver = StreamedSolver(copy, self._dual, self._resident)
        with closing(solver.solve(tol)) as iterates:
            for iterate in iterates:
                is_solved = self._record(iterate)
                yield self._state(solver.threshold)
                if is_solved:
                    break

    def _dual_of(self, number: int) -> DualProblem:
        terms = terms_of(self._job.problems[number], self._features.lengths)[self._copy.order]
        weights = np.zeros(len(self._ridge.softness))
        point = WeightPair(weights, weights, stiff=self._stiff)
        return DualProblem(terms, np.zeros(len(terms)), self._ridge, point)

    def _record(self, iterate: CertifiedWeights) -> bool:
        """Keep the best weights and the best bound; say whether they meet the tolerance."""
        best, new = self._outcomes[self._number], iterate.certificate
        if new.objective < best.certificate.objective:
            used = self._by_id(np.flatnonzero(iterate.weights[:-1]))
            weights = iterate.weights[used]
            weights *= iterate.stretch
            intercept = (
                iterate.stretch * iterate.weights[-1] - weights @ self._features.centres[used]
            )
            output = Output(intercept, self._copy.ids[used], weights)
            found = Outcome.of(self._job.problems[self._number], (output,), new)
        else:
            found = replace(best, certificate=new)
        best = self._outcomes[self._number] = best.best_with(found)
        return best.certificate.relative_gap <= self._job.stop.tol

    def _by_id(self, places: Array) -> Array:
        """Sort some of the copy's features."""
        return np.asarray(places[self._copy.ids[places].argsort(kind="stable")])

    @property
    def _saved_order(self) -> Array:
        """The places of the features by id, and then of the intercept."""
        return np.append(self._copy.ids.argsort(kind="stable"), -1)

    def _state(self, threshold: float | None = None) -> State:
        return State(
            passes=self._copy.passes,
            lambda_max=None,
            lambdas=np.array(self._job.grid.values, float),
            outcomes=[list(self._outcomes)],
            threshold=threshold,
            bytes_read=self._copy.bytes_read,
            extras=self._extras,
        )

    def _extras(self) -> dict[str, Array]:
        if (dual := self._dual) is None:
            return {}
        duals = np.empty(len(dual.duals))
        duals[self._copy.order] = dual.duals
        extras = {"duals": duals, "implied": dual.point.implied[self._saved_order]}
        return extras | {"number": np.array(self._number), "intercept": dual.point.weights[-1]}

    def _restore(self, saved: Saved) -> None:
        (self._outcomes,), arrays = saved.outcomes, saved.extras
        if arrays:
            self._number = int(arrays["number"])
            dual = self._dual = self._dual_of(self._number)
            dual.duals[:] = arrays["duals"][self._copy.order]
            dual.point.implied[self._saved_order] = arrays["implied"]
            dual.point.surplus = float(dual.duals.sum())
            if self._ridge.free_intercept:
                dual.point.weights[-1] = arrays["intercept"]


def _without_weights(problem: Problem) -> Outcome:
    loss = problem.loss().at(np.zeros(problem.rows.n_rows)).loss
    output = Output(0.0, np.empty(0, np.uint64), np.empty(0))
    return Outcome.of(problem, (output,), Certificate(loss))
