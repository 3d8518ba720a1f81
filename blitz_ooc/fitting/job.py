"""What a method of fitting is given."""

import math
import time
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

from blitz_ooc.arrays import Array
from blitz_ooc.cluster import Cluster
from blitz_ooc.columns import ColumnSource
from blitz_ooc.fitting.allocation import held_bytes
from blitz_ooc.fitting.checkpoint import Checkpoint
from blitz_ooc.fitting.folds import Folds
from blitz_ooc.fitting.grid import Grid
from blitz_ooc.fitting.state import Outputs, State
from blitz_ooc.problem import Problem
from blitz_ooc.runtime.memory import Budget


@dataclass(frozen=True)
class Stopping:
    """When a job ends."""

    tol: float
    max_passes: float = math.inf
    max_seconds: float = math.inf
    began: float = field(default_factory=time.monotonic)

    @property
    def seconds(self) -> float:
        """The time so far."""
        return time.monotonic() - self.began

    def out_of_time(self) -> bool:
        """Whether `max_seconds` have gone by."""
        return self.seconds >= self.max_seconds

    def status(self, state: State) -> str | None:
        """Return the rule that ends the job at this state, if any."""
        if state.worst_gap <= self.tol:
            return "converged"
        if state.passes >= self.max_passes:
            return "max_passes"
        return "max_seconds" if self.out_of_time() else None


@dataclass(frozen=True, eq=False, kw_only=True)
class Job:
    """Each of `problems`, at each λ of `grid` times the problem's share."""

    source: ColumnSource
    problems: Sequence[Problem]  # The first has every row.
    grid: Grid
    stop: Stopping
    budget: Budget  # Nothing is reserved yet: the method reserves all, `held_bytes` too.
    threads: int
    scratch: Path  # A folder for working files.
    starts: Sequence[Outputs]  # A warm start for each problem. It may be empty.
    keeps_scratch: bool = False  # Whether the user named that folder, so files may stay in it.
    runners_up: Array | None = None  # Ascending ids that came near to a weight in the start.
    folds: Folds | None = None  # If the problems have no rows, those of all but the first ones.
    checkpoint: Checkpoint | None = None
    cluster: Cluster | None = None  # Whose workers make the passes.
    resident_cap: int | None = None  # The most non-zeros to hold, whatever the budget allows.

    @property
    def n_weightings(self) -> int:
        """In how many ways the rows are weighted: one, and one more for each fold."""
        return len({problem.rows for problem in self.problems})

    @property
    def held_bytes(self) -> int:
        """The memory of the problems themselves."""
        first, n_rows = self.problems[0], self.source.shape.n_rows
        tables = sum(array.nbytes for array in first.penalty.tables)
        return held_bytes(n_rows, self.n_weightings, first.kind.extra_vectors) + tables
