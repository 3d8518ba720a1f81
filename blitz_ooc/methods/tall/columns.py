"""The columns that a fit has in hand, with their weights."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Self, TypeAlias

import numpy as np

from blitz_ooc.arrays import Array
from blitz_ooc.fitting.stages import Reached
from blitz_ooc.fitting.state import Outputs
from blitz_ooc.methods.tall.chain import Chain
from blitz_ooc.model import Output
from blitz_ooc.penalties.base.penalty import ColumnStatistics
from blitz_ooc.penalties.base.separable import SeparableTerms
from blitz_ooc.rows.tiled.slots import Slots
from blitz_ooc.streaming.tiling.catalogue import Catalogue

Picks: TypeAlias = Sequence[Array]  # Some ascending ids for each output.

_RECORD = np.dtype(
    [("id", np.uint64), ("number", np.int32), ("output", np.int32), ("count", np.int64)]
    + [(name, np.float64) for name in ("mean", "squares", "centre", "distance", "weight", "base")]
)


@dataclass(frozen=True)
class ColumnSet:
    """A record of each column, in any order. `base` is its weight before the latest step.

    Where there are several outputs, a column has a record for each that it is wanted in.
    """

    records: Array = field(default_factory=lambda: np.empty(0, _RECORD))

    @classmethod
    def of(cls, statistics: ColumnStatistics, numbers: range, places: Array) -> Self:
        """Return some places in a vector over a slice of the catalogue, without weights."""
        records = np.zeros(len(places), _RECORD)
        records["output"], places = np.divmod(places, len(numbers))
        some = statistics.take(places)
        records["id"], records["number"] = some.ids, numbers.start + places
        records["count"], records["mean"] = some.counts, some.means
        records["squares"], records["centre"] = some.centred_squares, some.centres
        return cls(records)

    @classmethod
    def find(cls, catalogue: Catalogue, chain: Chain, picks: Picks, n_columns: int) -> Self:
        """Return those of the picks that are among the first columns, and are usable."""
        parts, ids = [], np.unique(np.concatenate(picks))
        for numbers, places, which in catalogue.find(ids, n_columns, len(picks)):
            statistics = catalogue.statistics(chain.weighting, numbers)
            usable = chain.problem.by_output(chain.terms(statistics.take(places), 1.0).usable)
            outputs, some = np.nonzero(usable & [np.isin(ids[which], each) for each in picks])
            parts.append(cls.of(statistics, numbers, places[some] + len(numbers) * outputs))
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

    @property
    def keys(self) -> Array:
        """A number for each record, which tells it from all others of its problem."""
        return np.asarray(self["number"] | self["output"].astype(np.int64) << 32)

    def slots(self, n_outputs: int) -> Slots:
        """Return these records as a tile selects them."""
        places = self["number"].argsort()
        return Slots(self["number"][places], places, self["output"], n_outputs)

    def picks(self, n_outputs: int) -> Picks:
        outputs = self["output"]
        return [np.sort(self.records["id"][outputs == output]) for output in range(n_outputs)]

    def terms(self, chain: Chain, lambda_: float) -> SeparableTerms:
        """Return the penalty on these records."""
        statistics, places = self._distinct(chain)
        return chain.terms(statistics, lambda_).take(places)

    def reached(self, chain: Chain, lambda_: float, weights: Array) -> Reached:
        """Return where some weights of these records stand among the stages."""
        used = np.flatnonzero(weights)
        statistics, places = self.take(used)._distinct(chain)
        table = np.zeros((chain.problem.n_outputs, len(statistics.ids)))
        table.put(places, weights[used])
        return Reached(chain.problem, lambda_ * chain.share, statistics, table)

    def adopt(self, outputs: Outputs, chain: Chain) -> Array:
        """Take a model's weights, as far as they are allowed, and return its intercepts."""
        weights, own = np.zeros(len(self)), self["output"]
        for number, output in enumerate(outputs):
            ids = self.records["id"][own == number]
            places = output.features.searchsorted(ids)
            is_listed = np.append(output.features, np.uint64(0))[places] == ids
            weights[own == number] = np.append(output.weights, 0)[places] * is_listed
        self["weight"] = self.terms(chain, 1.0).nearest(weights)
        intercepts = np.array([output.intercept for output in outputs]) - chain.problem.label_centre
        return np.asarray((intercepts + self._shifts(len(outputs))) * chain.problem.intercept)

    def outputs(self, intercepts: Array) -> Outputs:
        """Return the model of the raw columns."""
        support = self.take(np.flatnonzero(self["weight"]))
        support = support.take(support["id"].argsort())
        intercepts, own = intercepts - support._shifts(len(intercepts)), support["output"]
        parts = (support.take(own == number) for number in range(len(intercepts)))
        pairs = zip(intercepts.tolist(), parts, strict=True)
        return tuple(Output(intercept, part["id"], part["weight"]) for intercept, part in pairs)

    def _shifts(self, n_outputs: int) -> Array:
        """Return what centring the columns takes off each output's scores."""
        return np.bincount(self["output"], self["weight"] * self["centre"], n_outputs)

    def _distinct(self, chain: Chain) -> tuple[ColumnStatistics, Array]:
        """Return the columns by ascending id, and each record's place in a vector over them."""
        ids, firsts, places = np.unique(self["id"], return_index=True, return_inverse=True)
        counts, means, squares = (
            self.records[name][firsts] for name in ("count", "mean", "squares")
        )
        statistics = ColumnStatistics(ids, counts, means, squares, chain.weighting.total)
        return statistics, places + np.int64(len(ids)) * self["output"]
