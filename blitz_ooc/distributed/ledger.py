"""What the client keeps of a fit, so that losing the workers loses at most a pass and a solve."""

from collections.abc import Sequence
from dataclasses import replace

from blitz_ooc.distributed.member import Reply
from blitz_ooc.fitting.grid import Grid
from blitz_ooc.fitting.job import Job
from blitz_ooc.fitting.state import Outcome, State

_COSTS = ("passes", "scan_seconds", "bytes_read", "bytes_exchanged", "rounds")


class Ledger:
    """The best outcomes and the total costs. A new set of workers gets `grid` and `starts`."""

    def __init__(self, job: Job) -> None:
        self._tol, self.grid, self.starts = job.stop.tol, job.grid, job.starts
        self._latest: State | None = None
        self._earlier: State | None = None  # The last state before the present workers.
        # A checkpoint holds nothing of the rows, so it suits any set of workers.
        if job.checkpoint is not None and (saved := job.checkpoint.load()) is not None:
            self._start_from(saved.outcomes)

    def restart(self) -> None:
        """Note that the workers' own counts start again from nothing."""
        self._earlier = self._latest

    def record(self, replies: Sequence[Reply]) -> State:
        """Return the state of the whole fit, given each worker's reply."""
        assert replies[0].state is not None
        state = replace(
            replies[0].state,
            bytes_read=sum(reply.bytes_read for reply in replies),
            bytes_exchanged=sum(reply.bytes_sent for reply in replies),
            rounds=replies[0].rounds,
            peak_rss_bytes=max(reply.peak_rss_bytes for reply in replies),
        )
        self._latest = state = state if self._earlier is None else _after(self._earlier, state)
        self.grid = Grid(state.lambdas.tolist(), relative=False)
        self._start_from(state.outcomes)
        return state

    def _start_from(self, outcomes: Sequence[Sequence[Outcome]]) -> None:
        unfinished = (
            row for row in outcomes
            if any(outcome.certificate.relative_gap > self._tol for outcome in row)
        )  # fmt: skip
        self.starts = [outcome.outputs for outcome in next(unfinished, outcomes[-1])]


def _after(earlier: State, state: State) -> State:
    outcomes = [
        [new.best_with(old) for old, new in zip(*rows, strict=True)]
        for rows in zip(earlier.outcomes, state.outcomes, strict=True)
    ]
    costs = {name: getattr(earlier, name) + getattr(state, name) for name in _COSTS}
    peak = max(earlier.peak_rss_bytes, state.peak_rss_bytes)
    return replace(state, outcomes=outcomes, peak_rss_bytes=peak, **costs)
