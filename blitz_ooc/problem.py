"""One objective, but for λ."""

from dataclasses import dataclass

from blitz_ooc.arrays import Array
from blitz_ooc.losses.base.piecewise import Loss
from blitz_ooc.penalties.base.separable import Penalty
from blitz_ooc.rows.base import Weighting


@dataclass(frozen=True, eq=False)
class Problem:
    """Σ s_i·loss(target_i, a_i·w + c) + penalty(w). Problems share `labels`."""

    loss: Loss
    penalty: Penalty
    weighting: Weighting
    labels: Array
    positive_class: float | None = None  # The label whose target is +1; None for regression.
    offset: float = 0.0  # Taken off regression targets, which keeps the dual value accurate.
    share: float = 1.0  # Of the rows' weight, and so of λ. It is below 1 for a fold.

    @property
    def intercept(self) -> bool:
        """Whether c is fitted, rather than 0."""
        return self.penalty.centred

    def targets(self) -> Array:
        """Return each row's target."""
        if self.positive_class is None:
            return self.labels - self.offset
        targets: Array = 2.0 * (self.labels == self.positive_class) - 1
        return targets
