"""The hinge loss."""

from blitz_ooc.losses.base.piecewise import Kinked


class Hinge(Kinked):
    """max(0, 1 − yz)."""

    slopes, classifies, liblinear_solver = (-1.0, 0.0), True, "L2R_L1LOSS_SVC_DUAL"
