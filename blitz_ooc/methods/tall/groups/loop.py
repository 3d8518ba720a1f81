"""The method, and the model without weights, which measures the groups."""

import numpy as np

from blitz_ooc.arrays import Array
from blitz_ooc.fitting.job import Job
from blitz_ooc.fitting.method import Need, States
from blitz_ooc.methods.tall.allocation import least_tall_bytes
from blitz_ooc.methods.tall.chain import Chain
from blitz_ooc.methods.tall.columns import ColumnSet
from blitz_ooc.methods.tall.groups.chain import GroupChain
from blitz_ooc.methods.tall.groups.scan import GroupScan, members, nearest_groups
from blitz_ooc.methods.tall.loop import TallBlitz
from blitz_ooc.methods.tall.null import NullModel
from blitz_ooc.methods.tall.passes import TallPasses
from blitz_ooc.methods.tall.sums.model import PassSums
from blitz_ooc.penalties.base.penalty import ColumnStatistics
from blitz_ooc.penalties.base.separable import SeparableTerms
from blitz_ooc.penalties.base.sliced import PULLS_BYTES, SCALES_BYTES, unlisted
from blitz_ooc.store import Store

_FIRST_COLUMNS = 2000  # Of the groups in a working set, from a cold start.


class GroupNullModel(NullModel):
    """Its `entry` counts the listed groups once it has seen the last column."""

    chain: GroupChain
    scan_kind = GroupScan

    def __init__(self, chain: Chain, intercepts: Array) -> None:
        super().__init__(GroupChain(chain.problem, chain.weighting, chain.whole), intercepts)

    def forget(self) -> None:
        super().forget()
        self.chain.scales.clear()

    def see(self, sums: PassSums, passes: TallPasses) -> None:
        super().see(sums, passes)
        if (scanned := sums.request.scanned) and scanned.stop == passes.catalogue.n_columns:
            entries = self.chain.scales.entries() / self.chain.share
            self.entry = max(self.entry, float(entries.max()))
            is_first = nearest_groups(-entries, self.chain.scales.widths, _FIRST_COLUMNS)
            distances = np.where(is_first, -entries, np.inf)
            self._first = ColumnSet.join(
                [self._first, *members(passes.catalogue, self.chain, distances)]
            )

    def lone_terms(self, statistics: ColumnStatistics, at_x: Array) -> SeparableTerms:
        listed = self.chain.groups.listed(statistics.ids)
        self.chain.scales.add(listed, self.chain.problem.penalty.elastic_net(statistics, 1.0), at_x)
        return unlisted(listed, self.chain.own_terms(statistics, 1.0))


class TallGroups(TallBlitz):
    """Keeps a few figures of each group, and still none of any row."""

    supports = Need.ANY_SMOOTH_LOSS | Need.GROUP_PENALTY | Need.RELAX
    supports |= Need.PATH | Need.CV | Need.RESTARTS | Need.CLUSTER
    null_kind = GroupNullModel

    def states(self, job: Job) -> States:
        penalty = job.problems[0].penalty
        assert penalty.groups is not None and isinstance(job.source, Store)
        size = len(penalty.groups.sizes) * (SCALES_BYTES * len(job.problems) + PULLS_BYTES)
        others = least_tall_bytes(job.source, bool(job.folds))
        others += sum(table.nbytes for table in penalty.tables)
        with job.budget.phase():  # So that a refusal names a budget that has room for both.
            job.budget.reserve(size + others, "fit this data")
        job.budget.reserve(size, "fit this data")
        yield from super().states(job)
