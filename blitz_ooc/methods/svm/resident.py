"""The working set of rows, and the solver of the subproblem over it."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

import numpy as np

from blitz_ooc.arrays import Array
from blitz_ooc.columns import Shape, SparseBlock
from blitz_ooc.methods.svm.ascent import ROW_COST, Ascent
from blitz_ooc.methods.svm.dual import CertifiedWeights, DualProblem, scores_of
from blitz_ooc.methods.svm.newton import DENSE_FEATURES, Newton
from blitz_ooc.progress import Heartbeat
from blitz_ooc.runtime.threads import Team
from blitz_ooc.streaming.by_rows.transpose import allocate, copy_rows

_ROUND_EPOCHS = 3  # The least work between two exact checks.
_ROUND_GAIN = 0.01
_LEAST_GAIN = 0.9
_NEWTON_STEPS = 10  # Ascent may spend what this many factorised Newton steps would,
_CG_EPOCHS = 200  # or this many epochs where there are too many features to factorise.
_MOST_EPOCHS = 20_000  # Ascent has stalled if so many gain next to nothing.


class Pool:
    """Rows held in memory, in buffers of a fixed size."""

    def __init__(self, shape: Shape, capacity: int) -> None:
        self.capacity = capacity
        self.holds = np.zeros(shape.n_rows, bool)
        self._indices, self._data = allocate(shape, capacity)
        self._ids, self._indptr = np.empty(shape.n_rows, np.int64), np.zeros(shape.n_rows + 1, int)
        self._count = 0

    @property
    def block(self) -> SparseBlock:
        """The rows, oldest first."""
        count = self._count
        return SparseBlock(self._ids[:count], self._indptr[: count + 1], self._indices, self._data)

    def has_room(self, block: SparseBlock, rows: Array) -> bool:
        """Say whether these rows of `block` would fit."""
        return bool(np.diff(block.indptr)[rows].sum() <= self.capacity - self._indptr[self._count])

    def add(self, block: SparseBlock, rows: Array) -> None:
        """Copy in these rows of `block`, which ascend."""
        first, stop = self._count, self._count + len(rows)
        sizes, ids = np.diff(block.indptr)[rows], block.ids[rows]
        ends = self._indptr[first] + sizes.cumsum()
        copy_rows(
            block.indptr, block.indices, block.data, rows, ends - sizes, self._indices, self._data
        )
        self._ids[first:stop], self._indptr[first + 1 : stop + 1], self._count = ids, ends, stop
        self.holds[ids] = True

    def keep(self, rows: Array) -> None:
        """Drop all but these of the pool's own rows, which ascend."""
        block, self._count = self.block, 0
        self.holds[block.ids] = False
        self.add(block, rows)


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
