"""What is kept of one fit from pass to pass. None of it grows with the number of columns."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from blitz_ooc.arrays import Array, positions_of
from blitz_ooc.duality import Certificate, DualPoint, Mix
from blitz_ooc.fitting.state import Outcome
from blitz_ooc.losses.base.loss import Loss, Point
from blitz_ooc.model import Output
from blitz_ooc.penalties.base.penalty import ColumnStatistics
from blitz_ooc.penalties.base.terms import Terms
from blitz_ooc.problem import Problem
from blitz_ooc.solvers.effort import Plateau

_TRIAL_PASSES, _LEAST_GAIN = 4, 0.7  # Passes that shrink the gap less than this give way to sweeps.
_RECORD = np.dtype(
    [(name, np.float64) for name in ("weight", "length", "mean", "squares", "centre")]
    + [("count", np.int64), ("id", np.uint64)]
)


@dataclass(frozen=True)
class Support:
    """Some weights, by ascending id, with all that the penalty needs to know of their columns."""

    records: Array = field(default_factory=lambda: np.empty(0, _RECORD))

    @classmethod
    def of(cls, statistics: ColumnStatistics, lengths: Array, weights: Array, terms: Terms) -> Self:
        """Return those of the columns that have a weight, or are in a group that has."""
        places = np.flatnonzero(terms.whole(weights != 0))
        some, records = statistics.take(places), np.empty(len(places), _RECORD)
        records["id"], records["count"] = some.ids, some.counts
        records["mean"], records["squares"] = some.means, some.centred_squares
        records["centre"] = 0 if some.centres is None else some.centres
        records["weight"], records["length"] = weights[places], lengths[places]
        return cls(records)

    @classmethod
    def join(cls, parts: Sequence[Self]) -> Self:
        """Return the union. Where parts share a column, the first has it."""
        records = np.concatenate([np.empty(0, _RECORD), *(part.records for part in parts)])
        return cls(records[np.unique(records["id"], return_index=True)[1]])

    def __len__(self) -> int:
        return len(self.records)

    @property
    def ids(self) -> Array:
        """The columns' ids."""
        return np.ascontiguousarray(self.records["id"])

    @property
    def weights(self) -> Array:
        """Their weights."""
        return np.ascontiguousarray(self.records["weight"])

    @property
    def entries(self) -> float:
        """The number of non-zeros in all of them."""
        return float(self.records["length"].sum())

    @property
    def centres(self) -> Array:
        """What was taken off each column as it was read."""
        return np.ascontiguousarray(self.records["centre"])

    @property
    def shift(self) -> float:
        """What that takes off every score, and the intercept makes up for."""
        return float(self.weights @ self.centres)

    def weights_of(self, ids: Array) -> Array:
        """Return the weights of any ascending ids."""
        here, own = positions_of(ids, self.ids)
        weights = np.zeros(len(ids))
        weights[here] = self.records["weight"][own]
        return weights

    def with_weights(self, weights: Array) -> Self:
        """Return the same columns with other weights."""
        records = self.records.copy()
        records["weight"] = weights
        return type(self)(records)

    def where(self, marked: Array) -> Self:
        """Return the marked columns."""
        return type(self)(self.records[marked])

    def terms(self, problem: Problem, lambda_: float) -> Terms:
        """Return the penalty on these columns."""
        counts, means, squares = (
            self.records[name].copy() for name in ("count", "mean", "squares")
        )
        statistics = ColumnStatistics(self.ids, counts, means, squares, problem.rows.total)
        return problem.penalty.on(statistics, lambda_ * problem.share)


@dataclass(frozen=True)
class Solution:
    """A model, which serves as a start at any λ for as long as it has its `scores`."""

    support: Support
    intercept: float
    scores: Array  # Empty once they are let go of.
    loss: float
    penalty: float  # At λ = 1.
    validation: float = 0.0

    @classmethod
    def of(cls, problem: Problem, support: Support, intercept: float, point: Point) -> Self:
        """Return a model with its loss, its penalty and, for a fold, its held-out loss."""
        penalty, scores = support.terms(problem, 1.0).value(support.weights), point.scores
        return cls(support, intercept, scores, point.loss, penalty, problem.validate(scores))

    @classmethod
    def zero(cls, problem: Problem) -> Self:
        """Return the model that predicts 0."""
        scores = np.broadcast_to(0.0, problem.rows.n_rows)
        return replace(cls.of(problem, Support(), 0.0, problem.loss().at(scores)), scores=scores)

    def objective(self, lambda_: float) -> float:
        """Return the objective."""
        return self.loss + lambda_ * self.penalty


@dataclass(eq=False)
class Fit:
    """One problem at one λ: its best solution, and its best dual point that is feasible."""

    problem: Problem
    lambda_: float
    solution: Solution
    bound: float = 0.0
    feasible: DualPoint | None = None  # y; None stands for 0.
    shrink: float = 1.0  # The multiple of x that the last working set allows.
    gaps: list[float] = field(default_factory=list)  # After each pass that served it.
    plateaus: dict[str, Plateau] = field(default_factory=dict)  # For each kind of round.
    stall: str | None = None  # Why it can get no further.

    @property
    def strength(self) -> float:
        """The multiple of the penalty."""
        return self.lambda_ * self.problem.share

    @property
    def certificate(self) -> Certificate:
        """The objective and the best bound on it."""
        return Certificate(self.solution.objective(self.lambda_), self.bound)

    @property
    def is_slow(self) -> bool:
        """Whether working sets have ever stopped paying, as when the pool is only just enough."""
        pairs = zip(self.gaps, self.gaps[_TRIAL_PASSES:], strict=False)
        return any(late > _LEAST_GAIN * early for early, late in pairs)

    def outcome(self) -> Outcome:
        """Return the fit as it stands."""
        solution = self.solution
        support = solution.support.where(solution.support.weights != 0)
        output = Output(solution.intercept - support.shift, support.ids, support.weights)
        return Outcome.of(self.problem, (output,), self.certificate, solution.validation)

    def count_round(self, rounds: str, patience: int, cut: float, tol: float) -> None:
        """Stall if `patience` such rounds lower neither gap by `cut` nor objective by `tol`."""
        plateau = self.plateaus.setdefault(rounds, Plateau(patience, cut, tol))
        if plateau.is_reached(self.certificate.gap, self.certificate.objective):
            self.stall = f"the last {patience} {rounds} gained next to nothing"

    def improve_bound(self, loss: Loss, dual: Array, mixes: Sequence[Mix]) -> None:
        """Move y to the best of these feasible mixes of it with x."""
        feasible = np.zeros(len(dual)) if self.feasible is None else self.feasible.vector
        bounds = [-loss.conjugate(mix.of(dual, feasible)) - mix.cost for mix in mixes]
        best = mixes[int(np.argmax(bounds))]
        self.feasible = DualPoint(best.of(dual, feasible), best.cost)
        self.bound = max(self.bound, *bounds)

    def release(self) -> None:
        """Let go of the vectors over rows."""
        self.solution, self.feasible = replace(self.solution, scores=np.empty(0)), None

    def extras(self, prefix: str) -> dict[str, Array]:
        """Return what a checkpoint needs besides the outcome."""
        solution, y = self.solution, self.feasible or DualPoint(np.empty(0))
        figures = np.array([solution.intercept, solution.loss, solution.penalty, y.cost])
        arrays = figures, solution.support.records, solution.scores, y.vector
        return {f"{prefix}-{k}": array for k, array in enumerate(arrays)}

    @classmethod
    def restore(
        cls, problem: Problem, lambda_: float, outcome: Outcome, extras: Mapping[str, Array],
        prefix: str,
    ) -> Self:  # fmt: skip
        """Return the fit that had this outcome and these extras."""
        figures, records, scores, y = (extras[f"{prefix}-{k}"] for k in range(4))
        intercept, loss, penalty, cost = figures.tolist()
        solution = Solution(Support(records), intercept, scores, loss, penalty, outcome.validation)
        feasible = DualPoint(y, cost) if len(y) else None
        return cls(problem, lambda_, solution, outcome.certificate.bound, feasible)
