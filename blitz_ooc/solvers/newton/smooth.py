"""A Newton step in weights that are at no kink, by conjugate gradients on the true Hessian.

That is for a loss whose Hessian is more than a diagonal, and for more columns than can be
factorised. The preconditioner takes each output alone, with that diagonal.
"""

import math

import numpy as np

from blitz_ooc.arrays import Array
from blitz_ooc.columns.sparse.descent import measure_columns
from blitz_ooc.solvers.conjugate_gradients import conjugate_gradients
from blitz_ooc.solvers.newton.gram import fill_gram
from blitz_ooc.solvers.subproblem import Subproblem

_RIDGE = 1e-12  # Of the diagonal, for dependent columns.
_INVERSE_RIDGE = 1e-5  # The same in the preconditioner, which would else leap along them.
_MOST_PRODUCTS, _MOST_RESTARTS = 250, 10
_INVERSE_BYTES = 40  # For each entry of a Gram matrix, while it is inverted.
_LARGEST_INVERSE = 700  # Beyond so many columns, it costs more than the products that it saves.


def smooth_step(subproblem: Subproblem, places: Array, slopes: Array, reduction: float) -> Array:
    """Return weights for `places`, whose `slopes` under the model are about `reduction` of these.

    The model fails beyond a kink or a bound. A weight that gets to one is held there, and the
    search starts again without it.
    """
    terms, weights = subproblem.separable.take(places), subproblem.weights[places]
    lowest, highest = (end - weights for end in terms.pieces(weights))
    step = np.zeros(len(places))
    residual = -subproblem.centred(slopes, places) - terms.slopes(weights)
    inverse = _Preconditioner(subproblem, places)
    of_loss, ridge = subproblem.hessian(places), inverse.ridge

    def multiply(move: Array) -> Array:
        return np.asarray(of_loss(move) + ridge * move)

    goal, left = reduction**2 * float(residual @ inverse(residual)), _MOST_PRODUCTS
    for _ in range(_MOST_RESTARTS):
        before, outside = (step.copy(), residual.copy()), np.zeros(len(places), bool)
        for size, _ in conjugate_gradients(multiply, step, residual, inverse):
            left, outside = left - 1, (step < lowest) | (step > highest)
            if outside.any() or size <= goal or left <= 0:
                break
            before = step.copy(), residual.copy()
        if not outside.any():
            break
        ends = step.clip(lowest, highest)
        projected = residual - multiply(ends - step)
        # Twice the model's fall from the last point inside, to the nearest and to the first exit.
        share = float(((ends - before[0])[outside] / (step - before[0])[outside]).min())
        first = before[0] + share * (step - before[0]), before[1] + share * (residual - before[1])
        if (ends - before[0]) @ (projected + before[1]) >= (first[0] - before[0]) @ (
            first[1] + before[1]
        ):
            step, residual = ends, projected
        else:
            outside &= np.abs(first[0] - ends) <= 1e-9 * np.abs(step - before[0])
            step, residual = np.where(outside, ends, first[0]).clip(lowest, highest), first[1]
        inverse.hold(outside)
    return terms.nearest(weights + step)


class _Preconditioner:
    """The inverse of each output's own Gram matrix or, where that is too large, of its diagonal.

    `ridge` is what the model adds to the loss's Hessian.
    """

    def __init__(self, subproblem: Subproblem, places: Array) -> None:
        self.ridge = subproblem.separable.curvatures[places]
        self._units = np.empty(len(places))
        self._inverses: list[tuple[Array, Array]] = []
        room, block = subproblem.workspace.gram.scratch_bytes, subproblem.block
        for output, some in subproblem.by_output(places):
            own, model = np.arange(len(places))[some], subproblem.newton_model(output)
            columns = subproblem.columns[places[own]]
            if len(own) > min(_LARGEST_INVERSE, math.isqrt(max(room, 0) // _INVERSE_BYTES)):
                self._scale(own, measure_columns(block.as_sparse().entries, columns, model)[1])
                continue
            gram, scales = np.empty((len(own), len(own))), 1 / subproblem.terms.norms[places[own]]
            curvatures, team = model.rows[:, 1].copy(), subproblem.workspace.team
            fill_gram(gram, block, columns, scales, 0, subproblem.problem, curvatures, team)
            self._scale(own, gram.diagonal() / scales**2)
            gram *= np.outer(factors := self._units[own] / scales, factors)
            np.fill_diagonal(gram, 1 + _INVERSE_RIDGE)
            self._inverses.append((own, np.linalg.inv(gram)))
            room -= gram.nbytes

    def __call__(self, residual: Array) -> Array:
        result: Array = residual * self._units
        for own, inverse in self._inverses:
            result[own] = inverse @ result[own]
        return np.asarray(result * self._units)

    def hold(self, is_held: Array) -> None:
        """Leave some more weights out of the system."""
        self._units[is_held] = 0
        for own, inverse in self._inverses:
            if len(held := np.flatnonzero(is_held[own])):
                inverse -= inverse[:, held] @ np.linalg.solve(
                    inverse[np.ix_(held, held)], inverse[held]
                )

    def _scale(self, own: Array, diagonal: Array) -> None:
        diagonal = diagonal.clip(1e-300)
        self.ridge[own] += _RIDGE * diagonal
        self._units[own] = 1 / np.sqrt(diagonal + self.ridge[own])
