"""Our tasks as Dask's futures."""

import asyncio
import concurrent.futures
import math
import time
import uuid
import weakref
from collections.abc import Callable, Collection, Sequence
from contextlib import suppress
from typing import Any

import cloudpickle
import dask.config
from distributed import Future, KilledWorker

from blitz_ooc.cluster import Cluster, Task
from blitz_ooc.distributed import worker
from blitz_ooc.distributed.roster import Roster
from blitz_ooc.errors import ClusterError
from blitz_ooc.runtime.log import log

_ROLL_CALL_SECONDS = 1.0
_QUIET = {"distributed.admin.large-graph-warning-threshold": "1TB"}  # Dask can resend no other way.


class DaskCluster(Cluster):
    """Nothing is scattered, so Dask can make every result again."""

    def __init__(self, roster: Roster, mem: int, threads: int) -> None:
        most = roster.local.count if roster.local else math.inf
        super().__init__(mem=mem, threads=threads, most_workers=most)
        self._roster, self._client, self._n_seats = roster, roster.client, 1
        self._futures = weakref.WeakSet[Future]()

    def begin_round(self) -> Sequence[str]:
        seats = self._roster.seats()
        self.rounds, self._n_seats = self.rounds + 1, len(seats)
        return seats

    def broadcast(self, value: object) -> Task:
        return self._start("broadcast", None, self._pickled(value, self._n_seats), ())

    def keep(self, seat: str | None, work: Callable[..., object], *inputs: Task) -> Task:
        return self._start("keep", seat, self._pickled(work), inputs, _name(work))

    def submit(self, seat: str | None, work: Callable[..., object], *inputs: Task) -> Task:
        return self._start("deliver", seat, self._pickled(work), inputs, _name(work))

    def result(self, task: Task) -> Any:
        delivery = self._gather(task)
        self.bytes_exchanged += delivery.size
        self.peak_rss_bytes = max(self.peak_rss_bytes, delivery.peak_rss_bytes)
        for message in delivery.warnings:
            log.warning("%s", message)
        return delivery.value

    def finished(self, tasks: Collection[Any]) -> list[Task]:
        deadline = time.monotonic() + _ROLL_CALL_SECONDS
        while not any(task.done() for task in tasks) and time.monotonic() < deadline:
            time.sleep(0.01)
        return [task for task in tasks if task.done()]

    def halt(self) -> None:
        if self._roster.local:
            self._roster.local.stop()
            return
        for future in list(self._futures):  # Dask cannot stop a task that has begun.
            with suppress(Exception):
                self._gather(future)

    def close(self) -> None:
        """Let the workers drop all results, whatever still refers to them here."""
        for future in list(self._futures):
            future.release()

    def _pickled(self, value: object, copies: int = 1) -> bytes:
        content: bytes = cloudpickle.dumps(value)
        self.bytes_exchanged += copies * len(content)
        return content

    def _start(
        self, kind: str, seat: str | None, content: bytes, inputs: Sequence[Task], name: str = ""
    ) -> Task:
        key = f"blitz_ooc_{name or kind}-{uuid.uuid4().hex}"
        placing = {"workers": [seat], "allow_other_workers": True} if seat else {}
        with self._roster.connected(), dask.config.set(_QUIET):
            future = self._client.submit(
                worker.by_name(), kind, content, *inputs, key=key, fifo_timeout=0, **placing
            )
        self._futures.add(future)
        return Task(future)

    def _gather(self, future: Any) -> worker.Delivery:
        """Dask would wait for ever on a cluster that has lost all its workers."""
        with self._roster.connected():
            gathering = asyncio.run_coroutine_threadsafe(
                self._client.gather(future, asynchronous=True), self._client.loop.asyncio_loop
            )
        try:
            while not concurrent.futures.wait([gathering], _ROLL_CALL_SECONDS).done:
                self._roster.seats()
            if future.status == "error":
                gathering.result()
            with self._roster.connected():
                delivery: worker.Delivery = gathering.result()
            return delivery
        except KilledWorker as error:
            raise ClusterError(
                f"giving up, as {error.allowed_failures + 1} workers have died on one task; "
                "check that their machines have the memory for --mem"
            ) from error
        finally:
            gathering.cancel()


def _name(work: Any) -> str:
    """Return what the dashboard is to call a task."""
    return str(getattr(work, "func", work).__name__).strip("_")
