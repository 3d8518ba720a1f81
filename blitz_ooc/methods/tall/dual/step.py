"""The dual point of the last subproblem, which a pass makes again from two models."""

from dataclasses import dataclass

import numpy as np

from blitz_ooc.arrays import Array
from blitz_ooc.losses.base.loss import Loss
from blitz_ooc.rows.tiled.tile import Selection
from blitz_ooc.runtime.jit import kernel

_FAR = 1000.0  # So many times as far as a step, a derivative has changed by more than it predicts.


@dataclass(frozen=True)
class NewtonStep:
    """How a model came about. Its vectors have a weight for each slot, and then the intercepts.

    The gradient at a model meets the constraints only as closely as the model is optimal, so its
    gap is the square root of the true suboptimality. The subproblem's own dual point meets them
    as closely as the subproblem was solved, and certifies a model a pass or two sooner.
    """

    base: Array  # Where the step began.
    anchor: Array  # Where the Gram matrix was formed: the same array, unless that lags.
    tail: range
    floor: float  # The least curvature.

    def slopes(self, loss: Loss, selection: Selection, scores: Array, exact: Array) -> Array:
        """Return each row's derivative as the subproblem had it, given the `exact` one."""
        n_rows, size = loss.rows.n_rows, len(selection.slots.outputs)
        before = anchored = selection.scores(self.base[:size], self.base[size:], n_rows)
        if self.anchor is not self.base:
            anchored = selection.scores(self.anchor[:size], self.anchor[size:], n_rows)
        linearise = self._of_classes if loss.couples_classes else self._of_one_output
        slopes = linearise(loss, before, anchored, scores - before, exact)
        if self.tail:
            np.copyto(slopes, exact, where=selection.row_lengths(self.tail, n_rows) > 0)
        return slopes

    def _of_one_output(
        self, loss: Loss, before: Array, anchored: Array, moves: Array, exact: Array
    ) -> Array:
        _, starts, curvatures = loss.derivatives(before)
        if anchored is not before:
            curvatures = loss.derivatives(anchored)[2]
        limits, slopes = loss.derivatives(before + _FAR * moves)[1], np.empty(len(moves))
        _linearise((starts, curvatures, moves, limits, exact), self.floor, slopes)
        return slopes

    def _of_classes(
        self, loss: Loss, before: Array, anchored: Array, moves: Array, exact: Array
    ) -> Array:
        """A row stays exact if the model would give some class a negative probability."""
        start = loss.at(before)
        bend = loss.bend(start if anchored is before else loss.at(anchored), self.floor)
        slopes = loss.rows.unweigh(start.dual + bend.times(moves))
        is_own = np.arange(len(slopes))[:, None] == loss.targets
        return np.where((slopes + is_own >= 0).all(axis=0), slopes, exact)


@kernel
def _linearise(rows: tuple[Array, ...], floor: float, slopes: Array) -> None:
    """What lies between two derivatives is in the conjugate's domain. Other rows stay exact."""
    starts, curvatures, moves, limits, exact = rows
    for i in range(len(slopes)):
        start, limit = starts[i], limits[i]
        slope = start + max(curvatures[i], floor) * moves[i]
        is_between = ((start <= slope) & (slope <= limit)) | ((limit <= slope) & (slope <= start))
        slopes[i] = slope if is_between else exact[i]
