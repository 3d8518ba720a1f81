"""The exact minimum of a penalised quadratic, by an active-set method on a triangular factor.

Osborne, Presnell and Turlach, "A New Approach to Variable Selection in Least Squares Problems".
With each *active* weight on one linear piece of its term, the minimum is a linear solve. A weight
that meets an end on the way there stops the step, and leaves; at the minimum, the worst violator
enters. Each such *pivot* updates the factor, so the cost does not depend on the conditioning.
"""

import numpy as np

from blitz_ooc.arrays import Array
from blitz_ooc.penalties.base.prox import descent, piece, term_of
from blitz_ooc.penalties.base.separable import SeparableTerms
from blitz_ooc.runtime.jit import vector_kernel


def minimize_exactly(
    factor: Array,
    gradient: Array,
    weights: Array,
    terms: SeparableTerms,
    noise: float,
    most_pivots: int,
) -> tuple[Array, int]:
    """Return the d that minimises gᵀd + ½‖Rd‖² + terms(w + d), and the number of pivots.

    `factor` is Rᵀ, and is overwritten. The terms have no curvature, and the weights at which they
    are smooth come first. A slope within `noise` would send nearly dependent columns far off for
    nothing. So no column enters for one, and an active column's is taken off `gradient`, in place.
    """
    count, step = int(terms.is_smooth(weights).sum()), np.zeros(len(weights))
    return step, _pivot((factor, gradient, weights), terms.table(), noise, most_pivots, count, step)


@vector_kernel
def _pivot(
    model: tuple[Array, ...], table: Array, noise: float, most_pivots: int, count: int, step: Array
) -> int:
    """The first `count` of `columns`, in `order`, are active and triangular. `image` is Rd."""
    (columns, gradient, weights), size = model, len(step)
    image, target, move = np.zeros(size), np.empty(size), np.empty(size)
    order, barred, entrant = np.arange(size), np.zeros(size, np.bool_), -1
    resting = weights.copy()  # Exactly where each inactive weight is.
    lows, highs, slopes = np.empty(size), np.empty(size), np.empty(size)  # Of the active pieces.
    for j in range(count):
        lows[j], highs[j], slopes[j] = piece(weights[j], 0.0, term_of(table, j))
    for pivots in range(most_pivots):
        for p in range(count):
            j = order[p]
            slope = gradient[j] + slopes[j] + dot(columns[j], target, 0, p)
            target[p] = -slope / columns[j, p]
            residual = slope + columns[j, p] * image[p]
            if abs(residual) <= noise:
                gradient[j] -= residual
                target[p] = image[p]
            move[p] = target[p] - image[p]
        length, blocker = 1.0, -1
        for p in range(count - 1, -1, -1):
            j = order[p]
            move[p] /= columns[j, p]
            add(move, -move[p], columns[j], 0, p)
            now = weights[j] + step[j]
            room = max(highs[j] - now if move[p] > 0 else now - lows[j], 0.0)
            if abs(move[p]) * length > room:
                length, blocker = room / abs(move[p]), p
        for p in range(count):
            step[order[p]] += length * move[p]
            image[p] += length * (target[p] - image[p])

        if blocker >= 0:
            j = order[blocker]
            resting[j] = highs[j] if move[blocker] > 0 else lows[j]
            step[j] = resting[j] - weights[j]
            barred[j] = j == entrant and length == 0  # Its violation was rounding: do not cycle.
            _leave(columns, image, order, count, blocker)
            count, entrant = count - 1, -1
            continue
        worst, place = noise, -1
        for p in range(count, size):
            j = order[p]
            slope = gradient[j] + dot(columns[j], image, 0, size)
            way = descent(resting[j], slope, term_of(table, j))
            if abs(way) > abs(worst) and not barred[j]:
                worst, place = way, p
        if place < 0:
            return pivots
        j = entrant = order[place]
        lows[j], highs[j], slopes[j] = piece(resting[j], worst, term_of(table, j))
        order[place], order[count] = order[count], j
        _enter(columns, image, order, count)
        count += 1
    return most_pivots


@vector_kernel
def _leave(columns: Array, image: Array, order: Array, count: int, place: int) -> None:
    """Move a column behind the active ones, and make those triangular by Givens rotations."""
    for p in range(place, count - 1):
        order[p], order[p + 1] = order[p + 1], order[p]
    cosines, sines = np.empty(count), np.empty(count)
    for p in range(place, len(order)):
        column = columns[order[p]]
        _rotate(column, cosines, sines, place, min(p, count - 1))
        if p < count - 1:
            radius = np.hypot(column[p], column[p + 1])
            cosines[p], sines[p] = column[p] / radius, column[p + 1] / radius
            column[p], column[p + 1] = radius, 0.0
    _rotate(image, cosines, sines, place, count - 1)


@vector_kernel
def _enter(columns: Array, image: Array, order: Array, count: int) -> None:
    """Make the column behind the active ones triangular too, by a Householder reflection."""
    size, new = len(order), columns[order[count]]
    norm = np.copysign(np.sqrt(dot(new, new, count, size)), new[count])
    new[count] += norm
    for p in range(count + 1, size + 1):
        other = columns[order[p]] if p < size else image
        add(other, -dot(new, other, count, size) / (norm * new[count]), new, count, size)
    new[count] = -norm
    for i in range(count + 1, size):
        new[i] = 0.0


@vector_kernel
def _rotate(vector: Array, cosines: Array, sines: Array, first: int, stop: int) -> None:
    for i in range(first, stop):
        upper, lower = vector[i], vector[i + 1]
        vector[i] = cosines[i] * upper + sines[i] * lower
        vector[i + 1] = cosines[i] * lower - sines[i] * upper


@vector_kernel
def dot(first: Array, second: Array, start: int, stop: int) -> float:
    total = 0.0
    for i in range(np.uint64(start), np.uint64(stop)):
        total += first[i] * second[i]
    return total


@vector_kernel
def add(vector: Array, multiple: float, other: Array, start: int, stop: int) -> None:
    for i in range(np.uint64(start), np.uint64(stop)):
        vector[i] += multiple * other[i]
