"""The columns that a fit has in hand, with their weights."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Self

import numpy as np

from blitz_ooc.arrays import Array
from blitz_ooc.methods.tall.chain import Chain
from blitz_ooc.model import Output
from blitz_ooc.penalties.base.penalty import ColumnStatistics
from blitz_ooc.penalties.base.separable import SeparableTerms
from blitz_ooc.streaming.tiling.catalogue import Catalogue

_RECORD = np.dtype(
    [("id", np.uint64), ("number", np.int64), ("count", np.int64)]
    + [(name, np.float64) for name in ("mean", "squares", "centre", "distance", "weight", "base")]
)


@dataclass(frozen=True)
class ColumnSet:
    """A record of each column, in any order. `base` is its weight before the latest step."""

    records: Array = field(default_factory=lambda: np.empty(0, _RECORD))

    @classmethod
    def of(cls, statistics: ColumnStatistics, numbers: range, places: Array) -> Self:
        """Return some columns of a slice of the catalogue, without weights."""
        some, records = statistics.take(places), np.zeros(len(places), _RECORD)
        records["id"], records["number"] = some.ids, numbers.start + places
        records["count"], records["mean"] = some.counts, some.means
        records["squares"], records["centre"] = some.centred_squares, some.centres
        return cls(records)

    @classmethod
    def find(cls, catalogue: Catalogue, chain: Chain, ids: Array, n_columns: int) -> Self:
        """Return those of some ascending ids that are among the first columns, and are usable."""
        parts = []
        for numbers, places, _ in catalogue.find(ids, n_columns):
            statistics = catalogue.statistics(chain.weighting, numbers)
            usable = chain.terms(statistics.take(places), 1.0).usable
            parts.append(cls.of(statistics, numbers, places[usable]))
        return cls.join(parts)

    @classmethod
    def join(cls, parts: Sequence[Self]) -> Self:
        return cls(np.concatenate([np.empty(0, _RECORD), *(part.records for part in parts)]))

    def __len__(self) -> int:
        return len(self.records)

    def __getitem__(self, name: str) -> Array:
        """Return a copy of one figure of each column."""
        return self.records[name].copy()

    def __setitem__(self, name: str, values: Array | float) -> None:
        self.records[name] = values

    def take(self, places: Array | slice) -> Self:
        return type(self)(self.records[places])

    @property
    def is_held(self) -> Array:
        """Which columns have a weight, now or before the latest step."""
        return np.asarray((self["weight"] != 0) | (self["base"] != 0))

    @cached_property
    def by_number(self) -> tuple[Array, Array]:
        """The numbers, ascending, and where each stands here."""
        places = self["number"].argsort()
        return self["number"][places], places

    def terms(self, chain: Chain, lambda_: float) -> SeparableTerms:
        """Return the penalty on these columns."""
        order, places = self["id"].argsort(), np.empty(len(self), np.intp)
        places[order] = np.arange(len(self))
        ids, counts, means, squares = (
            self.records[name][order] for name in ("id", "count", "mean", "squares")
        )
        statistics = ColumnStatistics(ids, counts, means, squares, chain.weighting.total)
        return chain.terms(statistics, lambda_).take(places)

    def adopt(self, output: Output, chain: Chain) -> float:
        """Take a model's weights, as far as they are allowed, and return its intercept."""
        places = output.features.searchsorted(self["id"])
        is_listed = np.append(output.features, 0)[places] == self["id"]
        weights = np.append(output.weights, 0)[places] * is_listed
        self["weight"] = weights = self.terms(chain, 1.0).nearest(weights)
        intercept = output.intercept - chain.problem.label_centre + weights @ self["centre"]
        return float(intercept) * chain.problem.intercept

    def output(self, intercept: float, chain: Chain) -> Output:
        """Return the model of the raw columns and labels."""
        support = self.take(np.flatnonzero(self["weight"]))
        support = support.take(support["id"].argsort())
        intercept += chain.problem.label_centre - support["weight"] @ support["centre"]
        return Output(intercept, support["id"], support["weight"])
