"""The strong rule: Blitz's passes and solves, but columns are chosen along a falling λ.

Tibshirani et al., "Strong Rules for Discarding Predictors in Lasso-type Problems". At the solution
for λ_k, a column is kept for λ_{k+1} if its *entry*, the λ below which it would violate, is at
least 2λ_{k+1} − λ_k. The pool keeps the greatest entries, and so every violator of the last solve
first. The greatest that it leaves out then sets the lowest λ_{k+1} that the rule allows.
"""

from collections import deque
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from blitz_ooc.arrays import Array
from blitz_ooc.fitting.job import Job
from blitz_ooc.fitting.method import Method, Need, States
from blitz_ooc.methods.blitz.loop import PASSES_WITHOUT_Y
from blitz_ooc.penalties.base.terms import Terms
from blitz_ooc.solvers.blitz.loop import InMemoryBlitz
from blitz_ooc.solvers.regions import REGIONS
from blitz_ooc.solvers.subsolvers import subsolver_named
from blitz_ooc.streaming.dual_update import DualUpdate
from blitz_ooc.streaming.fits import Fit
from blitz_ooc.streaming.opening import open_fits
from blitz_ooc.streaming.planner import Planner
from blitz_ooc.streaming.solves import PoolSolver
from blitz_ooc.streaming.sweeps import Sweeper
from blitz_ooc.streaming.table import FitTable
from blitz_ooc.streaming.working_set import open_stream

_ON_THE_WAY = 1e-3  # The tolerance above the target, where a solution only has to rank columns.
_LEAST_FALL = 0.99  # A λ that falls less has met the limit of the pool.


@dataclass(frozen=True)
class Strong(Method):
    """A column's distance is minus its entry."""

    supports = Need.BASELINE | Need.ANY_SMOOTH_LOSS | Need.ANY_SUBSOLVER | Need.RESTARTS
    supports |= Need.ANY_PENALTY & ~Need.NO_L1_TERM

    region: str
    subsolver: str
    greedy_rule: str
    greedy_search: str

    def states(self, job: Job) -> States:
        subsolver = subsolver_named(self.subsolver, self.greedy_rule, self.greedy_search)
        blitz = InMemoryBlitz(REGIONS[self.region], subsolver)
        passes, working = open_stream(job)
        window = working.allocation.window
        table = FitTable(job, passes, window, PASSES_WITHOUT_Y if self.region == "capsule" else 0)
        planner = Planner(passes, working, job.stop.tol, _entries)
        solver, sweeper = PoolSolver(blitz, working, table), Sweeper(blitz, passes, working, table)
        levels: dict[Fit, float] = {}  # λ_k. A warm or resumed fit is at its target.
        if not table.resume():
            table.lambda_max, table.chains = open_fits(job, passes, working, _distances)
            levels = {} if any(job.starts) else dict.fromkeys(table.fits, table.lambda_max)
            _solve(solver, table.unfinished()[:window], {}, levels)
        yield solver.state(unit=-1.0)
        while fits := table.unfinished():
            working.make_room(table.n_weights)
            if batch := working.batch(fits):
                sweeper.forget()
                _solve(solver, batch, planner.scan(batch, may_screen=False), levels)
                yield solver.state(unit=-1.0)
            else:
                yield sweeper.sweep()


def _solve(
    solver: PoolSolver, batch: Sequence[Fit], scanned: Mapping[Fit, Array], levels: dict[Fit, float]
) -> None:
    """Solve each fit at the lowest λ that the rule allows."""
    working, batch = solver.working, solver.served(batch)
    for fit in solver.table.in_turn(batch):
        last = levels.get(fit, fit.lambda_)
        level = levels[fit] = min(max((last - working.pool.threshold) / 2, fit.lambda_), last)
        if level == fit.lambda_:
            solver.solve_fit(fit, scanned.get(fit), len(batch))
        elif working.holds(fit.solution.support) and not working.workspace.out_of_time():
            subproblem = working.subproblem(fit.problem, level, fit.solution)
            deque(solver.blitz.iterates(subproblem, _ON_THE_WAY), 0)
            fit.solution = working.solution(subproblem)
            if level > _LEAST_FALL * last:
                levels[fit] = fit.lambda_


def _entries(update: DualUpdate, widest: float) -> Array:
    return _distances(update.terms, update.at_x) * update.fit.lambda_


def _distances(terms: Terms, at_x: Array) -> Array:
    return np.select([terms.free, terms.usable], [-np.inf, -terms.pressures(at_x)], np.inf)
