"""The penalty of Zhang, *Nearly unbiased variable selection under minimax concave penalty*."""

import numpy as np

from blitz_ooc.arrays import Array
from blitz_ooc.penalties.base.concave import Concave


class Mcp(Concave):
    """f(u) = u − u²/2γ, up to γ."""

    default_concavity, least_concavity = 3.0, 1.0

    def values(self, sizes: Array) -> Array:
        return np.asarray(sizes - sizes**2 / (2 * self.gamma))

    def slopes(self, sizes: Array) -> Array:
        return 1 - sizes / self.gamma
