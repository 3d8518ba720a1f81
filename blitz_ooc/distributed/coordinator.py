"""The client's part of a fit: it deals out the segments, collects states, and outlives faults."""

import logging
import math
import uuid
from collections import Counter
from collections.abc import Generator, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from blitz_ooc.distributed.ledger import Ledger
from blitz_ooc.distributed.member import Assignment, Reply
from blitz_ooc.distributed.peers import BrokenLink, OutOfStep
from blitz_ooc.distributed.processes import LocalWorkers
from blitz_ooc.errors import BudgetError, ClusterError, OptionError
from blitz_ooc.fitting.job import Job, State
from blitz_ooc.options import FitOptions
from blitz_ooc.runtime.memory import format_size
from blitz_ooc.runtime.threads import default_threads
from blitz_ooc.store import Store
from blitz_ooc.store.read.share import Layout

if TYPE_CHECKING:
    from blitz_ooc.distributed.clusters import Cluster
    from blitz_ooc.distributed.service import Host

_log = logging.getLogger("blitz_ooc")

_MOST_RESTARTS = 10
_LIMIT_SHARE = 0.8  # Of a worker's --memory-limit. Dask pauses it there, and kills it at 0.95.
_ROW_COST = 30  # A row costs a worker about as much as this many non-zeros.


def cluster_states(client: Any, job: Job) -> Generator[State, None, None]:
    """Yield the states of the job's solver, run on `client` or on the cluster of the options."""
    store, ledger = job.source, Ledger(job)
    assert isinstance(store, Store)
    if len(store.segment_rows) < (job.options.workers or 0):
        raise OptionError(_too_few_segments(store, job.options.workers or 0))
    with _cluster(job, client) as cluster:
        layout = Layout.of(store)
        for restarts in range(_MOST_RESTARTS + 1):
            try:
                with closing(_attempt(cluster, job, store, layout, ledger)) as attempt:
                    yield from map(ledger.record, attempt)
                return
            except BrokenLink as error:
                if restarts == _MOST_RESTARTS:
                    raise ClusterError(f"giving up after {restarts} restarts: {error}") from error
                _log.warning("%s; dealing the segments again, from the last weights", error)
                ledger.restart()
            except BudgetError as error:
                if not restarts:
                    raise
                raise BudgetError(f"with a worker lost, {error}", error.least_bytes) from error


def deal(costs: Sequence[float], n_workers: int) -> list[list[int]]:
    """Return each worker's segments: the costliest that is left goes to the least loaded."""
    hands: list[list[int]] = [[] for _ in range(n_workers)]
    loads = [0.0] * n_workers
    for segment in sorted(range(len(costs)), key=lambda segment: -costs[segment]):
        worker = loads.index(min(loads))
        hands[worker].append(segment)
        loads[worker] += costs[segment]
    return [sorted(hand) for hand in hands]


@contextmanager
def _cluster(job: Job, client: Any) -> Iterator["Cluster"]:
    """Local workers are started first, so that they import Dask while this process does."""
    options = job.options
    with ExitStack() as stack:
        if options.workers:
            threads = max(default_threads() // options.workers, 1)
            workers = LocalWorkers(options.workers, threads)
            stack.callback(workers.close)
        from blitz_ooc.distributed.clusters import joined, started

        opening = started(workers) if options.workers else joined(client, options.scheduler or "")
        yield stack.enter_context(opening)


def _attempt(
    cluster: "Cluster", job: Job, store: Store, layout: Layout, ledger: Ledger
) -> Generator[list[Reply], None, None]:
    """Yield the replies at each state, from the workers that there are now."""
    from blitz_ooc.distributed import service

    addresses = cluster.workers()
    if len(addresses) > len(store.segment_rows):
        _log.warning("some workers stay idle: %s", _too_few_segments(store, len(addresses)))
        addresses = addresses[: len(store.segment_rows)]
    hosts = cluster.call(service.describe, dict.fromkeys(addresses, ()))
    options = _worker_options(job, hosts)
    sizes = zip(store.segment_nnz, store.segment_rows, strict=True)
    hands = deal([entries + _ROW_COST * rows for entries, rows in sizes], len(addresses))
    most_rows = max(sum(store.segment_rows[segment] for segment in hand) for hand in hands)
    key, layout = f"blitz-ooc-{uuid.uuid4().hex}", layout.joined(hands)
    common = Assignment(
        rank=0, layout=layout, addresses=addresses, most_rows=most_rows, problems=job.problems,
        grid=ledger.grid, starts=ledger.starts, options=options, resident_cap=job.resident_cap,
    )  # fmt: skip
    assignments = {
        address: (key, replace(common, rank=rank, layout=layout.subset(hands[rank])))
        for rank, address in enumerate(addresses)
    }
    keys = dict.fromkeys(addresses, (key,))
    try:
        cluster.call(service.join, assignments)
        while any(replies := cluster.call(service.advance, keys)):
            if not all(replies) or len({reply.digest for reply in replies}) > 1:
                raise OutOfStep
            yield replies
    finally:
        with suppress(ClusterError):
            cluster.call(service.leave, keys, patient=True)


def _worker_options(job: Job, hosts: Sequence["Host"]) -> FitOptions:
    """Return the options for the least of the workers, because all must follow one plan."""
    if len(kinds := sorted({host.software for host in hosts})) > 1:
        raise ClusterError(f"the workers differ, with {' and with '.join(kinds)}; make them alike")
    options, neighbours = job.options, Counter(host.ip for host in hosts)
    mem = job.budget.total
    if options.mem is None:
        mem = min(host.free_bytes // 2 // neighbours[host.ip] for host in hosts)
    limit = min((int(_LIMIT_SHARE * h.limit_bytes) for h in hosts if h.limit_bytes), default=mem)
    if limit < mem and options.mem is not None:
        _log.warning("the workers' --memory-limit allows only --mem %s", format_size(limit))
    seconds = options.max_seconds
    return replace(
        options,
        mem=min(mem, limit),
        threads=options.threads or min(host.threads for host in hosts),
        max_seconds=None if seconds is None else max(seconds - job.seconds, 0.0),
        scratch=job.scratch.absolute() if options.workers or options.scratch else None,
        warm_start=None,
    )


def _too_few_segments(store: Store, n_workers: int) -> str:
    n_segments, n_rows = len(store.segment_rows), sum(store.segment_rows)
    rows = math.ceil(n_rows / n_workers)
    if (n_workers - 1) * rows >= n_rows:  # Rounding up has left none for the last worker.
        rows = max(rows - 1, 1)
    return (
        f"{n_workers} workers need a segment each, and {store.location} has {n_segments}; "
        f"make more with 'blitz-ooc compact {store.location} --segment-rows {rows}'"
    )
