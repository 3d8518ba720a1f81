"""One objective, but for λ."""

import math
from dataclasses import dataclass, field, replace
from functools import partial
from typing import cast

import numpy as np
from numpy.typing import ArrayLike

from blitz_ooc.arrays import Array, PerOutput
from blitz_ooc.duality import Rounding, StepLimit
from blitz_ooc.losses.base.loss import Loss, Point
from blitz_ooc.penalties.base.concave import Concave
from blitz_ooc.penalties.base.penalty import ColumnStatistics, Penalty
from blitz_ooc.penalties.base.separable import SeparableTerms
from blitz_ooc.penalties.base.stage import Stage
from blitz_ooc.penalties.base.terms import Terms
from blitz_ooc.rows.base import Rows, RowVectors, class_places
from blitz_ooc.rows.resident import ResidentRows


@dataclass(frozen=True, eq=False)
class Problem:
    """Σ s_i·loss(target_i, a_i·w + c + o_i) + penalty(w).

    Problems share `vectors`, but each takes its weights from its `rows`. With several outputs, a
    vector over columns has all of the first output's entries, then the second's, and so on.
    """

    bind_loss: partial[Loss]
    penalty: Penalty
    rows: Rows
    vectors: RowVectors
    positive_class: float | None = None  # The label whose target is +1; None for regression.
    label_centre: float = 0.0  # Taken off the labels of a regression, and added to its intercept.
    fold_of: Rows | None = None  # All rows, if `rows` hold some out.
    classes: Array | None = None  # If the loss couples them. Each then has an output.
    relaxes: bool = False  # Whether the chosen features are to be fitted again, with no penalty.
    shares_lambda: bool = True  # Whether a fold takes only its share of λ.
    stage: Stage | None = None  # If this is one of the fits that follow the first.
    least_loss: float = field(init=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "least_loss", self.loss().least)

    @property
    def kind(self) -> type[Loss]:
        """The class of the loss."""
        return cast(type[Loss], self.bind_loss.func)

    @property
    def n_outputs(self) -> int:
        return 1 if self.classes is None else len(self.classes)

    @property
    def shape(self) -> tuple[int, ...]:
        """That of the scores, and of a dual point."""
        return (self.rows.n_rows,) if self.classes is None else (self.n_outputs, self.rows.n_rows)

    @property
    def intercept(self) -> bool:
        """Whether c is fitted, rather than 0."""
        return self.penalty.centred

    @property
    def share(self) -> float:
        """The share of λ that these rows take."""
        return 1.0 if self.fold_of is None else self.share_at(self.rows.total / self.fold_of.total)

    def share_at(self, kept: float) -> float:
        """Return the share of λ, given that of the rows' weight which is not held out."""
        return kept if self.shares_lambda else 1.0

    def per_output(self, figures: ArrayLike) -> PerOutput:
        """Return a figure of each output, such as its intercept, in a form that adds to scores."""
        column = np.zeros((self.n_outputs, 1)) + np.reshape(figures, (-1, 1))
        return column.item() if self.classes is None else column

    def by_output(self, vector: Array) -> Array:
        """Return a vector over columns with a row for each output."""
        return vector.reshape(self.n_outputs, -1)

    def terms(self, statistics: ColumnStatistics, strength: float) -> Terms:
        """Return the penalty on some columns' weights, in every output."""
        terms = self.penalty.on(statistics, strength)
        if self.classes is None and self.stage is None:
            return terms
        assert isinstance(terms, SeparableTerms)
        terms = terms.tiled(self.n_outputs)
        return terms if self.stage is None else self.stage.applied_to(terms, statistics.ids)

    @property
    def has_stages(self) -> bool:
        """Whether further fits are built on the first."""
        return self.relaxes or isinstance(self.penalty, Concave)

    @property
    def is_relaxed(self) -> bool:
        """Whether this is the fit of the chosen features, with no penalty."""
        return self.stage is not None and self.stage.is_relaxed

    def at_stage(self, stage: Stage | None) -> "Problem":
        """Return the problem of a stage. Without a penalty, there are no groups either."""
        if stage is self.stage:
            return self
        penalty = replace(self.penalty, groups=None) if stage and stage.is_relaxed else self.penalty
        return replace(self, penalty=penalty, stage=stage)

    @property
    def free_ids(self) -> Array:
        """The ids of the features that may have no penalty, in some output."""
        if self.stage is None:
            return self.penalty.free_ids
        return (
            self.stage.free_ids
            if self.stage.is_relaxed
            else np.union1d(self.penalty.free_ids, self.stage.free_ids)
        )

    def loss(self) -> Loss:
        """Return the loss of these rows. It holds a vector over them, so it is not kept."""
        return self.loss_of(self.vectors, self.rows)

    def loss_of(self, vectors: RowVectors, rows: Rows) -> Loss:
        """Return the same loss of other rows."""
        targets, offsets = vectors.labels, vectors.offsets
        if self.classes is not None:
            targets = class_places(self.classes, targets)
        elif self.positive_class is not None:
            targets = 2.0 * (targets == self.positive_class) - 1
        elif self.kind.centres_labels:  # Offsets come off the labels, where they cost no digits.
            targets = (targets if offsets is None else targets - offsets) - self.label_centre
            offsets = None
        return self.bind_loss(targets, rows, offsets=offsets, events=vectors.events)

    def validate(self, scores: Array) -> float:
        """Return a fold's score on its held-out rows, as they are weighted among all."""
        if self.fold_of is None:
            return 0.0
        if self.kind.couples_rows:  # The deviance that they add to the other rows'.
            added = (
                self.loss_of(self.vectors, self.fold_of).at(scores).loss
                - self.loss().at(scores).loss
            )
            return 2 * added / (self.fold_of.total - self.rows.total)
        held_out = self.rows.held_out
        assert held_out is not None
        some = self.vectors._replace(weights=self.fold_of.weights).take(held_out)
        rows = ResidentRows(len(some.labels), some.weights)
        return self.loss_of(some, rows).score(scores.compress(held_out, axis=-1))

    def step_limit(self, point: Point, rounding: Rounding) -> StepLimit:
        """Return what the intercept says of x, which is feasible only if it sums to zero."""
        balanced = np.abs(point.dual_sum).max() <= rounding.equality * math.sqrt(self.rows.total)
        return StepLimit() if balanced or not self.intercept else StepLimit(0.0, 0.0)
