"""The problem (P) of BlitzWS, §3.1: minimise f(x) = ψ(x) + Σ φ_i(x)."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from blitz_ooc.arrays import Array
from blitz_ooc.constrained.checks import as_array, as_shape
from blitz_ooc.constrained.terms import BISECTIONS, Envelope, Minorants, Pieces, TermFamily
from blitz_ooc.errors import DataError


@dataclass(frozen=True)
class StronglyConvex:
    """ψ: differentiable everywhere, and convex even less `modulus`/2·‖x‖² (γ in the papers)."""

    value: Callable[[Array], float]
    gradient: Callable[[Array], Array]
    modulus: float

    def __post_init__(self) -> None:
        if as_shape("modulus", self.modulus) <= 0:
            raise DataError("modulus must be positive")

    def plus_linear(self, slope: Array, constant: float) -> "StronglyConvex":
        """Return ψ(x) + ⟨slope, x⟩ + constant."""
        return StronglyConvex(
            lambda x: self.value(x) + float(slope @ x) + constant,
            lambda x: self.gradient(x) + slope,
            self.modulus,
        )

    def check(self, x: Array, y: Array) -> None:
        """Refuse a function that two points show to be unlike its description."""
        at_x, at_y = (float(as_shape("the function's value", self.value(p))) for p in (x, y))
        rise = float(as_shape("the function's gradient", self.gradient(x), len(x)) @ (y - x))
        least = at_x + rise + self.modulus / 2 * float((y - x) @ (y - x))
        if at_y < least - 1e-9 * (abs(at_x) + abs(at_y) + abs(rise) + self.modulus * float(x @ x)):
            raise DataError(
                f"the function is not strongly convex with modulus {self.modulus:g}, "
                "or its gradient does not match its value"
            )


def squared_distance(centre: ArrayLike = 0.0) -> StronglyConvex:
    """Return ½‖x − centre‖²."""
    point = as_array("centre", centre)

    def offset(x: Array) -> Array:
        return np.subtract(x, as_shape("centre", point, len(x)) if point.ndim else point)

    return StronglyConvex(lambda x: float(np.square(offset(x)).sum()) / 2, offset, 1.0)


class Problem:
    """ψ plus families of terms. Arrays over terms list the families one after another."""

    def __init__(self, function: StronglyConvex, *families: TermFamily) -> None:
        if not isinstance(function, StronglyConvex) or not all(
            isinstance(family, TermFamily) for family in families
        ):
            raise DataError("a Problem takes a StronglyConvex, then Constraints and Piecewise")
        self.function = function
        self.families = families
        self._spans = list(pairwise(np.cumsum([0, *(len(each.forms) for each in families)])))
        self.lipschitz = _joined(each.forms.lipschitz for each in families)
        self.hard = _joined(np.full(len(each.forms), each.hard) for each in families) > 0

    def __len__(self) -> int:
        return len(self.hard)

    def value(self, x: Array) -> float:
        """Return f(x), which is infinite if x breaks a constraint."""
        levels = self.levels(x)
        slopes, offsets = self.tangents(levels)
        return float(self.function.value(x) + (slopes * levels + offsets).sum())

    def levels(self, x: Array) -> Array:
        """Return each h_i(x)."""
        return _joined(each.forms.levels(x) for each in self.families)

    def steepness(self, x: Array) -> Array:
        """Return each ‖∇h_i(x)‖."""
        return _joined(each.forms.steepness(x) for each in self.families)

    def combine_gradients(self, x: Array, slopes: Array) -> Array:
        """Return Σ slope_i·∇h_i(x)."""
        parts = (part @ each.forms.gradients(x) for each, part in self.split(slopes))
        return sum(parts, np.zeros(len(x)))

    def tangents(self, levels: Array) -> Minorants:
        """Return `TermFamily.tangents` of every family."""
        return Minorants(*_stacked(2, (each.tangents(part) for each, part in self.split(levels))))

    def pieces(self, levels: Array) -> Pieces:
        """Return `TermFamily.pieces` of every family."""
        return Pieces(*_stacked(4, (each.pieces(part) for each, part in self.split(levels))))

    def envelope(self, *arrays: Array) -> Envelope:
        """Return `TermFamily.envelope` of every family."""
        return Envelope(*_stacked(3, (each.envelope(*rest) for each, *rest in self.split(*arrays))))

    def split(self, *arrays: Array) -> Iterator[tuple[Any, ...]]:
        """Yield each family with its part of each array."""
        for family, (start, stop) in zip(self.families, self._spans, strict=True):
            yield family, *(array[start:stop] for array in arrays)

    def take(self, kept: Array, function: StronglyConvex | None = None) -> "Problem":
        """Return the problem with only the terms in a mask, and perhaps another ψ."""
        parts = (each.take(np.flatnonzero(part)) for each, part in self.split(kept))
        return Problem(function or self.function, *parts)

    def relaxed(self, kept: Array, lines: Minorants, x: Array) -> "Problem":
        """Return f_t of eq. 7: the terms not `kept` become `lines`, affine in x, and join ψ."""
        slopes = np.where(kept, 0, lines.slopes)
        slope = self.combine_gradients(x, slopes)
        constant = float(slopes @ self.levels(x) - slope @ x + lines.offsets[~kept].sum())
        return self.take(kept, self.function.plus_linear(slope, constant))

    def search_segment(self, start: Array, end: Array) -> Array:
        """Return the minimiser of f between a feasible `start` and `end` (§4.2)."""
        direction = end - start
        part = self.take(~self.hard | (self.levels(end) > 0))
        rays = [each.forms.along(start, direction) for each in part.families]

        def descends(step: float) -> bool:
            levels, rates = _stacked(2, (ray(step) for ray in rays))
            slopes, offsets = part.tangents(levels)
            rate = self.function.gradient(start + step * direction) @ direction + slopes @ rates
            return bool(rate <= 0 and np.isfinite(offsets).all())

        step = 1.0 if descends(1.0) else 0.0
        for width in 0.5 ** np.arange(1, 1 if step else BISECTIONS):
            step += width * descends(step + width)
        for retreat in (0, 1e-14, 1e-11, 1e-8, 1e-4, 0.5):  # Rounding can leave it just outside.
            point: Array = start + step * (1 - retreat) * direction
            if (self.levels(point)[self.hard] <= 0).all():
                return point
        return start


def _joined(parts: Iterable[Array]) -> Array:
    return np.concatenate([np.empty(0), *parts])


def _stacked(width: int, parts: Iterable[tuple[Array, ...]]) -> list[Array]:
    rows = list(parts)
    return [_joined(row[k] for row in rows) for k in range(width)]
