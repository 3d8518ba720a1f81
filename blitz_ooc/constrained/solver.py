"""The working-set loop: Algorithm 2 of Blitz, and Algorithms 1 and 2 of BlitzWS."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from blitz_ooc.arrays import Array
from blitz_ooc.constrained.checks import as_array
from blitz_ooc.constrained.forms import Affine
from blitz_ooc.constrained.problem import Problem, squared_distance
from blitz_ooc.constrained.selection import Iterate, SegmentView
from blitz_ooc.constrained.subproblem import Bound, Solved, solve
from blitz_ooc.constrained.terms import Constraints
from blitz_ooc.errors import DataError, OptionError
from blitz_ooc.solvers.regions import REGIONS
from blitz_ooc.solvers.tuning import Iteration, Tuner

_CANDIDATES = np.geomspace(1e-4, 1, 21)  # Of ξ.
_FIRST_SIZE, _FIRST_TOLERANCE = 100, 0.5  # Blitz, §3.4.
_SETUP_PRODUCTS = 20  # An iteration's work outside its subproblem, for each term.
_PATIENCE = 3


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The keywords of `minimize`.

    Attributes:
        tol: Stop when the gap is within this share of the objective's size, plus `atol`.
        region: `"capsule"` is BlitzWS, and `"ball"` is Blitz.
        progress: ξ. A larger value takes more terms, and removes more of the gap. None tunes it.
        tolerance: ε, a subproblem's gap as a share of the last gap. 0 solves it to a tenth of the
            final one, and None tunes it.
    """

    tol: float = 1e-6
    atol: float = 1e-12
    max_iterations: int = 1000
    region: str = "capsule"
    progress: float | None = None
    tolerance: float | None = None

    def __post_init__(self) -> None:
        for name, is_valid, expected in (
            ("tol", 0 <= self.tol < np.inf, "finite and not negative"),
            ("atol", 0 < self.atol < np.inf, "finite and positive"),
            ("max_iterations", self.max_iterations >= 0, "at least 0"),
            ("region", self.region in REGIONS, " or ".join(REGIONS)),
            ("progress", self.progress is None or 0 < self.progress <= 1, "in (0, 1]"),
            ("tolerance", self.tolerance is None or 0 <= self.tolerance < 1, "in [0, 1)"),
        ):
            if not is_valid:
                raise OptionError(f"{name} must be {expected}, not {getattr(self, name)!r}")


def minimize(problem: Problem, start: ArrayLike, **settings: Any) -> Iterate:
    """Solve a problem from any `start`. The keywords are the fields of `Settings`."""
    for iterate in blitz_steps(problem, start, **settings):  # noqa: B007
        pass
    return iterate


def min_norm(A: Any, b: ArrayLike, start: ArrayLike | None = None, **settings: Any) -> Iterate:
    """Find the shortest x with Ax ≤ b (BlitzMN). The objective is ½‖x‖²."""
    forms = Affine(A, b)
    start = np.zeros(forms.dimension or 0) if start is None else start
    return minimize(Problem(squared_distance(), Constraints(forms)), start, **settings)


def blitz_steps(problem: Problem, start: ArrayLike, **settings: Any) -> Iterator[Iterate]:
    """Yield the first iterate and each one after it. The last says why it is the last."""
    loop = _Loop(problem, Settings(**settings))
    iterate, idle = loop.begin(start), 0
    while not (status := loop.status(iterate, idle)):
        yield iterate
        gap, iterate = iterate.gap, loop.advance(iterate)
        idle = 0 if iterate.gap < gap else idle + 1
    yield replace(iterate, status=status)


class _Loop:
    def __init__(self, problem: Problem, settings: Settings) -> None:
        self._problem, self._settings = problem, settings
        self._region = REGIONS[settings.region]
        self._tuner = Tuner()

    def status(self, iterate: Iterate, idle: int) -> str | None:
        if iterate.gap <= self._target(iterate):
            return "converged"
        if iterate.iterations >= self._settings.max_iterations:
            return "max_iterations"
        return "stalled" if idle >= _PATIENCE else None

    def begin(self, start: ArrayLike) -> Iterate:
        """Find a feasible y, and minimise ψ plus the terms' tangents there for x."""
        problem, y = self._problem, np.array(as_array("start", start, 1))
        if others := {each.forms.dimension for each in problem.families} - {None, len(y)}:
            raise DataError(f"start has {len(y)} entries, but some terms take {others.pop()}")
        problem.function.check(y, y)
        y = _feasible_point(problem, y)
        lines, none = problem.tangents(problem.levels(y)), np.zeros(len(problem), bool)
        # Linearising a curved h_i at y keeps it a lower bound.
        free = problem.relaxed(none, lines, y)
        aim = self._settings.atol + 1e-3 * self._settings.tol * abs(problem.value(y))
        solution = solve(free, y, np.empty(0), aim, lambda found: found.gap <= aim)
        bound = replace(solution.bound, lines=lines)
        return self._iterate(y, solution.point, bound, none)

    def advance(self, last: Iterate) -> Iterate:
        """Choose a working set, solve its subproblem, and move y towards the solution."""
        view = SegmentView(self._problem, last)
        progress, tolerance = self._choose(view, last)
        kept, lines = view.undecided(self._region(progress, view.gap, view.separation))
        kept |= lines.slopes != last.multipliers  # (C3): keep what the last bound rests on.
        solution = self._solve(
            self._problem.relaxed(kept, lines, last.point), kept, last, tolerance
        )
        lines.slopes[kept], lines.offsets[kept] = solution.bound.lines
        iterate = self._iterate(
            last.point, solution.point, replace(solution.bound, lines=lines), kept
        )
        iterate = replace(
            _keeping_the_best(iterate, last),
            iterations=last.iterations + 1,
            progress=progress,
            tolerance=tolerance,
        )
        size = len(iterate.working_set)
        work = _SETUP_PRODUCTS * len(self._problem), solution.products * size
        shares = solution.gap / last.gap, iterate.gap / last.gap
        self._tuner.record(Iteration(progress, tolerance, size, *work, *shares))
        return iterate

    def _choose(self, view: SegmentView, last: Iterate) -> tuple[float, float]:
        progress, tolerance = self._settings.progress, self._settings.tolerance
        candidates = _CANDIDATES if progress is None else np.array([progress])
        sizes = view.sizes(self._region, candidates, last.multipliers)
        if self._tuner.ready:
            best, tuned = self._tuner.choose(candidates, sizes)
        else:
            best, tuned = np.flatnonzero(sizes <= sizes.min() + _FIRST_SIZE)[-1], _FIRST_TOLERANCE
        return float(candidates[best]), tuned if tolerance is None else tolerance

    def _solve(self, relaxed: Problem, kept: Array, last: Iterate, tolerance: float) -> Solved:
        """Solve a subproblem until both conditions of §4.7 hold, or it is as good as exact."""
        exact = self._target(last) / 10

        def enough(found: Solved) -> bool:
            moved = found.point - last.relaxed_point
            due = (1 - tolerance) * relaxed.function.modulus / 2 * float(moved @ moved)
            gained = found.bound.value - last.lower_bound
            return found.gap <= exact or (found.gap <= tolerance * last.gap and gained >= due)

        aim = max(tolerance * last.gap, exact)
        return solve(relaxed, last.relaxed_point, last.multipliers[kept], aim, enough)

    def _iterate(self, y: Array, z: Array, bound: Bound, kept: Array) -> Iterate:
        self._problem.function.check(z, y)
        y = self._problem.search_segment(y, z)
        objective, multipliers = self._problem.value(y), bound.lines.slopes
        return Iterate(
            y, objective, bound.minimiser, bound.value, multipliers, np.flatnonzero(kept)
        )

    def _target(self, iterate: Iterate) -> float:
        return self._settings.atol + self._settings.tol * abs(iterate.objective)


def _keeping_the_best(new: Iterate, old: Iterate) -> Iterate:
    """Undo what rounding, or a subproblem that was not solved, has made worse."""
    if new.objective > old.objective:
        new = replace(new, point=old.point, objective=old.objective)
    if new.lower_bound >= old.lower_bound:
        return new
    return replace(old, point=new.point, objective=new.objective, working_set=new.working_set)


def _feasible_point(problem: Problem, start: Array) -> Array:
    """Project `start`, roughly, onto more and more of the constraints, until it meets them all."""
    x, kept, slopes = start, np.zeros(len(problem), bool), np.zeros(len(problem))
    while (broken := np.flatnonzero(problem.hard & ((levels := problem.levels(x)) > 0))).size:
        steepness = problem.steepness(x)[broken]
        if not steepness.all():
            raise DataError(f"no point satisfies constraint {broken[steepness == 0][0]}")
        if kept[broken].any():
            raise DataError(
                f"found no point that satisfies constraint {broken[kept[broken]][0]} with the "
                "others; they contradict each other, or leave no interior, as an equality does"
            )
        distances = levels[broken] / steepness
        kept[broken[np.argsort(-distances)[:_FIRST_SIZE]]] = True
        part = problem.take(kept, squared_distance(start))
        aim = max(float(distances.max()), 1e-6 * float(np.linalg.norm(x))) ** 2
        aim += float(np.square(x - start).sum()) / 10
        solution = solve(part, x, slopes[kept], aim, lambda found: found.objective < np.inf)
        x, slopes[kept] = solution.point, solution.bound.lines.slopes
    return x
