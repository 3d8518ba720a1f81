"""Hurrying unpenalised weights whose optimum is at infinity, as for a level with no event.

Each Newton step moves such scores by about 1, and divides their slopes by e. It would take over
twenty passes until those are only rounding.
"""

import numpy as np

from blitz_ooc.arrays import Array

_LEAST_MOVE = 0.3  # Of some score.
_ALIKE = 0.15  # Two moves are alike if they differ by this share at most.
_LEAP = 8.0


class Drift:
    """Remembers the last move of each weight, by its key."""

    def __init__(self) -> None:
        self._keys, self._moves = np.empty(0, np.int64), np.empty(0)

    def factor(self, keys: Array, moves: Array) -> float:
        """Return how many times to make a move, given in scores, if it repeats the last one."""
        _, own, last = np.intersect1d(keys, self._keys, True, True)
        change = moves.copy()
        change[own] -= self._moves[last]
        is_long = np.abs(moves).max(initial=0) >= _LEAST_MOVE
        leaps = is_long and np.linalg.norm(change) <= _ALIKE * np.linalg.norm(moves)
        self._keys, self._moves = keys, moves * (not leaps)  # The next move will mend the leap.
        return _LEAP if leaps else 1.0
