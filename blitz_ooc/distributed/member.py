"""One worker's part of a fit: it runs the method on its own rows, and reports each state."""

import hashlib
from collections.abc import Generator, Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass, replace
from pathlib import Path

from blitz_ooc.distributed.peers import Links, Peers
from blitz_ooc.distributed.rows import SharedSource, WorkerRows
from blitz_ooc.fitting.grid import Grid
from blitz_ooc.fitting.job import Job, Stopping
from blitz_ooc.fitting.method import Method
from blitz_ooc.fitting.state import Outputs, State
from blitz_ooc.problem import Problem
from blitz_ooc.rows.base import RowVectors, balanced
from blitz_ooc.rows.resident import ResidentRows
from blitz_ooc.runtime.memory import MB, Budget, peak_rss, whole_process
from blitz_ooc.store.read.share import Layout
from blitz_ooc.streaming.working_set import allocation_for

DASK_BYTES = 45 * MB  # What Dask adds to a process.


@dataclass(frozen=True, eq=False, kw_only=True)
class Assignment:
    """What a worker is told. Only `rank` and `layout` differ from one to the next."""

    rank: int
    layout: Layout
    addresses: Sequence[str]
    most_rows: int
    problems: Sequence[Problem]  # Over the distinct labels, in place of the rows.
    grid: Grid
    starts: Sequence[Outputs]
    method: Method
    balances_classes: bool
    tol: float
    seconds: float  # That are left.
    mem: int
    threads: int
    scratch: Path | None
    resident_cap: int | None


@dataclass(frozen=True)
class Reply:
    """A worker's own costs so far. Only the first sends the `state`, which `digest` stands for."""

    state: State | None
    digest: bytes
    bytes_sent: int
    rounds: int
    bytes_read: int
    peak_rss_bytes: int


def replies(assignment: Assignment, links: Links, folder: Path) -> Generator[Reply, None, None]:
    """Yield a reply for each state. Working files go in `folder`, unless another is assigned."""
    stop, layout = Stopping(assignment.tol, max_seconds=assignment.seconds), assignment.layout
    peers = Peers(links, assignment.rank, len(assignment.addresses), stop.out_of_time)
    with whole_process(DASK_BYTES), ExitStack() as stack:
        source = stack.enter_context(closing(SharedSource(layout, assignment.most_rows, peers)))
        job = Job(
            source=source, problems=assignment.problems, grid=assignment.grid,
            stop=replace(stop, agreed=lambda: peers.late), budget=Budget(assignment.mem),
            threads=assignment.threads, scratch=assignment.scratch or folder,
            starts=assignment.starts, resident_cap=assignment.resident_cap,
        )  # fmt: skip
        allocation_for(replace(job, budget=Budget(assignment.mem)))  # Refuse before reading rows.
        labels, weights, *_ = vectors = RowVectors.of(source)
        if assignment.balances_classes:
            weights = balanced(job.problems[0].vectors.labels, labels, weights, peers.reduce)
        own = ResidentRows(len(labels), weights)
        rows = stack.enter_context(closing(WorkerRows(own, peers, layout.widths, job.scratch)))
        problems = [replace(each, rows=rows, vectors=vectors) for each in job.problems]
        for state in assignment.method.states(replace(job, problems=problems)):
            yield Reply(
                None if peers.rank else replace(state, extras=dict), _digest(state),
                peers.bytes_sent, peers.rounds, source.bytes_read, peak_rss(),
            )  # fmt: skip


def _digest(state: State) -> bytes:
    digest = hashlib.sha256()
    for row in state.outcomes:
        for outcome in row:
            for output in outcome.outputs:
                digest.update(repr((output.intercept, outcome.certificate)).encode())
                digest.update(output.features.tobytes() + output.weights.tobytes())
    return digest.digest()
