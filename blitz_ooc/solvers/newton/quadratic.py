"""The minimum of a penalised quadratic whose matrix is at hand."""

from dataclasses import dataclass

import numpy as np

from blitz_ooc.arrays import Array
from blitz_ooc.runtime.jit import vector_kernel

_REDUCTION = 0.01  # Of the largest violation.
_ROUNDS = 40
_FLOPS_PER_WORK = 50
_LANES_PER_WORK = 4
_LEAST_WORK = 2e5  # Less than this is lost in the cost of calling anything.


@dataclass(frozen=True)
class Quadratic:
    """gᵀ(w − v) + ½(w − v)ᵀG(w − v) + Σ l1·|w| + ½ Σ l2·w², around v = `weights`.

    G is the top left corner of `storage`. Solvers move `weights` and `gradient` in place.
    """

    storage: Array
    gradient: Array
    weights: Array
    l1: Array
    l2: Array
    positive: bool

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
    update = size / _LANES_PER_WORK + 8
    diagonal = model.storage.diagonal()[:size] * (1 + model.ridge)
    curvatures = np.maximum(diagonal + model.l2, 1e-100)
    work, target = 0.0, -_REDUCTION
    for _ in range(_ROUNDS):
        limit = int(min(factorising, 4 * allowance + 20 * size * update) / update)
        target, updates = _descend(
            model.storage, model.gradient, model.weights, model.l1, model.l2, curvatures,
            model.positive, target, limit,
        )  # fmt: skip
        work += updates * update
        support = np.flatnonzero(model.weights)
        if updates < limit or work > 4 * allowance + factorising:
            break
        if 20 * len(support) ** 2 > scratch_bytes or limit * update < factorising / 2:
            break
        _improve_support(model, support)
        work += factorising
    return work


def _improve_support(model: Quadratic, support: Array) -> None:
    """Take the best of some projected Newton steps that change no sign."""
    weights, l2 = model.weights[support], model.l2[support]
    signs = np.sign(weights) * ((model.l1[support] > 0) | model.positive)
    slopes = model.gradient[support] + model.l1[support] * signs + l2 * weights
    matrix = model.storage[np.ix_(support, support)].astype(np.float64, copy=False)
    matrix.flat[:: len(support) + 1] += l2 + model.ridge * matrix.diagonal() + 1e-100
    try:
        newton = np.linalg.solve(matrix, -slopes)
    except np.linalg.LinAlgError:
        return
    shrinking = newton * signs < 0
    first_zero = min(float((-weights[shrinking] / newton[shrinking]).min(initial=1)), 1.0)
    moves = np.outer(np.geomspace(first_zero * (1 + 1e-12), 1, 8), newton)
    moves = np.where((weights + moves) * signs < 0, -weights, moves)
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
    storage: Array,
    gradient: Array,
    weights: Array,
    l1: Array,
    l2: Array,
    curvatures: Array,
    positive: bool,
    target: float,
    limit: int,
) -> tuple[float, int]:
    """Sweep until no violation exceeds `target`, a share of the first sweep's if negative.

    A sweep passes over the small violations, since looking costs far less than moving.
    """
    updates, threshold = 0, np.inf
    while updates < limit:
        worst = 0.0
        for j in range(len(weights)):
            pulled = weights[j] * (curvatures[j] - l2[j]) - gradient[j]
            size = max((pulled if positive else abs(pulled)) - l1[j], 0.0)
            violation = abs(np.copysign(size, pulled) - weights[j] * curvatures[j])
            worst = max(worst, violation)
            if violation > threshold or (size == 0 and weights[j] != 0):
                change = np.copysign(size, pulled) / curvatures[j] - weights[j]
                weights[j] += change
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
