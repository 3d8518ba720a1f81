"""What in-memory solves share, from one subproblem to the next."""

from collections.abc import Callable
from dataclasses import dataclass, field

from blitz_ooc.progress import Heartbeat
from blitz_ooc.runtime.threads import Team
from blitz_ooc.solvers.newton.gram_cache import GramCache


@dataclass(eq=False)
class Workspace:
    """Threads, memory for a Gram matrix, and a count of the work done.

    The unit of `work` is the reading of one non-zero. Every choice that weighs one cost
    against another uses it in place of a clock, so that a run can be repeated exactly.
    """

    team: Team
    gram_bytes: int
    out_of_time: Callable[[], bool] = lambda: False
    work: float = 0.0
    damping: float = 0.0  # The share of the point's `smoothness` that is added to each curvature.
    heartbeat: Heartbeat = field(default_factory=Heartbeat)
    gram: GramCache = field(init=False)

    def __post_init__(self) -> None:
        self.gram = GramCache(self.gram_bytes, self.team)
