"""A dual point that is known only by some sums over the rows, and the bound that it gives.

x is the gradient of the loss, or of the last subproblem. It does not quite sum to 0, as an
intercept demands. So the heavier of its two *sides*, the positive entries or the negative, is
shrunk until it does. That keeps every entry in the conjugate's domain, and moves a column's
correlation by no more than its norm times `drift`. The conjugate of a multiple of a side is bounded
by its chords, from the values at three multiples.

Under a softmax there is a side for each class: the rows with that label.
"""

import math
from dataclasses import dataclass

import numpy as np

from blitz_ooc.arrays import Array
from blitz_ooc.duality import Rounding, slope_noise
from blitz_ooc.losses.base.loss import Loss
from blitz_ooc.runtime.jit import inline_kernel, vector_kernel

_NEARLY = 1 - 2**-7  # The middle multiple. Near the optimum, only the last chord is used.
_SIZE, _SQUARES, _AT_NEARLY, _AT_ONE, _NOISE = range(5)
_SINGULAR = 1e-11  # A share of the flows that is only their rounding.
_slope_noise = inline_kernel(slope_noise)


class DualSums:
    """For each side: Σ|x|, Σ x²/s, its conjugate at two multiples, and its noise, squared."""

    def __init__(self, n_sides: int = 2) -> None:
        self.sides = np.zeros((n_sides, 5))

    def add(
        self, loss: Loss, slopes: Array, conjugates: Array, scores: Array, curvatures: Array
    ) -> None:
        """Take in some rows, none of whose vectors is weighted. `conjugates` may be spoilt."""
        nearly = loss.row_conjugates(_NEARLY * slopes)
        if np.any(loss.lower_bound):
            nearly += loss.lower_bound
            conjugates += loss.lower_bound
        weights = np.empty(0) if loss.rows.weights is None else loss.rows.weights
        rows = slopes, nearly, conjugates, loss.magnitudes(scores), curvatures
        _add_sides(rows, weights, self.sides)

    def arrays(self) -> list[Array]:
        return [self.sides]

    @property
    def totals(self) -> Array:
        """Σ x, for each output."""
        return np.diff(self.sides[:, _SIZE])

    @property
    def rounding(self) -> Rounding:
        return Rounding.of(*np.sqrt(self.sides[:, [_NOISE, _SQUARES]].sum(axis=0)).tolist())

    def balanced(self, total_weight: float | None) -> "ScaledDual":
        """Return x made to sum to 0, unless there is no intercept and so no weight."""
        slack = self.rounding.equality * math.sqrt(total_weight) if total_weight else math.inf
        is_off = np.abs(self.totals).max() > slack
        return ScaledDual(self.sides, self._shares(slack) if is_off else np.ones(len(self.sides)))

    def _shares(self, slack: float) -> Array:
        """Return a share of each side, with which no total exceeds `slack`."""
        return np.asarray(self.sides[::-1, _SIZE] / self.sides[:, _SIZE].max())


class ClassDualSums(DualSums):
    """Also keeps the sum of each side in each output."""

    def __init__(self, n_classes: int) -> None:
        super().__init__(n_classes)
        self._flows = np.zeros((n_classes, n_classes))  # A row for each output.

    def add(
        self, loss: Loss, slopes: Array, conjugates: Array, scores: Array, curvatures: Array
    ) -> None:
        def by_class(vector: Array) -> Array:
            return np.bincount(loss.targets, loss.rows.weigh(vector), len(self.sides))

        self._flows += [by_class(each.copy()) for each in slopes]
        self.sides[:, _AT_NEARLY] += by_class(loss.row_conjugates(_NEARLY * slopes))
        self.sides[:, _AT_ONE] += by_class(conjugates)
        for figure, each in (_SQUARES, slopes), (_NOISE, slope_noise(slopes, scores, curvatures)):
            self.sides[:, figure] += by_class(np.einsum("ki,ki->i", each, each))

    def arrays(self) -> list[Array]:
        return [self.sides, self._flows]

    @property
    def totals(self) -> Array:
        return np.asarray(self._flows.sum(axis=1))

    def _shares(self, slack: float) -> Array:
        """The flows are a Markov chain's rates, and its stationary distribution balances them."""
        ones = np.ones(len(self.sides))
        shares = (ones - np.linalg.lstsq(self._flows, self.totals, _SINGULAR)[0]).clip(0)
        shares /= max(shares.max(), 1e-300)
        return np.asarray(shares * (np.abs(self._flows @ shares).max() <= slack))


@dataclass(frozen=True)
class ScaledDual:
    """x, with each side times its share."""

    sides: Array
    shares: Array

    @property
    def drift(self) -> float:
        """Its distance from x, as `Rows.length` measures it."""
        return math.sqrt((1 - self.shares) ** 2 @ self.sides[:, _SQUARES])

    def value(self, scale: float) -> float:
        """Return a lower bound on minus the loss's conjugate, at a multiple from 0 to 1."""
        return -sum(
            float(np.interp(scale * share, (0, _NEARLY, 1), (0, *side[_AT_NEARLY:_NOISE])))
            for share, side in zip(self.shares, self.sides, strict=True)
        )


@vector_kernel
def _add_sides(rows: tuple[Array, ...], weights: Array, sides: Array) -> None:
    slopes, nearly, conjugates, scores, curvatures = rows
    for side in range(2):
        size = squares = at_nearly = at_one = noise = 0.0
        for i in range(len(slopes)):
            share = 1.0 if (slopes[i] > 0) == side else 0.0
            weight = share * weights[i] if len(weights) else share
            error = _slope_noise(slopes[i], scores[i], curvatures[i])
            size += weight * abs(slopes[i])
            squares += weight * slopes[i] * slopes[i]
            at_nearly += weight * nearly[i]
            at_one += weight * conjugates[i]
            noise += weight * error * error
        sides[side, _SIZE] += size
        sides[side, _SQUARES] += squares
        sides[side, _AT_NEARLY] += at_nearly
        sides[side, _AT_ONE] += at_one
        sides[side, _NOISE] += noise
