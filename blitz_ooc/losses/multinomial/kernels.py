"""The softmax and its Hessian, in loops over rows that vectorise. Arrays have a row a class."""

import numpy as np

from blitz_ooc.arrays import Array
from blitz_ooc.runtime.elementary import exp
from blitz_ooc.runtime.jit import vector_kernel


@vector_kernel
def evaluate(targets: Array, scores: Array, slopes: Array, curvatures: Array) -> Array:
    """Return, over each row's greatest odds, its own class's and the others', and their shortfall.

    A row's own slope is worked out from the others, so that a row fitted well keeps its digits.
    """
    figures = np.zeros((4, len(targets)))
    own, others, shortfalls, peaks = figures[0], figures[1], figures[2], figures[3]
    for k in range(len(scores)):
        for i in range(len(targets)):
            peaks[i] = max(peaks[i], scores[k, i]) if k else scores[k, i]
    for k in range(len(scores)):
        for i in range(len(targets)):
            slopes[k, i] = exp(scores[k, i] - peaks[i])
        for i in range(len(targets)):
            others[i] += 0.0 if targets[i] == k else slopes[k, i]
    for i in range(len(targets)):
        own[i], shortfalls[i] = slopes[targets[i], i], peaks[i] - scores[targets[i], i]
        slopes[targets[i], i], peaks[i] = -others[i], 1 / (own[i] + others[i])
    for k in range(len(scores)):
        for i in range(len(targets)):
            slopes[k, i] *= peaks[i]
            curvatures[k, i] = abs(slopes[k, i]) * max(1 - abs(slopes[k, i]), 0.0)
    return figures[:3]


@vector_kernel
def bend(targets: Array, shares: Array, weights: Array, moves: Array, result: Array) -> None:
    """Multiply each row's moves by its weight times diag(p) − ppᵀ."""
    own, means = np.empty(len(targets)), np.zeros(len(targets))
    for i in range(len(targets)):
        own[i] = moves[targets[i], i]
    for k in range(len(moves)):
        for i in range(len(targets)):
            result[k, i] = moves[k, i] - own[i]
            means[i] += shares[k, i] * result[k, i]
    for k in range(len(moves)):
        for i in range(len(targets)):
            result[k, i] = weights[i] * shares[k, i] * (result[k, i] - means[i])
