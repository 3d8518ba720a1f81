"""One worker's part of a fit: it runs the method on its own rows, and reports each state."""

import hashlib
import math
import time
from collections.abc import Generator, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from blitz_ooc.arrays import Array
from blitz_ooc.distributed.census import Census
from blitz_ooc.distributed.peers import Links, Peers
from blitz_ooc.distributed.rows import SharedJob, SharedSource, SharedStream, SharedWeighting
from blitz_ooc.fitting.allocation import held_bytes
from blitz_ooc.fitting.job import Grid, State
from blitz_ooc.methods.baselines.prox_grad import ProximalGradient
from blitz_ooc.methods.blitz.loop import Driver, states_of
from blitz_ooc.model import Output
from blitz_ooc.options import FitOptions
from blitz_ooc.problem import Problem
from blitz_ooc.rows.base import Weighting
from blitz_ooc.runtime.memory import MB, Budget, peak_rss, whole_process
from blitz_ooc.store.read.share import Layout
from blitz_ooc.streaming.stream import allocation_for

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
    starts: Sequence[Output | None]
    options: FitOptions  # With the `mem`, `threads` and `max_seconds` that are a worker's.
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
    """Yield a reply for each state. Working files go in `folder`, unless the options name one."""
    options, layout = assignment.options, assignment.layout
    seconds = math.inf if options.max_seconds is None else options.max_seconds
    deadline = time.monotonic() + seconds
    size = len(assignment.addresses)
    peers = Peers(links, assignment.rank, size, lambda: time.monotonic() >= deadline)
    scratch = options.scratch or folder
    with (
        whole_process(DASK_BYTES),
        closing(SharedSource(layout, assignment.most_rows, peers)) as source,
    ):
        job, weighting = _job(assignment, source, peers, scratch)
        with closing(Census(peers, weighting.totals, layout.widths, scratch)) as census:
            stream = SharedStream(job, weighting, census)
            driver = Driver(stream) if options.solver == "blitz" else ProximalGradient(stream)
            for state in states_of(driver):
                yield Reply(
                    None if peers.rank else replace(state, arrays=None), _digest(state),
                    peers.bytes_sent, peers.rounds, source.bytes_read, peak_rss(),
                )  # fmt: skip


def _job(
    assignment: Assignment, source: SharedSource, peers: Peers, scratch: Path
) -> tuple[SharedJob, SharedWeighting]:
    options, first = assignment.options, assignment.problems[0]
    job = SharedJob(
        source=source,
        problems=assignment.problems,
        grid=assignment.grid,
        options=options,
        budget=Budget(options.mem),
        held_bytes=held_bytes(assignment.most_rows, 1)
        + sum(array.nbytes for array in first.penalty.tables),
        threads=options.threads or 1,
        scratch=scratch,
        starts=assignment.starts,
        resident_cap=assignment.resident_cap,
        peers=peers,
    )
    allocation_for(replace(job, budget=Budget(options.mem)))  # Refuse before any row is read.
    labels, weights = source.labels(), source.row_weights()
    if options.class_weight:
        weights = _balanced(first.labels, labels, weights, peers)
    weighting = SharedWeighting.of(Weighting(len(labels), weights), peers)
    problems = [replace(one, weighting=weighting, labels=labels) for one in job.problems]
    return replace(job, problems=problems), weighting


def _balanced(classes: Array, labels: Array, weights: Array | None, peers: Peers) -> Array:
    """Return the weights that give each class the same total over all workers."""
    places = classes.searchsorted(labels).clip(max=len(classes) - 1)
    totals = peers.reduce(np.bincount(places, weights, len(classes)))
    balanced: Array = (totals.mean() / totals)[places] * (1.0 if weights is None else weights)
    return balanced


def _digest(state: State) -> bytes:
    digest = hashlib.sha256()
    for row in state.outcomes:
        for outcome in row:
            digest.update(repr((outcome.output.intercept, outcome.certificate)).encode())
            digest.update(outcome.output.features.tobytes() + outcome.output.weights.tobytes())
    return digest.digest()
