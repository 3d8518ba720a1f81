"""The lasso and its relatives: the elastic net, and the group lasso."""

from blitz_ooc.penalties.base.groups import GroupLasso
from blitz_ooc.penalties.base.penalty import ColumnStatistics, Penalty
from blitz_ooc.penalties.base.terms import Terms


class L1(Penalty):
    """λ Σ p_j·(r·σ_j·|w_j| + (1 − r)/2·σ_j²·w_j²), or the norms of `groups`."""

    def on(self, columns: ColumnStatistics, strength: float) -> Terms:
        terms = self.elastic_net(columns, strength)
        if self.groups is None:
            return terms
        group, sizes = self.groups.among(columns.ids)
        return GroupLasso.of(terms, group, None if self.standardize else sizes, strength)
