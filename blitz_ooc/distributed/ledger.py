"""What the client keeps of a fit, so that losing the workers loses at most a pass and a solve."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from blitz_ooc.arrays import Array
from blitz_ooc.distributed.member import Reply
from blitz_ooc.duality import Certificate
from blitz_ooc.fitting.job import Grid, Job, Outcome, State
from blitz_ooc.model import Output

_COSTS = ("passes", "scan_seconds", "bytes_read", "bytes_exchanged", "rounds")


class Ledger:
    """The best outcomes and the total costs. A new set of workers gets `grid` and `starts`."""

    def __init__(self, job: Job) -> None:
        self._tol, self.grid = job.options.tol, job.grid
        self.starts: Sequence[Output | None] = job.starts
        self._latest: State | None = None
        self._earlier: State | None = None  # The last state before the present workers.
        if job.checkpoint is not None and (arrays := job.checkpoint.load()) is not None:
            self.starts = [
                Output(float(intercept), arrays[f"{k}-features"], arrays[f"{k}-weights"])
                for k, intercept in enumerate(arrays["intercepts"])
            ]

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
            arrays=self._arrays,
        )
        self._latest = state = state if self._earlier is None else _after(self._earlier, state)
        self.grid = Grid(state.lambdas.tolist(), relative=False)
        unfinished = (
            row for row in state.outcomes
            if any(outcome.certificate.relative_gap > self._tol for outcome in row)
        )  # fmt: skip
        self.starts = [outcome.output for outcome in next(unfinished, state.outcomes[-1])]
        return state

    def _arrays(self) -> dict[str, Array]:
        """A checkpoint holds weights and nothing of the rows, so it suits any set of workers."""
        outputs = [output for output in self.starts if output is not None]
        arrays = {"intercepts": np.array([output.intercept for output in outputs])}
        for k, output in enumerate(outputs):
            arrays |= {f"{k}-features": output.features, f"{k}-weights": output.weights}
        return arrays


def _after(earlier: State, state: State) -> State:
    outcomes = [
        [_better(old, new) for old, new in zip(*rows, strict=True)]
        for rows in zip(earlier.outcomes, state.outcomes, strict=True)
    ]
    costs = {name: getattr(earlier, name) + getattr(state, name) for name in _COSTS}
    peak = max(earlier.peak_rss_bytes, state.peak_rss_bytes)
    return replace(state, outcomes=outcomes, peak_rss_bytes=peak, **costs)


def _better(old: Outcome, new: Outcome) -> Outcome:
    best = min(new, old, key=lambda outcome: outcome.certificate.objective)
    bound = max(old.certificate.bound, new.certificate.bound)
    return replace(best, certificate=Certificate(best.certificate.objective, bound))
