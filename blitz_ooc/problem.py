"""One objective, but for λ."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

from blitz_ooc.arrays import Array
from blitz_ooc.duality import Rounding, StepLimit
from blitz_ooc.losses.base.loss import Loss, Point
from blitz_ooc.penalties.base.penalty import Penalty
from blitz_ooc.rows.base import Rows
from blitz_ooc.rows.resident import ResidentRows


@dataclass(frozen=True, eq=False)
class Problem:
    """Σ s_i·loss(target_i, a_i·w + c) + penalty(w). Problems share `labels`."""

    bind_loss: Callable[[Array, Rows], Loss]
    penalty: Penalty
    rows: Rows
    labels: Array
    positive_class: float | None = None  # The label whose target is +1; None for regression.
    label_centre: float = 0.0  # Taken off the labels of a regression, and added to its intercept.
    fold_of: Rows | None = None  # All rows, if `rows` hold some out.
    least_loss: float = field(init=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "least_loss", self.loss().least)

    @property
    def intercept(self) -> bool:
        """Whether c is fitted, rather than 0."""
        return self.penalty.centred

    @property
    def share(self) -> float:
        """The share of the rows' weight that is not held out, and so of λ."""
        return 1.0 if self.fold_of is None else self.rows.total / self.fold_of.total

    def loss(self) -> Loss:
        """Return the loss of these rows. It holds a vector over them, so it is not kept."""
        return self.loss_of(self.labels, self.rows)

    def loss_of(self, labels: Array, rows: Rows) -> Loss:
        """Return the same loss of other rows."""
        if self.positive_class is None:
            return self.bind_loss(labels - self.label_centre, rows)
        return self.bind_loss(2.0 * (labels == self.positive_class) - 1, rows)

    def validate(self, scores: Array) -> float:
        """Return a fold's score on its held-out rows, as they are weighted among all."""
        if self.fold_of is None:
            return 0.0
        held_out, weights = self.rows.held_out, self.fold_of.weights
        labels = self.labels[held_out]
        rows = ResidentRows(len(labels), None if weights is None else weights[held_out])
        return self.loss_of(labels, rows).score(scores[held_out])

    def step_limit(self, point: Point, rounding: Rounding) -> StepLimit:
        """Return what the intercept says of x, which is feasible only if it sums to zero."""
        balanced = abs(point.dual_sum) <= rounding.equality * math.sqrt(self.rows.total)
        return StepLimit() if balanced or not self.intercept else StepLimit(0.0, 0.0)
