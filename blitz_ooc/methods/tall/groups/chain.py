"""A chain whose penalty has groups."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from blitz_ooc.arrays import Array
from blitz_ooc.methods.tall.chain import Chain
from blitz_ooc.penalties.base.groups import GroupLasso, Groups
from blitz_ooc.penalties.base.penalty import ColumnStatistics
from blitz_ooc.penalties.base.separable import SeparableTerms
from blitz_ooc.penalties.base.sliced import PULLS_BYTES, GroupScales
from blitz_ooc.solvers.condensed.groups import CondensedGroups
from blitz_ooc.solvers.condensed.solver import Condensed, KeptRows


@dataclass(frozen=True, eq=False)
class GroupChain(Chain):
    """The opening fills in `scales`. From then on, part of a group has the bound of the whole."""

    @property
    def groups(self) -> Groups:
        assert self.problem.penalty.groups is not None
        return self.problem.penalty.groups

    @cached_property
    def scales(self) -> GroupScales:
        return GroupScales(self.problem.penalty)

    @property
    def widest(self) -> int:
        return int(self.scales.widths.max())

    @property
    def scan_bytes(self) -> int:
        return PULLS_BYTES * len(self.groups.sizes)

    def own_terms(self, statistics: ColumnStatistics, lambda_: float) -> SeparableTerms:
        """Return the terms that some columns would have if each were a group alone."""
        return self.problem.penalty.elastic_net(statistics, lambda_ * self.share)

    def terms(self, statistics: ColumnStatistics, lambda_: float) -> SeparableTerms:
        terms = self.own_terms(statistics, lambda_)
        group, listed = self.groups.among(statistics.ids)
        if (listed < 0).all():
            return terms
        least = self.scales.bounds_of(listed)
        return GroupLasso.joining(terms, group, least, lambda_ * self.share)

    def are_tied(self, ids: Array) -> Array:
        return np.asarray(self.groups.listed(ids) >= 0)

    def entrants(self, ids: Array, is_chosen: Array, n_violators: int) -> Array:
        """A violator brings its whole group. Any other group comes only if all of it is chosen."""
        group, _ = self.groups.among(ids)
        violating = group[:n_violators][is_chosen[:n_violators]]
        return np.asarray(np.isin(group, violating) | ~np.isin(group, group[~is_chosen]))

    def condensed(
        self, gram: Array, tail: range, kept: KeptRows, terms: SeparableTerms, floor: float
    ) -> Condensed | CondensedGroups:
        if not isinstance(terms, GroupLasso):
            return super().condensed(gram, tail, kept, terms, floor)
        return CondensedGroups(gram, tail, kept, terms, floor, self.weighting.total)
