"""What a method of fitting is, and the loop that runs any of them."""

from abc import ABC, abstractmethod
from collections.abc import Generator
from contextlib import closing
from dataclasses import dataclass
from enum import Flag, auto
from typing import ClassVar, TypeAlias

import numpy as np

from blitz_ooc.cluster import Costs
from blitz_ooc.fitting.job import Job
from blitz_ooc.fitting.state import State
from blitz_ooc.progress import Listener, Progress
from blitz_ooc.runtime.log import log

States: TypeAlias = Generator[State, None, None]


class Need(Flag):
    """What a job may ask of a method. A new need is refused by all that do not list it."""

    SMOOTH_LOSS = auto()
    KINKED_LOSS = auto()
    NO_ROW_SLOPE = auto()  # A loss without `row_slope`.
    COUPLED_ROWS = auto()
    COUPLED_CLASSES = auto()
    OFFSETS = auto()
    L2_TERM = auto()
    NO_L1_TERM = auto()
    POSITIVE = auto()
    BOUNDS = auto()
    FACTORS = auto()
    FREE_COLUMNS = auto()
    OTHER_PENALTY = auto()
    CONCAVE = auto()
    RELAX = auto()
    BASELINE = auto()
    NEWTON = auto()  # This and the next two are subsolvers, if one is asked for.
    FARSA = auto()
    COORDINATE_DESCENT = auto()
    PATH = auto()
    CV = auto()
    WARM_START = auto()
    CHECKPOINT = auto()
    CLUSTER = auto()

    ANY_SMOOTH_LOSS = SMOOTH_LOSS | NO_ROW_SLOPE | OFFSETS  # That is a sum of each score's own.
    ELASTIC_NET = L2_TERM | NO_L1_TERM | POSITIVE | FACTORS
    ANY_PENALTY = ELASTIC_NET | BOUNDS | FREE_COLUMNS | OTHER_PENALTY
    GROUP_PENALTY = L2_TERM | NO_L1_TERM | FACTORS | FREE_COLUMNS  # What goes with groups.
    STAGES = CONCAVE | RELAX
    ANY_SUBSOLVER = NEWTON | FARSA | COORDINATE_DESCENT
    RESTARTS = WARM_START | CHECKPOINT


@dataclass(frozen=True)
class Method(ABC):
    """A way to solve jobs. Each of its fields is filled from the option of that name."""

    supports: ClassVar[Need]
    # If so, its job's source is a store, and the distinct labels stand in for the problems' rows.
    is_tiled: ClassVar[bool] = False

    @abstractmethod
    def states(self, job: Job) -> States:
        """Reserve memory, then yield at least one state, usually one a pass. To end is to stall."""


def drive(job: Job, method: Method, name: str, listener: Listener) -> tuple[State, str]:
    """Run a method until a stopping rule holds. Return its last state, and the status."""
    with closing(method.states(job)) as states:
        for state in states:
            if not state.passes and state.worst_gap > job.stop.tol:
                continue  # Resumed, and no further yet.
            if job.checkpoint is not None:
                job.checkpoint.save(state)
            listener(_progress(job, name, state))
            if status := job.stop.status(state):
                return state, status
    reason = state.stall or "its last iterations gained nothing"
    log.warning("the fit stalled at a relative gap of %.1e: %s", state.worst_gap, reason)
    return state, "stalled"


def _progress(job: Job, name: str, state: State) -> Progress:
    """Describe the model of all rows at the last λ, but with the worst gap of any fit."""
    pairs = zip(job.problems, state.outcomes[-1], strict=True)
    outcomes = [outcome for problem, outcome in pairs if problem.fold_of is None]
    supports = [output.features for outcome in outcomes for output in outcome.outputs]
    costs = Costs.of(job.cluster)
    return Progress(
        solver=name,
        passes=state.passes,
        seconds=job.stop.seconds,
        objective=sum(outcome.objective for outcome in outcomes),
        relative_gap=state.worst_gap,
        n_nonzero=sum(map(len, supports)),
        peak_rss_bytes=costs.peak_rss_bytes,
        threshold=state.threshold,
        resident_columns=state.resident_columns,
        scan_seconds=state.scan_seconds,
        bytes_exchanged=costs.bytes_exchanged,
        support=supports[0] if len(supports) == 1 else np.unique(np.concatenate(supports)),
        n_fits=len(job.problems) * len(state.outcomes),
        n_certified=sum(each.progress <= job.stop.tol for row in state.outcomes for each in row),
    )
