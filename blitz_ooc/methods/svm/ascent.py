"""Dual coordinate ascent over rows, with shrinking.

Hsieh, Chang, Lin, Keerthi and Sundararajan, "A Dual Coordinate Descent Method for Large-scale
Linear SVM". A row leaves the working set when its dual is at a bound and its score is well clear
of the margin. Each round chooses again from all rows, so no mistake lasts.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from blitz_ooc.arrays import Array
from blitz_ooc.columns import ColumnBlock, SparseBlock
from blitz_ooc.columns.sparse.products import Entries, dot
from blitz_ooc.methods.svm.dual import LENGTH, LOWER, RIDGE, TARGET, UPPER, DualProblem, add_rows
from blitz_ooc.runtime.jit import kernel
from blitz_ooc.runtime.threads import Team

ROW_COST = 12  # Visiting a row costs about as much as this many of its entries.
_CLEARANCE = 2.0  # Of the margin, in typical violations of the last epoch, for a row to leave.
_RELAXATION = 1.2  # Any value below 2 ascends. This one saves about an epoch in eight.
_INTERCEPT_SHARE = 0.1  # A free intercept's part in a typical row's curvature.


# Raises the dual value over resident rows, given their scores, until the gap seems to be the one
# given or the work given is done. It returns the work.
Ascent: TypeAlias = Callable[[SparseBlock, DualProblem, Array, float, int], int]


@dataclass(frozen=True)
class ShuffledAscent:
    """Epochs in random order over a shrinking working set."""

    team: Team
    random: np.random.Generator

    def __call__(
        self, block: ColumnBlock, problem: DualProblem, scores: Array, gap: float, work: int
    ) -> int:
        point, ridge = problem.point, problem.ridge
        distances = problem.distances(scores)
        violation = np.sqrt(
            np.square(np.minimum(distances, 0)).sum() / max((distances < 0).sum(), 1)
        )
        active, clearance, spent = np.flatnonzero(distances <= _CLEARANCE * violation), np.inf, 0
        with relaxed_intercept(block, problem, self.team) as softness:
            while spent < work and len(active):
                self.random.shuffle(active)
                stays, sums = np.empty(len(active), bool), np.zeros(5)
                with closing(block.pieces(active, self.team)) as pieces:
                    for some, piece, places in pieces:
                        sums += _epoch(
                            piece.entries, places, active[some], problem.terms, ridge.softness,
                            (ridge.uniform, softness, clearance), problem.duals, point.implied,
                            stays[some],
                        )  # fmt: skip
                seen_gap, squares, moved, cost, change = sums.tolist()
                active, spent = active[stays], spent + int(cost)
                clearance = _CLEARANCE * math.sqrt(squares / max(moved, 1))
                point.surplus += change
                if ridge.free_intercept:
                    point.implied[-1] += softness * point.surplus
                if seen_gap <= gap:
                    break
        return spent


@contextmanager
def relaxed_intercept(block: ColumnBlock, problem: DualProblem, team: Team) -> Iterator[float]:
    """Make the weights the implied ones, and yield a softness for the intercept.

    A free intercept is the multiplier of Σ duals = 0, which no single dual could move under.
    Inside, the method of multipliers keeps the sum near 0; on leaving, it is made exactly so.
    """
    point, ridge = problem.point, problem.ridge
    if ridge.free_intercept:
        point.implied[-1] = point.weights[-1]
    point.weights = point.implied
    if not ridge.free_intercept:
        yield float(ridge.softness[-1])
        return
    others = point.surplus - float(problem.duals.sum())
    yield _INTERCEPT_SHARE * float((problem.terms[:, LENGTH] + problem.terms[:, RIDGE]).mean())
    point.surplus = others + float(problem.duals.sum())
    _balance(block, problem, team)


def _balance(block: ColumnBlock, problem: DualProblem, team: Team) -> None:
    """Make all duals sum to zero: shrink those of one sign, and grow the others as much."""
    point, sizes = problem.point, np.abs(problem.duals)
    if 0 < abs(point.surplus) <= sizes.sum():
        change = sizes * (-point.surplus / sizes.sum())
        sums = np.zeros(len(point.implied))
        add_rows(block, change, sums, team)
        sums *= problem.ridge.softness
        point.implied += sums
        point.surplus += float(change.sum())
        problem.duals[:] += change


@kernel
def add_squared_lengths(entries: Entries, softness: Array, lengths: Array) -> None:
    """Add softness_j·a_ij² to each row's length, for a block of the matrix's own columns."""
    indptr, indices, data = entries
    for j in range(len(softness)):
        for k in range(np.uint64(indptr[j]), np.uint64(indptr[j + 1])):
            lengths[indices[k]] += softness[j] * data[k] * data[k]


@kernel
def _epoch(
    entries: Entries,
    places: Array,
    rows: Array,
    terms: Array,
    softness: Array,
    settings: tuple[float, float, float],
    duals: Array,
    weights: Array,
    stays: Array,
) -> tuple[float, float, float, float, float]:
    """Update some rows, which lie at `places`, and mark those that stay active.

    Return the gap seen, the squares and the number of violations, the work, and the duals' change.
    """
    (indptr, indices, data), (uniform, intercept_softness, clearance) = entries, settings
    moved = work = gap = squares = change = 0.0
    for turn, i in enumerate(rows):
        start, stop = np.uint64(indptr[places[turn]]), np.uint64(indptr[places[turn] + 1])
        work += stop - start + np.uint64(ROW_COST)
        score = weights[-1] + dot(indices, data, start, stop, weights)
        dual, lower, upper, ridge = duals[i], terms[i, LOWER], terms[i, UPPER], terms[i, RIDGE]
        slope = terms[i, TARGET] - score - ridge * dual
        blocked = dual <= lower if slope < 0 else dual >= upper
        stays[turn] = not (blocked and abs(slope) > clearance)
        if blocked or slope == 0:
            continue
        room = (lower if slope < 0 else upper) - dual
        best = np.copysign(min(abs(slope) / ridge, abs(room)), slope)
        gap += best * (slope - ridge * best / 2)
        squares += slope * slope
        moved += 1
        curvature = terms[i, LENGTH] + intercept_softness + ridge
        duals[i] = min(max(dual + _RELAXATION * slope / curvature, lower), upper)
        step = duals[i] - dual
        change += step
        weights[-1] += step * intercept_softness
        if uniform:  # This spares half of the cache misses.
            for m in range(start, stop):
                weights[indices[m]] += step * uniform * data[m]
        else:
            for m in range(start, stop):
                weights[indices[m]] += step * data[m] * softness[indices[m]]
    return gap, squares, moved, work, change
