"""A dual point that is known only by some sums over the rows, and the bound that it gives.

The gradient x does not quite sum to 0, as an intercept demands. So the heavier of its two *sides*,
the positive entries or the negative, is shrunk until it does. That keeps every entry in the
conjugate's domain, and moves a column's correlation by no more than its norm times `drift`. The
conjugate of a multiple of a side is bounded by its chords, from the values at three multiples.
"""

import math
from dataclasses import dataclass, field
from typing import Self

import numpy as np

from blitz_ooc.arrays import Array
from blitz_ooc.duality import Rounding
from blitz_ooc.losses.base.loss import Loss, Point
from blitz_ooc.runtime.jit import vector_kernel

_NEARLY = 1 - 2**-7  # The middle multiple. Near the optimum, only the last chord is used.
_SIZE, _SQUARES, _AT_NEARLY, _AT_ONE = range(4)


@dataclass
class DualSums:
    """For each side: Σ|x|, Σ x²/s, and its conjugate at two multiples. Also `Rounding`, squared."""

    sides: Array = field(default_factory=lambda: np.zeros((2, 4)))
    errors: Array = field(default_factory=lambda: np.zeros(3))

    def add(self, loss: Loss, point: Point, values: Array, slopes: Array) -> None:
        """Take in some rows. `slopes` are not weighted. `values` are, and may be spoilt."""
        conjugates = loss.conjugates(_NEARLY * slopes)
        if np.any(loss.lower_bound):
            conjugates += loss.lower_bound
            values -= loss.rows.weigh(loss.lower_bound + np.zeros(len(values)))
        weights = np.empty(0) if loss.rows.weights is None else loss.rows.weights
        _add_sides((point.scores, values, slopes, conjugates), weights, self.sides)
        self.errors += np.square(list(vars(loss.rounding(point)).values()))

    def merge(self, other: Self) -> None:
        self.sides += other.sides
        self.errors += other.errors

    @property
    def rounding(self) -> Rounding:
        return Rounding(*np.sqrt(self.errors).tolist())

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
            float(np.interp(scale * share, (0, _NEARLY, 1), (0, *side[_AT_NEARLY:])))
            for share, side in zip(self.shares, self.sides, strict=True)
        )


@vector_kernel
def _add_sides(rows: tuple[Array, ...], weights: Array, sides: Array) -> None:
    """At x itself, the conjugate follows from the equality of Fenchel and Young."""
    scores, values, slopes, conjugates = rows
    for side in range(2):
        size = squares = at_nearly = at_one = 0.0
        for i in range(len(scores)):
            share = 1.0 if (slopes[i] > 0) == side else 0.0
            weight = share * weights[i] if len(weights) else share
            size += weight * abs(slopes[i])
            squares += weight * slopes[i] * slopes[i]
            at_nearly += weight * conjugates[i]
            at_one += weight * slopes[i] * scores[i] - share * values[i]
        sides[side, _SIZE] += size
        sides[side, _SQUARES] += squares
        sides[side, _AT_NEARLY] += at_nearly
        sides[side, _AT_ONE] += at_one
