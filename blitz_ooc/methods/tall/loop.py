"""Blitz with nothing kept for each row. docs/tall.md explains it."""

import itertools
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial

from blitz_ooc.fitting.job import Job
from blitz_ooc.fitting.method import Method, Need, States
from blitz_ooc.methods.tall.fit import TallFit
from blitz_ooc.methods.tall.opening import open_chains
from blitz_ooc.methods.tall.passes import TallPasses
from blitz_ooc.methods.tall.table import TallTable
from blitz_ooc.runtime.threads import ordered_map
from blitz_ooc.store import Store


@dataclass(frozen=True)
class TallBlitz(Method):
    """The job's problems have the distinct labels in place of rows, and its source is a store."""

    supports = (
        Need.ANY_SMOOTH_LOSS | Need.ANY_PENALTY | Need.NEWTON | Need.PATH | Need.CV | Need.RESTARTS
    )

    class_weight: str | None

    def states(self, job: Job) -> States:
        assert isinstance(job.source, Store)
        with ExitStack() as files:
            passes = TallPasses(job, job.source, files)
            nulls, shelves = open_chains(job, job.source, passes, bool(self.class_weight))
            table = TallTable(job, passes, nulls, shelves)
            yield table.state()
            while fits := table.next_batch():
                _scan(fits, passes)  # x, and its correlation with every column
                _each(partial(TallFit.advance, taken=table.idle_size), fits, passes)  # gap, solve, τ
                yield table.state()


def _scan(fits: Sequence[TallFit], passes: TallPasses) -> None:
    """Make a pass, or several if some fit's correlations do not all fit."""
    for number in itertools.count():
        if not (requests := {fit: request for fit in fits if (request := fit.request(number))}):
            return
        tallies = dict(zip(requests, passes.tally(list(requests.values())), strict=True))
        _each(lambda fit: fit.see(number, tallies.pop(fit)), list(requests), passes)


def _each(work, fits: Sequence[TallFit], passes: TallPasses) -> None:
    threads = min(passes.rows.threads, len(fits))
    for _ in ordered_map(work, fits, threads, len(fits)):
        pass
