"""The solver of the subproblem over some resident rows."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

import numpy as np

from blitz_ooc.arrays import Array
from blitz_ooc.columns import SparseBlock
from blitz_ooc.methods.svm.ascent import ROW_COST, Ascent
from blitz_ooc.methods.svm.dual import CertifiedWeights, DualProblem, scores_of
from blitz_ooc.methods.svm.newton import DENSE_FEATURES, Newton
from blitz_ooc.progress import Heartbeat
from blitz_ooc.runtime.threads import Team

_ROUND_EPOCHS = 3  # The least work between two exact checks.
_ROUND_GAIN = 0.01
_LEAST_GAIN = 0.9
_NEWTON_STEPS = 10  # Ascent may spend what this many factorised Newton steps would,
_CG_EPOCHS = 200  # or this many epochs where there are too many features to factorise.
_MOST_EPOCHS = 20_000  # Ascent has stalled if so many gain next to nothing.


@dataclass(frozen=True, eq=False)
class ResidentSolver:
    """Dual ascent, which hands over to Newton's method once that would cost less."""

    ascend: Ascent
    team: Team
    wants_newton: bool
    holds_newton: bool  # Whether the budget has room for its workspace.
    out_of_time: Callable[[], bool]
    heartbeat: Heartbeat = field(default_factory=Heartbeat)

    @property
    def has_newton(self) -> bool:
        """Whether Newton's method may take over."""
        return self.wants_newton and self.holds_newton

    def solve(
        self, block: SparseBlock, problem: DualProblem, gap: float, share: float
    ) -> Iterator[CertifiedWeights]:
        """Yield iterates, down to `gap` or `share` of the objective, or until none improves."""
        self.heartbeat.rest()
        for iterate in self._iterates(block, problem, gap, share):
            self.heartbeat.beat(iterate.certificate.objective, iterate.certificate.gap)
            yield iterate

    def _iterates(
        self, block: SparseBlock, problem: DualProblem, gap: float, share: float
    ) -> Iterator[CertifiedWeights]:
        point = problem.point
        epoch = epoch_work(block)
        patience = self._patience(block, len(point.weights) - 1, epoch)
        spent, best, mark = 0, np.inf, np.inf
        while not point.stiff:
            scores = self.scores(block, point.weights)
            yield (iterate := problem.certify(scores))
            certificate = iterate.certificate
            goal, best = max(gap, share * certificate.objective), min(best, certificate.gap)
            if certificate.gap <= goal or self.out_of_time():
                return
            if spent >= patience and self.has_newton:
                point.stiff = True
                break
            if spent >= patience:  # As much work again, up to a limit, must bring the gap down.
                if not best < _LEAST_GAIN * mark:
                    return
                patience, mark = spent + min(spent, _MOST_EPOCHS * epoch), best
            aim = max(goal, _ROUND_GAIN * min(certificate.gap, certificate.objective))
            work = min(max(_ROUND_EPOCHS * epoch, spent // 4), patience - spent)
            spent += max(self.ascend(block, problem, scores, aim, work), epoch)
        for iterate in Newton(lambda: [(block, slice(None))], problem, self.team).run():
            yield iterate
            goal = max(gap, share * iterate.certificate.objective)
            if iterate.certificate.gap <= goal or self.out_of_time():
                return

    def scores(self, block: SparseBlock, weights: Array) -> Array:
        """Return each row's score."""
        return scores_of(block, weights, self.team) if weights.any() else np.zeros(len(block.ids))

    def _patience(self, block: SparseBlock, n_features: int, epoch: int) -> int:
        if n_features > DENSE_FEATURES or not self.has_newton:
            return _CG_EPOCHS * epoch
        hessian = int(np.square(np.diff(block.indptr)).sum()) // 16 + n_features**3 // 100
        return _NEWTON_STEPS * (epoch + hessian)


def epoch_work(block: SparseBlock) -> int:
    """Return the work of visiting every row once."""
    return int(block.indptr[-1]) + ROW_COST * len(block.ids)
