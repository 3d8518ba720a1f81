"""What is kept of one fit from pass to pass. None of it grows with the number of columns."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from blitz_ooc.arrays import Array, positions_of
from blitz_ooc.duality import Certificate, Mix
from blitz_ooc.fitting.job import Outcome
from blitz_ooc.losses.base.loss import Rows, blend
from blitz_ooc.model import Output
from blitz_ooc.penalties.base.terms import Terms
from blitz_ooc.problem import Problem
from blitz_ooc.rows.base import ColumnStatistics
from blitz_ooc.solvers.effort import Plateau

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
        statistics = ColumnStatistics(self.ids, counts, means, squares, problem.weighting.total)
        return problem.penalty.on(statistics, lambda_ * problem.share)


@dataclass(frozen=True)
class Solution:
    """A model, which serves as a start at any λ for as long as it has its `scores`."""

    support: Support
    intercept: float
    scores: Array | None
    loss: float
    penalty: float  # At λ = 1.
    validation: float = 0.0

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
    feasible: Array | None = None  # y; None stands for 0.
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
    def scores(self) -> Array:
        """The scores of a fit that is under way."""
        assert self.solution.scores is not None
        return np.require(self.solution.scores, requirements=["C", "W"])

    def outcome(self) -> Outcome:
        """Return the fit as it stands."""
        solution = self.solution
        support = solution.support.where(solution.support.weights != 0)
        intercept = solution.intercept + self.problem.offset - support.shift
        output = Output(intercept, support.ids, support.weights)
        return Outcome(output, self.certificate, solution.validation)

    def count_round(self, rounds: str, patience: int, cut: float, tol: float) -> None:
        """Stall if `patience` such rounds lower neither gap by `cut` nor objective by `tol`."""
        plateau = self.plateaus.setdefault(rounds, Plateau(patience, cut, tol))
        if plateau.is_reached(self.certificate.gap, self.certificate.objective):
            self.stall = f"the last {patience} {rounds} gained next to nothing"

    def improve_bound(self, rows: Rows, dual: Array, mixes: Sequence[Mix]) -> None:
        """Move y to the best of these feasible mixes of it with x."""
        feasible = np.zeros(len(dual)) if self.feasible is None else self.feasible
        bounds = [-rows.conjugate(blend(mix, dual, feasible)) - mix.cost for mix in mixes]
        self.feasible = blend(mixes[int(np.argmax(bounds))], dual, feasible)
        self.bound = max(self.bound, *bounds)

    def release(self) -> None:
        """Let go of the vectors over rows."""
        self.solution, self.feasible = replace(self.solution, scores=None), None

    def arrays(self, prefix: str) -> dict[str, Array]:
        """Return the fit for a checkpoint."""
        solution = self.solution
        figures = (solution.intercept, solution.loss, solution.penalty, solution.validation)
        arrays = {
            "support": solution.support.records,
            "figures": np.array([*figures, self.bound]),
            "scores": solution.scores,
            "feasible": self.feasible,
        }
        return {prefix + name: array for name, array in arrays.items() if array is not None}

    @classmethod
    def restore(
        cls, problem: Problem, lambda_: float, arrays: Mapping[str, Array], prefix: str
    ) -> Self:
        """Return the fit that `arrays` gave."""
        intercept, loss, penalty, validation, bound = arrays[prefix + "figures"].tolist()
        support, scores = Support(arrays[prefix + "support"]), arrays.get(prefix + "scores")
        solution = Solution(support, intercept, scores, loss, penalty, validation)
        return cls(problem, lambda_, solution, bound, arrays.get(prefix + "feasible"))
