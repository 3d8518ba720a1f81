"""A scan that ranks whole groups, which it knows only once it has seen every column."""

from collections.abc import Iterator
from typing import Self

import numpy as np

from blitz_ooc.arrays import Array
from blitz_ooc.duality import StepLimit
from blitz_ooc.methods.tall.columns import ColumnSet
from blitz_ooc.methods.tall.descent import Descent
from blitz_ooc.methods.tall.groups.chain import GroupChain
from blitz_ooc.methods.tall.scan import ColumnScan
from blitz_ooc.methods.tall.sums.model import PassSums
from blitz_ooc.penalties.base.penalty import ColumnStatistics
from blitz_ooc.penalties.base.separable import SeparableTerms
from blitz_ooc.penalties.base.sliced import GroupPulls, unlisted
from blitz_ooc.streaming.tiling.catalogue import Catalogue


class GroupScan(ColumnScan):
    """Adds up the listed groups' pulls, and leaves all other columns to the ordinary scan."""

    _chain: GroupChain
    _catalogue: Catalogue
    _pulls: GroupPulls
    _room: int

    @classmethod
    def of(cls, descent: Descent, sums: PassSums, most: int, least_count: int) -> Self:
        scan, columns = super().of(descent, sums, most // 2, least_count), descent.columns
        chain, scan._room = scan._chain, most
        model = chain.groups.listed(columns["id"]), columns["weight"]
        scan._pulls = GroupPulls(chain.scales, descent.lambda_ * chain.share, *model)
        return scan

    @property
    def limit(self) -> StepLimit:
        return super().limit + self._pulls.limit()

    def see(self, sums: PassSums, catalogue: Catalogue) -> None:
        self._catalogue = catalogue
        super().see(sums, catalogue)

    def lone_terms(self, statistics: ColumnStatistics, at_x: Array) -> SeparableTerms:
        listed = self._chain.groups.listed(statistics.ids)
        terms = self._chain.own_terms(statistics, self._lambda)
        self._pulls.add(listed, terms, at_x, self._dual.drift, self._rounding)
        return unlisted(listed, terms)

    def nearest(self, leaders: Array) -> ColumnSet:
        """Each of a group's columns has the group's distance."""
        distances = self._pulls.distances()
        left_out = ~nearest_groups(distances, self._chain.scales.widths, self._room)
        self.threshold = min(self.threshold, float(distances[left_out].min(initial=np.inf)))
        distances[left_out] = np.inf
        grouped = ColumnSet.join(list(members(self._catalogue, self._chain, distances)))
        grouped = grouped.take(grouped["count"] >= self._least_count)
        columns = ColumnSet.join([super().nearest(leaders), grouped])
        order = np.lexsort((self._chain.groups.listed(columns["id"]), columns["distance"]))
        return columns.take(order)


def nearest_groups(distances: Array, widths: Array, room: int) -> Array:
    """Mark the groups with weights, and the nearest others that fit in so many columns."""
    is_chosen = distances == -np.inf
    room -= int(widths[is_chosen].sum())
    others = np.flatnonzero(np.isfinite(distances) & (widths <= room))
    others = others[distances[others].argsort(kind="stable")]
    is_chosen[others[widths[others].cumsum() <= room]] = True
    return np.asarray(is_chosen)


def members(catalogue: Catalogue, chain: GroupChain, distances: Array) -> Iterator[ColumnSet]:
    """Yield the usable columns of the groups whose distance is not ∞."""
    for numbers in catalogue.slices(range(catalogue.n_columns)):
        listed = chain.groups.listed(catalogue.ids(numbers))
        if len(places := np.flatnonzero((listed >= 0) & (distances[listed] < np.inf))):
            statistics = catalogue.statistics(chain.weighting, numbers)
            places = places[chain.own_terms(statistics.take(places), 1.0).usable]
            columns = ColumnSet.of(statistics, numbers, places)
            columns["distance"] = distances[listed[places]]
            yield columns
