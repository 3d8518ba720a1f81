"""How the rows are weighted in each fold, which is found in a pass over their vectors."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from blitz_ooc.arrays import Array
from blitz_ooc.rows.base import RowVectors, class_places, evening_factors
from blitz_ooc.rows.resident import ResidentRows
from blitz_ooc.rows.tiled.sums import Parcel, Site, Sum, TileRows


@dataclass(frozen=True, eq=False)
class Weighting:
    """How the rows are weighted: without one fold's, and with a factor for each class."""

    fold: int | None = None
    factors: tuple[Array, Array] | None = None  # The classes, and each one's.
    total: float = 0.0
    n_rows: int = 0  # Those with weight.
    lightest: float = 0.0  # Of those.
    heaviest: float = 0.0

    def of(self, vectors: RowVectors) -> ResidentRows:
        """Return some rows under this weighting."""
        weights, held_out = vectors.weights, None
        if self.fold is not None and vectors.folds is not None:
            held_out = vectors.folds == self.fold
            weights = ~held_out * (1.0 if weights is None else weights)
        if self.factors is not None:
            factors = self.factors[1][class_places(self.factors[0], vectors.labels)]
            weights = factors if weights is None else factors * weights
        return ResidentRows(len(vectors.labels), weights, held_out)


class WeightSums(Sum):
    """Under each of some weightings: the rows' weight, that of each class, and its extremes."""

    def __init__(self, weightings: Sequence[Weighting], classes: Array | None) -> None:
        self._weightings, self._classes = weightings, classes
        self._totals = np.zeros((len(weightings), 2))  # The weight, and the rows that have any.
        self._extremes = np.full((len(weightings), 2), [np.inf, 0.0])  # The least, and minus most.
        self.by_class = np.zeros((len(weightings), 0 if classes is None else len(classes)))

    @property
    def measured(self) -> list[Weighting]:
        """The weightings, with their figures."""
        figures = zip(self._weightings, self._totals.tolist(), self._extremes.tolist(), strict=True)
        return [
            replace(each, total=total, n_rows=int(count), lightest=least, heaviest=-most)
            for each, (total, count), (least, most) in figures
        ]

    def add(self, tile: TileRows) -> None:
        classes = self._classes
        places = None if classes is None else class_places(classes, tile.vectors.labels)
        for k, rows in enumerate(each.of(tile.vectors) for each in self._weightings):
            weights, own = np.ones(1) if rows.weights is None else rows.weights, self._extremes[k]
            self._totals[k] += rows.total, rows.weighted_rows
            own[:] = weights.min(where=weights > 0, initial=own[0]), -weights.max(initial=-own[1])
            if places is not None:
                self.by_class[k] += np.bincount(places, rows.weights, self.by_class.shape[1])

    def arrays(self) -> list[Array]:
        return [self._totals, self.by_class]

    def parcels(self) -> list[Parcel]:
        return [Parcel(self._extremes.nbytes, self._extremes.copy)]

    def unpack(self, content: Any) -> None:
        np.minimum(self._extremes, content, out=self._extremes)


def weigh_rows(
    add_up: Callable[[Callable[[Site], WeightSums]], WeightSums],
    n_folds: int,
    classes: Array | None,
    balances_classes: bool,
) -> WeightSums:
    """Measure the weighting of all rows, and then that without each fold."""
    plain = [Weighting(fold) for fold in (None, *range(n_folds))]
    sums = add_up(lambda _: WeightSums(plain, classes))
    if classes is None or not balances_classes:
        return sums
    pairs = zip(plain, sums.by_class, strict=True)
    even = [replace(each, factors=(classes, evening_factors(totals))) for each, totals in pairs]
    return add_up(lambda _: WeightSums(even, classes))
