"""Channels between workers, on Dask's own connections: its ports, protocol and TLS settings."""

import asyncio
from collections.abc import Sequence
from contextlib import suppress
from queue import SimpleQueue

from distributed import Worker
from distributed.comm import Comm, connect

from blitz_ooc.distributed.peers import BrokenLink, Message


class DaskLinks:
    """A connection to each other worker. The event loop does the I/O for the solver's thread.

    A worker is never more than one round ahead of another, so the queues stay short.
    """

    def __init__(self, worker: Worker, key: str, addresses: Sequence[str], rank: int) -> None:
        self._worker, self._key, self._addresses, self._rank = worker, key, addresses, rank
        self._loop = asyncio.get_running_loop()
        self._inboxes: list[SimpleQueue[Message | None]] = [SimpleQueue() for _ in addresses]
        self._outbox: asyncio.Queue[dict[int, Message]] = asyncio.Queue()
        self._comms: list[Comm] = []
        self._writer: asyncio.Task[None] | None = None
        self._is_closed = False
        worker.handlers[key] = self._listen

    def start(self) -> None:
        """Connect, once every worker is listening."""
        if self._writer is None:
            self._writer = self._loop.create_task(self._write())

    def close(self) -> None:
        """Hang up, which stops this worker's solver, and every other's, at the next round."""
        self._is_closed = True
        self._worker.handlers.pop(self._key, None)
        if self._writer is not None:
            self._writer.cancel()
        for comm in self._comms:
            comm.abort()
        for inbox in self._inboxes:
            inbox.put(None)

    def send(self, messages: dict[int, Message]) -> None:
        if self._is_closed:
            raise BrokenLink("the connections to the other workers are closed")
        if messages:
            self._loop.call_soon_threadsafe(self._outbox.put_nowait, messages)

    def receive(self, rank: int) -> Message:
        if (message := self._inboxes[rank].get()) is None:
            raise BrokenLink(f"the connection with worker {self._addresses[rank]} is broken")
        return message

    async def _write(self) -> None:
        comms = {}
        try:
            with suppress(OSError):
                for rank, address in enumerate(self._addresses):
                    if rank != self._rank:
                        comms[rank] = await connect(address, **self._worker.connection_args)
                        comms[rank].allow_offload = False  # Sizing up each message is slow.
                        self._comms.append(comms[rank])
                        hello = {"op": self._key, "reply": False, "sender": self._rank}
                        await comms[rank].write(hello)
                while True:
                    for rank, message in (await self._outbox.get()).items():
                        await comms[rank].write(message)
        finally:
            self.close()

    async def _listen(self, comm: Comm, sender: int) -> None:
        self._comms.append(comm)
        try:
            with suppress(OSError):
                while True:
                    self._inboxes[sender].put(await comm.read())
        finally:
            self.close()
