"""L2-regularised problems with a piecewise loss, in their dual form (BlitzWS §3.2.3).

Each loss is the greatest value of x·(target − z) − ½·ridge·x² over lower ≤ x ≤ upper, where z is
the row's score and x its *dual*. Duals *imply* the weights w_j = softness_j·Σ_i x_i·a_ij, where a
feature's softness is one over its L2 coefficient. The duality gap of any weights and duals is
the sum of each row's own gap, plus the penalty of the weights' distance from the implied ones.

A vector over features ends with the intercept, a feature of value 1 that is not stored.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from blitz_ooc.arrays import Array
from blitz_ooc.columns import ColumnBlock, SparseBlock
from blitz_ooc.duality import Certificate
from blitz_ooc.losses.base.piecewise import PiecewiseLoss, Rounded
from blitz_ooc.problem import Problem
from blitz_ooc.runtime.jit import kernel
from blitz_ooc.runtime.threads import Team

# The columns of a table of terms. A row's LENGTH is Σ_j softness_j·a_ij².
TARGET, LOWER, UPPER, RIDGE, LENGTH = range(5)
_ROUNDING = 1e-14  # A bound is a difference of two sums as large as the objective.
_DUAL_ROUNDING = 1e-12  # Of Σ|x|, in the duals' product with a column of values about 1.
_STRETCHES = (1.0, *(1 + 3.0**-power for power in range(20, 0, -1)))


def terms_of(problem: Problem, lengths: Array) -> Array:
    """Return the table of terms, a row for each target. A dual is minus a derivative."""
    loss = problem.loss()
    assert isinstance(loss, PiecewiseLoss)
    terms, sizes = np.zeros((len(lengths), 5)), problem.rows.weigh(np.ones(len(lengths)))
    terms[:, TARGET], terms[:, LENGTH] = loss.targets - loss.with_offsets(0 * sizes), lengths
    for column, end in ((LOWER, np.inf), (UPPER, -np.inf)):
        slopes = loss.nearest_duals(np.full(len(sizes), end))
        np.multiply(0 - slopes, sizes, out=terms[:, column], where=sizes > 0)
    if isinstance(loss, Rounded):
        np.divide(1, sizes, out=terms[:, RIDGE], where=sizes > 0)
    return terms


@dataclass(frozen=True, eq=False)
class Ridge:
    """The penalty ½ Σ w_j²/softness_j. A feature of softness 0 takes no weight.

    The exception is a `free_intercept`, which is not penalised and makes the duals sum to zero.
    `faint` has the root mean squares of features whose penalty is so small beside their values
    that rounding alone would set their implied weights far off.
    """

    softness: Array
    free_intercept: bool = False
    faint: Mapping[int, float] = field(default_factory=dict)

    @cached_property
    def uniform(self) -> float:
        """The softness of every stored feature, if they all have the same; else 0."""
        stored = self.softness[:-1]
        return float(stored[0]) if len(stored) and stored.min() == stored.max() else 0.0

    def value(self, weights: Array) -> float:
        """Return the penalty of `weights`."""
        return _penalty(self.softness, weights, weights, 0.0)

    def distance(self, weights: Array, implied: Array, duals: Array) -> float:
        """Return the penalty of the difference, less what is rounding in faint features."""
        if self.faint:
            places, implied = list(self.faint), implied.copy()
            slacks = self.softness[places] * list(self.faint.values())
            slacks *= _DUAL_ROUNDING * np.abs(duals).sum()
            implied[places] = weights[places].clip(
                implied[places] - slacks, implied[places] + slacks
            )
        return _penalty(self.softness, weights, implied, 1.0)


@dataclass(eq=False)
class WeightPair:
    """The weights of a solution in progress, and those that its duals imply.

    Coordinate ascent keeps the two as one array. On badly scaled data the implied weights are
    a sum that cancels too much to predict with, so Newton's method keeps them apart.
    """

    weights: Array
    implied: Array
    surplus: float = 0.0  # The sum of all duals.
    stiff: bool = False  # Whether coordinate ascent has proved too slow here.


@dataclass(frozen=True, eq=False)
class CertifiedWeights:
    """The certificate of `stretch`·`weights`. A solver reuses the array when it goes on."""

    certificate: Certificate
    weights: Array
    stretch: float = 1.0


@dataclass(frozen=True, eq=False)
class DualProblem:
    """The problem over some rows' duals; all others are fixed, and are part of `point`."""

    terms: Array
    duals: Array
    ridge: Ridge
    point: WeightPair

    @property
    def feasible(self) -> bool:
        """Whether the duals meet a free intercept's constraint, to within rounding."""
        if not self.ridge.free_intercept:
            return True
        return bool(abs(self.point.surplus) <= _DUAL_ROUNDING * np.abs(self.duals).sum())

    def certify(self, scores: Array) -> CertifiedWeights:
        """Return the point with its objective over these rows and its gap, given their scores."""
        weights, implied = self.point.weights, self.point.implied
        penalty = self.ridge.value(weights)
        if weights is implied:
            stretch = self.best_stretch(scores, penalty)
            distance = (stretch - 1) ** 2 * penalty
        else:
            stretch, distance = 1.0, self.ridge.distance(weights, implied, self.duals)
        loss, gap = measure(self.terms, self.duals, scores, stretch)
        objective = loss + stretch**2 * penalty
        bound = objective * (1 - _ROUNDING) - gap - distance if self.feasible else 0.0
        return CertifiedWeights(Certificate(objective, bound), weights, stretch)

    def best_stretch(self, scores: Array, penalty: float) -> float:
        """Return the best multiple of the weights that have these scores and this penalty.

        On separable data the gap of a kinked loss is all from rows just inside the margin. Slightly
        longer weights clear them, and certify long before the duals alone would.
        """
        best, least = 1.0, np.inf
        for stretch in _STRETCHES:
            objective = measure(self.terms, self.duals, scores, stretch)[0] + stretch**2 * penalty
            if not objective < least:
                break
            best, least = stretch, objective
        return best

    def distances(self, scores: Array) -> Array:
        """Return how far the weights may move before each dual should. Below 0, it should now."""
        result = np.empty(len(scores))
        _distances(self.terms, self.duals, scores, result)
        return result

    def over(self, rows: Array | slice) -> "DualProblem":
        """Return the problem over some rows. Unless they are a slice, its duals are a copy."""
        return DualProblem(self.terms[rows], self.duals[rows], self.ridge, self.point)

    def move(self, block: SparseBlock, rows: slice, duals: Array, sums: Array, team: Team) -> None:
        """Set the duals of `rows`, which `block` holds, and add Aᵀ(change) to `sums`."""
        change = duals - self.duals[rows]
        add_rows(block, change, sums, team)
        self.point.surplus += float(change.sum())
        self.duals[rows] = duals


def scores_of(block: SparseBlock, weights: Array, team: Team) -> Array:
    """Return each row's score."""
    scores = block.correlate(np.arange(len(block.ids)), weights, team)
    scores += weights[-1]
    return scores


def add_rows(block: ColumnBlock, multiples: Array, sums: Array, team: Team) -> None:
    """Add the rows, each times its multiple, to `sums`."""
    rows = np.flatnonzero(multiples)
    block.accumulate(rows, multiples[rows], sums, team)
    sums[-1] += multiples.sum()


def dual_value(terms: Array, duals: Array, ridge: Ridge, implied: Array) -> float:
    """Return the lower bound on the optimum that feasible duals of all rows give."""
    rows = duals * (terms[:, TARGET] - terms[:, RIDGE] * duals / 2)
    return float(rows.sum()) - ridge.value(implied)


@kernel
def measure(terms: Array, duals: Array, scores: Array, stretch: float) -> tuple[float, float]:
    """Return the rows' loss at `stretch`·`scores`, and their share of the gap."""
    loss = gap = 0.0
    for i in range(len(duals)):
        pull, ridge = terms[i, TARGET] - stretch * scores[i], terms[i, RIDGE]
        best = pull / ridge if ridge > 0 else np.copysign(np.inf, pull)
        best = min(max(best, terms[i, LOWER]), terms[i, UPPER])
        loss += best * (pull - ridge * best / 2)
        gap += (best - duals[i]) * (pull - ridge * (best + duals[i]) / 2)
    return loss, gap


@kernel
def _distances(terms: Array, duals: Array, scores: Array, result: Array) -> None:
    for i in range(len(duals)):
        slope = terms[i, TARGET] - scores[i] - terms[i, RIDGE] * duals[i]
        rising = slope if duals[i] < terms[i, UPPER] else -np.inf
        falling = -slope if duals[i] > terms[i, LOWER] else -np.inf
        result[i] = -max(rising, falling) / np.sqrt(terms[i, LENGTH] + terms[i, RIDGE] + 1e-100)


@kernel
def _penalty(softness: Array, weights: Array, others: Array, times: float) -> float:
    total = 0.0
    for j in range(len(softness)):
        if softness[j] > 0:
            total += (weights[j] - times * others[j]) ** 2 / softness[j]
    return total / 2
