"""Which columns an in-memory solve works on, and which it can leave out for good."""

import math
from dataclasses import replace

import numpy as np

from blitz_ooc.arrays import Array
from blitz_ooc.solvers.blitz.dual import DualIterate
from blitz_ooc.solvers.regions import Capsule, Region, safe_region
from blitz_ooc.solvers.subproblem import Subproblem
from blitz_ooc.solvers.tuning import Iteration, Tuner
from blitz_ooc.solvers.workspace import Workspace

_PROGRESS = np.geomspace(1e-3, 1, 13)  # Where the radius is tabulated against ξ.
_CHOICES = 8  # Sizes of working set.
_LEAST_COLUMNS = 200
_GROWTH = 3  # The least working set, over the support.
_WIDEST = 2  # The greatest working set, over the least.


class Selector:
    """Chooses each working set, from what the earlier ones cost and gained."""

    def __init__(self, region: Region, workspace: Workspace) -> None:
        self._region, self._workspace, self._tuner = region, workspace, Tuner()
        self._asked: tuple[float, float, float] | None = None  # ξ, ε and the size.
        self._gap = self._work = self._reached = 0.0
        self.has_every_violator = False  # Whether the last working set has all that x violates.

    def choose(
        self, live: Subproblem, y: DualIterate, separation: float, setup_work: float
    ) -> tuple[Array, float]:
        """Choose ξ and ε. Return the support with the columns nearest to that region, and ε.

        The worst violators of x join them. Any superset keeps the theorems, and y can lag.
        """
        if self._asked is not None:
            gaps = self._reached / self._gap, y.gap / self._gap
            self._tuner.record(Iteration(*self._asked, setup_work, self._work, *gaps))
        terms, at_x, support = live.terms, live.correlations, live.weights != 0
        least = max(_LEAST_COLUMNS, int(_GROWTH * support.sum()))
        counts = np.geomspace(least, _WIDEST * least, _CHOICES).astype(int).clip(max=len(at_x))
        regions = [self._region(progress, y.gap, separation) for progress in _PROGRESS]
        radii = np.maximum.accumulate([region.radius * live.point.unit for region in regions])

        def distances_from(region: Capsule) -> Array:
            distances = terms.distances(at_x, y.correlations, region.near, region.far)
            return np.where(support, -np.inf, distances)

        distances = distances_from(regions[len(regions) // 2])
        order = _nearest(distances, counts[-1] + 1)
        progress = np.interp(np.append(distances[order], np.inf)[counts], radii, _PROGRESS)
        sizes = np.cumsum(live.lengths[order])[counts - 1]
        choice, tolerance = self._tuner.choose(progress, sizes) if self._tuner.ready else (0, 0.1)
        self._asked = float(progress[choice]), tolerance, float(sizes[choice])
        self._gap, self._work = max(y.gap, 1e-300), self._workspace.work

        working = np.zeros(len(at_x), bool)
        region = self._region(self._asked[0], y.gap, separation)
        working[_nearest(distances_from(region), counts[choice])] = True
        from_x = distances_from(Capsule(1.0, 1.0, 0.0))
        violators = _nearest(from_x, least)
        working[violators[from_x[violators] < 0]] = True
        self.has_every_violator = bool(working[from_x < 0].all())
        return np.flatnonzero(terms.whole(working)), tolerance

    def solved(self, gap: float) -> None:
        """Note that the last working set has just been solved to this gap."""
        self._reached, self._work = gap, self._workspace.work - self._work


def screen(live: Subproblem, y: DualIterate, separation: float, target: float) -> Array:
    """Return the places that BlitzScreen cannot eliminate."""
    if live.loss.smoothness == math.inf:  # No ball is known to hold the optimum.
        return np.arange(len(live.weights))
    ball = screening_ball(y.gap, separation, target)
    distances = live.terms.distances(live.correlations, y.correlations, ball.near, ball.far)
    kept = (distances <= ball.radius * live.point.unit) | (live.weights != 0)
    return np.flatnonzero(live.terms.whole(kept))


def screening_ball(gap: float, separation: float, target: float) -> Capsule:
    """Return a ball that holds the optimum and every feasible point within `target` of it."""
    ball = safe_region(gap, separation)
    return replace(ball, radius=ball.radius + math.sqrt(2 * target))


def _nearest(distances: Array, count: int) -> Array:
    """Return the places of the `count` least distances, nearest first."""
    places = np.argpartition(distances, min(count, len(distances)) - 1)[:count]
    return places[np.argsort(distances[places])]
