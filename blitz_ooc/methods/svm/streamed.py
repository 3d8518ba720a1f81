"""The solver for rows that do not all fit in memory.

A pass scores every row under the weights that it began with, which certifies them, and pools the
rows nearest to the margin. If those that must move overflow the pool, it is solved roughly and
thinned as the pass goes on. Long rows need no pool: between passes, ascent reads just those that
it visits. When passes stop paying, Newton's method sweeps the rows instead.
"""

from collections import deque
from collections.abc import Generator, Iterator
from contextlib import closing
from typing import TypeAlias

import numpy as np

from blitz_ooc.arrays import Array
from blitz_ooc.columns import SparseBlock
from blitz_ooc.columns.sparse.buffer import SparseBuffer
from blitz_ooc.duality import Certificate
from blitz_ooc.methods.svm.ascent import ShuffledAscent
from blitz_ooc.methods.svm.dual import CertifiedWeights, DualProblem, dual_value, measure, scores_of
from blitz_ooc.methods.svm.newton import DENSE_FEATURES, Newton, workspace_bytes
from blitz_ooc.methods.svm.resident import ResidentSolver, epoch_work
from blitz_ooc.runtime.threads import Team
from blitz_ooc.streaming.by_rows.copy import RowCopy
from blitz_ooc.streaming.by_rows.transpose import allocate, entry_bytes

Rounds: TypeAlias = Generator[CertifiedWeights, None, None]

_LONG_ROW = 500  # On average. Such a row costs more to visit than to fetch alone.
_FILED_EPOCHS = 1  # The ascent between two passes stops after an epoch that brings it to so many.
_KEPT, _KEPT_IN_OVERFLOW = 0.5, 0.25  # The share of a full pool that stays.
_ROUGH_EPOCHS = 2
_POOL_GAIN = 0.01  # A pool that holds all that must move is solved to this share of the last gap.
# Passes go on while so many of them bring the gap down to this share.
_BEFORE_FACTORISING, _BEFORE_CG, _BEFORE_STALLING = (4, 0.1), (15, 0.5), (300, 0.9)


class StreamedSolver:
    """Solves a problem over all rows of a copy."""

    _pool: SparseBuffer

    def __init__(self, copy: RowCopy, problem: DualProblem, resident: ResidentSolver) -> None:
        self._copy, self._problem, self._resident = copy, problem, resident
        self._is_pooled = np.zeros(copy.shape.n_rows, bool)
        self._threshold = np.inf  # τ: no row nearer than this was left out.
        self._overflowed = False
        # Sweeps need no pool, so Newton's method may have its memory.
        in_pool = workspace_bytes(copy.shape.n_columns) <= copy.room * entry_bytes(copy.shape)
        self._has_newton = resident.wants_newton and (resident.holds_newton or in_pool)

    @property
    def threshold(self) -> float | None:
        """τ of the last pass, or None if it left out no row."""
        return self._threshold if np.isfinite(self._threshold) else None

    def solve(self, tolerance: float) -> Generator[CertifiedWeights, None, None]:
        """Yield weights with their certificate after each pass, until none improves."""
        problem, point = self._problem, self._problem.point
        if not point.stiff:
            yield from self._ascend(tolerance)
        self._threshold = np.inf
        if self._has_newton:
            yield from Newton(self._sweep, problem, self._resident.team).run()

    def _ascend(self, tolerance: float) -> Iterator[CertifiedWeights]:
        """Yield rounds for as long as they pay."""
        (window, gain), shape, ascent = self._patience(), self._copy.shape, self._resident.ascend
        gaps = deque([np.inf] * window, window)
        if isinstance(ascent, ShuffledAscent) and shape.nnz >= _LONG_ROW * shape.n_rows:
            rounds = self._filed_rounds(ascent, tolerance)
        else:
            rounds = self._pooled_rounds(tolerance)
        with closing(rounds):
            for iterate in rounds:
                yield iterate
                gap = min(iterate.certificate.gap, gaps[-1])
                if not gap < gain * gaps[0]:
                    return
                gaps.append(gap)

    def _filed_rounds(self, ascend: ShuffledAscent, tolerance: float) -> Rounds:
        problem, copy = self._problem, self._copy
        rows, scores = copy.filed(allocate(copy.shape, copy.room)), np.zeros(copy.shape.n_rows)
        weights = problem.point.weights
        while True:
            if weights.any():
                for block, own in self._scored(weights):
                    scores[_rows_of(block)] = own
            yield (iterate := problem.certify(scores))
            gap, objective = iterate.certificate.gap, iterate.certificate.objective
            aim = max(tolerance * objective, _POOL_GAIN * min(gap, objective))
            copy.count_read(ascend(rows, problem, scores, aim, _FILED_EPOCHS * copy.shape.nnz))
            weights = problem.point.weights

    def _pooled_rounds(self, tolerance: float) -> Rounds:
        problem, point, shape = self._problem, self._problem.point, self._copy.shape
        self._pool = SparseBuffer(shape.n_rows, *allocate(shape, self._copy.room), np.int64)
        weights, bound, gap = np.empty_like(point.weights), 0.0, np.inf
        try:
            while True:
                weights[:] = point.weights
                scores, penalty = self._pass(weights), problem.ridge.value(weights)
                stretch = problem.best_stretch(scores, penalty)
                loss, _ = measure(problem.terms, problem.duals, scores, stretch)
                objective = loss + stretch**2 * penalty
                self._solve_pool(
                    max(min(objective - bound, gap) * _POOL_GAIN, tolerance * bound / 4)
                )
                if problem.feasible:
                    value = dual_value(problem.terms, problem.duals, problem.ridge, point.implied)
                    bound = max(bound, value)
                yield CertifiedWeights(Certificate(objective, bound), weights, stretch)
                gap = min(objective - bound, gap)
        finally:
            del self._pool

    def _scored(self, weights: Array) -> Generator[tuple[SparseBlock, Array], None, None]:
        """Make a pass that scores each block of rows."""
        alone = Team(1)
        return self._copy.scan(lambda block: scores_of(block, weights, alone))

    def _patience(self) -> tuple[int, float]:
        if not self._has_newton:
            return _BEFORE_STALLING
        dense = len(self._problem.ridge.softness) <= DENSE_FEATURES + 1
        return _BEFORE_FACTORISING if dense else _BEFORE_CG

    def _pass(self, weights: Array) -> Array:
        """Fill the pool, and return every row's score under `weights`."""
        all_scores = np.empty(len(self._problem.duals))
        self._threshold, self._overflowed = np.inf, False
        with closing(self._scored(weights)) as blocks:
            for block, scores in blocks:
                rows = _rows_of(block)
                all_scores[rows] = scores
                distances = self._problem.over(rows).distances(scores)
                distances[self._is_pooled[rows]] = np.inf
                if block.counts()[distances < self._threshold].sum() > self._pool.room:
                    self._thin()
                near = np.flatnonzero(distances < self._threshold)
                self._pool.append(block, near)
                self._is_pooled[block.ids[near]] = True
        return all_scores

    def _thin(self) -> None:
        """Drop the farther part of the pool, but never a row whose dual has had no turn."""
        block, point = self._pool.block(), self._problem.point
        part = self._problem.over(block.ids)
        sizes, room = np.diff(block.indptr), _KEPT * self._copy.room
        scores = self._resident.scores(block, point.weights)
        if sizes[part.distances(scores) < 0].sum() > room:
            self._overflowed, room = True, _KEPT_IN_OVERFLOW * self._copy.room
            self._solve_roughly(part, scores)
            scores = self._resident.scores(block, point.weights)
        distances = part.distances(scores)
        order = np.argsort(distances, kind="stable")
        kept = int(sizes[order].cumsum().searchsorted(room, "right"))
        self._threshold = max(float(distances[order[kept]]), 0.0)
        self._is_pooled[block.ids[order[kept:]]] = False
        self._pool.keep(np.sort(order[:kept]))

    def _solve_pool(self, gap: float) -> None:
        block = self._pool.block()
        part = self._problem.over(block.ids)
        if self._overflowed:
            self._solve_roughly(part, self._resident.scores(block, part.point.weights))
        elif len(block.ids):
            deque(self._resident.solve(block, part, gap, 0.0), 0)
            self._problem.duals[block.ids] = part.duals

    def _solve_roughly(self, part: DualProblem, scores: Array) -> None:
        block = self._pool.block()
        self._resident.ascend(block, part, scores, 0.0, _ROUGH_EPOCHS * epoch_work(block))
        self._problem.duals[block.ids] = part.duals

    def _sweep(self) -> Iterator[tuple[SparseBlock, slice]]:
        with closing(self._copy.scan(lambda _: None)) as blocks:
            for block, _ in blocks:
                yield block, _rows_of(block)


def _rows_of(block: SparseBlock) -> slice:
    return slice(int(block.ids[0]), int(block.ids[-1]) + 1)
