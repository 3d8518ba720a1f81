"""The functions that a client runs on a Dask worker, in its event loop."""

import asyncio
import gc
import traceback
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path

import numba
import numpy as np
from distributed import Worker

from blitz_ooc.distributed.links import DaskLinks
from blitz_ooc.distributed.member import Assignment, Reply, replies
from blitz_ooc.distributed.peers import BrokenLink
from blitz_ooc.runtime.memory import available_memory
from blitz_ooc.version import __version__

_LEASE_SECONDS = 300  # A fit that its client has not called for this long gives its memory back.

_seats: dict[tuple[str, str], "_Seat"] = {}  # By worker, since several may share a process.


@dataclass(frozen=True)
class Host:
    """What a worker has to offer."""

    ip: str
    threads: int
    free_bytes: int  # Of its machine.
    limit_bytes: int | None  # Dask's own --memory-limit.
    software: str


@dataclass(frozen=True)
class Failure:
    """An error of the fit. If it were raised, it could be taken for one of the connection."""

    error: Exception


def software() -> str:
    """Return the versions on which the bits of a result depend."""
    return f"blitz-ooc {__version__}, NumPy {np.__version__}, numba {numba.__version__}"


def describe(dask_worker: Worker) -> Host:
    """Return what this worker has."""
    limit = dask_worker.memory_manager.memory_limit
    return Host(dask_worker.ip, dask_worker.state.nthreads, available_memory(), limit, software())


async def join(key: str, assignment: Assignment, dask_worker: Worker) -> None:
    """Take a seat in the fit `key`, and listen for the other workers."""
    _seats[dask_worker.address, key] = _Seat(dask_worker, key, assignment)


async def advance(key: str, dask_worker: Worker) -> Reply | Failure | None:
    """Work until the next state. Return None if the method has ended."""
    if (seat := _seats.get((dask_worker.address, key))) is None:
        return Failure(BrokenLink(f"worker {dask_worker.address} no longer holds the fit"))
    return await seat.advance()


async def leave(key: str, dask_worker: Worker) -> None:
    """Stop work on the fit, and return once its memory is free."""
    if (seat := _seats.pop((dask_worker.address, key), None)) is not None:
        await seat.close()


class _Seat:
    """A fit under way. It has a thread of its own, so it never waits for a slot among tasks."""

    def __init__(self, worker: Worker, key: str, assignment: Assignment) -> None:
        self._worker, self._key, self._loop = worker, key, asyncio.get_running_loop()
        self._links = DaskLinks(worker, key, assignment.addresses, assignment.rank)
        self._replies = replies(assignment, self._links, Path(worker.local_directory))
        self._thread = ThreadPoolExecutor(1, "blitz-ooc")
        self._lease = self._loop.call_later(_LEASE_SECONDS, self._expire)

    async def advance(self) -> Reply | Failure | None:
        self._lease.cancel()
        self._links.start()
        reply = await self._loop.run_in_executor(self._thread, self._next)
        if isinstance(reply, Failure):
            self._links.close()
        if (self._worker.address, self._key) in _seats:
            self._lease = self._loop.call_later(_LEASE_SECONDS, self._expire)
        return reply

    async def close(self) -> None:
        self._lease.cancel()
        self._links.close()
        await self._loop.run_in_executor(self._thread, self._finish)
        self._thread.shutdown(wait=False)

    def _next(self) -> Reply | Failure | None:
        try:
            return next(self._replies, None)
        except Exception as error:
            traceback.clear_frames(error.__traceback__)
            return Failure(error)

    def _finish(self) -> None:
        self._replies.close()
        gc.collect()

    def _expire(self) -> None:
        self._leaving = self._loop.create_task(leave(self._key, self._worker))
