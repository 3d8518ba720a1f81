"""The squared hinge loss."""

import math

from blitz_ooc.losses.base.piecewise import Rounded


class SquaredHinge(Rounded):
    """½ max(0, 1 − yz)²."""

    slopes, classifies, by_rows = (-math.inf, 0.0), True, True
