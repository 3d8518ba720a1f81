"""Small regressions, solved on a dense copy before Blitz is tried.

Blitz spends about 2 ms in the interpreter on any fit, which is nothing beside a pass over a store.
But a cross-validated path of a small matrix is 600 fits that each need a few microseconds.
"""

from dataclasses import dataclass, replace

import numpy as np

from blitz_ooc.arrays import Array
from blitz_ooc.columns import ColumnSource
from blitz_ooc.duality import Certificate
from blitz_ooc.fitting.job import Job
from blitz_ooc.fitting.method import Method, States
from blitz_ooc.fitting.state import Outcome, State
from blitz_ooc.methods.dense.pivots import solve_path
from blitz_ooc.model import Output
from blitz_ooc.penalties.base.penalty import ColumnStatistics
from blitz_ooc.penalties.base.separable import SeparableTerms
from blitz_ooc.problem import Problem

# A pivot reads every cell once. Beyond these sizes, Blitz's working sets are the faster.
_MOST_CELLS, _MOST_CELLS_OF_A_PATH = 2**20, 2**22
_MOST_ACTIVE = 1200
_COPIES, _OUTCOME_BYTES = 7, 1000  # Of the matrix, and of each array over λ; for each fit.


@dataclass(frozen=True)
class DenseFirst(Method):
    """For the squared loss. What it cannot hold, or cannot certify, goes to the other method."""

    otherwise: Method

    def states(self, job: Job) -> States:
        state = _solved(job) if _is_small(job) else None
        if state is not None and state.worst_gap <= job.stop.tol:
            yield state
            return
        if state is not None:
            job, state = replace(job, starts=[each.outputs for each in state.outcomes[0]]), None
        yield from self.otherwise.states(job)


def _is_small(job: Job) -> bool:
    n_rows, n_columns = job.source.shape.n_rows, job.source.shape.n_columns
    n_lambdas, cells = len(job.grid.values), n_rows * n_columns
    size = 8 * _COPIES * (cells + n_lambdas * (n_rows + n_columns))
    active = min(n_columns, _MOST_ACTIVE)
    size += 16 * active * n_columns + job.source.scan_cost(1).buffer_bytes
    size += n_lambdas * len(job.problems) * (_OUTCOME_BYTES + 16 * active)
    is_small = 0 < cells <= (_MOST_CELLS if n_lambdas == 1 else _MOST_CELLS_OF_A_PATH)
    return is_small and size + job.held_bytes <= job.budget.free


def _solved(job: Job) -> State | None:
    ids, columns = _read(job.source)
    if not len(ids):
        return None
    lambda_max, lambdas, chains = 0.0, np.empty(0), list[list[Outcome]]()
    for problem in job.problems:
        squares = _LeastSquares(problem, ids, columns)
        if not chains:
            lambda_max = squares.lambda_max
            lambdas = job.grid.lambdas(lambda_max)
        if (outcomes := squares.outcomes(lambdas)) is None:
            return None
        chains.append(outcomes)
    return State(
        passes=1,
        lambda_max=lambda_max if job.problems[0].penalty.has_lambda_max else None,
        lambdas=lambdas,
        outcomes=list(zip(*chains, strict=True)),
    )


def _read(source: ColumnSource) -> tuple[Array, Array]:
    """Return the ids of the columns, and a row for each of them."""
    ids, columns = [np.empty(0, np.uint64)], [np.empty((0, source.shape.n_rows))]
    for block, _ in source.scan(lambda _: None, 1):
        starts, rows, values = block.as_sparse().entries
        own, span = np.arange(len(block.ids)), slice(starts[0], starts[-1])
        columns.append(np.zeros((len(own), source.shape.n_rows)))
        columns[-1][own.repeat(block.counts()), rows[span]] = values[span]
        ids.append(block.ids.copy())
    return np.concatenate(ids), np.concatenate(columns)


class _LeastSquares:
    """A problem as unit columns, centred if it has an intercept, and scaled by its row weights."""

    def __init__(self, problem: Problem, ids: Array, columns: Array) -> None:
        rows, labels = problem.rows, problem.loss().targets
        shares = rows.weigh(np.full(rows.n_rows, 1 / rows.total))
        with np.errstate(over="ignore", invalid="ignore"):  # The penalty refuses such columns.
            centred, means = _centred(columns, shares)
            squares = rows.total * np.einsum("ji,ji,i->j", centred, centred, shares)
        counts = np.count_nonzero(
            columns if rows.held_out is None else columns[:, ~rows.held_out], 1
        )
        statistics = ColumnStatistics(ids, counts, means, squares, rows.total)
        terms = problem.terms(statistics, problem.share)
        assert isinstance(terms, SeparableTerms)
        self._problem, self._ids, self._scales = problem, ids, 1 / terms.norms
        self._terms, self._roots = terms.in_units(self._scales), np.sqrt(shares * rows.total)
        self._means, self._label_mean = np.zeros(len(ids)), np.zeros(())
        if problem.intercept:
            columns, self._means = centred, means
            labels, self._label_mean = _centred(labels, shares)
        self._columns, self._labels = columns, labels
        self._units = columns * (self._scales * terms.usable)[:, None]
        self._units *= self._roots
        self._targets = self._roots * labels

    @property
    def lambda_max(self) -> float:
        return self._terms.entry_ratio(-(self._units @ self._targets))

    def outcomes(self, lambdas: Array) -> list[Outcome] | None:
        """Return the fit at each λ, certified on the rows themselves."""
        path = solve_path(self._units, self._targets, self._terms.table(), lambdas, _MOST_ACTIVE)
        if path is None:
            return None
        weights = path * self._scales
        errors = weights @ self._columns - self._labels
        certificates = self._certificates(path, errors * self._roots, lambdas)
        intercepts = self._label_mean - weights @ self._means
        rows = zip(intercepts.tolist(), weights, path != 0, strict=True)
        outputs = (Output(intercept, self._ids[used], row[used]) for intercept, row, used in rows)
        parts = zip(outputs, certificates, self._validation(errors).tolist(), strict=True)
        return [Outcome.of(self._problem, (output,), gap, error) for output, gap, error in parts]

    def _certificates(self, path: Array, duals: Array, lambdas: Array) -> list[Certificate]:
        """These are the formulas of docs/reference/objective.md, for every λ at once."""
        l1, l2, lower, _ = self._terms.take(usable := np.flatnonzero(self._terms.usable)).table()
        sizes, pulls = np.abs(path[:, usable]), -(duals @ self._units.T)[:, usable]
        pulls = np.maximum(pulls, -pulls * (lower < 0)) / lambdas[:, None]
        squares, is_curved = np.einsum("ki,ki->k", duals, duals), l2 > 0
        objectives = squares / 2 + lambdas * (sizes @ l1 + sizes**2 @ l2 / 2)
        scales = 1 / (pulls[:, ~is_curved] / l1[~is_curved]).max(axis=1, initial=1)
        costs = (pulls - l1)[:, is_curved].clip(0) ** 2 @ (0.5 / l2[is_curved])
        bounds = -scales * (duals @ self._targets + scales * squares / 2)
        bounds = np.maximum(bounds - lambdas * costs, 0)
        return list(map(Certificate, objectives.tolist(), bounds.tolist()))

    def _validation(self, errors: Array) -> Array:
        if (whole := self._problem.fold_of) is None:
            return np.zeros(len(errors))
        weights = whole.weigh(np.array(self._problem.rows.held_out, float))
        return np.asarray(errors**2 @ weights / weights.sum())


def _centred(values: Array, shares: Array) -> tuple[Array, Array]:
    """Return values less their means, and those. A second round takes out the first's rounding."""
    centred = values - (means := values @ shares)[..., None]
    centred -= (rest := centred @ shares)[..., None]
    return centred, means + rest
