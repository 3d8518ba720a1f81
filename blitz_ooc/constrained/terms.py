"""Families of terms φ_i(x) = ℓ(h_i(x)), where ℓ is a convex function of one number, the level.

A constraint is the term whose ℓ is 0 up to level 0 and infinite above (BlitzWS, §3.2.1).
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from copy import copy
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from blitz_ooc.arrays import Array
from blitz_ooc.constrained.checks import as_array, as_shape, for_each
from blitz_ooc.constrained.forms import Forms
from blitz_ooc.errors import DataError

BISECTIONS = 54  # Enough to exhaust a float64.


class Minorants(NamedTuple):
    """For each term, a line under ℓ. Its slope is the term's Lagrange multiplier."""

    slopes: Array
    offsets: Array


class Pieces(NamedTuple):
    """For each term, the line that ℓ follows from level `low` to `high`. A curve has slope NaN."""

    slopes: Array
    offsets: Array
    low: Array
    high: Array


class Envelope(NamedTuple):
    """For each term, a line under ℓ with the slope of ℓ's Moreau envelope, and its curvature."""

    slopes: Array
    offsets: Array
    curvatures: Array


class TermFamily(ABC):
    """What the solver needs of a family. Each method has one entry a term, in and out."""

    hard: bool  # Whether a term can be infinite.

    def __init__(self, forms: Forms) -> None:
        if not isinstance(forms, Forms):
            raise DataError(f"terms act on Affine, Spheres or Smooth, not {type(forms).__name__}")
        self.forms = forms

    def take(self, rows: Array) -> Self:
        """Return the family of the terms with these indices."""
        part = copy(self)
        part.forms = self.forms.take(rows)
        return part

    @abstractmethod
    def tangents(self, levels: Array) -> Minorants:
        """Return the lines that touch ℓ at these levels. Where ℓ is infinite, so is the offset."""

    @abstractmethod
    def pieces(self, levels: Array) -> Pieces:
        """Return the pieces that hold these levels, or the nearest on which ℓ is finite."""

    @abstractmethod
    def envelope(self, levels: Array, stiffness: Array, margins: Array) -> Envelope:
        """Differentiate min_p ℓ(p) + stiffness/2·(level − p)², with p `margins` inside any wall."""


class Constraints(TermFamily):
    """The constraints h_i(x) ≤ 0."""

    hard = True

    def tangents(self, levels: Array) -> Minorants:
        return Minorants(np.zeros(len(levels)), np.where(levels > 0, np.inf, 0))

    def pieces(self, levels: Array) -> Pieces:
        zeros = np.zeros(len(levels))
        return Pieces(zeros, zeros, zeros - np.inf, zeros)

    def envelope(self, levels: Array, stiffness: Array, margins: Array) -> Envelope:
        slopes = stiffness * np.maximum(levels + margins, 0)
        return Envelope(slopes, np.zeros(len(levels)), stiffness * (slopes > 0))


@dataclass(frozen=True)
class Line:
    """A linear piece of ℓ: slope·level + offset."""

    slope: float
    offset: float = 0.0


@dataclass(frozen=True)
class Curve:
    """A smooth convex piece of ℓ. Both functions take and return an array."""

    value: Callable[[Array], Array]
    derivative: Callable[[Array], Array]


class Piecewise(TermFamily):
    """The terms weight_i·ℓ(h_i(x)), where ℓ follows `pieces` from left to right, between `knots`.

    ℓ must be convex and, unless every h_i is affine, start flat.
    """

    hard = False

    def __init__(
        self,
        forms: Forms,
        knots: ArrayLike,
        pieces: Sequence[Line | Curve],
        weights: ArrayLike = 1.0,
    ) -> None:
        super().__init__(forms)
        self._knots = as_array("knots", knots, 1)
        self._ends = np.array([-np.inf, *self._knots, np.inf])
        self._pieces = tuple(pieces)
        self._weights = for_each("weights", weights, len(forms))
        if (self._weights <= 0).any():
            raise DataError("weights must be positive")
        if not all(isinstance(piece, Line | Curve) for piece in self._pieces):
            raise DataError("each piece must be a Line or a Curve")
        if len(self._pieces) != len(self._knots) + 1 or (np.diff(self._knots) <= 0).any():
            raise DataError("knots must ascend, and be one fewer than the pieces")
        first = self._pieces[0]
        if forms.lipschitz.any() and not (isinstance(first, Line) and first.slope == 0):
            raise DataError("over curved functions, a term is convex if its first piece is Line(0)")
        self._joints = np.array([self._joint(k) for k in range(len(self._knots))]).reshape(-1, 3)

    def take(self, rows: Array) -> Self:
        part = super().take(rows)
        part._weights = self._weights[rows]
        return part

    def tangents(self, levels: Array) -> Minorants:
        slopes, offsets = np.empty((2, len(levels)))
        for k, rows in _groups(np.searchsorted(self._knots, levels)):
            slopes[rows], offsets[rows] = _tangents(self._pieces[k], levels[rows])
        return Minorants(self._weights * slopes, self._weights * offsets)

    def pieces(self, levels: Array) -> Pieces:
        k = np.searchsorted(self._knots, levels)
        lines = [(p.slope, p.offset) if isinstance(p, Line) else (np.nan, 0) for p in self._pieces]
        slopes, offsets = self._weights * np.array(lines)[k].T
        return Pieces(slopes, offsets, self._ends[k], self._ends[k + 1])

    def envelope(self, levels: Array, stiffness: Array, margins: Array) -> Envelope:
        stiffness = stiffness / self._weights
        # p rests on a knot while the pull on it lies between the slopes on its two sides.
        pulls = stiffness * (levels - self._knots[:, None])
        stages = (pulls > self._joints[:, :1]).sum(0) + (pulls > self._joints[:, 1:2]).sum(0)
        result = np.zeros((3, len(levels)))
        for stage, rows in _groups(stages):
            k, on_knot = divmod(stage, 2)
            if on_knot:
                offsets = self._joints[k, 2] - pulls[k, rows] * self._knots[k]
                result[:, rows] = pulls[k, rows], offsets, stiffness[rows]
            elif isinstance(piece := self._pieces[k], Line):
                result[:2, rows] = [[piece.slope], [piece.offset]]
            else:
                result[:, rows] = _smoothed(
                    piece, self._ends[k : k + 2], levels[rows], stiffness[rows]
                )
        return Envelope(*(self._weights * result))

    def _joint(self, k: int) -> tuple[float, float, float]:
        """Return the slopes on each side of a knot and ℓ there, having checked that they fit."""
        knot = self._knots[k : k + 1]
        (left, before), (right, after) = (
            np.concatenate(_tangents(piece, knot)) for piece in self._pieces[k : k + 2]
        )
        rounding = 1e-12 * (abs(before) + abs(after) + (abs(left) + abs(right)) * abs(knot[0]))
        if abs((right - left) * knot[0] + after - before) > rounding:
            raise DataError(f"the pieces do not meet at the knot {knot[0]:g}")
        if right < left - 1e-12 * abs(left):
            raise DataError(f"the slope falls at the knot {knot[0]:g}, so the term is not convex")
        return left, right, left * knot[0] + before


def _groups(labels: Array) -> Iterator[tuple[int, Array]]:
    return ((int(label), labels == label) for label in np.flatnonzero(np.bincount(labels)))


def _tangents(piece: Line | Curve, levels: Array) -> Minorants:
    count = len(levels)
    if isinstance(piece, Line):
        return Minorants(*(for_each("a Line", each, count) for each in (piece.slope, piece.offset)))
    slopes = as_shape("a Curve's derivative", piece.derivative(levels), count)
    values = as_shape("a Curve's value", piece.value(levels), count)
    return Minorants(slopes, values - slopes * levels)


def _smoothed(curve: Curve, ends: Array, levels: Array, stiffness: Array) -> Envelope:
    """Return the envelope where its minimiser p is known to lie on this curve."""
    low, high = ends
    near = np.clip(levels, low, high)
    far = np.clip(levels - curve.derivative(near) / stiffness, low, high)
    point, step = (near + far) / 2, np.abs(far - near) / 2
    for _ in range(BISECTIONS):
        step /= 2
        point -= np.copysign(step, curve.derivative(point) - stiffness * (levels - point))
    before, after = np.clip(point + np.outer([-1e-6, 1e-6], 1 + np.abs(point)), low, high)
    bend = (curve.derivative(after) - curve.derivative(before)) / (after - before)
    return Envelope(*_tangents(curve, point), stiffness * bend / (stiffness + bend))
