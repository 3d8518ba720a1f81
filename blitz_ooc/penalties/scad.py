"""The penalty of Fan and Li, *Variable selection via nonconcave penalized likelihood*."""

import numpy as np

from blitz_ooc.arrays import Array
from blitz_ooc.penalties.base.concave import Concave


class Scad(Concave):
    """f(u) = u up to 1, and u − (u − 1)²/2(γ − 1) from there to γ."""

    default_concavity, least_concavity = 3.7, 2.0

    def values(self, sizes: Array) -> Array:
        return np.asarray(sizes - np.maximum(sizes - 1, 0) ** 2 / (2 * (self.gamma - 1)))

    def slopes(self, sizes: Array) -> Array:
        return np.asarray(1 - np.maximum(sizes - 1, 0) / (self.gamma - 1))
