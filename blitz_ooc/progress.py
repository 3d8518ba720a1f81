"""How solvers report: by an event after each pass, and by a log line during a long solve."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, TypeAlias

from blitz_ooc.runtime.log import log

if TYPE_CHECKING:
    from blitz_ooc.arrays import Array


_QUIET_SECONDS = 10.0


@dataclass(frozen=True)
class Progress:
    """The state of a fit after a pass, for the bar, the log, the trace and plots.

    A figure that a solver does not have is None. `relative_gap` is the worst of `n_fits`, one for
    each λ, fold and class. `threshold` is τ, and `support` has the ids with a weight.
    """

    solver: str
    passes: int
    seconds: float
    objective: float
    relative_gap: float | None
    n_nonzero: int
    peak_rss_bytes: int
    threshold: float | None = None  # τ; None when no column was left out.
    resident_columns: int | None = None
    scan_seconds: float | None = None  # The time spent in passes so far.
    bytes_exchanged: int | None = None
    support: "Array | None" = None  # The trace leaves it out.
    n_fits: int = 1
    n_certified: int = 0


class Heartbeat:
    """Logs where an in-memory solve stands, whenever it has been quiet for long."""

    def __init__(self) -> None:
        self.rest()

    def rest(self) -> None:
        """Note that there has been other news."""
        self._due = time.monotonic() + _QUIET_SECONDS

    def beat(self, objective: float, gap: float) -> None:
        """Take in a step. The figures are those of what is in memory, and certify nothing."""
        if time.monotonic() >= self._due:
            relative = gap / objective if objective else 0.0
            log.info("still solving in memory: objective %.9g, own gap %.1e", objective, relative)
            self.rest()


Listener: TypeAlias = Callable[[Progress], None]
StageListener: TypeAlias = Callable[[str, int, int | None], None]  # A stage, done, and the total.
