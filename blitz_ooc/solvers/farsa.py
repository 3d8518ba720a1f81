"""FaRSA: Newton-CG on the support of an L1-regularised convex function.

Chen, Curtis and Robinson, *A Reduced-Space Algorithm for Minimizing ℓ1-Regularized Convex
Functions*: Algorithms 1 to 3, with the parameters of §4.2.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import islice

import numpy as np
from numpy.linalg import norm
from numpy.typing import ArrayLike

from blitz_ooc.arrays import Array
from blitz_ooc.errors import DataError, OptionError
from blitz_ooc.penalties.base.separable import SeparableTerms
from blitz_ooc.solvers.conjugate_gradients import Product, conjugate_gradients

__all__ = ["Iterate", "SmoothFunction", "farsa_steps", "minimize_l1"]

_SUFFICIENT_DECREASE = 0.01  # η
_STEPS = 0.5 ** np.arange(80)  # ξʲ
_DAMPING = 1e-8
_RESIDUAL_SHARE = 0.1
# Near the optimum a good step changes the objective by less than its rounding error.
_ROUNDING = 8 * float(np.finfo(float).eps)
_PATIENCE = 50


@dataclass(frozen=True)
class SmoothFunction:
    """A convex function f with two derivatives.

    `hessian(x, free)` returns the function that multiplies a vector by the rows and columns
    `free` of ∇²f(x). `diagonal(x)` estimates the diagonal of ∇²f(x); given that, steps no longer
    depend on the scale of each coordinate.
    """

    value: Callable[[Array], float]
    gradient: Callable[[Array], Array]
    hessian: Callable[[Array, Array], Product]
    diagonal: Callable[[Array], Array] | None = None


@dataclass(frozen=True)
class Iterate:
    """A point, with f's gradient, the penalised objective and max(‖β‖, ‖φ‖) there."""

    point: Array
    gradient: Array
    objective: float
    violation: float
    steps: int


def minimize_l1(
    function: SmoothFunction,
    start: ArrayLike,
    l1: ArrayLike,
    *,
    positive: ArrayLike = False,
    tol: float = 1e-6,
    max_steps: int = 1000,
) -> Iterate:
    """Minimise f(x) + Σ l1_j·|x_j|. The result has converged if its `violation` is within `tol`."""
    for iterate in farsa_steps(function, start, l1, positive=positive):
        if iterate.violation <= tol or iterate.steps >= max_steps:
            break
    return iterate


def farsa_steps(
    function: SmoothFunction, start: ArrayLike, l1: ArrayLike, *, positive: ArrayLike = False
) -> Iterator[Iterate]:
    """Yield the start and each iterate of Algorithm 1, until rounding stops all progress.

    `l1` and `positive`, which forbids negative values, are scalars or have one entry a coordinate.
    """
    point = np.array(start, float, ndmin=1)
    if point.ndim != 1 or {np.shape(l1), np.shape(positive)} - {(), point.shape}:
        raise OptionError("start must be a vector, and l1 and positive scalars or as long")
    if not (np.isfinite(sizes := np.asarray(l1, float)) & (sizes >= 0)).all():
        raise OptionError("l1 must be finite and not negative")
    terms = SeparableTerms.of(len(point), l1).within(np.where(positive, 0, -np.inf), np.inf)
    yield from farsa_on_terms(function, point, terms)


def farsa_on_terms(
    function: SmoothFunction, start: Array, terms: SeparableTerms
) -> Iterator[Iterate]:
    """As `farsa_steps`, for any terms without curvature. A bound is treated as a zero is."""
    search = _Search(function, start, terms)
    last_support_move, last_zeros_move = np.inf, np.inf
    least_objective, least_violation, steps, idle = np.inf, np.inf, 0, 0
    while idle < _PATIENCE:
        beta, phi = search.measure()
        violation = float(max(norm(beta), norm(phi)))
        yield Iterate(search.point, search.gradient, search.objective, violation, steps)
        if norm(beta) <= norm(phi):
            radius = float(np.clip(10 * last_support_move, 1e-3, 1e3))
            move = last_support_move = search.improve_support(np.flatnonzero(phi), radius)
        else:
            length = float(np.clip(last_zeros_move, 1e-5, 1.0))
            move = last_zeros_move = search.free_zeros(beta, length)
        if move == 0:
            return
        idle = 0 if search.objective < least_objective or violation < least_violation else idle + 1
        least_objective = min(least_objective, search.objective)
        least_violation = min(least_violation, violation)
        steps += 1


class _Search:
    """The current point and the two kinds of step. Lengths are in the metric of `diagonal`."""

    def __init__(self, function: SmoothFunction, start: Array, terms: SeparableTerms) -> None:
        self._function, self._terms, self.point = function, terms, terms.nearest(start)
        self._scales = np.ones(len(self.point))
        self.objective = self._evaluate(self.point)

    def measure(self) -> tuple[Array, Array]:
        """Return β and φ: how far from optimal the zero variables are, and the others."""
        self.gradient: Array = np.asarray(self._function.gradient(self.point), float)
        if self.gradient.shape != self.point.shape:
            raise DataError(f"the gradient has shape {self.gradient.shape}, unlike the point")
        if not (np.isfinite(self.objective) and np.isfinite(self.gradient).all()):
            raise DataError("the function or its gradient is not finite; start inside its domain")
        if self._function.diagonal is not None:
            diagonal = self._function.diagonal(self.point)
            self._scales = np.sqrt(np.where(diagonal > 0, diagonal, self._scales**2))
        # Together, β and φ are minus the step of ISTA (Lemma A.1).
        measures = self._terms.residuals(self.point, self.gradient, self._scales)
        is_smooth = self._terms.is_smooth(self.point)
        return np.where(is_smooth, 0, measures), np.where(is_smooth, measures, 0)

    def improve_support(self, free: Array, radius: float) -> float:
        """Take a Newton step in the coordinates `free` (Algorithm 2), and return its length."""
        slopes, direction = (
            self.gradient + self._terms.slopes(self.point),
            np.zeros(len(self.point)),
        )
        direction[free] = self._newton_direction(free, slopes[free], radius)
        slope, reaches = float(slopes @ direction), self._terms.reaches(self.point, direction)
        ends = np.where(direction < 0, *self._terms.pieces(self.point))
        boundary = float(reaches.min(initial=np.inf))  # α_B

        def projected(step: float) -> Array:
            return np.where(reaches <= step, ends, self.point + step * direction)

        trials = [(step, 0.0) for step in _STEPS[boundary <= _STEPS]]
        trials += [(boundary, slope)] if boundary <= 1 else []
        trials += [(step, slope) for step in _STEPS[boundary > _STEPS]]
        return self._take_first((projected(step), step * rate) for step, rate in trials)

    def free_zeros(self, beta: Array, length: float) -> float:
        """Move the zero variables along −β (Algorithm 3, eq. 25), and return the step's length."""
        if self._function.diagonal is not None:  # Then β has the natural scale that eq. 25 lacks.
            length = float(norm(beta))
        direction = -beta / self._scales * (length / norm(beta))
        slope = -length * float(norm(beta))
        return self._take_first(
            (self._terms.nearest(self.point + step * direction), step * slope) for step in _STEPS
        )

    def _newton_direction(self, free: Array, slopes: Array, radius: float) -> Array:
        """Run conjugate gradients until one of the three conditions of §4.2 holds."""
        scales, origin = self._scales[free], self.point[free]
        step, residual = np.zeros(len(free)), -slopes / scales
        if not (enough := _RESIDUAL_SHARE**2 * float(residual @ residual)):
            return step
        lowest, highest = self._terms.take(free).pieces(origin)
        hessian = self._function.hessian(self.point, free)
        steps = conjugate_gradients(
            lambda way: hessian(way / scales) / scales + _DAMPING * way, step, residual
        )
        for size, _ in islice(steps, 2 * len(free) + 10):
            reached = origin + step / scales
            crossings = np.count_nonzero((reached < lowest) | (reached > highest))
            if size <= enough or crossings >= max(1000, len(free) / 10) or norm(step) >= radius:
                break
        # Only rounding, or a function that is not convex, leaves no step.
        return np.asarray((step if step.any() else residual) / scales)

    def _take_first(self, trials: Iterator[tuple[Array, float]]) -> float:
        """Move to the first point that gains its share of a predicted change; return how far."""
        for trial, predicted in trials:
            objective = self._evaluate(trial)
            allowed = _SUFFICIENT_DECREASE * predicted + _ROUNDING * abs(self.objective)
            if objective <= self.objective + allowed:
                length = float(norm((trial - self.point) * self._scales))
                self.point, self.objective = trial, objective
                return length
        return 0.0

    def _evaluate(self, point: Array) -> float:
        return float(self._function.value(point) + self._terms.value(point))
