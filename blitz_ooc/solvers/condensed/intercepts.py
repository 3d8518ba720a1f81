"""The intercepts of a Newton model, which are minimised out: one, or one for each class."""

import numpy as np

from blitz_ooc.arrays import Array

_SINGULAR = 1e-10  # Of the largest eigenvalue.


class Intercepts:
    """How the intercepts, if there are any, answer the slopes and a move of the weights."""

    def __init__(self, sums: Array, totals: Array, are_fitted: bool) -> None:
        """Take their Hessian with the weights, a row for each output, and with each other."""
        self.norms = np.sqrt(totals.diagonal().clip(1e-300))
        scales = 1 / np.outer(self.norms, self.norms)
        # Under a softmax, a shift of them all changes nothing.
        inverse = np.linalg.pinv(totals * scales, _SINGULAR, True) if len(totals) > 1 else 1.0
        self._inverse = inverse * scales * are_fitted
        self.means: Array = self._inverse @ sums

    def centred(self, slopes: Array, dual_sums: Array) -> Array:
        """Return the weights' slopes after the intercepts' own Newton step."""
        return np.asarray(slopes - dual_sums @ self.means)

    def shifts(self, move: Array, dual_sums: Array) -> Array:
        """Return their Newton step."""
        return np.asarray(-self._inverse @ dual_sums - self.means @ move)
