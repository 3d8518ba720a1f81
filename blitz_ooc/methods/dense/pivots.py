"""A path of penalised least squares, by an active-set method on a Cholesky factor.

The method is that of `solvers/exact/active_set.py`. That one factorises every column beforehand,
for accuracy. This one pays only for the columns that enter, and keeps its factor from λ to λ.
"""

from typing import TypeAlias

import numpy as np

from blitz_ooc.arrays import Array
from blitz_ooc.runtime.jit import vector_kernel
from blitz_ooc.solvers.exact.active_set import add, dot

# The active columns; their weights' signs; their rows of the Gram matrix; and the lower factor.
_Active: TypeAlias = tuple[Array, Array, Array, Array]

_RIDGE = 1e-12  # On the factor of unit columns. It bounds the step along dependent ones.
_NOISE = 1e-15  # Of the greatest correlation with the targets: a slope that may be rounding alone.
_REFINEMENTS = 3  # Further steps on one active set, each of which takes out what the ridge left.
_STEPS_A_COLUMN = 10  # At one λ. More would mean that rounding has made the pivots cycle.


def solve_path(
    columns: Array, targets: Array, table: Array, lambdas: Array, most_active: int
) -> Array | None:
    """Return a row of weights for each λ, or None if the pivots give out.

    They minimise ½‖targets − w·columns‖² plus λ times the terms in `table`, whose only bound may be
    a lower one of 0. Each row of `columns` has a norm of 1, or an infinite L1 term.
    """
    size, path = min(most_active, len(columns)), np.zeros((len(lambdas), len(columns)))
    gram, factor = np.empty((size, len(columns))), np.empty((size, size))
    active = np.empty(size, np.int64), np.empty(size), gram, factor
    pulls = columns @ targets
    noise = _NOISE * float(np.abs(pulls).max())
    return path if _follow((columns, pulls, table), lambdas, noise, active, path) else None


@vector_kernel
def _follow(
    model: tuple[Array, Array, Array], lambdas: Array, noise: float, active: _Active, path: Array
) -> bool:
    (columns, pulls, table), (order, signs, gram, factor) = model, active
    l1, l2, lower = table[0], table[1], table[2]
    weights, slopes, moves = np.zeros(len(pulls)), np.empty(len(pulls)), np.empty(len(order))
    count, is_curved = 0, False
    for j in range(len(pulls)):
        slopes[j] = -pulls[j]
        is_curved |= l2[j] > 0
    for row in range(len(lambdas)):
        strength, refinements = lambdas[row], 0
        for p in range(count * is_curved):
            _factorise_row(active, p, strength * l2[order[p]])
        for steps_left in range(_STEPS_A_COLUMN * len(order) + 50, -1, -1):
            if not steps_left:
                return False
            error = 0.0
            for p in range(count):
                j = order[p]
                moves[p] = -slopes[j] - strength * (l1[j] * signs[p] + l2[j] * weights[j])
                error = max(error, abs(moves[p]))
            worst, entrant = noise, -1
            for j in range(len(pulls) * (refinements > 0)):  # Only from the active set's minimum.
                excess = max(-slopes[j], slopes[j] * (lower[j] < 0)) - strength * l1[j]
                if excess > worst and weights[j] == 0:
                    worst, entrant = excess, j
            if entrant >= 0:
                if count == len(order):
                    return False
                order[count], signs[count] = entrant, -np.sign(slopes[entrant])
                for j in range(len(pulls)):
                    gram[count, j] = dot(columns[j], columns[entrant], 0, columns.shape[1])
                _factorise_row(active, count, strength * l2[entrant])
                moves[count] = signs[count] * worst
                count, refinements = count + 1, 0
            elif refinements > _REFINEMENTS or (refinements and error <= 10 * noise):
                break

            _solve(factor, moves, count)
            length, blocker = 1.0, -1
            for p in range(count):
                if signs[p] * (weights[order[p]] + length * moves[p]) < 0:
                    length, blocker = -weights[order[p]] / moves[p], p
            for p in range(count):
                move = -weights[order[p]] if p == blocker else length * moves[p]
                weights[order[p]] += move
                add(slopes, move, gram[p], 0, len(slopes))
            refinements = refinements + 1 if blocker < 0 else 0
            if blocker >= 0:
                _leave(active, count, blocker)
                count -= 1
        for j in range(len(pulls)):
            path[row, j] = weights[j]
    return True


@vector_kernel
def _factorise_row(active: _Active, p: int, curvature: float) -> None:
    order, _, gram, factor = active
    row = factor[p]
    for q in range(p):
        row[q] = (gram[p, order[q]] - dot(factor[q], row, 0, q)) / factor[q, q]
    row[p] = np.sqrt(max(gram[p, order[p]] + curvature - dot(row, row, 0, p), _RIDGE))


@vector_kernel
def _solve(factor: Array, vector: Array, count: int) -> None:
    for p in range(count):
        vector[p] = (vector[p] - dot(factor[p], vector, 0, p)) / factor[p, p]
    for p in range(count - 1, -1, -1):
        vector[p] /= factor[p, p]
        add(vector, -vector[p], factor[p], 0, p)


@vector_kernel
def _leave(active: _Active, count: int, place: int) -> None:
    """Close the gap that a column leaves, and make the factor triangular by Givens rotations."""
    order, signs, gram, factor = active
    cosines, sines = np.empty(count), np.empty(count)
    for p in range(place, count - 1):
        order[p], signs[p] = order[p + 1], signs[p + 1]
        for j in range(gram.shape[1]):
            gram[p, j] = gram[p + 1, j]
        row = factor[p]
        for q in range(p + 2):
            row[q] = factor[p + 1, q]
        for q in range(place, p):
            left, right = row[q], row[q + 1]
            row[q] = cosines[q] * left + sines[q] * right
            row[q + 1] = cosines[q] * right - sines[q] * left
        radius = np.hypot(row[p], row[p + 1])
        cosines[p], sines[p], row[p] = row[p] / radius, row[p + 1] / radius, radius
