"""In-memory Blitz: Algorithm 2 of the Blitz paper, on the dual, with BlitzWS's regions.

x is the gradient of the loss at the current weights, and y a dual point that is feasible for
every column of the subproblem.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np

from blitz_ooc.arrays import Array
from blitz_ooc.duality import Mix
from blitz_ooc.losses.base.loss import blend
from blitz_ooc.solvers.effort import RESOLUTION, Plateau
from blitz_ooc.solvers.exact import finish as exact
from blitz_ooc.solvers.regions import Capsule, Region, safe_region
from blitz_ooc.solvers.subproblem import Subproblem
from blitz_ooc.solvers.tuning import Iteration, Tuner

# Moves the subproblem, settled, and yields after each step until it can lower it no more.
Subsolver: TypeAlias = Callable[[Subproblem], Iterator[None]]

MARGIN = 0.9  # A solve aims at this share of the gap that its caller will check for.
_PROGRESS = np.geomspace(1e-3, 1, 13)  # Where the radius is tabulated against ξ.
_CHOICES = 8  # Sizes of working set.
_LEAST_COLUMNS = 200
_GROWTH = 2  # The least working set, over the support.
_WIDEST = 2  # The greatest working set, over the least.
# So many steps of descent, exact steps or iterations must gain something.
_PATIENCE, _EXACT_PATIENCE, _OUTER_PATIENCE = 30, 5, 3


@dataclass(frozen=True)
class DualIterate:
    """The state after a line search."""

    feasible: Array  # y
    cost: float  # The penalty's conjugate there.
    gap: float  # Between the objective and y's dual value.
    own_gap: float  # The same for x, rescaled, which is all that another solver can reproduce.
    scale: float  # The multiple of x in that.
    live: Array  # The places that screening has not eliminated.


@dataclass(frozen=True)
class Blitz:
    """A choice of region and of subsolver. If it `finishes`, exact steps relieve a slow one."""

    region: Region
    subsolver: Subsolver
    finishes: bool = True

    def iterates(self, whole: Subproblem, tolerance: float) -> Iterator[DualIterate]:
        """Move `whole`, yielding each iteration, until its own gap is within `tolerance` of it.

        A column is eliminated only if all dual points within that tolerance satisfy it, so
        the last one is feasible for every column. The solve ends early if it gains nothing more,
        or once its effort is spent.
        """
        whole.settle()
        live, workspace = np.flatnonzero(np.isfinite(whole.terms.l1)), whole.workspace
        problem, tuner = whole.restricted(live), Tuner()
        feasible, at_y = np.zeros(len(whole.point.dual)), np.zeros(len(live))
        last: _Plan | None = None
        plateau, shrink = Plateau(_OUTER_PATIENCE), 1.0
        while True:
            setup_work = float(problem.lengths.sum())
            mixes = problem.survey(at_y, shrink).candidates(shrink)
            feasible, at_y, cost, gap, own_gap = _line_search(problem, feasible, at_y, mixes)
            scale = mixes[0].x
            if last is not None:
                tuner.record(last.outcome(setup_work, gap))
            whole.adopt(problem, live)
            yield (iterate := DualIterate(feasible, cost, gap, own_gap, scale, live))
            target = tolerance * problem.objective
            if own_gap <= target or whole.effort.is_spent or workspace.out_of_time():
                return
            if plateau.is_reached(own_gap, problem.objective):
                if self.finishes and gap > max(target, RESOLUTION * problem.objective):
                    yield _unrounded(whole, iterate)
                return

            separation = problem.rows.separation(problem.point.dual, feasible)
            kept = _screen(problem, at_y, gap, separation, target)
            if not len(kept):
                return
            problem, live, at_y = problem.restricted(kept), live[kept], at_y[kept]
            working, last = self._plan(problem, tuner, at_y, gap, separation)
            part, work = problem.restricted(working), workspace.work
            is_last = len(working) == len(live) or gap <= target
            goal = 0.0 if is_last else last.tolerance * gap
            last.reached = self.descend(part, goal, MARGIN * target, 2 * setup_work)
            last.solve_work = workspace.work - work
            shrink = part.shrink()
            problem.adopt(part, working)

    def _plan(
        self, problem: Subproblem, tuner: Tuner, at_y: Array, gap: float, separation: float
    ) -> tuple[Array, "_Plan"]:
        """Choose ξ and ε, and return the support and the columns nearest to that region.

        The worst violators of x join them. Any superset keeps the theorems, and y can lag.
        """
        terms, at_x, support = problem.terms, problem.correlations, problem.weights != 0
        least = max(_LEAST_COLUMNS, int(_GROWTH * support.sum()))
        counts = np.geomspace(least, _WIDEST * least, _CHOICES).astype(int).clip(max=len(at_x))
        regions = [self.region(progress, gap, separation) for progress in _PROGRESS]
        radii = np.maximum.accumulate([region.radius * problem.rows.unit for region in regions])

        def distances_from(region: Capsule) -> Array:
            return np.where(support, -np.inf, terms.distances(at_x, at_y, region.near, region.far))

        distances = distances_from(regions[len(regions) // 2])
        order = _nearest(distances, counts[-1] + 1)
        progress = np.interp(np.append(distances[order], np.inf)[counts], radii, _PROGRESS)
        sizes = np.cumsum(problem.lengths[order])[counts - 1]
        choice, tolerance = tuner.choose(progress, sizes) if tuner.ready else (0, 0.1)
        plan = _Plan(float(progress[choice]), tolerance, float(sizes[choice]), gap)

        working = np.zeros(len(at_x), bool)
        region = self.region(plan.progress, gap, separation)
        working[_nearest(distances_from(region), counts[choice])] = True
        from_x = distances_from(Capsule(1.0, 1.0, 0.0))
        violators = _nearest(from_x, least)
        working[violators[from_x[violators] < 0]] = True
        return np.flatnonzero(terms.whole(working)), plan

    def descend(self, part: Subproblem, goal: float, floor: float, allowance: float) -> float:
        """Run the subsolver until the gap is within `goal`, and return the gap.

        It goes on towards `floor` for as long as its work is within `allowance`.
        """
        workspace, effort = part.workspace, part.effort
        limit = workspace.work + allowance

        def run(steps: Iterator[None], measure: Callable[[], float], patience: int) -> float | None:
            """Return the gap at which to stop, or None if the steps give out before that."""
            plateau = Plateau(patience)
            for _ in steps:
                gap, objective = measure(), part.objective
                effort.steps += 1
                workspace.heartbeat.beat(objective, gap)
                is_enough = gap <= floor or (gap <= goal and workspace.work >= limit)
                if is_enough or effort.is_spent or workspace.out_of_time():
                    return gap
                if plateau.is_reached(gap, objective):
                    break
            return None

        gap = run(self._descent_steps(part), part.gap, _PATIENCE)
        floor = max(floor, RESOLUTION * part.objective)
        if gap is None and self.finishes and part.own_gap() > floor:
            gap = run(exact.exact_steps(part), part.own_gap, _EXACT_PATIENCE)
        return part.own_gap() if gap is None else gap

    def _descent_steps(self, part: Subproblem) -> Iterator[None]:
        """Run the subsolver until exact steps would cost less."""
        effort, workspace, steps = part.effort, part.workspace, self.subsolver(part)
        while not (self.finishes and exact.is_due(part)):
            work = workspace.work
            if next(steps, StopIteration) is StopIteration:
                return
            effort.descent_steps += 1
            effort.descent_work += workspace.work - work
            yield


@dataclass
class _Plan:
    """An iteration, from its choice until its outcome is known."""

    progress: float
    tolerance: float
    size: float
    gap: float
    solve_work: float = 0.0
    reached: float = 0.0

    def outcome(self, setup_work: float, gap: float) -> Iteration:
        before = max(self.gap, 1e-300)
        return Iteration(
            self.progress, self.tolerance, self.size, setup_work, self.solve_work,
            self.reached / before, gap / before,
        )  # fmt: skip


def _nearest(distances: Array, count: int) -> Array:
    """Return the places of the `count` least distances, nearest first."""
    places = np.argpartition(distances, min(count, len(distances)) - 1)[:count]
    return places[np.argsort(distances[places])]


def _line_search(
    problem: Subproblem, feasible: Array, at_y: Array, mixes: list[Mix]
) -> tuple[Array, Array, float, float, float]:
    """Return the best feasible mix of x and y, its correlations, cost and gap, and x's own."""
    mixes = mixes if at_y.any() or mixes[0].cost else mixes[:1]  # From 0, a step is a rescaling.
    gaps = [problem.gap_at(mix, feasible, at_y) for mix in mixes]
    best = mixes[int(np.argmin(gaps))]
    at_best = blend(best, problem.correlations, at_y)
    return blend(best, problem.point.dual, feasible), at_best, best.cost, min(gaps), gaps[0]


def _unrounded(whole: Subproblem, last: DualIterate) -> DualIterate:
    """Return the last iterate, with a better y if the scores' rounding stood in the way."""
    usable = whole.restricted(np.flatnonzero(np.isfinite(whole.terms.l1)))
    if (found := exact.unrounded_dual(usable)) is None:
        return last
    feasible, cost = found
    gap = max(usable.objective + usable.rows.conjugate(feasible) + cost, 0.0)
    return replace(last, feasible=feasible, cost=cost, gap=gap) if gap < last.gap else last


def screening_ball(gap: float, separation: float, target: float) -> Capsule:
    """Return a ball that holds the optimum and every feasible point within `target` of it."""
    ball = safe_region(gap, separation)
    return replace(ball, radius=ball.radius + math.sqrt(2 * target))


def _screen(
    problem: Subproblem, at_y: Array, gap: float, separation: float, target: float
) -> Array:
    """Return the places that BlitzScreen cannot eliminate."""
    ball = screening_ball(gap, separation, target)
    distances = problem.terms.distances(problem.correlations, at_y, ball.near, ball.far)
    kept = (distances <= ball.radius * problem.rows.unit) | (problem.weights != 0)
    return np.flatnonzero(problem.terms.whole(kept))
