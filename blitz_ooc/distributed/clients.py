"""Reaching a Dask scheduler, or starting one."""

import asyncio
import logging
from collections import Counter
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, contextmanager
from typing import Any

import dask.config
from distributed import Client, LocalCluster, Security
from distributed.comm import connect

from blitz_ooc.distributed.processes import SETTINGS, LocalWorkers
from blitz_ooc.distributed.roster import Roster
from blitz_ooc.distributed.tasks import DaskCluster
from blitz_ooc.distributed.worker import Host
from blitz_ooc.errors import ClusterError, OptionError
from blitz_ooc.runtime.log import log
from blitz_ooc.runtime.memory import Budget, format_size

_CONNECT_SECONDS = 5
_LIMIT_SHARE = 0.8  # Of a worker's --memory-limit. Dask pauses it there, and kills it at 0.95.


@contextmanager
def joined(
    client: Any, address: str, mem: int | None, threads: int | None
) -> Iterator[DaskCluster]:
    """Yield the cluster of the user's client, or else that of a scheduler."""
    with ExitStack() as stack:
        if client is None:
            stack.enter_context(_silenced())
            client = stack.enter_context(_connect(address))
        elif not isinstance(client, Client) or client.asynchronous:
            raise OptionError(f"client must be a synchronous distributed.Client, not {client!r}")
        roster = stack.enter_context(closing(Roster(client)))
        hosts = [roster.hosts[seat] for seat in roster.seats()]
        threads = threads or min(host.threads for host in hosts)
        yield stack.enter_context(closing(DaskCluster(roster, _least_memory(hosts, mem), threads)))


@contextmanager
def started(workers: LocalWorkers, mem: int, threads: int) -> Iterator[DaskCluster]:
    """Yield a cluster of these processes, around a scheduler in this one. All bind to loopback."""
    with ExitStack() as stack:
        stack.enter_context(_silenced())
        stack.enter_context(dask.config.set(SETTINGS))
        scheduler = LocalCluster(
            n_workers=0, host="127.0.0.1", protocol="tcp", dashboard_address="127.0.0.1:0",
            scheduler_kwargs={"dashboard": False}, silence_logs=False,
        )  # fmt: skip
        stack.enter_context(scheduler)
        workers.introduce(scheduler.scheduler_address)
        client = Client(scheduler, set_as_default=False, direct_to_workers=True)
        stack.enter_context(client)
        stack.callback(workers.stop)
        yield DaskCluster(Roster(client, workers), mem, threads)


def _least_memory(hosts: Sequence[Host], asked: int | None) -> int:
    """Return one budget for the client and all workers: any of them may get any task."""
    neighbours = Counter(host.ip for host in hosts)
    shares = [host.free_bytes // 2 // neighbours[host.ip] for host in hosts]
    mem = min(Budget().total, *shares) if asked is None else asked
    limit = min((int(_LIMIT_SHARE * h.limit_bytes) for h in hosts if h.limit_bytes), default=mem)
    if asked is not None and limit < asked:
        log.warning("the workers' --memory-limit allows only --mem %s", format_size(limit))
    return min(mem, limit)


def _connect(address: str) -> Client:
    try:
        with ThreadPoolExecutor(1) as thread:  # The caller's thread may have a loop running.
            thread.submit(asyncio.run, _knock(address)).result()
        return Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, TypeError, RuntimeError) as error:
        raise ClusterError(
            f"cannot reach a Dask scheduler at {address}: {error.__cause__ or error}; "
            "give the address that 'dask scheduler' prints"
        ) from error


async def _knock(address: str) -> None:
    """Greet the address. `Client` would wait for ever on a port that accepts and says nothing."""
    arguments = Security().get_connection_args("client")
    greeting = asyncio.create_task(connect(address, timeout=_CONNECT_SECONDS, **arguments))
    if not (await asyncio.wait([greeting], timeout=_CONNECT_SECONDS + 0.5))[0]:
        raise OSError("it does not answer")
    greeting.result().abort()


@contextmanager
def _silenced() -> Iterator[None]:
    """Keep Dask's log out of ours: what matters of it comes back as an error."""
    logger = logging.getLogger("distributed")
    level = logger.level
    logger.setLevel(logging.CRITICAL + 1)
    try:
        yield
    finally:
        logger.setLevel(level)
