"""The losses. Each method maps vectors over rows to a new vector over rows."""

from dataclasses import dataclass
from typing import ClassVar, Protocol

import numpy as np

from blitz_ooc.arrays import Array
from blitz_ooc.runtime.jit import vector_kernel

_ATANH = np.array([1 / power for power in range(33, 0, -2)])  # To rounding, up to 1/3.


class Loss(Protocol):
    """A convex function of a row's score z, given its target (±1 for a classifier)."""

    smoothness: ClassVar[float]  # L, the greatest second derivative.
    reach: ClassVar[float]  # How far a score may move before a Newton model of it is far off.

    def evaluate(self, targets: Array, scores: Array) -> tuple[Array, Array, Array]:
        """Return the loss and its first and second derivatives."""

    def conjugate(self, targets: Array, duals: Array) -> Array:
        """Return the convex conjugate at points of its domain.

        Every dual point that a solver forms mixes derivatives and zero, so it lies there.
        """


@dataclass(frozen=True)
class Logistic:
    """log(1 + e^(−yz))."""

    smoothness: ClassVar[float] = 0.25
    reach: ClassVar[float] = 1.5

    def evaluate(self, targets: Array, scores: Array) -> tuple[Array, Array, Array]:
        margins = targets * scores
        odds = np.abs(margins)
        np.exp(np.negative(odds, out=odds), out=odds)  # At most 1: no overflow.
        slopes = np.empty(len(scores))
        _logistic(targets, margins, slopes, odds)
        return margins, slopes, odds

    def conjugate(self, targets: Array, duals: Array) -> Array:
        shares = np.abs(duals)
        np.minimum(shares, 1 - shares, out=shares).clip(1e-300, None, out=shares)
        result: Array = np.log(shares)
        _negative_entropy(shares, result)
        return result


@vector_kernel
def _logistic(targets: Array, margins: Array, slopes: Array, odds: Array) -> None:
    """Turn `margins` into the losses and `odds`, e^−|margin|, into the curvatures."""
    for i in range(len(targets)):
        margin, small = margins[i], odds[i]
        likelier = 1 / (1 + small)
        margins[i] = _log1p(small) - min(margin, 0.0)
        slopes[i] = -targets[i] * (1.0 if margin < 0 else small) * likelier
        odds[i] = small * likelier * likelier


@vector_kernel
def _negative_entropy(shares: Array, logarithms: Array) -> None:
    """Turn the logarithm of each share p, which is at most ½, into p·log p + (1 − p)·log(1 − p)."""
    for i in range(len(shares)):
        logarithms[i] = shares[i] * logarithms[i] + (1 - shares[i]) * _log1p(-shares[i])


@vector_kernel
def _log1p(x: float) -> float:
    """Sum the series of 2·atanh(x/(2 + x)) for −½ ≤ x ≤ 1. It vectorises, and libm does not."""
    ratio, series = x / (2 + x), 0.0
    square = ratio * ratio
    for term in range(len(_ATANH)):
        series = series * square + _ATANH[term]
    return 2 * ratio * series


class PiecewiseQuadratic:
    """These losses share one conjugate, and differ only in its domain."""

    smoothness: ClassVar[float] = 1.0
    reach: ClassVar[float] = np.inf

    def conjugate(self, targets: Array, duals: Array) -> Array:
        result: Array = duals * (duals / 2 + targets)
        return result

    def nearest_duals(self, targets: Array, values: Array) -> Array:
        """Return the nearest points of that domain. Of errors z − y, they are the derivatives."""
        return values

    def chords(self, targets: Array, scores: Array, duals: Array) -> Array:
        """Return the derivative's mean slope from each score to where it equals the dual."""
        errors = scores - targets
        rises = self.nearest_duals(targets, errors) - duals
        slopes: Array = np.divide(rises, errors - duals, out=rises, where=errors != duals)
        return slopes


@dataclass(frozen=True)
class Squared(PiecewiseQuadratic):
    """½(z − y)²."""

    def evaluate(self, targets: Array, scores: Array) -> tuple[Array, Array, Array]:
        errors = scores - targets
        return errors * errors / 2, errors, np.ones(len(errors))


@dataclass(frozen=True)
class SquaredHinge(PiecewiseQuadratic):
    """½ max(0, 1 − yz)²."""

    def evaluate(self, targets: Array, scores: Array) -> tuple[Array, Array, Array]:
        shortfalls = np.maximum(1 - targets * scores, 0)
        return shortfalls * shortfalls / 2, -targets * shortfalls, np.sign(shortfalls)

    def nearest_duals(self, targets: Array, values: Array) -> Array:
        return np.where(targets * values < 0, values, 0.0)


@dataclass(frozen=True)
class Huber(PiecewiseQuadratic):
    """½e² up to |e| = δ, then δ(|e| − δ/2), for the error e = z − y."""

    delta: float = 1.0

    def evaluate(self, targets: Array, scores: Array) -> tuple[Array, Array, Array]:
        errors = scores - targets
        clipped = np.clip(errors, -self.delta, self.delta)
        return clipped * (errors - clipped / 2), clipped, (errors == clipped).astype(float)

    def nearest_duals(self, targets: Array, values: Array) -> Array:
        nearest: Array = np.clip(values, -self.delta, self.delta)
        return nearest


class _Kinked:
    """A piecewise linear loss. Its first derivative is a subgradient; only `rowwise` fits it."""

    smoothness: ClassVar[float] = np.inf
    reach: ClassVar[float] = 0.0

    def conjugate(self, targets: Array, duals: Array) -> Array:
        result: Array = duals * targets
        return result


@dataclass(frozen=True)
class Hinge(_Kinked):
    """max(0, 1 − yz)."""

    def evaluate(self, targets: Array, scores: Array) -> tuple[Array, Array, Array]:
        shortfalls = np.maximum(1 - targets * scores, 0)
        return shortfalls, -targets * np.sign(shortfalls), np.zeros(len(scores))


@dataclass(frozen=True)
class Quantile(_Kinked):
    """q·max(0, y − z) + (1 − q)·max(0, z − y), for the `level` q."""

    level: float = 0.5

    def evaluate(self, targets: Array, scores: Array) -> tuple[Array, Array, Array]:
        slopes = (scores > targets) - self.level
        return slopes * (scores - targets), slopes, np.zeros(len(scores))
