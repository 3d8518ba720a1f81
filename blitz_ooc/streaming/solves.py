"""The solves that follow a pass."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np

from blitz_ooc.arrays import Array
from blitz_ooc.duality import Mix
from blitz_ooc.fitting.stages import aim
from blitz_ooc.fitting.state import State
from blitz_ooc.problem import Problem
from blitz_ooc.solvers.blitz.loop import MARGIN, InMemoryBlitz
from blitz_ooc.solvers.effort import MOST_STEPS
from blitz_ooc.solvers.exact.finish import can_finish
from blitz_ooc.solvers.subproblem import Subproblem
from blitz_ooc.streaming.fits import Fit
from blitz_ooc.streaming.support import Support
from blitz_ooc.streaming.table import FitTable
from blitz_ooc.streaming.working_set import WorkingSet

# A solve gives way to a pass once it has cost this many readings of the data, and has brought
# the gap down to ε of the last pass's. The more it has cost, the looser ε is.
_SOLVE_WORK, _PATIENT_SPENDING = 2.0, 1.5
_TIGHTEST, _LOOSEST = 0.003, 0.05
_PATIENCE = 3, 0.1  # A fit has stalled unless so many of the longest solves cut the gap so much.
_MOST_REWEIGHTINGS = 20  # Of a concave penalty, each with a solve, before another pass.
_RUNNERS_UP = 3  # For each weight.


@dataclass(frozen=True)
class PoolSolver:
    """Solves a table's fits over the resident columns."""

    blitz: InMemoryBlitz
    working: WorkingSet
    table: FitTable

    def solve(self, batch: Sequence[Fit], scanned: Mapping[Fit, Array]) -> None:
        """Solve the fits that a pass served. `scanned` has the x that it saw of each."""
        pool, allocation = self.working.pool, self.working.allocation
        is_clear = pool.clearance == math.inf and len(self.table.chains) <= allocation.window
        if is_clear or pool.count == allocation.shape.n_columns:  # The pool suits every fit.
            batch = self.table.unfinished()
        for fit in self.table.in_turn(batch):
            for _ in range(_MOST_REWEIGHTINGS):
                self.solve_fit(fit, scanned.get(fit), len(batch))
                if not self._reweight(fit):
                    break

    def solve_fit(self, fit: Fit, scanned: Array | None, n_fits: int) -> None:
        """Solve until another pass would gain more. `n_fits` share the cost of that."""
        working, workspace, tol = self.working, self.working.workspace, self.table.tol
        if workspace.out_of_time():
            return
        if not working.holds(fit.solution.support):  # If that lasts, the fit goes over to sweeps.
            fit.gaps.append(fit.certificate.gap)
            return
        subproblem = working.subproblem(fit.problem, fit.strength, fit.solution)
        gap, began = fit.certificate.gap, workspace.work
        allowance = _SOLVE_WORK * max(working.allocation.shape.nnz, 1) / math.sqrt(n_fits)
        for y in self.blitz.iterates(subproblem, MARGIN * aim(fit.problem, tol)):
            if is_separated := subproblem.is_separated:
                break
            spent = (workspace.work - began) / allowance
            reduction = min(_TIGHTEST * max(spent / _PATIENT_SPENDING, 1) ** 2, _LOOSEST)
            # Within `tol`, a pass would end the stage short of its aim.
            is_near = fit.problem.has_stages and y.own_gap <= tol * subproblem.objective
            is_enough = spent >= 1 and y.own_gap <= reduction * gap and not is_near
            if is_enough and not self._is_clear(subproblem, subproblem.point.dual, scanned):
                break
        fit.solution, fit.shrink = working.solution(subproblem), y.scale * (1 - 1e-14)
        if self._is_clear(subproblem, y.feasible.vector, scanned):
            fit.improve_bound(subproblem.loss, y.feasible.vector, [Mix(1.0, 0.0, y.feasible.cost)])
        if is_separated:
            fit.stall = self.table.why_separated(fit)
        elif subproblem.effort.is_spent:
            fit.count_round(f"solves of {MOST_STEPS:,} steps", *_PATIENCE, tol)
        elif self._clearance(fit.problem) == math.inf and not workspace.out_of_time():
            fit.stall = self._why_stuck(subproblem) if fit.certificate.relative_gap > tol else None
        fit.gaps.append(fit.certificate.gap)

    def state(self, unit: float = 1.0) -> State:
        """Return the table's state, with what the last pass chose. τ is its threshold·`unit`."""
        pool, chains = self.working.pool, self.table.chains
        threshold = unit * pool.threshold if math.isfinite(pool.threshold) else None
        runners_up = None  # The nearest without a weight: most of tomorrow's newcomers are there.
        if threshold is not None and len(chains[0]) == 1:
            support = Support.join([fit.solution.support for (fit,) in chains])
            ids = pool.block.ids[np.argsort(pool.distances)]
            runners_up = np.sort(ids[~np.isin(ids, support.ids)][: _RUNNERS_UP * len(support)])
        return self.table.state(pool.count, threshold=threshold, runners_up=runners_up)

    def _reweight(self, fit: Fit) -> bool:
        """Follow a concave penalty's tangents over the support. Return whether there were any."""
        working, tol, support = self.working, self.table.tol, fit.solution.support
        if fit.stall or not fit.problem.stage or not (stage := fit.reached.reweighted(tol)):
            return False
        if working.workspace.out_of_time() or not working.holds(support):
            return False
        whole = working.subproblem(fit.problem, fit.strength, fit.solution)
        places = np.flatnonzero(np.isin(whole.block.ids[whole.columns], support.ids))
        part, problem = whole.restricted(places), fit.problem
        steps = islice(self.blitz.subsolver(part), MOST_STEPS)
        while stage and not part.must_stop:
            problem = problem.at_stage(stage)
            # No column counts as free, as each step would then end in a solve for those.
            barely = replace(stage, shares=stage.shares.clip(1e-100))
            part.terms = support.terms(problem.at_stage(barely), fit.lambda_)
            if next(steps, StopIteration) is StopIteration:
                break
            stage = (
                support.with_weights(part.weights)
                .reached(problem, fit.lambda_)
                .reweighted(tol / 10)
            )
        whole.adopt(part, places)
        fit.solution = working.solution(whole)
        return fit.begin(fit.reached.reweighted(0.0))

    def _clearance(self, problem: Problem) -> float:
        """A relaxed fit has no use for any but its own columns."""
        stage, pool = problem.stage, self.working.pool
        is_whole = stage and stage.is_relaxed and np.isin(stage.ids, pool.block.ids).all()
        return math.inf if is_whole else pool.clearance

    def _is_clear(self, subproblem: Subproblem, dual: Array, scanned: Array | None) -> bool:
        """Whether `dual` is too near the scanned x to violate any column that is not resident."""
        clearance = self._clearance(subproblem.problem)
        if scanned is None or not 0 < clearance < math.inf:
            return clearance == math.inf
        return subproblem.rows.length(dual - scanned) <= clearance

    def _why_stuck(self, subproblem: Subproblem) -> str:
        """Say why a solve over every column that matters got no further, if it fell short."""
        if subproblem.loss.is_coupled():
            return "descent gains nothing more, as the weights' columns are too nearly dependent"
        if self.blitz.finishes and not can_finish(subproblem):
            return (
                "descent gains nothing more, and --mem has no room to factorise the weights' "
                "columns"
            )
        return "no step gains any more, as rounding in float64 is too coarse for these values and λ"
