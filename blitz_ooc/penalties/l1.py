"""The lasso and its relatives: the elastic net, and the group lasso."""

import numpy as np

from blitz_ooc.arrays import Array
from blitz_ooc.penalties.base.groups import GroupLasso
from blitz_ooc.penalties.base.penalty import ColumnOutline, ColumnStatistics, Penalty
from blitz_ooc.penalties.base.terms import Terms


class L1(Penalty):
    """λ Σ p_j·(r·σ_j·|w_j| + (1 − r)/2·σ_j²·w_j²), with the norms of `groups` in the L1 part."""

    def on(self, columns: ColumnStatistics, strength: float) -> Terms:
        terms = self.elastic_net(columns, strength)
        if self.groups is None:
            return terms
        group, listed = self.groups.among(columns.ids)
        return GroupLasso.joining(terms, group, self.least_bounds(listed), strength)

    def entry_bounds(self, outline: ColumnOutline, total_weight: float, heaviest: float) -> Array:
        """|Aᵀx| ≤ Σ s·|a| ≤ √(reach·Σ s·a²), where `reach` bounds the weight of the column's rows.

        And Σ s·a²·(1 − reach/S) ≤ S·σ², so a standardised column's bound is that of its count.
        """
        assert self.groups is None
        reach = heaviest * outline.counts
        with np.errstate(divide="ignore", over="ignore"):
            if self.standardize:
                squares = total_weight / np.maximum(1 - reach / total_weight, 0)
            else:
                squares = np.maximum(heaviest * outline.squares(), 1e-300)
            shares = self.l1_ratio * self.factors_of(outline.ids)
            return np.asarray(np.sqrt(reach * squares) / shares)
