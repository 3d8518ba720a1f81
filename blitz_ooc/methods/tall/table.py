"""All the fits of a tall job, and the order in which they start.

A fit from nothing takes three times the passes of one that starts near its optimum. So only a few
values of λ start cold, together. The others then start between their neighbours, and each fold
from the fit on all rows.
"""

import itertools
import math
from collections.abc import Sequence

import numpy as np

from blitz_ooc.arrays import Array
from blitz_ooc.fitting.job import Job
from blitz_ooc.fitting.state import Outputs, State
from blitz_ooc.methods.tall.columns import Picks
from blitz_ooc.methods.tall.fit import TallFit
from blitz_ooc.methods.tall.null import NullModel
from blitz_ooc.methods.tall.opening import Shelves, lambda_max
from blitz_ooc.methods.tall.passes import TallPasses
from blitz_ooc.model import Output

_COLD_RATIO = 2.2  # Values of λ that start cold are at least this far apart.


class TallTable:
    """`rows` has, for each λ, a fit of each problem."""

    def __init__(
        self, job: Job, passes: TallPasses, nulls: Sequence[NullModel], shelves: Shelves
    ) -> None:
        self._job, self._passes, self._lambda_max = job, passes, lambda_max(nulls)
        self._lambdas = job.grid.lambdas(self._lambda_max)
        self._rows = [
            [TallFit(null, each, shelves.needed(each), passes, job.stop.tol) for null in nulls]
            for each in self._lambdas.tolist()
        ]
        self._starts = {
            fit: start for row in self._rows for fit, start in zip(row, job.starts, strict=True)
        }
        self._parents = self._pedigree(sum(null.chain.weighting.fold is None for null in nulls))
        saved = job.checkpoint.load() if job.checkpoint else None
        for row, outcomes in zip(self._rows, saved.outcomes if saved else (), strict=False):
            for fit, outcome in zip(row, outcomes, strict=True):
                if fit.resume(outcome):
                    self._starts[fit], self._parents[fit] = outcome.outputs, {}
        self._batch: list[TallFit] = []

    @property
    def is_finished(self) -> bool:
        return all(fit.is_finished for fit in self._parents)

    @property
    def idle_size(self) -> int:
        """The memory of the fits that are not in the batch."""
        return sum(fit.idle_size for fit in self._parents.keys() - self._batch)

    def next_batch(self) -> list[TallFit]:
        """Return as many fits as one pass has room for. Those that have begun come first."""
        waiting = [fit for fit in self._parents if not fit.is_finished]
        ready = [fit for fit in waiting if all(each.is_finished for each in self._parents[fit])]
        self._batch = []
        taken = idle = self.idle_size
        is_full = False
        for fit in sorted(ready, key=lambda fit: not fit.is_active):
            if not fit.is_active and is_full:
                break
            if not fit.is_active:
                fit.begin(*self._start(fit), idle)
            if self._batch and taken + fit.size > self._passes.size:
                fit.wait()
                is_full = True
            else:
                self._batch.append(fit)
                taken += fit.size
        # Those on a sample catch up first, since a whole pass would serve them no better.
        return [fit for fit in self._batch if fit.is_sampling] or self._batch

    def state(self) -> State:
        """Return the fits as they stand."""
        last = self._rows[-1]
        return State(
            passes=self._passes.count,
            lambda_max=self._lambda_max if self._job.problems[0].penalty.has_lambda_max else None,
            lambdas=self._lambdas,
            outcomes=[[fit.outcome for fit in row] for row in self._rows],
            threshold=last[0].planner.threshold,
            resident_columns=sum(fit.n_columns for fit in self._batch),
            runners_up=self._runners_up() if len(self._rows) == 1 else None,
            scan_seconds=self._passes.seconds,
            stall=next((fit.stall for fit in self._parents if fit.stall), None),
        )

    def _pedigree(self, n_outputs: int) -> dict[TallFit, dict[TallFit, float]]:
        """Return the fits in the order of their starts, with the mix that each starts from."""
        logs, cold = np.log(self._lambdas), [len(self._rows) - 1]
        for number in reversed(range(len(logs))):
            if logs[number] - logs[cold[-1]] >= math.log(_COLD_RATIO) or not number:
                cold.append(number)
        cold = sorted(set(cold))
        parents: dict[TallFit, dict[TallFit, float]] = {
            fit: {} for number in cold for fit in self._rows[number][:n_outputs]
        }
        whole = [row[:n_outputs] for row in self._rows]
        for above, below in itertools.pairwise(cold):
            for k in range(above + 1, below):
                share = (logs[above] - logs[k]) / (logs[above] - logs[below] or 1)
                for fit, high, low in zip(whole[k], whole[above], whole[below], strict=True):
                    parents[fit] = {high: 1 - share, low: share}
        for row in self._rows:
            for k in range(n_outputs, len(row)):
                parents[row[k]] = {row[k % n_outputs]: 1.0}
        return parents

    def _start(self, fit: TallFit) -> tuple[Outputs, Picks | None]:
        """Return a fit's first model, and the other columns of its first working set."""
        if not (parents := self._parents[fit]):
            start, likely = self._starts[fit], self._job.runners_up  # Their outputs are unknown.
            return start, [likely] if len(start) == 1 and likely is not None else None
        outputs = zip(*(parent.first_stage for parent in parents), strict=True)
        mixed = tuple(Output.mixed(each, list(parents.values())) for each in outputs)
        return mixed, next(iter(parents)).runners_up

    def _runners_up(self) -> Array:
        """Return the nearest columns without a weight: most of tomorrow's newcomers are there."""
        each = (
            np.setdiff1d(ids, output.features)
            for fit in self._rows[0]
            for ids, output in zip(fit.runners_up, fit.outcome.outputs, strict=True)
        )
        return np.unique(np.concatenate(list(each)))
