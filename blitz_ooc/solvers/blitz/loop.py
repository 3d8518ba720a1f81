"""The loop of in-memory Blitz, and the solve of each working set."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import TypeAlias

from blitz_ooc.solvers.blitz.dual import DualIterate
from blitz_ooc.solvers.blitz.selection import Selector, screen
from blitz_ooc.solvers.effort import RESOLUTION, Plateau
from blitz_ooc.solvers.exact import finish as exact
from blitz_ooc.solvers.regions import Region
from blitz_ooc.solvers.settle import settle
from blitz_ooc.solvers.subproblem import Subproblem

# Moves the subproblem, settled, and yields after each step until it can lower it no more.
Subsolver: TypeAlias = Callable[[Subproblem], Iterator[None]]

MARGIN = 0.9  # A solve aims at this share of the gap that its caller will check for.
# So many steps of descent, exact steps or iterations must gain something.
_PATIENCE, _EXACT_PATIENCE, _OUTER_PATIENCE = 30, 5, 3


@dataclass(frozen=True)
class InMemoryBlitz:
    """A choice of region and of subsolver. If it `finishes`, exact steps relieve a slow one."""

    region: Region
    subsolver: Subsolver
    finishes: bool = True

    def iterates(self, whole: Subproblem, tolerance: float) -> Iterator[DualIterate]:
        """Move `whole`, yielding each y, until x's own gap is within `tolerance` or stops falling.

        A column is eliminated only if all dual points within that tolerance satisfy it, so
        the last one is feasible for every column.
        """
        settle(whole)
        y, shrink = DualIterate.zero(whole), 1.0
        live = whole.restricted(y.live)
        selector, plateau = Selector(self.region, whole.workspace), Plateau(_OUTER_PATIENCE)
        while True:
            y = y.step_towards(live, shrink)  # The line search, as far as is feasible.
            whole.adopt(live, y.live)
            yield y
            target, setup_work = tolerance * live.objective, float(live.lengths.sum())
            if y.own_gap <= target or whole.must_stop:
                return
            if plateau.is_reached(y.own_gap, live.objective):
                break
            separation = live.loss.separation(live.point, y.feasible.vector)
            if not len(kept := screen(live, y, separation, target)):
                return
            live, y = live.restricted(kept), y.restricted(kept)
            working, epsilon = selector.choose(live, y, separation, setup_work)
            part = live.restricted(working)
            goal = 0.0 if len(working) == len(kept) or y.gap <= target else epsilon * y.gap
            allowance = 2 * setup_work if selector.has_every_violator else 0.0
            selector.solved(self.descend(part, goal, MARGIN * target, allowance))
            shrink = part.shrink()
            live.adopt(part, working)
        if self.finishes and y.gap > max(target, RESOLUTION * live.objective):
            yield y.unrounded(whole)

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
                if is_enough or part.must_stop:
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
