"""The strong rule: Blitz's passes and solves, but columns are chosen along a falling λ.

Tibshirani et al., "Strong Rules for Discarding Predictors in Lasso-type Problems". At the solution
for λ_k, a column is kept for λ_{k+1} if its *entry*, the λ below which it would violate, is at
least 2λ_{k+1} − λ_k. The pool keeps the greatest entries, and so every violator of the last solve
first. The greatest that it leaves out then sets the lowest λ_{k+1} that the rule allows.
"""

from collections import deque
from dataclasses import dataclass, field

import numpy as np

from blitz_ooc.arrays import Array
from blitz_ooc.fitting.method import Need
from blitz_ooc.fitting.state import State
from blitz_ooc.methods.blitz.loop import Blitz, Rule
from blitz_ooc.penalties.base.terms import Terms
from blitz_ooc.streaming.dual_update import DualUpdate
from blitz_ooc.streaming.fits import Fit
from blitz_ooc.streaming.solves import PoolSolver

_ON_THE_WAY = 1e-3  # The tolerance above the target, where a solution only has to rank columns.
_LEAST_FALL = 0.99  # A λ that falls less has met the limit of the pool.


class Strong(Blitz):
    """A column's distance is minus its entry."""

    supports = Need.BASELINE | Need.ANY_SMOOTH_LOSS | Need.ANY_SUBSOLVER | Need.RESTARTS
    supports |= Need.ANY_PENALTY & ~Need.NO_L1_TERM

    @property
    def rule(self) -> Rule:
        return Rule(_entries, _distances, screens=False, solver=_FallingSolver)


@dataclass(frozen=True)
class _FallingSolver(PoolSolver):
    """Solves each fit at the lowest λ that the rule allows."""

    levels: dict[Fit, float] = field(default_factory=dict)  # λ_k

    def solve_fit(self, fit: Fit, scanned: Array | None, n_fits: int) -> None:
        working, table = self.working, self.table
        last = self.levels.get(fit, table.lambda_max if table.is_cold else fit.lambda_)
        level = self.levels[fit] = min(max((last - working.pool.threshold) / 2, fit.lambda_), last)
        if level == fit.lambda_:
            super().solve_fit(fit, scanned, n_fits)
        elif working.holds(fit.solution.support) and not working.workspace.out_of_time():
            subproblem = working.subproblem(fit.problem, level, fit.solution)
            deque(self.blitz.iterates(subproblem, _ON_THE_WAY), 0)
            fit.solution = working.solution(subproblem)
            if level > _LEAST_FALL * last:
                self.levels[fit] = fit.lambda_

    def state(self, unit: float = 1.0) -> State:
        """The threshold is the greatest entry that was left out."""
        return super().state(unit=-1.0)


def _entries(update: DualUpdate, widest: float) -> Array:
    return _distances(update.terms, update.at_x) * update.fit.lambda_


def _distances(terms: Terms, at_x: Array) -> Array:
    return np.select([terms.free, terms.usable], [-np.inf, -terms.pressures(at_x)], np.inf)
