"""A pass of the wide plan on a cluster. Workers rank stretches of columns, and send the near ones.

Where rows are few and long, a working set is far smaller than the sums of the hundreds of steps
that solve it. So it travels once a pass, and the client solves it.
"""

import math
from collections.abc import Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple, Protocol

import numpy as np

from blitz_ooc.arrays import Array
from blitz_ooc.cluster import Cluster
from blitz_ooc.columns import SparseBlock
from blitz_ooc.columns.sparse.buffer import copied
from blitz_ooc.rows.base import Rows, Scan, ScannedBlock
from blitz_ooc.store import Store
from blitz_ooc.store.read.cut import Cut
from blitz_ooc.store.read.part import StorePart
from blitz_ooc.streaming.histogram import Histogram

SENT_BLOCKS = 2  # A task stops once it has so many blocks' worth to send. Another goes on.
_MOST_BLOCKS = 12  # In a task. More would leave workers idle at the end of a pass.
_COLUMN_ENTRIES = 8  # A column's figures take the memory of so many entries.
_FILLED = 0.8  # The share of the pool that a pass aims at.


class Ranker(Protocol):
    """What a pass makes of each block. A copy of it may see some blocks in another process."""

    def rank(self, scanned: ScannedBlock) -> tuple[Array, Array]:
        """Take in a block, and return its columns' distances and clearances."""

    def findings(self) -> Any:
        """Return all that it has taken in."""

    def adopt(self, findings: Any) -> None:
        """Take in what a copy has found, which was made before any block was seen."""


class NearColumns(NamedTuple):
    """What is left of a block."""

    block: SparseBlock
    distances: Array
    clearances: Array


@dataclass
class Sifted:
    """What is left of some blocks, and the least distance and clearance of all other columns."""

    blocks: list[NearColumns] = field(default_factory=list)
    threshold: float = math.inf
    clearance: float = math.inf
    findings: Any = None
    bytes_read: int = 0


@dataclass(frozen=True)
class Sieve:
    """One pass. `aim` is the non-zeros and the columns to keep of all, if not every one."""

    rows: Rows
    scan: Scan
    ranker: Ranker
    aim: tuple[float, float] | None
    only: Array | None  # The ascending ids to read, if not all.
    nnz: int

    def run(self, cluster: Cluster, store: Store) -> Iterator[Sifted]:
        """Yield what is left of each stretch, in order. No stretch depends on the workers."""
        share = min(self.aim[0] / self.nnz, 1.0) if self.aim else 1.0
        length, cuts = min(max(int(SENT_BLOCKS / share), 1), _MOST_BLOCKS), list(store.cuts())
        stretches = [cuts[first : first + length] for first in range(0, len(cuts), length)]
        opened = cluster.keep(None, partial(store.with_blocks_of, store.block_entries))
        inputs, work = (opened, cluster.broadcast(self)), partial(_sift, cluster.threads)
        for rest, sifted in zip(stretches, cluster.map(work, stretches, *inputs), strict=True):
            while True:
                store.storage.count_read(sifted.bytes_read)
                rest = rest[len(sifted.blocks) :]
                yield sifted
                if not rest:
                    break
                sifted = cluster.result(cluster.submit(None, partial(work, rest), *inputs))

    def sift(self, store: Store, cuts: Sequence[Cut], threads: int) -> Sifted:
        """Keep what would fill the pool if all columns were like these, and every violator."""
        sifted, before, seen, kept = Sifted(), store.bytes_read, 0, 0
        loads = self.aim and Histogram(*self.aim)
        stretch = StorePart(store, self.only, cuts)
        with closing(self.rows.scan(stretch, self.scan, threads)) as blocks:
            for cut, scanned in zip(cuts, blocks, strict=True):
                distances, clearances = self.ranker.rank(scanned)
                reach, seen = math.inf, seen + cut.nnz
                if loads and self.only is None:
                    loads.add(distances, scanned.lengths)
                    reach = loads.reach(_FILLED * seen / self.nnz)
                near = np.flatnonzero(is_near := distances < reach)
                sifted.threshold = float(distances[~is_near].min(initial=sifted.threshold))
                sifted.clearance = float(clearances[~is_near].min(initial=sifted.clearance))
                block = copied(scanned.block.as_sparse(), scanned.columns[near])
                sifted.blocks.append(NearColumns(block, distances[near], clearances[near]))
                kept += len(block.data) + _COLUMN_ENTRIES * len(near)
                if kept > SENT_BLOCKS * store.block_entries:
                    break
        sifted.findings, sifted.bytes_read = self.ranker.findings(), store.bytes_read - before
        return sifted


def _sift(threads: int, cuts: Sequence[Cut], store: Store, sieve: Sieve) -> Sifted:
    return sieve.sift(store, cuts, threads)
