"""Streaming coordinate descent: columns are loaded, their weights updated, and then dropped.

It is Blitz's sweep with next to no memory. Columns are updated in batches of about a block,
on a Newton model with a line search, and sweeps are extrapolated.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from blitz_ooc.fitting.job import Job
from blitz_ooc.fitting.method import Method, Need, States
from blitz_ooc.solvers.blitz.loop import InMemoryBlitz
from blitz_ooc.solvers.newton.steps import descend
from blitz_ooc.solvers.regions import REGIONS
from blitz_ooc.solvers.settle import settle
from blitz_ooc.solvers.subproblem import Subproblem
from blitz_ooc.streaming.opening import none_near
from blitz_ooc.streaming.sweeps import Sweeper
from blitz_ooc.streaming.table import FitTable
from blitz_ooc.streaming.working_set import open_stream

_BATCH_ENTRIES = 2**20
_SWEEPS = 20  # At most, over a batch while it is loaded. They end once its violations are small.


@dataclass(frozen=True)
class Cd(Method):
    """Every pass is a sweep. Classes are solved one after another."""

    supports = Need.BASELINE | Need.ANY_SMOOTH_LOSS | Need.ANY_PENALTY | Need.RESTARTS

    region: str

    def states(self, job: Job) -> States:
        passes, working = open_stream(job)
        table = FitTable(job, passes, working, none_near, delays_y=self.region == "capsule")
        yield table.state()
        n_free = len(job.problems[0].penalty.free_ids)
        working.limit(_BATCH_ENTRIES + (n_free + 1) * job.source.shape.longest_column)
        blitz = InMemoryBlitz(REGIONS[self.region], _update_once, finishes=False)
        sweeper = Sweeper(blitz, passes, working, table)
        while table.unfinished():
            working.make_room(table.n_weights)
            yield sweeper.sweep()


def _update_once(batch: Subproblem) -> Iterator[None]:
    descend(batch, np.arange(len(batch.columns)), _SWEEPS)
    settle(batch)
    yield
