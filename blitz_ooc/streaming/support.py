"""A model's weights, as a streamed fit keeps them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from blitz_ooc.arrays import Array, in_any, positions_of
from blitz_ooc.fitting.stages import Reached
from blitz_ooc.fitting.state import Outputs
from blitz_ooc.model import Output
from blitz_ooc.penalties.base.penalty import ColumnStatistics
from blitz_ooc.penalties.base.terms import Terms
from blitz_ooc.problem import Problem

_RECORD = np.dtype(
    [(name, np.float64) for name in ("length", "mean", "squares", "centre")]
    + [("count", np.int64), ("id", np.uint64)]
)


@dataclass(frozen=True)
class Support:
    """Some columns, by ascending id, with all that the penalty needs to know of them."""

    records: Array
    table: Array  # Their weights, a row for each output.

    @classmethod
    def empty(cls, n_outputs: int = 1) -> Self:
        return cls(np.empty(0, _RECORD), np.empty((n_outputs, 0)))

    @classmethod
    def of(cls, statistics: ColumnStatistics, lengths: Array, table: Array, terms: Terms) -> Self:
        """Return those of the columns that have a weight, or are in a group that has."""
        places = np.flatnonzero(terms.whole(in_any(table)))
        some, records = statistics.take(places), np.empty(len(places), _RECORD)
        records["id"], records["count"], records["length"] = some.ids, some.counts, lengths[places]
        records["mean"], records["squares"] = some.means, some.centred_squares
        records["centre"] = 0 if some.centres is None else some.centres
        return cls(records, table.take(places, axis=1))

    @classmethod
    def join(cls, parts: Sequence[Self]) -> Self:
        """Return the union of one or more. Where parts share a column, the first has it."""
        records = np.concatenate([part.records for part in parts])
        firsts = np.unique(records["id"], return_index=True)[1]
        return cls(records[firsts], np.hstack([part.table for part in parts]).take(firsts, axis=1))

    def __len__(self) -> int:
        return len(self.records)

    @property
    def ids(self) -> Array:
        """The columns' ids."""
        return np.ascontiguousarray(self.records["id"])

    @property
    def weights(self) -> Array:
        """Their weights, as a vector over columns."""
        return self.table.flatten()

    @property
    def entries(self) -> float:
        """The number of non-zeros in all of them."""
        return float(self.records["length"].sum())

    @property
    def centres(self) -> Array:
        """What was taken off each column as it was read."""
        return np.ascontiguousarray(self.records["centre"])

    @property
    def shifts(self) -> Array:
        """What that takes off each output's scores, and its intercept makes up for."""
        return np.asarray(self.table @ self.centres)

    def weights_of(self, ids: Array) -> Array:
        """Return the weights of any ascending ids."""
        here, own = positions_of(ids, self.ids)
        table = np.zeros((len(self.table), len(ids)))
        table[:, here] = self.table[:, own]
        return table.ravel()

    def with_weights(self, weights: Array) -> Self:
        """Return the same columns with other weights."""
        return type(self)(self.records, weights.reshape(self.table.shape).copy())

    def where(self, marked: Array) -> Self:
        """Return the marked columns."""
        return type(self)(self.records[marked], self.table.compress(marked, axis=1))

    def terms(self, problem: Problem, lambda_: float) -> Terms:
        """Return the penalty on these columns."""
        return problem.terms(self._statistics(problem), lambda_ * problem.share)

    def reached(self, problem: Problem, lambda_: float) -> Reached:
        return Reached(problem, lambda_ * problem.share, self._statistics(problem), self.table)

    def _statistics(self, problem: Problem) -> ColumnStatistics:
        counts, means, squares = (
            self.records[name].copy() for name in ("count", "mean", "squares")
        )
        return ColumnStatistics(self.ids, counts, means, squares, problem.rows.total)

    def outputs(self, intercepts: Array) -> Outputs:
        """Return the model of the columns as they were before they were centred."""
        pairs = zip((intercepts - self.shifts).tolist(), self.table, strict=True)
        return tuple(Output(shift, self.ids[row != 0], row[row != 0]) for shift, row in pairs)
