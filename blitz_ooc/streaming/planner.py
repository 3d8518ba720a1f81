"""One pass of limited-memory Blitz (§3.6): the dual step, the certificate and the working set."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from blitz_ooc.arrays import Array
from blitz_ooc.duality import StepLimit
from blitz_ooc.rows.base import ScannedBlock
from blitz_ooc.streaming.dual_update import DualUpdate, dual_updates
from blitz_ooc.streaming.fits import Fit
from blitz_ooc.streaming.passes import Passes
from blitz_ooc.streaming.pool import PINNED
from blitz_ooc.streaming.working_set import WorkingSet

_CACHED = 2**17  # Numbers in float64.
_FEW = 0.1


@dataclass(frozen=True)
class Planner:
    """Fills the pool with the nearest columns, and so picks τ, in the pass that measures them."""

    passes: Passes
    working: WorkingSet
    tol: float
    # A block's distances for one fit, given the widest reach among the fits that share the pool.
    rank: Callable[[DualUpdate, float], Array]

    def scan(self, fits: Sequence[Fit], may_screen: bool) -> dict[Fit, Array]:
        """Certify the fits and fill the pool for them. Return each x, unless time ran out."""
        panel, updates = dual_updates(fits, self.tol, self._is_rough(fits))
        may_screen &= self.passes.can_eliminate and all(update.screens for update in updates)
        ranker = _Updates(updates, self.rank, self.passes.eliminate if may_screen else None)
        (pool := self.working.pool).clear(self.working.worth(fits))
        for _ in self.passes.fill(pool, ranker, panel, [fit.problem for fit in fits]):
            if self.working.workspace.out_of_time():
                return {}
        for update in updates:
            update.conclude()
        return {update.fit: update.dual for update in updates}

    def _is_rough(self, fits: Sequence[Fit]) -> bool:
        """Whether the dual points overflow a cache, and few columns will need exact products."""
        problem, shape = fits[0].problem, self.working.allocation.shape
        is_sparse = problem.penalty.has_lambda_max and problem.penalty.groups is None
        entries = sum(fit.solution.support.entries for fit in fits) / len(fits)
        is_large = len(fits) * problem.n_outputs * shape.n_rows > _CACHED
        return is_sparse and is_large and entries < _FEW * shape.nnz


@dataclass(frozen=True)
class _Updates:
    """The `Ranker` of some fits. A column is as near as it is to any of them."""

    updates: Sequence[DualUpdate]
    rank_for: Callable[[DualUpdate, float], Array]
    eliminate: Callable[[ScannedBlock, Array], None] | None

    def rank(self, scanned: ScannedBlock) -> tuple[Array, Array]:
        distances, clearances = np.full((2, len(scanned.ids)), np.inf)
        dropped = np.full(len(scanned.ids), self.eliminate is not None)
        widest = max(update.reach for update in self.updates)
        for update in self.updates:
            update.see(scanned)
            np.minimum(distances, self.rank_for(update, widest), out=distances)
            np.minimum(clearances, update.clearances, out=clearances)
            distances[update.held] = np.minimum(distances[update.held], PINNED)
            if dropped.any():
                dropped &= update.needless()
            update.forget()
        if self.eliminate and dropped.any():
            self.eliminate(scanned, dropped)
            distances[dropped] = clearances[dropped] = np.inf
        return distances, clearances

    def findings(self) -> list[StepLimit]:
        return [update.limit for update in self.updates]

    def adopt(self, findings: Sequence[StepLimit]) -> None:
        for update, limit in zip(self.updates, findings, strict=True):
            update.limit += limit
