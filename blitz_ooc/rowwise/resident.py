"""The working set of rows, and the solver of the subproblem over it."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from blitz_ooc.problem.duality import Certificate
from blitz_ooc.rowwise.ascent import ROW_COST, ascend
from blitz_ooc.rowwise.dual import Subproblem, scores_of
from blitz_ooc.rowwise.newton import DENSE_FEATURES, Newton
from blitz_ooc.rowwise.transposition import allocate, copy_rows
from blitz_ooc.sparse import Array, ColumnBlock, Shape
from blitz_ooc.threads import Team

_ROUND_EPOCHS = 10  # The work between two exact checks.
_ROUND_GAIN = 0.01
_NEWTON_STEPS = 10  # Ascent may spend what this many factorised Newton steps would,
_CG_EPOCHS = 200  # or this many epochs where there are too many features to factorise.


class Pool:
    """Rows held in memory, in buffers of a fixed size."""

    def __init__(self, shape: Shape, capacity: int) -> None:
        self.capacity = capacity
        self.holds = np.zeros(shape.n_rows, bool)
        self._indices, self._data = allocate(shape, capacity)
        self._ids, self._indptr = np.empty(shape.n_rows, np.int64), np.zeros(shape.n_rows + 1, int)
        self._count = 0

    @property
    def block(self) -> ColumnBlock:
        """The rows, oldest first."""
        count = self._count
        return ColumnBlock(self._ids[:count], self._indptr[: count + 1], self._indices, self._data)

    def has_room(self, block: ColumnBlock, rows: Array) -> bool:
        """Say whether these rows of `block` would fit."""
        return bool(np.diff(block.indptr)[rows].sum() <= self.capacity - self._indptr[self._count])

    def add(self, block: ColumnBlock, rows: Array) -> None:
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
    """Dual coordinate ascent, which hands over to Newton's method once that would cost less."""

    team: Team
    random: np.random.Generator
    has_newton: bool  # Whether the budget holds its workspace.

    def solve(
        self, block: ColumnBlock, problem: Subproblem, lengths: Array, gap: float, share: float
    ) -> Iterator[Certificate]:
        """Yield certificates, down to `gap` or `share` of the objective, or until none improves."""
        point = problem.point
        epoch = int(block.indptr[-1]) + ROW_COST * len(block.ids)
        patience = self._patience(block, len(point.weights) - 1, epoch)
        mark = np.inf
        while not point.stiff:
            certificate = problem.certify(scores_of(block, point.weights, self.team))
            yield certificate
            goal = max(gap, share * certificate.objective)
            if certificate.gap <= goal:
                return
            if patience <= 0 and self.has_newton:
                point.stiff = True
            elif patience <= 0 and not certificate.gap < mark:
                return
            else:
                if patience <= 0:
                    patience, mark = _CG_EPOCHS * epoch, certificate.gap
                aim = max(goal / 2, _ROUND_GAIN * min(certificate.gap, certificate.objective))
                work = min(_ROUND_EPOCHS * epoch, patience)
                patience -= ascend(block, problem, lengths, aim, work, self.random, self.team)
        for certificate in Newton(lambda: [(block, slice(None))], problem, self.team).run():
            yield certificate
            if certificate.gap <= max(gap, share * certificate.objective):
                return

    @staticmethod
    def _patience(block: ColumnBlock, n_features: int, epoch: int) -> int:
        if n_features > DENSE_FEATURES:
            return _CG_EPOCHS * epoch
        hessian = int(np.square(np.diff(block.indptr)).sum()) // 16 + n_features**3 // 100
        return _NEWTON_STEPS * (epoch + hessian)
