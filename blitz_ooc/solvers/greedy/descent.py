"""Greedy coordinate descent on a quadratic with L1 and L2 penalties and bounds.

Karimireddy, Koloskova, Stich and Jaggi, *Efficient Greedy Coordinate Descent for Composite
Problems*: Algorithm 1, and Algorithm 2 for a box. Each coordinate is rescaled by its own
curvature (App. F.1), so a step is an exact line search.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from blitz_ooc.arrays import Array
from blitz_ooc.errors import OptionError
from blitz_ooc.runtime.jit import kernel, vector_kernel
from blitz_ooc.solvers.greedy.gram_columns import GramColumns
from blitz_ooc.solvers.greedy.search import SteepestIndex

_RULES = ("s", "r", "q")
_L1, _L2, _LOWER, _UPPER, _CURVATURE, _SCALE = range(6)  # The rows of `terms`.
_QUALITY = 0.25  # Θ of Definition 1, against the steepest slope that the last exact search saw.
_SHORTLIST = 16


@dataclass(frozen=True)
class GreedyResult:
    """The final weights, the quadratic's gradient there, and the steepest slope left."""

    weights: Array
    gradient: Array
    violation: float
    updates: int


def minimize_greedily(
    gram: GramColumns,
    gradient: Array,
    weights: Array,
    *,
    l1: ArrayLike = 0.0,
    l2: ArrayLike = 0.0,
    lower: ArrayLike = -np.inf,
    upper: ArrayLike = np.inf,
    tolerance: float = 0.0,
    reduction: float = 0.0,
    max_updates: int,
    rule: str = "s",
    search: str = "exact",
) -> GreedyResult:
    """Minimise gradientᵀd + ½dᵀGd + Σ l1·|w| + Σ l2·w²/2 over w = weights + d within the bounds.

    `weights` must lie within them. A coordinate's slope is its least subgradient over the root
    of its curvature. Descent ends when an exact search finds none above `tolerance`, or above
    `reduction` times the steepest at the start.
    """
    if search == "hnsw" and rule != "s":
        raise OptionError(
            "--greedy-search hnsw needs --greedy-rule s: no other is an inner product"
        )
    descent = _Descent(gram, gradient, weights, (l1, l2, lower, upper), _RULES.index(rule))
    tolerance = max(tolerance, reduction * descent.steepest())
    if search == "hnsw" and descent.steepest() > tolerance:
        _descend_by_index(descent, tolerance, max_updates)
    else:
        descent.run(tolerance, max_updates)
    smooth = descent.gradient - descent.terms[_L2] * descent.weights
    return GreedyResult(descent.weights, smooth, descent.steepest(), descent.updates)


class _Descent:
    """The weights, and the gradient of the quadratic and the L2 penalty together."""

    def __init__(
        self,
        gram: GramColumns,
        gradient: Array,
        weights: Array,
        terms: tuple[ArrayLike, ...],
        rule: int,
    ) -> None:
        self.gram, self._rule, self.updates = gram, rule, 0
        self.terms = np.empty((6, len(weights)))
        for row, values in enumerate(terms):
            self.terms[row] = values
        curvatures = gram.diagonal + self.terms[_L2]
        flat = 1e-12 * (curvatures.max(initial=0) or 1)  # A flat coordinate goes to its bound.
        self.terms[_CURVATURE] = np.where(curvatures > 0, curvatures, flat)
        self.terms[_SCALE] = self.terms[_CURVATURE] ** -0.5
        self.weights = np.array(weights, np.float64)
        self.gradient = gradient + self.terms[_L2] * self.weights
        self._scores = np.zeros(len(weights))

    def steepest(self) -> float:
        """Return the greatest slope, by an exact search."""
        _score_all(self.terms, self.weights, self.gradient, 0, self._scores)
        return float(self._scores.max(initial=0))

    def run(self, tolerance: float, updates: int, among: Array | None = None) -> int:
        """Make up to `updates` updates, to any coordinates or those listed; return how many."""
        gram, done = self.gram, 0
        among = np.empty(0, np.int64) if among is None else among
        while len(self.weights):
            made, missing = _descend(
                gram.stored, gram.slots, gram.last_used, self.terms, self.weights, self.gradient,
                self._scores, among, self._rule, tolerance, updates - done,
            )  # fmt: skip
            done += made
            if missing < 0:
                break
            self._scores[missing] = np.inf
            absent = np.flatnonzero((gram.slots < 0) & (self._scores > 0))
            gram.load(absent[np.argsort(-self._scores[absent], kind="stable")[: gram.batch]])
        self.updates += done
        return done


def _descend_by_index(descent: _Descent, tolerance: float, max_updates: int) -> None:
    """Choose among the index's answers while they are good, and by exact search when not."""
    l1, _, lower, upper, _, scales = descent.terms
    steepest, gram = descent.steepest(), descent.gram
    index = SteepestIndex(gram, descent.weights, descent.gradient, l1, (lower, upper), scales)
    exact_run = 1
    while steepest > tolerance and (left := max_updates - descent.updates):
        shortlist = index.search(descent.weights, _SHORTLIST)
        floor = max(tolerance, _QUALITY * steepest)
        if len(shortlist) and descent.run(floor, min(left, _SHORTLIST), shortlist):
            exact_run = 1
        elif descent.run(tolerance, min(left, exact_run)):
            exact_run *= 2  # So an index that keeps failing is asked ever less often.
            steepest = descent.steepest()
        else:
            break


@vector_kernel
def _slope(terms: Array, j: int, weight: float, gradient: float) -> float:
    """Return |s(α)_j| of eq. 8, or 0 where a bound blocks the way down (eq. 33), rescaled."""
    l1 = terms[_L1, j]
    falling = gradient + (l1 if weight > 0 else -l1)
    rising = -gradient - (l1 if weight >= 0 else -l1)
    falling = falling if weight > terms[_LOWER, j] else 0.0
    rising = rising if weight < terms[_UPPER, j] else 0.0
    slope: float = max(falling, rising, 0.0) * terms[_SCALE, j]
    return slope


@vector_kernel
def _minimizer(terms: Array, j: int, weight: float, gradient: float) -> float:
    """Return the best value of coordinate j with the others fixed (eqs. 11 and 32)."""
    target = weight - gradient / terms[_CURVATURE, j]
    shrink = terms[_L1, j] / terms[_CURVATURE, j]
    target = max(target - shrink, 0.0) + min(target + shrink, 0.0)
    best: float = min(max(target, terms[_LOWER, j]), terms[_UPPER, j])
    return best


@vector_kernel
def _score_all(terms: Array, weights: Array, gradient: Array, rule: int, scores: Array) -> None:
    """Score each coordinate by GS-s, GS-r or GS-q (eqs. 4 to 6), all in the units of a slope."""
    if rule == 0:
        for j in range(len(weights)):
            scores[j] = _slope(terms, j, weights[j], gradient[j])
        return
    for j in range(len(weights)):
        target = _minimizer(terms, j, weights[j], gradient[j])
        step = target - weights[j]
        change = step * (gradient[j] + terms[_CURVATURE, j] * step / 2)
        change += terms[_L1, j] * (abs(target) - abs(weights[j]))
        scores[j] = abs(step) / terms[_SCALE, j] if rule == 1 else np.sqrt(max(-2 * change, 0.0))


@kernel
def _select(
    terms: Array, weights: Array, gradient: Array, among: Array, rule: int, scores: Array
) -> tuple[int, float]:
    best, top = 0, 0.0
    if len(among) == 0:
        _score_all(terms, weights, gradient, rule, scores)
        for j in range(len(scores)):
            if scores[j] > top:
                best, top = j, scores[j]
    for j in among:
        scores[j] = _slope(terms, j, weights[j], gradient[j])
        if scores[j] > top:
            best, top = j, scores[j]
    return best, top


@kernel
def _descend(
    stored: Array,
    slots: Array,
    last_used: Array,
    terms: Array,
    weights: Array,
    gradient: Array,
    scores: Array,
    among: Array,
    rule: int,
    tolerance: float,
    updates: int,
) -> tuple[int, int]:
    """Return the updates made, and the coordinate whose column is needed to go on, or −1."""
    clock = 0
    for moment in last_used:
        clock = max(clock, moment)
    for done in range(updates):
        j, score = _select(terms, weights, gradient, among, rule, scores)
        if score <= tolerance and rule != 0:  # Next to a kink, a short step can hide a steep slope.
            rule = 0
            j, score = _select(terms, weights, gradient, among, rule, scores)
        target = _minimizer(terms, j, weights[j], gradient[j])
        if target * weights[j] < 0 and terms[_L1, j] > 0:
            target = 0.0  # Eq. 12
        step = target - weights[j]
        if score <= tolerance or step == 0:
            return done, -1
        if slots[j] < 0:
            return done, j
        column = stored[slots[j]]
        for k in range(len(gradient)):
            gradient[k] += step * column[k]
        gradient[j] += step * terms[_L2, j]
        weights[j] = target
        last_used[slots[j]] = clock + done + 1
    return updates, -1
