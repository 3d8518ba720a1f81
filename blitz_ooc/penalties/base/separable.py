"""A penalty with a term for each weight."""

from dataclasses import dataclass, field, replace
from typing import Self, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from blitz_ooc.arrays import Array
from blitz_ooc.duality import STEPS, Rounding, StepLimit
from blitz_ooc.penalties.base.prox import Term, descent, prox
from blitz_ooc.penalties.base.terms import Terms
from blitz_ooc.runtime.jit import inline_kernel, kernel

# A bound is an array or, where that is empty, a number, with which loops still vectorise.
_Arrays: TypeAlias = tuple[Array, Array, tuple[Array, float], tuple[Array, float]]

_AT_BOUND = 1 - 1e-12
# A bound of 1e30 would put that price on every rounding error. So the dual ignores one that is
# 1e4 times the scores' size, in units of `Rounding.equality`, unless a pull is so far past `l1`.
_REMOTE, _PRESSED = 1e15, 1.01


@dataclass(frozen=True)
class SeparableTerms(Terms):
    """Σ l1_j·|w_j| + ½ l2_j·w_j², for lower_j ≤ w_j ≤ upper_j. The bounds must admit 0.

    A bound that all columns share has one entry, so that it costs no memory.
    """

    lower: Array = field(default_factory=lambda: np.array([-np.inf]))
    upper: Array = field(default_factory=lambda: np.array([np.inf]))

    @classmethod
    def of(cls, size: int, l1: ArrayLike = 0.0, l2: ArrayLike = 0.0) -> Self:
        """Return the terms of so many unit columns."""
        return cls(np.full(size, l1, float), np.full(size, l2, float), np.ones(size))

    def within(self, lower: ArrayLike, upper: ArrayLike) -> Self:
        """Return the same terms, within these bounds as well as their own."""
        lower, upper = np.maximum(self.lower, lower), np.minimum(self.upper, upper)
        return replace(self, lower=lower, upper=upper)

    def take(self, columns: Array | slice) -> Self:
        lower, upper = (b if len(b) == 1 else b[columns] for b in (self.lower, self.upper))
        return type(self)(self.l1[columns], self.l2[columns], self.norms[columns], lower, upper)

    def tiled(self, count: int) -> Self:
        """Return the terms `count` times, end to end."""
        l1, l2, norms = (np.tile(each, count) for each in (self.l1, self.l2, self.norms))
        lower, upper = (b if len(b) == 1 else np.tile(b, count) for b in (self.lower, self.upper))
        return type(self)(l1, l2, norms, lower, upper)

    def in_units(self, scales: Array, factor: float = 1.0) -> Self:
        """Return the terms over `factor`, as a function of the weights over `scales`."""
        l1, l2 = self.l1 * (scales / factor), self.l2 * scales * (scales / factor)
        return type(self)(l1, l2, self.norms * scales, self.lower / scales, self.upper / scales)

    def kinks(self) -> Self:
        """Return the terms without their curvature."""
        return replace(self, l2=np.zeros(len(self.l2)))

    @property
    def curvatures(self) -> Array:
        """The second derivatives."""
        return self.l2

    def table(self) -> Array:
        """Return the terms as the functions of `prox` take them."""
        return np.array(np.broadcast_arrays(self.l1, self.l2, self.lower, self.upper), float)

    def value(self, weights: Array) -> float:
        support = np.flatnonzero(weights)
        sizes = np.abs(weights[support])
        return float((sizes * (self.l1[support] + self.l2[support] * sizes / 2)).sum())

    def change(self, old: Array, new: Array) -> float:
        rises = self.l1 * (np.abs(new) - np.abs(old)) + self.l2 * (new - old) * (new + old) / 2
        return float(rises.sum())

    def nearest(self, weights: Array) -> Array:
        """A weight that rounding has moved off its bound goes back onto it."""
        weights = np.where(weights >= _AT_BOUND * self.upper, self.upper, weights)
        return super().nearest(np.where(weights <= _AT_BOUND * self.lower, self.lower, weights))

    def prox(self, pulled: Array, curvatures: Array) -> Array:
        """Return the w that minimises Σ ½·curvature·w² − pulled·w, plus the penalty."""
        return _prox(self._arrays, pulled, curvatures, np.empty(len(pulled)))

    def residuals(self, weights: Array, slopes: Array, scales: Array) -> Array:
        """Return `scales`·(w − prox) at the curvatures `scales`², without that subtraction."""
        slopes = slopes + self.l2 * weights
        free = np.clip(weights * scales, (slopes - self.l1) / scales, (slopes + self.l1) / scales)
        least, greatest = (weights - self.upper) * scales, (weights - self.lower) * scales
        return np.asarray(free.clip(least, greatest))

    def is_smooth(self, weights: Array) -> Array:
        """Mark the weights that are neither at a kink nor at a bound."""
        is_inside = (self.lower < weights) & (weights < self.upper)
        return np.asarray(is_inside & ((weights != 0) | (self.l1 == 0)))

    def pieces(self, weights: Array) -> tuple[Array, Array]:
        """Return how low and how high each weight can go without passing a kink or a bound."""
        signs = weights * (self.l1 > 0)
        return np.where(signs > 0, 0.0, self.lower), np.where(signs < 0, 0.0, self.upper)

    def reaches(self, weights: Array, moves: Array) -> Array:
        """Return the multiple of each move that takes its weight to the end of its piece."""
        rooms = np.where(moves < 0, *self.pieces(weights)) - weights
        return np.asarray(np.divide(rooms, moves, np.full(len(moves), np.inf), where=moves != 0))

    def slopes(self, weights: Array, ways: Array | float = 0.0) -> Array:
        """Return the derivatives. At a kink, they are those on the side of `ways`."""
        signs = np.sign(np.where(weights != 0, weights, ways))
        return np.asarray(self.l1 * signs + self.l2 * weights)

    def pulls(self, correlations: Array) -> Array:
        return _pulls(self._arrays, correlations, np.empty(len(correlations)))

    def violations(self, weights: Array, correlations: Array) -> Array:
        return _violations(self._arrays, self.norms, weights, correlations, np.empty(len(weights)))

    def step_limit(self, at_x: Array, at_y: Array, rounding: Rounding) -> StepLimit:
        costs, errors = np.zeros(len(STEPS)), (rounding.equality, rounding.slack, rounding.faint)
        return StepLimit(*_step_limit(self._arrays, self.norms, at_x, at_y, errors, costs), costs)

    def distances(self, at_x: Array, at_y: Array, near: float, far: float) -> Array:
        return _distances(self._arrays, self.norms, at_x, at_y, near, far, np.empty(len(at_x)))

    @property
    def _arrays(self) -> _Arrays:
        low, up = ((b[:0], b.item()) if len(b) == 1 else (b, 0.0) for b in (self.lower, self.upper))
        return self.l1, self.l2, low, up


@inline_kernel
def _term(arrays: _Arrays, j: int) -> Term:
    l1, l2, (lowers, lower), (uppers, upper) = arrays
    return l1[j], l2[j], lowers[j] if len(lowers) else lower, uppers[j] if len(uppers) else upper


@inline_kernel
def _pull(correlation: float, term: Term) -> float:
    return max(correlation if term[2] < 0 else -np.inf, -correlation if term[3] > 0 else -np.inf)


@kernel
def _pulls(arrays: _Arrays, correlations: Array, pulls: Array) -> Array:
    for j in range(len(pulls)):
        pulls[j] = max(_pull(correlations[j], _term(arrays, j)), 0.0)
    return pulls


@kernel
def _prox(arrays: _Arrays, pulled: Array, curvatures: Array, weights: Array) -> Array:
    for j in range(len(weights)):
        weights[j] = prox(pulled[j], curvatures[j], _term(arrays, j))
    return weights


@kernel
def _violations(arrays: _Arrays, norms: Array, weights: Array, slopes: Array, out: Array) -> Array:
    for j in range(len(out)):
        out[j] = abs(descent(weights[j], slopes[j], _term(arrays, j))) / norms[j]
    return out


@kernel
def _step_limit(
    arrays: _Arrays, norms: Array, at_x: Array, at_y: Array, errors: tuple[float, ...], costs: Array
) -> tuple[float, float]:
    """The conjugate is infinite only on a side where nothing but `l1` holds a weight back."""
    (equality, slack, faint), step, scale = errors, 1.0, 1.0
    for j in range(len(norms)):
        if max(abs(at_x[j]), abs(at_y[j])) <= arrays[0][j]:  # As for nearly every column.
            continue
        l1, l2, lower, upper = term = _term(arrays, j)
        pull, bound = _pull(at_x[j], term), l1
        if bound <= faint * norms[j]:
            bound += (slack if bound + l2 > 0 else equality) * norms[j]
        if not max(pull, _pull(at_y[j], term)) > bound:
            continue
        if pull <= _PRESSED * l1 and _pull(at_y[j], term) <= bound + slack * norms[j]:
            lower = lower if -lower * norms[j] <= _REMOTE * equality else -np.inf
            upper = upper if upper * norms[j] <= _REMOTE * equality else np.inf
        if l2 == 0 and pull > bound and (-lower if at_x[j] > 0 else upper) == np.inf:
            start = min(at_y[j] if at_x[j] > 0 else -at_y[j], l1)
            step, scale = min(step, (l1 - start) / (pull - start)), min(scale, l1 / pull)
        if l2 > 0 or 0 < -lower < np.inf or 0 < upper < np.inf:
            for k in range(len(STEPS)):
                mixed = STEPS[k] * at_x[j] + (1 - STEPS[k]) * at_y[j]
                size = abs(prox(-mixed, 0.0, (bound, l2, lower, upper)))
                costs[k] += size * (abs(mixed) - bound - l2 * size / 2) if size < np.inf else 0.0
    return step, scale


@kernel
def _distances(
    arrays: _Arrays, norms: Array, at_x: Array, at_y: Array, near: float, far: float, out: Array
) -> Array:
    for j in range(len(out)):
        term, change = _term(arrays, j), at_x[j] - at_y[j]
        pull = max(_pull(at_y[j] + near * change, term), _pull(at_y[j] + far * change, term))
        out[j] = (term[0] - pull) / norms[j] if term[0] + term[1] > 0 else -np.inf
    return out
