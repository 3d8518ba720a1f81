"""Anderson extrapolation of an iteration on sparse weights."""

from collections import deque

import numpy as np

from blitz_ooc.arrays import Array

MEMORY = 6
_RIDGE = 1e-10


def mixing_weights(products: Array) -> Array | None:
    """Return the weights, which sum to 1, of the shortest mix of residuals with these products."""
    sizes = np.sqrt(products.diagonal())
    if len(products) < 2 or not sizes.all():
        return None
    scaled = products / np.outer(sizes, sizes) + _RIDGE * np.eye(len(sizes))
    weights: Array = np.linalg.solve(scaled, 1 / sizes) / sizes
    weights /= weights.sum()
    return weights if np.isfinite(weights).all() else None


class Anderson:
    """Remembers where the last few iterations started and ended."""

    def __init__(self, scales: Array) -> None:
        self._scales = scales
        self._history: deque[tuple[Array, Array, Array]] = deque(maxlen=MEMORY)

    def forget(self) -> None:
        """Start afresh, because the iteration has changed."""
        self._history.clear()

    def extrapolate(self, start: Array, end: Array) -> Array | None:
        """Record an iteration, and return a guess at its limit with the signs of `end`."""
        used = np.flatnonzero((start != 0) | (end != 0))
        self._history.append((used, end[used], (end[used] - start[used]) * self._scales[used]))
        support = np.flatnonzero(end)
        place_of = np.full(len(end), len(support))  # The rest share a spare place.
        place_of[support] = np.arange(len(support))
        ends, residuals = np.zeros((2, len(self._history), len(support) + 1))
        for row, (places, weights, residual) in enumerate(self._history):
            ends[row, place_of[places]], residuals[row, place_of[places]] = weights, residual
        mix = mixing_weights(residuals[:, :-1] @ residuals[:, :-1].T)
        if mix is None:
            return None
        limit, guess = mix @ ends[:, :-1], np.zeros(len(end))
        guess[support] = np.where(limit * end[support] > 0, limit, 0)
        return guess
