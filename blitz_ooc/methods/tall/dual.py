"""A dual point that is known only by some sums over the rows, and the bound that it gives.

x is the gradient of the loss, or of the last subproblem. It does not quite sum to 0, as an
intercept demands. So the heavier of its two *sides*, the positive entries or the negative, is
shrunk until it does. That keeps every entry in the conjugate's domain, and moves a column's
correlation by no more than its norm times `drift`. The conjugate of a multiple of a side is bounded
by its chords, from the values at three multiples.
"""

import math
from dataclasses import dataclass, field
from typing import Self

import numpy as np

from blitz_ooc.arrays import Array
from blitz_ooc.duality import Rounding, slope_noise
from blitz_ooc.losses.base.loss import Loss
from blitz_ooc.rows.tiled.tile import Selection
from blitz_ooc.runtime.jit import inline_kernel, kernel, vector_kernel

_NEARLY = 1 - 2**-7  # The middle multiple. Near the optimum, only the last chord is used.
_SIZE, _SQUARES, _AT_NEARLY, _AT_ONE, _NOISE = range(5)
_FAR = 1000.0  # So many times as far as a step, a derivative has changed by more than it predicts.
_slope_noise = inline_kernel(slope_noise)


@dataclass(frozen=True)
class NewtonStep:
    """How a model came about. Its vectors have a weight for each slot, and then the intercept.

    The gradient at a model meets the constraints only as closely as the model is optimal, so its
    gap is the square root of the true suboptimality. The subproblem's own dual point meets them
    as closely as the subproblem was solved, and certifies a model a pass or two sooner.
    """

    base: Array  # Where the step began.
    anchor: Array  # Where the Gram matrix was formed: the same array, unless that lags.
    tail: range
    floor: float  # The least curvature.

    def slopes(self, loss: Loss, selection: Selection, scores: Array, exact: Array) -> Array:
        """Return each row's derivative as the subproblem had it, given the `exact` one."""
        before = selection.scores(self.base[:-1], self.base[-1], len(scores))
        _, starts, curvatures = loss.derivatives(before)
        if self.anchor is not self.base:
            anchored = selection.scores(self.anchor[:-1], self.anchor[-1], len(scores))
            curvatures = loss.derivatives(anchored)[2]
        moves, slopes = scores - before, np.empty(len(scores))
        limits = loss.derivatives(before + _FAR * moves)[1]
        _linearise((starts, curvatures, moves, limits, exact), self.floor, slopes)
        if self.tail:
            np.copyto(slopes, exact, where=selection.row_lengths(self.tail, len(scores)) > 0)
        return slopes


@dataclass
class DualSums:
    """For each side: Σ|x|, Σ x²/s, its conjugate at two multiples, and its noise, squared."""

    sides: Array = field(default_factory=lambda: np.zeros((2, 5)))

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

    def merge(self, other: Self) -> None:
        self.sides += other.sides

    @property
    def total(self) -> float:
        """Σ x."""
        return float(self.sides[1, _SIZE] - self.sides[0, _SIZE])

    @property
    def rounding(self) -> Rounding:
        return Rounding.of(*np.sqrt(self.sides[:, [_NOISE, _SQUARES]].sum(axis=0)).tolist())

    def balanced(self, total_weight: float | None) -> "ScaledDual":
        """Return x with its sides made equal, unless there is no intercept and so no weight."""
        shares, (lighter, heavier) = np.ones(2), np.sort(self.sides[:, _SIZE])
        if total_weight and heavier - lighter > self.rounding.equality * math.sqrt(total_weight):
            shares[self.sides[:, _SIZE].argmax()] = lighter / heavier
        return ScaledDual(self.sides, shares)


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


@kernel
def _linearise(rows: tuple[Array, ...], floor: float, slopes: Array) -> None:
    """What lies between two derivatives is in the conjugate's domain. Other rows stay exact."""
    starts, curvatures, moves, limits, exact = rows
    for i in range(len(slopes)):
        start, limit = starts[i], limits[i]
        slope = start + max(curvatures[i], floor) * moves[i]
        is_between = ((start <= slope) & (slope <= limit)) | ((limit <= slope) & (slope <= start))
        slopes[i] = slope if is_between else exact[i]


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
