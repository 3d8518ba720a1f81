"""What a method of fitting is given, what it yields, and the loop that runs any of them."""

import logging
import time
from collections.abc import Callable, Generator, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass, field
from pathlib import Path
from typing import TypeAlias

import numpy as np

from blitz_ooc.arrays import Array
from blitz_ooc.columns import ColumnSource
from blitz_ooc.duality import Certificate
from blitz_ooc.errors import OptionError
from blitz_ooc.fitting.checkpoint import Checkpoint
from blitz_ooc.model import Output
from blitz_ooc.options import FitOptions
from blitz_ooc.problem import Problem
from blitz_ooc.progress import Listener, Progress
from blitz_ooc.runtime.memory import Budget, peak_rss

_log = logging.getLogger("blitz_ooc")

_LARGEST_LAMBDA = 1e305


@dataclass(frozen=True)
class Grid:
    """Descending values of λ, as they stand or as shares of λ_max."""

    values: Sequence[float]
    relative: bool

    def lambdas(self, lambda_max: float) -> Array:
        """Return the values. If no feature is of any use, λ_max is 0, and 1 stands in for it."""
        unit = (lambda_max or 1.0) if self.relative else 1.0
        values = [float(value) * unit for value in self.values]
        if not 0 < min(values) <= max(values) < _LARGEST_LAMBDA:
            raise OptionError(f"λ = {values[0]:g} is out of range; λ_max is {lambda_max:g}")
        return np.array(values)


@dataclass(frozen=True, eq=False, kw_only=True)
class Job:
    """Each of `problems`, at each λ of `grid` times the problem's share."""

    source: ColumnSource
    problems: Sequence[Problem]
    grid: Grid
    options: FitOptions
    budget: Budget  # Nothing is reserved yet: the method reserves all, `held_bytes` too.
    held_bytes: int  # The memory of the problems' labels and weights.
    threads: int
    scratch: Path  # A folder for working files; `options.scratch` is set if the user named it.
    starts: Sequence[Output | None]  # A warm start for each problem.
    runners_up: Array | None = None  # Ascending ids that came near to a weight in that start.
    checkpoint: Checkpoint | None = None
    validate: Callable[[Problem, Array], float] | None = None  # The held-out loss at some scores.
    resident_cap: int | None = None  # The most non-zeros to hold, whatever the budget allows.
    began: float = field(default_factory=time.monotonic)

    @property
    def seconds(self) -> float:
        """The time so far."""
        return time.monotonic() - self.began

    def out_of_time(self) -> bool:
        """Whether `max_seconds` have gone by."""
        return self.options.max_seconds is not None and self.seconds >= self.options.max_seconds


@dataclass(frozen=True)
class Outcome:
    """The best that is known of one problem at one λ."""

    output: Output
    certificate: Certificate
    validation: float = 0.0


@dataclass(frozen=True, kw_only=True)
class State:
    """Where a method stands. It may stop at any state, so each is a whole result."""

    passes: int
    lambda_max: float | None
    lambdas: Array
    outcomes: Sequence[Sequence[Outcome]]  # For each λ, one for each problem.
    threshold: float | None = None
    resident_columns: int | None = None
    runners_up: Array | None = None  # Ascending ids, for a later warm start.
    scan_seconds: float | None = None
    bytes_read: int | None = None  # If not the source's own count.
    bytes_exchanged: int | None = None
    rounds: int | None = None
    peak_rss_bytes: int = 0  # The greatest of any other process.
    stall: str | None = None  # Why some fit can get no further.
    arrays: Callable[[], Mapping[str, Array]] | None = None  # What a checkpoint is to hold.

    @property
    def worst_gap(self) -> float:
        """The greatest relative gap."""
        gaps = [outcome.certificate.relative_gap for row in self.outcomes for outcome in row]
        return float(np.max(gaps))


# A method yields at least one state, usually one a pass. It ends only if it has stalled.
Method: TypeAlias = Callable[[Job], Generator[State, None, None]]


def drive(job: Job, method: Method, listener: Listener) -> tuple[State, str]:
    """Run a method until a stopping rule holds. Return its last state, and the status."""
    options = job.options
    with closing(method(job)) as states:
        for state in states:
            if job.checkpoint is not None and state.arrays is not None:
                job.checkpoint.save(state.arrays())
            listener(_progress(job, state))
            if state.worst_gap <= options.tol:
                return state, "converged"
            if options.max_passes is not None and state.passes >= options.max_passes:
                return state, "max_passes"
            if job.out_of_time():
                return state, "max_seconds"
    reason = state.stall or "its last iterations gained nothing"
    _log.warning("the fit stalled at a relative gap of %.1e: %s", state.worst_gap, reason)
    return state, "stalled"


def _progress(job: Job, state: State) -> Progress:
    """Describe the model of all rows at the last λ, but with the worst gap of any fit."""
    pairs = zip(job.problems, state.outcomes[-1], strict=True)
    outcomes = [outcome for problem, outcome in pairs if problem.weighting.held_out is None]
    supports = [outcome.output.features for outcome in outcomes]
    return Progress(
        solver=job.options.solver,
        passes=state.passes,
        seconds=job.seconds,
        objective=sum(outcome.certificate.objective for outcome in outcomes),
        relative_gap=state.worst_gap,
        n_nonzero=sum(map(len, supports)),
        peak_rss_bytes=max(peak_rss(), state.peak_rss_bytes),
        threshold=state.threshold,
        resident_columns=state.resident_columns,
        scan_seconds=state.scan_seconds,
        bytes_exchanged=state.bytes_exchanged,
        support=supports[0] if len(supports) == 1 else np.unique(np.concatenate(supports)),
    )
