"""The fits that follow an L1 fit: reweighted ones for a concave penalty, and then a relaxed one."""

from dataclasses import dataclass

import numpy as np

from blitz_ooc.arrays import Array, in_any
from blitz_ooc.penalties.base.concave import Concave
from blitz_ooc.penalties.base.penalty import ColumnStatistics
from blitz_ooc.penalties.base.stage import Stage
from blitz_ooc.problem import Problem

SEPARATED = (
    "the features that have lost their penalty separate the classes, so weights can grow for "
    "ever and there is no optimum; raise λ"
)
_TIGHTER, _TIGHTEST = 1e-4, 1e-12


def aim(problem: Problem, tol: float) -> float:
    """Return the relative gap for a solve to aim at.

    Which weights are 0 decides the next stage, and a loose fit leaves that to chance. With little
    penalty left, a gap is also the square of the distance from stationarity.
    """
    return min(max(_TIGHTER * tol, _TIGHTEST), tol) if problem.has_stages else tol


@dataclass(frozen=True)
class Reached:
    """The weights that a problem has reached at some strength: a row for each output."""

    problem: Problem
    strength: float
    columns: ColumnStatistics
    weights: Array

    def next_stage(self, tol: float) -> Stage | None:
        """Return the stage that follows a fit which ends here, if any does."""
        stage = self.reweighted(tol)
        if stage is None and self.problem.relaxes and not self.problem.is_relaxed:
            ids = self.columns.ids[in_any(self.weights)]
            return Stage(ids, np.zeros((len(self.weights), len(ids))), is_relaxed=True)
        return stage

    def reweighted(self, tol: float) -> Stage | None:
        """Return the penalty's tangent here, unless no share is over `tol` from the present one."""
        if not isinstance(penalty := self.problem.penalty, Concave) or self.problem.is_relaxed:
            return None
        stage = Stage(self.columns.ids, penalty.shares(self.columns, self.weights, self.strength))
        ids = np.union1d(stage.ids, self._present.ids)
        change = np.abs(stage.shares_of(ids) - self._present.shares_of(ids)).max(initial=0)
        return stage if change > tol else None

    def excess(self) -> float:
        """Return the user's penalty, less that of the present stage."""
        if not isinstance(penalty := self.problem.penalty, Concave) or self.problem.is_relaxed:
            return 0.0
        shares = penalty.mean_shares(self.columns, self.weights, self.strength)
        shares -= self._present.shares_of(self.columns.ids)
        kinks = penalty.elastic_net(self.columns, self.strength).kinks()
        return sum(
            kinks.value(row.clip(0)) - kinks.value(row.clip(max=0))
            for row in shares * np.abs(self.weights)
        )

    @property
    def _present(self) -> Stage:
        return self.problem.stage or Stage(np.empty(0, np.uint64), np.empty((len(self.weights), 0)))
