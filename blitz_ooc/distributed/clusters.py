"""A Dask cluster as its client sees it: reaching it, and calling workers that may die."""

import asyncio
import logging
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from typing import Any

import dask.config
from distributed import Client, LocalCluster, Security
from distributed.comm import connect

from blitz_ooc.distributed.peers import BrokenLink
from blitz_ooc.distributed.processes import SETTINGS, LocalWorkers
from blitz_ooc.distributed.service import Failure
from blitz_ooc.errors import ClusterError, OptionError

_CONNECT_SECONDS = 5
_WORKER_SECONDS = 10  # For a first worker to join a scheduler, or to be restarted by its nanny.
_START_SECONDS = 120  # For local processes, on a busy machine.
_ROLL_CALL_SECONDS = 0.5


class Cluster:
    """A client, with the processes behind it if they are ours."""

    def __init__(self, client: Client, local: LocalWorkers | None = None) -> None:
        self._client, self._local = client, local

    def workers(self) -> list[str]:
        """Return the workers' addresses, once there is one, or all local ones."""
        local = self._local
        deadline = time.monotonic() + (_START_SECONDS if local else _WORKER_SECONDS)
        while len(addresses := self._sync(self._roll_call)) < (local.count if local else 1):
            if local:
                local.check()
            if time.monotonic() > deadline:
                raise ClusterError(
                    "the worker processes do not start"
                    if local
                    else "the scheduler has no workers; start some with 'dask worker ADDRESS'"
                )
            time.sleep(0.01 if local else 0.1)
        return list(addresses)

    def call(
        self, function: Callable[..., Any], arguments: Mapping[str, Sequence[Any]], *,
        patient: bool = False,
    ) -> list[Any]:  # fmt: skip
        """Run a function on each worker with its own arguments, and return the results in order.

        Raise the error that a worker raises or returns, or `BrokenLink` if one is lost. A
        `patient` call first waits for every worker that is still there.
        """
        results: dict[str, Any] = self._sync(self._call, function, arguments, patient)
        errors = [result for result in results.values() if isinstance(result, Exception)]
        if errors:  # A link breaks when a worker fails, so any other error is the cause.
            raise min(errors, key=lambda error: isinstance(error, BrokenLink))
        return [results[address] for address in arguments]

    def _sync(self, function: Callable[..., Any], *arguments: Any) -> Any:
        try:
            self._check_client()
            return self._client.sync(function, *arguments)
        except OSError as error:
            raise ClusterError(f"the connection with the scheduler is lost: {error}") from error

    def _check_client(self) -> None:
        if self._client.status != "running":
            raise OSError(f"the client is {self._client.status}")

    async def _roll_call(self) -> list[str]:
        self._check_client()
        return sorted(await self._client.nthreads())

    async def _call(
        self, function: Callable[..., Any], arguments: Mapping[str, Sequence[Any]], patient: bool
    ) -> dict[str, Any]:
        calls = {
            address: asyncio.create_task(self._run(address, function, own))
            for address, own in arguments.items()
        }
        results: dict[str, Any] = {}
        try:
            while waiting := [call for address, call in calls.items() if address not in results]:
                _, slow = await asyncio.wait(waiting, timeout=_ROLL_CALL_SECONDS)
                present = await self._roll_call() if slow else []
                for address, call in calls.items():
                    if call.done():
                        results[address] = call.result()
                    elif address not in present:
                        results[address] = BrokenLink(f"worker {address} is lost")
                        if not patient:  # It may have left without breaking its connections.
                            return results
            return results
        finally:
            for call in calls.values():
                call.cancel()

    async def _run(self, address: str, function: Callable[..., Any], own: Sequence[Any]) -> Any:
        results = await self._client.run(function, *own, workers=[address], on_error="return")
        match result := results[address]:
            case Failure(error):
                return error
            case OSError():
                return BrokenLink(f"worker {address} is lost")
            case ImportError():
                return ClusterError(f"worker {address} needs blitz-ooc installed: {result}")
        return result


@contextmanager
def joined(client: Any, address: str) -> Iterator[Cluster]:
    """Yield the cluster of the user's client, or else that of a scheduler."""
    if client is not None:
        if not isinstance(client, Client) or client.asynchronous:
            raise OptionError(f"client must be a synchronous distributed.Client, not {client!r}")
        yield Cluster(client)
        return
    with _silenced(), _connect(address) as own:
        yield Cluster(own)


@contextmanager
def started(workers: LocalWorkers) -> Iterator[Cluster]:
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
        client = stack.enter_context(Client(scheduler, set_as_default=False))
        stack.callback(workers.stop)
        yield Cluster(client, workers)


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
