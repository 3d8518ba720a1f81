"""What the methods and the converter need of a cluster. `distributed/` provides it, on Dask."""

from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from contextvars import ContextVar
from dataclasses import dataclass
from functools import partial
from itertools import cycle
from pathlib import Path
from typing import Any, NamedTuple, NewType, Self

from blitz_ooc.arrays import Result
from blitz_ooc.runtime.memory import peak_rss

Task = NewType("Task", object)  # Its result lasts for as long as the client holds this.

_AHEAD = 2  # Tasks for each worker, so that it never waits for the client.

worker_folder: ContextVar[Path] = ContextVar("worker_folder")  # In a task, the worker's own.


@dataclass(kw_only=True, eq=False)
class Cluster(ABC):
    """Workers that run tasks, each one at a time.

    A task is `work` of the results of its `inputs`, and may be run again, on any worker. So it
    must not change those, but for what they only cache. A *seat* names the worker to prefer.
    """

    mem: int  # The budget of each worker, and of the client.
    threads: int  # Of each worker.
    most_workers: float  # That there can ever be.
    scratch: Path | None = None  # The workers' folder for working files, if not each one's own.
    rounds: int = 0
    bytes_exchanged: int = 0
    peak_rss_bytes: int = 0  # The greatest of any worker.

    @abstractmethod
    def begin_round(self) -> Sequence[str]:
        """Return a seat for each worker that there is now, once there is one."""

    @abstractmethod
    def broadcast(self, value: object) -> Task:
        """Send a value for all workers to use. Each task gets a copy of its own."""

    @abstractmethod
    def keep(self, seat: str | None, work: Callable[..., object], *inputs: Task) -> Task:
        """Start a task whose result stays on its worker, for other tasks."""

    @abstractmethod
    def submit(self, seat: str | None, work: Callable[..., object], *inputs: Task) -> Task:
        """Start a task whose result goes to the client, or to one other such task."""

    @abstractmethod
    def result(self, task: Task) -> Any:
        """Wait for what was submitted. Raise its error, if it had one."""

    @abstractmethod
    def finished(self, tasks: Collection[Task]) -> list[Task]:
        """Wait a moment for any of these to finish, and return those that have."""

    @abstractmethod
    def halt(self) -> None:
        """Return once no task is running."""

    def map(
        self, work: Callable[..., Result], items: Iterable[Any], *inputs: Task
    ) -> Iterator[Result]:
        """Yield `work(item, *inputs)` in order. Tasks are short, and few results ever wait."""
        seats, running = self.begin_round(), deque[Task]()
        for item, seat in zip(items, cycle(seats)):
            if len(running) == _AHEAD * len(seats):
                yield self.result(running.popleft())
            running.append(self.submit(seat, partial(work, item), *inputs))
        while running:
            yield self.result(running.popleft())

    def map_long(
        self, work: Callable[..., Result], items: Sequence[Any], *inputs: Task
    ) -> Iterator[Result]:
        """Do the same for long tasks with small results. Each goes to a worker that is free."""
        waiting, started, busy = deque(items), deque[Task](), dict[Task, str]()
        while waiting or started:
            for seat in self.begin_round():
                if waiting and seat not in busy.values():
                    started.append(self.submit(seat, partial(work, waiting.popleft()), *inputs))
                    busy[started[-1]] = seat
            if started[0] not in busy:
                yield self.result(started.popleft())
            else:
                for task in self.finished(busy):
                    del busy[task]


class Costs(NamedTuple):
    """What a command has taken so far, in all its processes."""

    peak_rss_bytes: int
    bytes_exchanged: int | None = None
    rounds: int | None = None

    @classmethod
    def of(cls, cluster: Cluster | None) -> Self:
        if cluster is None:
            return cls(peak_rss())
        peak = max(peak_rss(), cluster.peak_rss_bytes)
        return cls(peak, cluster.bytes_exchanged, cluster.rounds)
