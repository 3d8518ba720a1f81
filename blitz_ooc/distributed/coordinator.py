"""The client's part of a fit: it deals out the segments, collects states, and outlives faults."""

import math
import uuid
from collections import Counter
from collections.abc import Generator, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

from blitz_ooc.distributed.ledger import Ledger
from blitz_ooc.distributed.member import Assignment, Reply
from blitz_ooc.distributed.peers import BrokenLink, OutOfStep
from blitz_ooc.distributed.processes import LocalWorkers
from blitz_ooc.errors import BudgetError, ClusterError, OptionError
from blitz_ooc.fitting.job import Job
from blitz_ooc.fitting.method import Method, Need, States
from blitz_ooc.runtime.log import log
from blitz_ooc.runtime.memory import format_size
from blitz_ooc.runtime.threads import default_threads
from blitz_ooc.store import Store
from blitz_ooc.store.read.share import Layout

if TYPE_CHECKING:
    from blitz_ooc.distributed.clusters import Cluster
    from blitz_ooc.distributed.service import Host


_MOST_RESTARTS = 10
_LIMIT_SHARE = 0.8  # Of a worker's --memory-limit. Dask pauses it there, and kills it at 0.95.
_ROW_COST = 30  # A row costs a worker about as much as this many non-zeros.


@dataclass(frozen=True)
class OnCluster(Method):
    """Runs `method` on every worker: those of `client`, or of the cluster that the options name."""

    supports = (
        Need.ANY_SMOOTH_LOSS | Need.ANY_PENALTY | Need.BASELINE | Need.NEWTON | Need.FARSA
        | Need.PATH | Need.RESTARTS | Need.CLUSTER
    )  # fmt: skip

    method: Method
    client: Any
    workers: int | None
    scheduler: str | None
    mem: str | int | None
    threads: int | None
    class_weight: str | None

    def states(self, job: Job) -> States:
        store, ledger = job.source, Ledger(job)
        assert isinstance(store, Store)
        if len(store.segment_rows) < (self.workers or 0):
            raise OptionError(_too_few_segments(store, self.workers or 0))
        with self._cluster() as cluster:
            layout = Layout.of(store)
            for restarts in range(_MOST_RESTARTS + 1):
                try:
                    rest = replace(job, grid=ledger.grid, starts=ledger.starts)
                    assignments = self._assignments(cluster, rest, store, layout)
                    with closing(_attempt(cluster, assignments)) as attempt:
                        yield from map(ledger.record, attempt)
                    return
                except BrokenLink as error:
                    if restarts == _MOST_RESTARTS:
                        message = f"giving up after {restarts} restarts: {error}"
                        raise ClusterError(message) from error
                    log.warning("%s; dealing the segments again, from the last weights", error)
                    ledger.restart()
                except BudgetError as error:
                    if not restarts:
                        raise
                    raise BudgetError(f"with a worker lost, {error}", error.least_bytes) from error

    @contextmanager
    def _cluster(self) -> Iterator["Cluster"]:
        """Local workers are started first, so that they import Dask while this process does."""
        with ExitStack() as stack:
            if self.workers:
                workers = LocalWorkers(self.workers, max(default_threads() // self.workers, 1))
                stack.callback(workers.close)
            from blitz_ooc.distributed.clusters import joined, started

            opened = started(workers) if self.workers else joined(self.client, self.scheduler or "")
            yield stack.enter_context(opened)

    def _assignments(
        self, cluster: "Cluster", job: Job, store: Store, layout: Layout
    ) -> list[Assignment]:
        """Deal the segments to the workers that there are now."""
        from blitz_ooc.distributed import service

        addresses = cluster.workers()
        if len(addresses) > len(store.segment_rows):
            log.warning("some workers stay idle: %s", _too_few_segments(store, len(addresses)))
            addresses = addresses[: len(store.segment_rows)]
        hosts = cluster.call(service.describe, dict.fromkeys(addresses, ()))
        if len(kinds := sorted({host.software for host in hosts})) > 1:
            differences = " and with ".join(kinds)
            raise ClusterError(f"the workers differ, with {differences}; make them alike")
        sizes = zip(store.segment_nnz, store.segment_rows, strict=True)
        hands = deal([entries + _ROW_COST * rows for entries, rows in sizes], len(addresses))
        common = Assignment(
            rank=0, layout=layout.joined(hands), addresses=addresses,
            most_rows=max(sum(store.segment_rows[segment] for segment in hand) for hand in hands),
            problems=job.problems, grid=job.grid, starts=job.starts, method=self.method,
            balances_classes=bool(self.class_weight), tol=job.stop.tol,
            seconds=max(job.stop.max_seconds - job.stop.seconds, 0.0),
            mem=_least_memory(hosts, None if self.mem is None else job.budget.total),
            threads=self.threads or min(host.threads for host in hosts),
            scratch=job.scratch.absolute() if self.workers or job.keeps_scratch else None,
            resident_cap=job.resident_cap,
        )  # fmt: skip
        return [
            replace(common, rank=rank, layout=common.layout.subset(hand))
            for rank, hand in enumerate(hands)
        ]


def deal(costs: Sequence[float], n_workers: int) -> list[list[int]]:
    """Return each worker's segments: the costliest that is left goes to the least loaded."""
    hands: list[list[int]] = [[] for _ in range(n_workers)]
    loads = [0.0] * n_workers
    for segment in sorted(range(len(costs)), key=lambda segment: -costs[segment]):
        worker = loads.index(min(loads))
        hands[worker].append(segment)
        loads[worker] += costs[segment]
    return [sorted(hand) for hand in hands]


def _attempt(
    cluster: "Cluster", assignments: Sequence[Assignment]
) -> Generator[list[Reply], None, None]:
    """Yield the workers' replies at each state."""
    from blitz_ooc.distributed import service

    key = f"blitz-ooc-{uuid.uuid4().hex}"
    keys = dict.fromkeys(assignments[0].addresses, (key,))
    try:
        cluster.call(service.join, {each.addresses[each.rank]: (key, each) for each in assignments})
        while any(replies := cluster.call(service.advance, keys)):
            if not all(replies) or len({reply.digest for reply in replies}) > 1:
                raise OutOfStep
            yield replies
    finally:
        with suppress(ClusterError):
            cluster.call(service.leave, keys, patient=True)


def _least_memory(hosts: Sequence["Host"], asked: int | None) -> int:
    """Return the budget of the least of the workers, because all must divide theirs alike."""
    neighbours = Counter(host.ip for host in hosts)
    mem = min(h.free_bytes // 2 // neighbours[h.ip] for h in hosts) if asked is None else asked
    limit = min((int(_LIMIT_SHARE * h.limit_bytes) for h in hosts if h.limit_bytes), default=mem)
    if asked is not None and limit < asked:
        log.warning("the workers' --memory-limit allows only --mem %s", format_size(limit))
    return min(mem, limit)


def _too_few_segments(store: Store, n_workers: int) -> str:
    n_segments, n_rows = len(store.segment_rows), sum(store.segment_rows)
    rows = math.ceil(n_rows / n_workers)
    if (n_workers - 1) * rows >= n_rows:  # Rounding up has left none for the last worker.
        rows = max(rows - 1, 1)
    return (
        f"{n_workers} workers need a segment each, and {store.location} has {n_segments}; "
        f"make more with 'blitz-ooc compact {store.location} --segment-rows {rows}'"
    )
