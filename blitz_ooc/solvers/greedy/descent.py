"""Greedy coordinate descent on a quadratic with a separable penalty.

Karimireddy, Koloskova, Stich and Jaggi, *Efficient Greedy Coordinate Descent for Composite
Problems*: Algorithm 1, and Algorithm 2 for a box. Each coordinate is rescaled by its own
curvature (App. F.1), so a step is an exact line search.
"""

from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from blitz_ooc.arrays import Array
from blitz_ooc.errors import OptionError
from blitz_ooc.penalties.base.prox import descent, piece, prox, rise, term_of
from blitz_ooc.penalties.base.separable import SeparableTerms
from blitz_ooc.runtime.jit import inline_kernel, kernel, vector_kernel
from blitz_ooc.solvers.greedy.gram_columns import GramColumns
from blitz_ooc.solvers.greedy.search import SteepestIndex

# The table of terms, the diagonal of G, and one over the root of each whole curvature.
_Coordinates: TypeAlias = tuple[Array, Array, Array]
_State: TypeAlias = tuple[_Coordinates, Array, Array, Array]  # Then weights, gradient and scores.

_RULES = ("s", "r", "q")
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
    terms: SeparableTerms,
    *,
    tolerance: float = 0.0,
    reduction: float = 0.0,
    max_updates: int,
    rule: str = "s",
    search: str = "exact",
) -> GreedyResult:
    """Minimise gradientᵀd + ½dᵀGd + terms(weights + d).

    `weights` must be within bounds. A coordinate's slope is its least subgradient over the root
    of its curvature. Descent ends when an exact search finds none above `tolerance`, or above
    `reduction` times the steepest at the start.
    """
    if search == "hnsw" and rule != "s":
        raise OptionError(
            "--greedy-search hnsw needs --greedy-rule s: no other is an inner product"
        )
    state = _Descent(gram, gradient, weights, terms, _RULES.index(rule))
    tolerance = max(tolerance, reduction * state.steepest())
    if search == "hnsw" and state.steepest() > tolerance:
        _descend_by_index(state, tolerance, max_updates)
    else:
        state.run(tolerance, max_updates)
    return GreedyResult(state.weights, state.gradient, state.steepest(), state.updates)


class _Descent:
    """The weights, and the quadratic's gradient there."""

    def __init__(
        self, gram: GramColumns, gradient: Array, weights: Array, terms: SeparableTerms, rule: int
    ) -> None:
        self.gram, self.terms, self._rule, self.updates = gram, terms, rule, 0
        curvatures = gram.diagonal + terms.curvatures
        flat = 1e-12 * (curvatures.max(initial=0) or 1)  # A flat coordinate goes to its bound.
        diagonal = np.where(curvatures > 0, gram.diagonal, flat).astype(float)
        self.scales = (diagonal + terms.curvatures) ** -0.5
        self.weights, self.gradient = np.array(weights, float), np.array(gradient, float)
        self._scores, coordinates = np.zeros(len(weights)), (terms.table(), diagonal, self.scales)
        self._state = coordinates, self.weights, self.gradient, self._scores

    def steepest(self) -> float:
        """Return the greatest slope, by an exact search."""
        _score_all(self._state, 0)
        return float(self._scores.max(initial=0))

    def run(self, tolerance: float, updates: int, among: Array | None = None) -> int:
        """Make up to `updates` updates, to any coordinates or those listed; return how many."""
        gram, done = self.gram, 0
        cache = gram.stored, gram.slots, gram.last_used
        among = np.empty(0, np.int64) if among is None else among
        while len(self.weights):
            made, missing = _descend(
                cache, self._state, among, self._rule, tolerance, updates - done
            )
            done += made
            if missing < 0:
                break
            self._scores[missing] = np.inf
            absent = np.flatnonzero((gram.slots < 0) & (self._scores > 0))
            gram.load(absent[np.argsort(-self._scores[absent], kind="stable")[: gram.batch]])
        self.updates += done
        return done


def _descend_by_index(state: _Descent, tolerance: float, max_updates: int) -> None:
    """Choose among the index's answers while they are good, and by exact search when not."""
    steepest, gram = state.steepest(), state.gram
    index = SteepestIndex(gram, state.weights, state.gradient, state.terms, state.scales)
    exact_run = 1
    while steepest > tolerance and (left := max_updates - state.updates):
        shortlist = index.search(state.weights, _SHORTLIST)
        floor = max(tolerance, _QUALITY * steepest)
        if len(shortlist) and state.run(floor, min(left, _SHORTLIST), shortlist):
            exact_run = 1
        elif state.run(tolerance, min(left, exact_run)):
            exact_run *= 2  # So an index that keeps failing is asked ever less often.
            steepest = state.steepest()
        else:
            break


@inline_kernel
def _slope(terms: _Coordinates, j: int, weight: float, gradient: float) -> float:
    """Return |s(α)_j| of eq. 8, or 0 where a bound blocks the way down (eq. 33), rescaled."""
    table, _, scales = terms
    return float(abs(descent(weight, gradient, term_of(table, j))) * scales[j])


@inline_kernel
def _minimizer(terms: _Coordinates, j: int, weight: float, gradient: float) -> float:
    """Return the best value of coordinate j with the others fixed (eqs. 11 and 32)."""
    table, diagonal, _ = terms
    return prox(weight * diagonal[j] - gradient, diagonal[j], term_of(table, j))


@vector_kernel
def _score_all(state: _State, rule: int) -> None:
    """Score each coordinate by GS-s, GS-r or GS-q (eqs. 4 to 6), all in the units of a slope."""
    terms, weights, gradient, scores = state
    if rule == 0:
        for j in range(len(weights)):
            scores[j] = _slope(terms, j, weights[j], gradient[j])
        return
    table, diagonal, scales = terms
    for j in range(len(weights)):
        target = _minimizer(terms, j, weights[j], gradient[j])
        step = target - weights[j]
        change = step * (gradient[j] + diagonal[j] * step / 2)
        change += rise(weights[j], target, term_of(table, j))
        scores[j] = abs(step) / scales[j] if rule == 1 else np.sqrt(max(-2 * change, 0.0))


@kernel
def _select(state: _State, among: Array, rule: int) -> tuple[int, float]:
    (terms, weights, gradient, scores), best, top = state, 0, 0.0
    if len(among) == 0:
        _score_all(state, rule)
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
    cache: tuple[Array, ...], state: _State, among: Array, rule: int, tolerance: float, updates: int
) -> tuple[int, int]:
    """Return the updates made, and the coordinate whose column is needed to go on, or −1."""
    (stored, slots, last_used), (terms, weights, gradient, _) = cache, state
    clock = max(last_used)
    for done in range(updates):
        j, score = _select(state, among, rule)
        if score <= tolerance and rule != 0:  # Next to a kink, a short step can hide a steep slope.
            rule = 0
            j, score = _select(state, among, rule)
        target = _minimizer(terms, j, weights[j], gradient[j])
        lowest, highest, _ = piece(weights[j], target, term_of(terms[0], j))
        target = min(max(target, lowest), highest)  # Eq. 12
        step = target - weights[j]
        if score <= tolerance or step == 0:
            return done, -1
        if slots[j] < 0:
            return done, j
        column = stored[slots[j]]
        for k in range(len(gradient)):
            gradient[k] += step * column[k]
        weights[j] = target
        last_used[slots[j]] = clock + done + 1
    return updates, -1
