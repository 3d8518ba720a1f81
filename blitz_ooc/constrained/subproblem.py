"""The solver of subproblems: an augmented Lagrangian, minimised by semismooth Newton-CG.

It supplies what BlitzWS, §4.7, asks for: a feasible point, and a strongly convex function under
the objective. It aims a little inside each constraint, so that its points become feasible.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.linalg import norm
from scipy.optimize import brentq
from scipy.sparse.linalg import LinearOperator, cg

from blitz_ooc.arrays import Array
from blitz_ooc.constrained.problem import Problem
from blitz_ooc.constrained.terms import Envelope, Minorants

_MOST_ROUNDS = 60
_MOST_NEWTON_STEPS = 40
_GROWTH = 3.0
_MOST_STIFFNESS = 1e10  # In units of ψ's modulus.


@dataclass(frozen=True)
class Bound:
    """f(x) ≥ value + γ/2·‖x − minimiser‖² everywhere: f^LB, made with each term's `lines`."""

    value: float
    minimiser: Array
    lines: Minorants


@dataclass(frozen=True)
class Solved:
    """A point z, the objective there, a bound, and the count of products that they cost."""

    point: Array
    objective: float
    bound: Bound
    products: int

    @property
    def gap(self) -> float:
        return self.objective - self.bound.value


def bound_at(problem: Problem, x: Array, lines: Minorants) -> Bound:
    """Return the quadratic that touches, at x, ψ plus the terms' `lines`."""
    function = problem.function
    gradient = function.gradient(x) + problem.combine_gradients(x, lines.slopes)
    value = function.value(x) + float((lines.slopes * problem.levels(x) + lines.offsets).sum())
    step = gradient / function.modulus
    return Bound(value - float(gradient @ step) / 2, x - step, lines)


def solve(
    problem: Problem, x: Array, slopes: Array, aim: float, enough: Callable[[Solved], bool]
) -> Solved:
    """Improve x and the multipliers `slopes`, with a gap of `aim` in view, until it is `enough`.

    If it never is, return the best that was found; its objective may be infinite.
    """
    lagrangian = _Lagrangian(problem, x, slopes)
    best = None
    for _ in range(_MOST_ROUNDS):
        x, lines = lagrangian.advance(x, aim)
        found = Solved(x, problem.value(x), bound_at(problem, x, lines), lagrangian.products)
        if enough(found):
            return found
        best = found if best is None or found.gap < best.gap else best
        aim = min(aim, found.gap / 4) if found.gap > 0 else aim
    return best or found


class _Lagrangian:
    """ψ plus the Moreau envelope of each term, shifted by the term's multiplier."""

    def __init__(self, problem: Problem, x: Array, slopes: Array) -> None:
        self._problem = problem
        self._modulus = problem.function.modulus
        self._slopes = slopes
        self._stiffness = 1.0
        self.products = 0
        self._rescale(x, 1.0)

    def advance(self, x: Array, aim: float) -> tuple[Array, Minorants]:
        """Minimise it from x, then update the multipliers."""
        self._rescale(x, aim)
        gradient, envelope = self._differentiate(x)
        for _ in range(_MOST_NEWTON_STEPS):
            moved = self._newton_step(x, gradient, envelope)
            if norm(moved - x) <= 4 * np.finfo(float).eps * norm(x):
                break
            x = moved
            gradient, envelope = self._differentiate(x)
            # Rockafellar's criterion: solve only as closely as the multipliers are settled.
            change = norm((envelope.slopes - self._slopes) * self._scales)
            if norm(gradient) <= 0.1 * change / math.sqrt(self._stiffness):
                break
        self._slopes = envelope.slopes
        self._stiffness = min(_GROWTH * self._stiffness, _MOST_STIFFNESS)
        return x, Minorants(envelope.slopes, envelope.offsets)

    def _rescale(self, x: Array, aim: float) -> None:
        """Measure each level in units of distance, and set margins that cost a quarter of `aim`."""
        problem = self._problem
        inside = np.maximum(-problem.levels(x), 0)
        self._scales = np.sqrt(problem.steepness(x) ** 2 + 2 * problem.lipschitz * inside)
        squares = np.where(self._scales > 0, self._scales**2, 1)
        self._springs = self._stiffness * self._modulus / squares
        force = float((self._slopes * self._scales)[problem.hard].sum())
        self._margins = self._scales * aim / (4 * (force + math.sqrt(self._modulus * aim)))

    def _differentiate(self, x: Array) -> tuple[Array, Envelope]:
        shifted = self._problem.levels(x) + self._slopes / self._springs
        envelope = self._problem.envelope(shifted, self._springs, self._margins)
        return self._gradient(x, envelope.slopes), envelope

    def _gradient(self, x: Array, slopes: Array) -> Array:
        self.products += 1
        return np.add(
            self._problem.function.gradient(x), self._problem.combine_gradients(x, slopes)
        )

    def _newton_step(self, x: Array, gradient: Array, envelope: Envelope) -> Array:
        if not gradient.any():
            return x
        hessian = self._hessian(x, gradient, envelope)
        direction = cg(hessian, -gradient, rtol=1e-2, maxiter=min(2 * len(x) + 20, 1000))[0]
        if not gradient @ direction < 0:
            direction = -gradient / self._modulus

        def rate(step: float) -> float:
            return float(self._differentiate(x + step * direction)[0] @ direction)

        # Derivatives alone decide: near the optimum, values differ by less than their rounding.
        overshoots = rate(1.0) > -1e-3 * float(gradient @ direction)
        step = brentq(rate, 0, 1, xtol=1e-300, rtol=1e-3, disp=False) if overshoots else 1.0
        return np.asarray(x + step * direction)

    def _hessian(self, x: Array, gradient: Array, envelope: Envelope) -> LinearOperator:
        """Return the generalised Hessian: exact in its stiff part, by differences in the rest."""
        problem = self._problem
        stiff = [
            (family.forms.gradients(x)[curvatures > 0], curvatures[curvatures > 0])
            for family, curvatures in problem.split(envelope.curvatures)
        ]
        curved = (problem.lipschitz > 0) & (envelope.slopes != 0)
        part, slopes = problem.take(curved), envelope.slopes[curved]

        def smooth_gradient(point: Array) -> Array:
            pull = part.combine_gradients(point, slopes) if len(part) else 0
            return np.add(problem.function.gradient(point), pull)

        here, reach = smooth_gradient(x), 1e-7 * (norm(x) or norm(gradient) / self._modulus)

        def multiply(vector: Array) -> Array:
            self.products += 1
            step = reach / (norm(vector) or 1)
            smooth = (smooth_gradient(x + step * vector) - here) / step
            parts = ((weights * (rows @ vector)) @ rows for rows, weights in stiff)
            return np.asarray(sum(parts, smooth))

        return LinearOperator((len(x), len(x)), multiply, dtype=float)
