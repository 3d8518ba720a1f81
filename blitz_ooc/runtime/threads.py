"""Threads for kernels that release the GIL. Results keep their order, so runs repeat exactly."""

import math
import os
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import closing
from typing import Generic, TypeVar

from blitz_ooc.runtime import limits

Item = TypeVar("Item")
Result = TypeVar("Result")

# What each of `--threads` maps and hardly touches: in two pools, a stack and an arena of glibc's.
THREAD_ADDRESSES = 2 * (8 + 64) * 2**20
_ADDRESS_SHARE = 0.25  # Under `ulimit -v`, the rest is for the data.


def default_threads() -> int:
    """Return the number of cores that this process may run on and keep busy."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    mappable = _ADDRESS_SHARE * limits.address_room() / THREAD_ADDRESSES
    threads = max(int(min(cores or 1, mappable)), 1)
    return math.ceil(min(threads, limits.cpu_quota()))


class Backlog(Generic[Result]):
    """Work on other threads, whose results are taken in the order in which it was given."""

    def __init__(self, threads: int) -> None:
        self._executor = ThreadPoolExecutor(threads)
        self._pending: deque[Future[Result]] = deque()

    def submit(self, work: Callable[..., Result], *arguments: object) -> None:
        self._pending.append(self._executor.submit(work, *arguments))

    def drain(self, still_pending: int = 0) -> Iterator[Result]:
        """Yield the oldest results, until only so many are left."""
        while len(self._pending) > still_pending:
            yield self._pending.popleft().result()

    def close(self) -> None:
        self._executor.shutdown(cancel_futures=True)


def ordered_map(
    work: Callable[[Item], Result], items: Iterable[Item], threads: int, in_flight: int
) -> Generator[Result, None, None]:
    """Yield `work(item)` in order. At most `in_flight` items are drawn and not yet consumed.

    So item k may reuse the buffers of item k − `in_flight`.
    """
    if threads == 1:
        yield from map(work, items)
        return
    with closing(Backlog[Result](threads)) as backlog:
        for item in items:
            backlog.submit(work, item)
            yield from backlog.drain(in_flight - 1)
        yield from backlog.drain()


class Team:
    """Threads that stay ready to split one short piece of work; the caller is one of them."""

    def __init__(self, size: int) -> None:
        self.size = size
        self._executor = ThreadPoolExecutor(max(size - 1, 1))

    def __reduce__(self) -> tuple[type["Team"], tuple[int]]:
        """Threads stay behind. Another process has its own uses for its cores."""
        return Team, (1,)

    def run(self, work: Callable[[Item], Result], parts: Sequence[Item]) -> list[Result]:
        """Return `work` of each part. There are at most as many as the team's size."""
        others = [self._executor.submit(work, part) for part in parts[1:]]
        return [work(parts[0]), *(other.result() for other in others)]

    def map(self, work: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
        """Return `work` of any number of items, which the threads take in turn."""
        firsts = range(max(min(self.size, len(items)), 1))
        shares = self.run(lambda first: [work(item) for item in items[first :: self.size]], firsts)
        return [shares[k % self.size][k // self.size] for k in range(len(items))]
