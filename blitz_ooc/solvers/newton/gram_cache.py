"""A Gram matrix that outlives the Newton step, and the subproblem, that it was made for.

Its rows' weights lag behind the loss's curvature. That costs iterations, never accuracy,
because every step starts from the true gradient.
"""

import math

import numpy as np

from blitz_ooc.arrays import Array
from blitz_ooc.columns.base.block import LANES, ColumnBlock
from blitz_ooc.problem import Problem
from blitz_ooc.runtime.threads import Team
from blitz_ooc.solvers.newton.gram import fill_gram

_WORK_PER_PANEL = 4  # One non-zero against `LANES` columns, in single precision.
_SCRATCH_SHARE = 0.25  # Of the memory, for factorising a part of the matrix.


class GramCache:
    """The Gram matrix of the columns with these `ids`, centred and times `scales`."""

    def __init__(self, max_bytes: int, team: Team) -> None:
        self._bytes = int(max_bytes * (1 - _SCRATCH_SHARE))
        self.scratch_bytes = max_bytes - self._bytes
        self._team = team
        self._buffer = np.empty(self._bytes // 8)
        self._row_weights, self._total = np.empty(0), 0.0
        self.problem: Problem | None = None
        self.ids, self.scales = np.empty(0, np.uint64), np.empty(0)
        self.storage: Array = np.empty((0, 0))  # Its top left corner is the matrix.
        self.regret = 0.0  # The work that a fresh matrix would have saved, by estimate.

    def capacity(self, precise: bool) -> int:
        """Return the most columns that fit."""
        side = math.isqrt(self._buffer.nbytes // (8 if precise else 4))
        return side if side < 32 else (side - 16) // 32 * 32 + 16  # Odd in cache lines.

    @property
    def precise(self) -> bool:
        """Whether the matrix is in double precision."""
        return bool(self.storage.dtype == np.float64)

    @property
    def entries(self) -> int:
        """The float64 values that `lend` has room for."""
        return len(self._buffer)

    def lend(self) -> tuple[Array, int]:
        """Forget the matrix. Return its buffer, and the bytes that may be used besides."""
        self.problem = None
        return self._buffer, self.scratch_bytes

    def reset(self, problem: Problem, row_weights: Array, precise: bool) -> None:
        """Forget every column, and take new row weights."""
        side = self.capacity(precise)
        entries = self._buffer.view(np.float64 if precise else np.float32)
        self.storage = entries[: side * side].reshape(side, side)
        self.problem, self._row_weights, self.regret = problem, row_weights, 0.0
        self._total = problem.rows.sum(row_weights)
        self.ids, self.scales = np.empty(0, np.uint64), np.empty(0)

    def drift(self, row_weights: Array) -> tuple[float, float]:
        """Return the multiple of the matrix that suits these weights, and the share it misses."""
        assert self.problem is not None
        total = self.problem.rows.sum(row_weights)
        factor = total / self._total
        errors = np.abs(row_weights - factor * self._row_weights)
        return factor, self.problem.rows.sum(errors) / total

    def keep(self, kept: Array) -> None:
        """Drop the columns that are not marked. The last ones move into their places."""
        size, old_size = int(kept.sum()), len(kept)
        holes, movers = np.flatnonzero(~kept[:size]), size + np.flatnonzero(kept[size:])
        for hole, mover in zip(holes, movers, strict=True):
            self.storage[hole, :old_size] = self.storage[mover, :old_size]
        for top in range(0, size if len(holes) else 0, LANES):
            rows = self.storage[top : min(top + LANES, size)]
            rows[:, holes] = rows[:, movers]
        self.ids[holes], self.scales[holes] = self.ids[movers], self.scales[movers]
        self.ids, self.scales = self.ids[:size], self.scales[:size]

    def extend(self, block: ColumnBlock, columns: Array, scales: Array) -> None:
        """Add the last `len(scales)` of `columns`; the others are the present ones, in order."""
        assert self.problem is not None
        known, rows = len(self.ids), (self.problem, self._row_weights, self._team)
        self.ids = np.append(self.ids, block.ids[columns[known:]])
        self.scales = np.append(self.scales, scales)
        scales = self.scales.astype(self.storage.dtype)
        fill_gram(self.storage, block, columns, scales, known, *rows)


def extension_work(old_entries: float, new_lengths: Array, n_rows: int) -> float:
    """Return the work of adding columns of these lengths to a matrix of `old_entries` non-zeros."""
    ends = np.arange(0, len(new_lengths), LANES) + LANES
    read = np.sort(new_lengths).cumsum()[ends.clip(max=len(new_lengths)) - 1]
    return _WORK_PER_PANEL * float((old_entries + 2 * n_rows + read).sum())
