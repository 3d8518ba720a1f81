"""Blitz with nothing kept for each row. docs/explanation/methods.md explains it."""

import itertools
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from typing import ClassVar

from blitz_ooc.fitting.job import Job
from blitz_ooc.fitting.method import Method, Need, States
from blitz_ooc.methods.tall.fit import TallFit
from blitz_ooc.methods.tall.null import NullModel
from blitz_ooc.methods.tall.opening import open_chains
from blitz_ooc.methods.tall.passes import TallPasses
from blitz_ooc.methods.tall.sums.model import PassSums
from blitz_ooc.methods.tall.table import TallTable
from blitz_ooc.runtime.threads import ordered_map
from blitz_ooc.store import Store


@dataclass(frozen=True)
class TallBlitz(Method):
    """Blitz on a working copy in tiles."""

    supports = (
        Need.ANY_SMOOTH_LOSS | Need.ANY_PENALTY | Need.NEWTON | Need.COUPLED_CLASSES | Need.STAGES
        | Need.PATH | Need.CV | Need.RESTARTS | Need.CLUSTER
    )  # fmt: skip
    is_tiled = True
    null_kind: ClassVar[type[NullModel]] = NullModel

    class_weight: str | None

    def states(self, job: Job) -> States:
        assert isinstance(job.source, Store)
        with ExitStack() as files:
            passes = TallPasses(job, job.source, files)
            balances = bool(self.class_weight)
            nulls, shelves = open_chains(job, job.source, passes, balances, self.null_kind)
            table = TallTable(job, passes, nulls, shelves)
            if not any(job.starts) or table.is_finished:  # A warm start has yet to be seen.
                yield table.state()
            while fits := table.next_batch():
                is_sample = fits[0].is_sampling
                _scan(fits, passes)  # x, and its correlation with every column
                threads = max(job.threads // min(passes.threads, len(fits)), 1)  # Of each solve.
                advance = partial(TallFit.advance, taken=table.idle_size, threads=threads)
                _each(advance, fits, passes)  # gap, w, τ
                if not is_sample:
                    yield table.state()


def _scan(fits: Sequence[TallFit], passes: TallPasses) -> None:
    """Make a pass, or several if some fit's correlations do not all fit."""
    for number in itertools.count():
        if not (requests := {fit: request for fit in fits if (request := fit.request(number))}):
            return
        results = dict(zip(requests, passes.make(list(requests.values())), strict=True))
        _each(partial(_show, number, results), list(requests), passes)


def _show(number: int, results: dict[TallFit, PassSums], fit: TallFit) -> None:
    fit.see(number, results.pop(fit))


def _each(work: Callable[[TallFit], None], fits: Sequence[TallFit], passes: TallPasses) -> None:
    list(ordered_map(work, fits, min(passes.threads, len(fits)), len(fits)))
