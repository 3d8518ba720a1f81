"""The workers that a client has, as they come and go."""

import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager

import dask.config
from dask.utils import parse_timedelta
from distributed import Client, Future
from distributed.client import FutureCancelledError

from blitz_ooc.distributed import worker
from blitz_ooc.distributed.processes import LocalWorkers
from blitz_ooc.errors import ClusterError
from blitz_ooc.version import __version__

_PATIENCE = "distributed.scheduler.no-workers-timeout"
_WORKER_SECONDS = 30  # For a worker to join a scheduler that has none, unless that is set.
_START_SECONDS = 120  # For local processes, on a busy machine.


class Roster:
    """On a cluster that is not ours, each worker also gets a task that only waits.

    So Dask knows that the workers are in use while the client solves, and neither `idle_timeout`
    nor an adaptive cluster takes them away. Without workers, such a task asks for the first.
    """

    def __init__(self, client: Client, local: LocalWorkers | None = None) -> None:
        self.client, self.local = client, local
        self.hosts: dict[str, worker.Host] = {}
        self._waiting: dict[str | None, Future] = {}

    def seats(self) -> list[str]:
        """Return the workers' addresses, once there is one, or all local ones."""
        local, seconds = self.local, parse_timedelta(dask.config.get(_PATIENCE, None))
        deadline = time.monotonic() + (_START_SECONDS if local else seconds or _WORKER_SECONDS)
        while len(addresses := self._roll_call()) < (local.count if local else 1):
            if local:
                local.check()
            if time.monotonic() > deadline:
                raise ClusterError(
                    "the worker processes do not start"
                    if local
                    else "the scheduler has no workers; start some with 'dask worker ADDRESS', "
                    f"or wait longer for them with Dask's setting {_PATIENCE}"
                )
            time.sleep(0.01 if local else 0.1)
        return addresses

    def close(self) -> None:
        """Let the workers be idle."""
        while self._waiting:
            self._waiting.popitem()[1].release()

    @contextmanager
    def connected(self) -> Iterator[None]:
        """Explain what Dask raises when the scheduler is gone."""
        try:
            if self.client.status != "running":
                raise OSError(f"the client is {self.client.status}")
            yield
        except (OSError, FutureCancelledError) as error:
            raise ClusterError(f"the connection with the scheduler is lost: {error}") from error

    def _roll_call(self) -> list[str]:
        with self.connected():
            addresses = sorted(self.client.nthreads())
            if self.local:
                return addresses
            old, wanted = self._waiting, addresses or [None]
            self._waiting = {seat: old.get(seat) or self._wait_on(seat) for seat in wanted}
            if new := [address for address in addresses if address not in self.hosts]:
                found = self.client.run(worker.describe, workers=new, on_error="return")
                for address, host in found.items():
                    self._admit(address, host)
        return [address for address in addresses if address in self.hosts]

    def _wait_on(self, seat: str | None) -> Future:
        key = f"blitz_ooc_waiting-{uuid.uuid4().hex}"
        placing = {"workers": [seat], "allow_other_workers": True} if seat else {}
        return self.client.submit(worker.by_name(), "wait", key, key=key, **placing)

    def _admit(self, address: str, host: worker.Host | Exception) -> None:
        """A worker that has just left answers with an `OSError`."""
        if isinstance(host, OSError):
            return
        if isinstance(host, Exception) or host.version != __version__:
            found = host if isinstance(host, Exception) else f"it has {host.version}"
            raise ClusterError(f"worker {address} needs blitz-ooc {__version__} installed: {found}")
        self.hosts[address] = host
        if len(kinds := sorted({each.numpy for each in self.hosts.values()})) > 1:
            versions = " and ".join(kinds)  # Another NumPy may deal other folds.
            raise ClusterError(f"the workers differ, with NumPy {versions}; make them alike")
