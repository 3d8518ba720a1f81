"""The minimum of a penalised quadratic whose matrix is at hand."""

from dataclasses import dataclass

import numpy as np

from blitz_ooc.arrays import Array
from blitz_ooc.penalties.base.prox import term_of, update
from blitz_ooc.penalties.base.separable import SeparableTerms
from blitz_ooc.runtime.jit import vector_kernel

_REDUCTION = 0.01  # Of the largest violation.
_ROUNDS = 40
_FLOPS_PER_WORK = 50
_LANES_PER_WORK = 4
_LEAST_WORK = 2e5  # Less than this is lost in the cost of calling anything.


@dataclass(frozen=True)
class Quadratic:
    """gᵀ(w − v) + ½(w − v)ᵀG(w − v) plus the terms, around v = `weights`.

    G is the top left corner of `storage`. Solvers move `weights` and `gradient` in place.
    """

    storage: Array
    gradient: Array
    weights: Array
    terms: SeparableTerms

    @property
    def ridge(self) -> float:
        """A share of the diagonal that outweighs the rounding errors of G."""
        return 1e-13 if self.storage.dtype == np.float64 else 1e-6


def minimize_cyclically(model: Quadratic, allowance: float, scratch_bytes: int) -> float:
    """Reduce the violations by coordinate descent, and by Newton steps where that is slow.

    Go on for about `allowance` of work, and return the work done.
    """
    size = len(model.weights)
    factorising = max(size**3 / _FLOPS_PER_WORK, _LEAST_WORK)
    update_work = size / _LANES_PER_WORK + 8
    diagonal = (model.storage.diagonal()[:size] * (1 + model.ridge)).astype(float).clip(1e-100)
    table, work, target = model.terms.table(), 0.0, -_REDUCTION
    arrays = model.storage, model.gradient, model.weights
    for _ in range(_ROUNDS):
        limit = int(min(factorising, 4 * allowance + 20 * size * update_work) / update_work)
        target, updates = _descend(arrays, table, diagonal, target, limit)
        work += updates * update_work
        if updates < limit or work > 4 * allowance + factorising:
            break
        support = np.flatnonzero((model.weights != 0) & model.terms.is_smooth(model.weights))
        if 20 * len(support) ** 2 > scratch_bytes or limit * update_work < factorising / 2:
            break
        _improve_support(model, support)
        work += factorising
    return work


def _improve_support(model: Quadratic, support: Array) -> None:
    """Take the best of some projected Newton steps that pass no kink and no bound."""
    weights, terms = model.weights[support], model.terms.take(support)
    slopes = model.gradient[support] + terms.slopes(weights)
    matrix = model.storage[np.ix_(support, support)].astype(np.float64, copy=False)
    matrix.flat[:: len(support) + 1] += terms.curvatures + model.ridge * matrix.diagonal() + 1e-100
    try:
        newton = np.linalg.solve(matrix, -slopes)
    except np.linalg.LinAlgError:
        return
    first_end = float(terms.reaches(weights, newton).min(initial=1))
    moves = np.outer(np.geomspace(first_end * (1 + 1e-12), 1, 8), newton)
    moves = moves.clip(*(end - weights for end in terms.pieces(weights)))
    changes = moves @ slopes + np.einsum("ij,ij->i", moves @ matrix, moves) / 2
    if changes.min() < 0:
        move = moves[changes.argmin()]
        model.weights[support] += move
        _add_rows(model.storage, support, move, model.gradient)


@vector_kernel
def _add_rows(storage: Array, rows: Array, factors: Array, gradient: Array) -> None:
    for place in range(len(rows)):
        row, factor = storage[rows[place]], factors[place]
        for k in range(len(gradient)):
            gradient[k] += factor * row[k]


@vector_kernel
def _descend(
    arrays: tuple[Array, Array, Array], table: Array, diagonal: Array, target: float, limit: int
) -> tuple[float, int]:
    """Sweep until no violation exceeds `target`, a share of the first sweep's if negative.

    A sweep passes over the small violations, since looking costs far less than moving.
    """
    (storage, gradient, weights), updates, threshold = arrays, 0, np.inf
    while updates < limit:
        worst = 0.0
        for j in range(len(weights)):
            new, violation = update(weights[j], gradient[j], diagonal[j], term_of(table, j))
            worst = max(worst, violation)
            if violation > threshold or (new == 0 and weights[j] != 0):
                change, weights[j] = new - weights[j], new
                row = storage[j]
                for k in range(len(gradient)):
                    gradient[k] += change * row[k]
                updates += 1
        if target < 0:
            target *= -worst
        if worst <= target:
            break
        threshold = 0.25 * worst
        updates += 8  # The sweep's own cost.
    return target, updates
