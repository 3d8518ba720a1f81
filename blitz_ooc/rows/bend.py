"""The rows' Hessians, as a Newton model has them."""

from typing import NamedTuple

import numpy as np

from blitz_ooc.arrays import Array


class Bend(NamedTuple):
    """A row's is its weight or, with `shares` q of the outputs, that times diag(q) − qqᵀ."""

    weights: Array
    shares: Array | None = None

    def times(self, moves: Array) -> Array:
        """Return what a move of the scores adds to the rows' derivatives."""
        if self.shares is None:
            return np.asarray(self.weights * moves)
        result: Array = moves - np.einsum("ki,ki->i", self.shares, moves)
        result *= self.shares
        result *= self.weights
        return result

    def take(self, rows: slice) -> "Bend":
        return Bend(self.weights[rows], None if self.shares is None else self.shares[:, rows])

    def negated(self) -> "Bend":
        return Bend(-self.weights, self.shares)

    def diagonal(self) -> Array:
        shares = self.shares
        return self.weights if shares is None else np.asarray(self.weights * shares * (1 - shares))
