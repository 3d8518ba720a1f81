"""What a fit makes of every column's correlation with x: a certificate, and the nearest columns."""

import math
from typing import Self

import numpy as np

from blitz_ooc.arrays import Array
from blitz_ooc.duality import StepLimit
from blitz_ooc.methods.tall.chain import Chain
from blitz_ooc.methods.tall.columns import ColumnSet
from blitz_ooc.methods.tall.descent import Descent
from blitz_ooc.methods.tall.sums.model import PassSums
from blitz_ooc.penalties.base.penalty import ColumnStatistics
from blitz_ooc.penalties.base.separable import SeparableTerms
from blitz_ooc.streaming.tiling.catalogue import Catalogue


class ColumnScan:
    """Sees the columns a slice at a time, and keeps the `most` that are nearest to x."""

    def __init__(
        self, chain: Chain, lambda_: float, sums: PassSums, most: int, least_count: int
    ) -> None:
        """No column is kept that has fewer entries than `least_count`."""
        self._chain, self._lambda, self._most = chain, lambda_, most
        self._least_count = least_count
        self._rounding = sums.dual.rounding
        self._dual = sums.dual.balanced(chain.weighting.total if chain.problem.intercept else None)
        self._limit, self._parts = StepLimit(), [ColumnSet()]
        self.threshold = math.inf  # τ

    @classmethod
    def of(cls, descent: Descent, sums: PassSums, most: int, least_count: int) -> Self:
        """Return the scan of a fit's trial."""
        return cls(descent.chain, descent.lambda_, sums, most, least_count)

    @property
    def limit(self) -> StepLimit:
        """What the columns so far say of x."""
        return self._limit

    @property
    def bound(self) -> float:
        """The dual value of x, balanced and rescaled, once every column has been seen."""
        mix = self.limit.rescaled
        return self._dual.value(mix.x) - mix.cost

    def see(self, sums: PassSums, catalogue: Catalogue) -> None:
        """Take in the correlations of a pass, and let go of them."""
        for numbers, correlations, _ in sums.take_correlations(catalogue):
            statistics = catalogue.statistics(self._chain.weighting, numbers)
            self.see_slice(numbers, statistics, sums.centred(correlations, statistics))

    def see_slice(
        self, numbers: range, statistics: ColumnStatistics, at_x: Array
    ) -> SeparableTerms:
        """Take in the centred correlations of one slice, and return its terms."""
        terms = self.lone_terms(statistics, at_x)
        distances = terms.distances(at_x, at_x, 0.0, 0.0)
        if len(near := np.flatnonzero(~(distances > self._dual.drift))):
            self._limit += self._limit_of(terms.take(near), at_x[near])
        near = np.flatnonzero(distances < self.threshold)
        if len(near := near[statistics.counts[near % len(numbers)] >= self._least_count]):
            self._parts.append(ColumnSet.of(statistics, numbers, near))
            self._parts[-1]["distance"] = distances[near]
        if sum(map(len, self._parts)) > 1.5 * self._most:
            self._parts = [self._nearest()]
        return terms

    def lone_terms(self, statistics: ColumnStatistics, at_x: Array) -> SeparableTerms:
        """Return the terms of a slice's columns that can be judged one by one."""
        return self._chain.terms(statistics, self._lambda)

    def nearest(self, leaders: Array) -> ColumnSet:
        """Give up the columns that were kept, nearest first, but for the twins of some keys.

        A twin has the same count and, to rounding, the same distance. Categories have many, such
        as a word and its ending. Twins by chance part again as soon as x moves.
        """
        columns, self._parts = self._nearest(), []
        order = np.lexsort((columns["distance"], columns["count"]))
        counts, distances = columns["count"][order], columns["distance"][order]
        with np.errstate(invalid="ignore"):  # A free column's distance is infinite.
            is_twin = (np.diff(counts) == 0) & (np.diff(distances) <= self._rounding.slack)
        families = np.append(0, (~is_twin).cumsum())[: len(order)]
        is_leader = np.isin(columns.keys[order], leaders)
        order = order[is_leader | ~np.isin(families, families[is_leader])]
        return columns.take(order[columns["distance"][order].argsort(kind="stable")])

    def _nearest(self) -> ColumnSet:
        columns = ColumnSet.join(self._parts)
        if len(columns) <= self._most:
            return columns
        order = (distances := columns["distance"]).argpartition(self._most)
        self.threshold = min(self.threshold, float(distances[order[self._most]]))
        return columns.take(np.sort(order[: self._most]))

    def _limit_of(self, terms: SeparableTerms, at_x: Array) -> StepLimit:
        """Take each correlation at the worst that balancing x can have made of it."""
        errors = self._dual.drift * terms.norms
        higher, lower = at_x + errors, at_x - errors
        worst = np.where(terms.pulls(higher) >= terms.pulls(lower), higher, lower)
        return terms.step_limit(worst, np.zeros(len(worst)), self._rounding)
