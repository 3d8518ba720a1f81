"""The one event through which every solver reports, to the bar, the log, the trace and plots."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, TypeAlias

if TYPE_CHECKING:
    from blitz_ooc.sparse import Array


@dataclass(frozen=True)
class Progress:
    """The state of a fit after a pass. A figure that a solver does not have is None."""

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
    support: "Array | None" = None  # The ids with a weight. The trace leaves it out.


Listener: TypeAlias = Callable[[Progress], None]
StageListener: TypeAlias = Callable[[str, int, int | None], None]  # A stage, done, and the total.
