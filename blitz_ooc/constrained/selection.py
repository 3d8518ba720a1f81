"""Which terms must stay whole within a region: working sets (BlitzWS, §4.3) and screening (§5)."""

import math
from dataclasses import dataclass

import numpy as np

from blitz_ooc.arrays import Array
from blitz_ooc.constrained.problem import Problem
from blitz_ooc.constrained.terms import Minorants, Pieces
from blitz_ooc.solvers.regions import Capsule, Region, safe_region

_ROUNDING = 16 * float(np.finfo(float).eps)


@dataclass(frozen=True)
class Iterate:
    """The state after an iteration. The optimum lies between `lower_bound` and `objective`.

    Everywhere, f(x) ≥ lower_bound + γ/2·‖x − relaxed_point‖².

    Attributes:
        point: y, the best point that satisfies every constraint.
        relaxed_point: x, the minimiser of the bound. It may be infeasible.
        multipliers: One for each term, the families in order. Of constraints, Lagrange's.
        working_set: The indices of the terms in this iteration's subproblem.
        status: At the end: `converged`, `max_iterations`, or `stalled` if three iterations in a
            row gained nothing.
    """

    point: Array
    objective: float
    relaxed_point: Array
    lower_bound: float
    multipliers: Array
    working_set: Array
    iterations: int = 0
    progress: float = 0.0
    tolerance: float = 0.0
    status: str = "running"

    @property
    def gap(self) -> float:
        """Δ, which bounds how far `objective` is above the optimum."""
        return max(self.objective - self.lower_bound, 0.0)


@dataclass(frozen=True)
class Screening:
    """A problem with the same minimiser as the original, and the mask of the terms that it kept."""

    problem: Problem
    kept: Array


def screen(problem: Problem, iterate: Iterate) -> Screening:
    """Replace each term that is linear around the optimum by its line (BlitzScreen)."""
    view = SegmentView(problem, iterate)
    kept, lines = view.undecided(safe_region(view.gap, view.separation))
    return Screening(problem.relaxed(kept, lines, iterate.point), kept)


class SegmentView:
    """The terms as seen from the line through an iterate's two points."""

    def __init__(self, problem: Problem, iterate: Iterate) -> None:
        self._problem = problem
        self._start, self._direction = iterate.point, iterate.relaxed_point - iterate.point
        self._unit = 1 / math.sqrt(problem.function.modulus)  # A region's unit of length.
        self.separation = float(np.linalg.norm(self._direction)) / self._unit
        # A gap that rounds to zero must not shrink a region to a point beside the optimum.
        rounding = _ROUNDING * (abs(iterate.objective) + abs(iterate.lower_bound))
        self.gap = max(iterate.objective - iterate.lower_bound, self.separation**2 / 2) + rounding

    def undecided(self, region: Capsule) -> tuple[Array, Minorants]:
        """Return the mask of terms not affine throughout a region, and the others' lines."""
        centres = (self._start + share * self._direction for share in {region.near, region.far})
        views = [(self._problem.levels(x), self._problem.steepness(x)) for x in centres]
        return self._undecided(views, region.radius)

    def sizes(self, region: Region, progress: Array, slopes: Array) -> Array:
        """Estimate each working set's size, taking every level to be linear along the line."""
        levels, steepness = self._problem.levels(self._start), self._problem.steepness(self._start)
        rates = self._problem.levels(self._start + self._direction) - levels
        sizes = []
        for shape in (region(each, self.gap, self.separation) for each in progress):
            views = [(levels + share * rates, steepness) for share in {shape.near, shape.far}]
            kept, lines = self._undecided(views, shape.radius)
            sizes.append(np.count_nonzero(kept | (lines.slopes != slopes)))
        return np.array(sizes)

    def _undecided(
        self, views: list[tuple[Array, Array]], radius: float
    ) -> tuple[Array, Minorants]:
        pieces = self._problem.pieces(views[0][0])
        affine = (pieces.slopes == 0) | (
            np.isfinite(pieces.slopes) & (self._problem.lipschitz == 0)
        )
        # Such a piece's domain is convex, so it holds the capsule if it holds both end balls.
        for levels, steepness in views:
            affine &= self._holds_ball(pieces, levels, steepness, radius * self._unit)
        return ~affine, Minorants(pieces.slopes, pieces.offsets)

    def _holds_ball(self, pieces: Pieces, levels: Array, steepness: Array, radius: float) -> Array:
        """Bound each level over a ball (Blitz, App. F.4): exact for half-spaces and balls."""
        highest = levels + radius * (steepness + self._problem.lipschitz * radius / 2)
        return np.asarray((pieces.low < levels - radius * steepness) & (highest < pieces.high))
