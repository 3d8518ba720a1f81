"""The penalty. It owns the dual step, the ranking of columns and its share of the dual value."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from blitz_ooc.arrays import Array, positions_of
from blitz_ooc.duality import STEPS, Rounding, StepLimit
from blitz_ooc.errors import DataError
from blitz_ooc.penalties.base.groups import GroupLasso, Groups
from blitz_ooc.penalties.base.terms import Terms
from blitz_ooc.rows.base import ColumnStatistics
from blitz_ooc.runtime.jit import kernel

_CONSTANT = 1e-12  # A column whose deviation is at most this share of its mean is constant.
_LARGEST = 1e140


@dataclass(frozen=True)
class SeparableTerms(Terms):
    """Σ l1_j·|w_j| + ½ l2_j·w_j².

    A pull is a correlation's size or, with non-negative weights, its negative part.
    """

    def take(self, columns: Array) -> Self:
        return replace(self, l1=self.l1[columns], l2=self.l2[columns], norms=self.norms[columns])

    def value(self, weights: Array) -> float:
        support = np.flatnonzero(weights)
        sizes = np.abs(weights[support])
        return float((sizes * (self.l1[support] + self.l2[support] * sizes / 2)).sum())

    def change(self, old: Array, new: Array) -> float:
        return float(
            (self.l1 * (np.abs(new) - np.abs(old)) + self.l2 * (new**2 - old**2) / 2).sum()
        )

    def pulls(self, correlations: Array) -> Array:
        pulls: Array = np.maximum(-correlations, 0) if self.positive else np.abs(correlations)
        return pulls

    def violations(self, weights: Array, correlations: Array) -> Array:
        at_zero = np.maximum(self.pulls(correlations) - self.l1, 0)
        slopes = correlations + np.copysign(self.l1, weights) + self.l2 * weights
        violations: Array = np.where(weights == 0, at_zero, np.abs(slopes)) / self.norms
        return violations

    def survey(self, at_x: Array, at_y: Array, rounding: Rounding) -> StepLimit:
        costs, errors = np.zeros(len(STEPS)), (rounding.equality, rounding.slack, rounding.faint)
        step, scale = _survey(
            self.l1, self.l2, self.norms, self.positive, at_x, at_y, errors, STEPS, costs
        )
        return StepLimit(step, scale, costs)

    def distances(self, at_x: Array, at_y: Array, near: float, far: float) -> Array:
        distances = np.empty(len(at_x))
        _distances(self.l1, self.l2, self.norms, self.positive, at_x, at_y, near, far, distances)
        return distances


@dataclass(frozen=True, eq=False)
class Penalty:
    """The penalty's settings, from which its terms follow for any columns and any λ."""

    l1_ratio: float = 1.0
    standardize: bool = True
    centred: bool = True  # Whether the model has an intercept.
    positive: bool = False
    min_count: int = 1
    factors: tuple[Array, Array] | None = None  # Ascending ids, and their factors.
    groups: Groups | None = None  # For the group lasso, which has no factors and no L2 term.

    @property
    def tables(self) -> tuple[Array, ...]:
        """All that was read from files."""
        return (*(self.factors or ()), *(vars(self.groups).values() if self.groups else ()))

    @property
    def free_ids(self) -> Array:
        """The ids of the features that are not penalised."""
        if self.factors is None:
            return np.empty(0, np.uint64)
        ids: Array = self.factors[0][self.factors[1] == 0]
        return ids

    def on(self, columns: ColumnStatistics, strength: float) -> Terms:
        """Return the penalty on `columns` at λ = `strength`."""
        l1, l2, norms = np.empty((3, len(columns.ids)))
        l1[:] = strength
        if self.factors is not None:
            here, listed = positions_of(columns.ids, self.factors[0])
            l1[here] *= self.factors[1][listed]
        extreme = _scale(
            columns.counts,
            columns.means,
            columns.centred_squares,
            columns.total_weight,
            (float(self.l1_ratio), self.standardize, self.centred, self.min_count),
            l1,
            l2,
            norms,
        )
        if extreme >= 0:
            raise DataError(
                f"the values of feature {columns.ids[extreme]} are too large or too small to "
                "square; rescale them"
            )
        terms = SeparableTerms(l1, l2, norms, self.positive)
        if self.groups is None:
            return terms
        group, sizes = self.groups.among(columns.ids)
        return GroupLasso.of(terms, group, None if self.standardize else sizes, strength)


@kernel
def _scale(
    counts: Array,
    means: Array,
    squares: Array,
    total: float,
    settings: tuple[float, bool, bool, int],
    l1: Array,
    l2: Array,
    norms: Array,
) -> int:
    """Turn `l1` from λ·p_j into the L1 coefficient, and fill `l2` and `norms`.

    Return a column whose squares have left the range of a float, or −1.
    """
    l1_ratio, standardize, centred, min_count = settings
    per_row, extreme = 1 / np.sqrt(total), -1
    for j in range(len(counts)):
        norm = np.sqrt(squares[j] if centred else squares[j] + total * means[j] ** 2)
        mean = abs(means[j])  # No branch in this loop, so that it vectorises.
        vanishes = (norm < 1 / _LARGEST) & (mean > 0) & (mean < 1 / _LARGEST)
        extreme = max(extreme, j if vanishes | (not norm < _LARGEST) else -1)
        usable = (counts[j] >= min_count) & (norm * per_row > _CONSTANT * mean)
        sigma = norm * per_row if standardize else 1.0
        l2[j] = l1[j] * (1 - l1_ratio) * sigma * sigma if usable else 0.0
        l1[j] = l1[j] * l1_ratio * sigma if usable else np.inf
        norms[j] = norm if usable else 1.0
    return extreme


@kernel
def _pull(correlation: float, positive: bool) -> float:
    return -correlation if positive else abs(correlation)


@kernel
def _survey(
    l1: Array,
    l2: Array,
    norms: Array,
    positive: bool,
    at_x: Array,
    at_y: Array,
    rounding: tuple[float, float, float],
    steps: Array,
    costs: Array,
) -> tuple[float, float]:
    (equality, slack, faint), step, scale = rounding, 1.0, 1.0
    for j in range(len(l1)):
        pull, bound = _pull(at_x[j], positive), l1[j]
        if bound <= faint * norms[j]:
            bound += (slack if bound + l2[j] > 0 else equality) * norms[j]
        if l2[j] > 0:
            if max(pull, _pull(at_y[j], positive)) > bound:
                for k in range(len(steps)):
                    mixed = steps[k] * at_x[j] + (1 - steps[k]) * at_y[j]
                    costs[k] += max(_pull(mixed, positive) - bound, 0.0) ** 2 / (2 * l2[j])
        elif pull > bound:
            start = min(at_y[j] if at_x[j] > 0 else -at_y[j], l1[j])
            step = min(step, (l1[j] - start) / (pull - start))
            scale = min(scale, l1[j] / pull)
    return step, scale


@kernel
def _distances(
    l1: Array,
    l2: Array,
    norms: Array,
    positive: bool,
    at_x: Array,
    at_y: Array,
    near: float,
    far: float,
    distances: Array,
) -> None:
    for j in range(len(l1)):
        change = at_x[j] - at_y[j]
        pull = max(
            _pull(at_y[j] + near * change, positive), _pull(at_y[j] + far * change, positive)
        )
        distances[j] = (l1[j] - pull) / norms[j] if l1[j] + l2[j] > 0 else -np.inf
