"""The group lasso's way into Blitz: a source whose blocks hold only whole groups.

A group that lies within one block of the data is read from there. The first scan copies the
others to a spill, and every scan ends with the spill's blocks.
"""

from collections.abc import Callable, Generator, Iterator
from contextlib import closing
from dataclasses import dataclass, replace

import numpy as np

from blitz_ooc.arrays import Array, Result
from blitz_ooc.columns import ColumnBlock, ColumnSource, Outlined, ScanCost
from blitz_ooc.columns.base.source import WrappedSource
from blitz_ooc.fitting.job import Job
from blitz_ooc.fitting.method import Method, Need, States
from blitz_ooc.methods.blitz.loop import limited_memory_blitz, nearest_first
from blitz_ooc.methods.blitz.spill import GroupSpill, selected
from blitz_ooc.penalties.base.groups import Groups
from blitz_ooc.runtime.threads import ordered_map
from blitz_ooc.solvers.blitz.loop import InMemoryBlitz
from blitz_ooc.solvers.group.steps import group_steps
from blitz_ooc.solvers.regions import REGIONS
from blitz_ooc.streaming.working_set import open_stream

_MOST = 0.75
_COLUMN_BYTES = 120  # For each column of a block in flight: its group, and its copied record.


@dataclass(frozen=True)
class GroupBlitz(Method):
    """Counts the groups' non-zeros, and runs Blitz on whole groups."""

    supports = Need.ANY_SMOOTH_LOSS | Need.COUPLED_ROWS | Need.GROUP_PENALTY
    supports |= Need.RELAX | Need.PATH | Need.CV | Need.RESTARTS

    region: str

    def states(self, job: Job) -> States:
        source, groups = job.source, job.problems[0].penalty.groups
        assert groups is not None
        layout = GroupLayout.of(_outlines(source), groups)
        blitz = InMemoryBlitz(REGIONS[self.region], group_steps, finishes=False)
        spill = GroupSpill(job.scratch, source.shape, layout.columns, layout.entries)
        with closing(spill):
            job = replace(job, source=WholeGroups(source, groups, layout, spill))
            passes, working = open_stream(job)
            passes.count += not isinstance(source, Outlined)
            yield from limited_memory_blitz(job, blitz, nearest_first(self.region), passes, working)


def _outlines(source: ColumnSource) -> Iterator[tuple[Array, Array]]:
    if isinstance(source, Outlined):
        return source.outlines()
    return ((block.ids, lengths) for block, lengths in source.scan(lambda b: b.counts(), 1))


@dataclass(frozen=True)
class GroupLayout:
    """How groups lie in a source's blocks, and where those go that lie in several."""

    homes: Array  # For each group its block of the spill, or −1; the last is for unlisted ids.
    columns: Array  # Of each block of the spill.
    entries: Array
    any_stay: bool
    block_entries: int  # The most in a block of either kind.
    block_columns: int
    longest: int  # The most non-zeros in a group.
    widest: int  # The most columns.

    @classmethod
    def of(cls, outlines: Iterator[tuple[Array, Array]], groups: Groups) -> "GroupLayout":
        """Count, and lay out the spill. Its blocks are to be about as large as the source's."""
        entries, columns = np.zeros((2, len(groups.sizes) + 1), np.int64)
        n_blocks = np.zeros(len(entries), np.int32)
        block_entries = block_columns = 1
        for ids, lengths in outlines:
            listed = groups.listed(ids)
            np.add.at(entries, listed, lengths)
            np.add.at(columns, listed, 1)
            n_blocks[listed] += 1  # Once, however often a group is named.
            block_entries = max(block_entries, int(lengths.sum()))
            block_columns = max(block_columns, len(ids))
        loads = np.maximum(entries / block_entries, columns / block_columns)
        moves = _moving(n_blocks, loads)
        marks = (np.cumsum(loads[moves]) - loads[moves]).astype(np.int64)
        homes = np.full(len(moves), -1, np.int32)
        homes[moves] = np.cumsum(np.diff(marks, prepend=-1) > 0) - 1
        spilled_columns, spilled_entries = (
            np.bincount(homes[moves], counts[moves]).astype(np.int64)
            for counts in (columns, entries)
        )
        return cls(
            homes, spilled_columns, spilled_entries, bool(columns[~moves].any()),
            int(spilled_entries.max(initial=block_entries)),
            int(spilled_columns.max(initial=block_columns)),
            int(entries[:-1].max()), int(columns[:-1].max()),
        )  # fmt: skip


def _moving(n_blocks: Array, loads: Array) -> Array:
    """Mark the groups that lie in several blocks, or all, if little else would need the source.

    The unlisted ids come last. They can move only together, so only if they fit in one block.
    """
    moves: Array = n_blocks > 1
    moves[-1] = False
    if loads[-1] <= 1 and loads[moves].sum() > _MOST * loads.sum():
        moves = n_blocks > 0
    return moves


class WholeGroups(WrappedSource):
    """`source`, with no group in two blocks. Ids ascend within a block, but not across them."""

    def __init__(
        self, source: ColumnSource, groups: Groups, layout: GroupLayout, spill: GroupSpill
    ) -> None:
        super().__init__(source)
        self._groups, self._layout, self._spill = groups, layout, spill
        self._is_filled = not len(spill)
        self.shape = replace(
            source.shape,
            longest_column=max(source.shape.longest_column, layout.longest),
            widest_group=max(layout.widest, 1),
        )

    def scan_cost(self, threads: int) -> ScanCost:
        """Return the memory that `scan` needs: any block in flight may be a copy."""
        cost, layout = self.source.scan_cost(threads), self._layout
        in_flight = max(cost.blocks_in_flight, min(threads + 1, len(self._spill)))
        columns = layout.block_columns
        copy = layout.block_entries * self.shape.entry_bytes if len(self._spill) else 0
        size = (in_flight + 1) * (copy + columns * _COLUMN_BYTES) + layout.homes.nbytes
        return ScanCost(cost.buffer_bytes + size + self._spill.held_bytes, in_flight, columns)

    def scan(
        self, work: Callable[[ColumnBlock], Result], threads: int
    ) -> Generator[tuple[ColumnBlock, Result], None, None]:
        """Yield every block with `work(block)`."""
        if self._layout.any_stay or not self._is_filled:
            yield from self._scan_source(work, threads)
        spilled = map(self._spill.read, range(len(self._spill)))
        yield from ordered_map(lambda block: (block, work(block)), spilled, threads, threads + 1)

    def _scan_source(
        self, work: Callable[[ColumnBlock], Result], threads: int
    ) -> Generator[tuple[ColumnBlock, Result], None, None]:
        def visit(block: ColumnBlock) -> tuple[Array, tuple[ColumnBlock, Result] | None]:
            homes = self._layout.homes[self._groups.listed(block.ids)]
            staying = np.flatnonzero(homes < 0)
            part = block if len(staying) == len(homes) else selected(block.as_sparse(), staying)
            return homes, (part, work(part)) if len(staying) else None

        self._spill.rewind()
        with closing(self.source.scan(visit, threads)) as blocks:
            for block, (homes, visited) in blocks:
                if not self._is_filled:
                    self._spill.add(block.as_sparse(), homes)
                if visited is not None:
                    yield visited
        self._is_filled = True
