"""What runs on a worker."""

import importlib
import logging
import pickle
import threading
import time
import weakref
from collections.abc import Callable
from contextvars import ContextVar, copy_context
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from distributed import Status, Worker, get_worker, secede

from blitz_ooc.cluster import worker_folder
from blitz_ooc.distributed.opening import DASK_BYTES
from blitz_ooc.runtime.log import log
from blitz_ooc.runtime.memory import available_memory, peak_rss, return_freed, whole_process
from blitz_ooc.version import __version__

_turns = weakref.WeakKeyDictionary[Worker, threading.Lock]()  # Each task takes a whole budget.
_warnings: ContextVar[list[str]] = ContextVar("warnings")


@dataclass(frozen=True)
class Host:
    """What a worker has to offer."""

    ip: str
    threads: int
    free_bytes: int  # Of its machine.
    limit_bytes: int | None  # Dask's own --memory-limit.
    version: str
    numpy: str


@dataclass(frozen=True)
class Delivery:
    """A task's result, with the costs of all that was delivered on the way to it."""

    value: Any
    size: int
    peak_rss_bytes: int
    warnings: list[str]


def describe(dask_worker: Worker) -> Host:
    """Return what this worker has."""
    sizes = available_memory(), dask_worker.memory_manager.memory_limit
    return Host(dask_worker.ip, dask_worker.state.nthreads, *sizes, __version__, np.__version__)


def by_name() -> Callable[..., Any]:
    """Return a way to call this module that is pickled whole: the scheduler needs only Dask."""
    module = __name__
    return lambda name, *arguments: getattr(importlib.import_module(module), name)(*arguments)


def broadcast(content: bytes) -> bytes:
    return content


def keep(content: bytes, *inputs: Any) -> Any:
    return copy_context().run(_run, content, inputs, [])


def deliver(content: bytes, *inputs: Any) -> Delivery:
    earlier, warnings = [each for each in inputs if isinstance(each, Delivery)], list[str]()
    value, buffers = (
        copy_context().run(_run, content, inputs, warnings),
        list[pickle.PickleBuffer](),
    )
    size = len(pickle.dumps(value, 5, buffer_callback=buffers.append))
    size += sum(each.raw().nbytes for each in buffers) + sum(each.size for each in earlier)
    peak = max([peak_rss(), *(each.peak_rss_bytes for each in earlier)])
    return Delivery(value, size, peak, warnings)


def wait(key: str) -> None:
    """Stay, without taking a thread's place, until the client lets go of this task or dies."""
    worker = get_worker()
    secede()
    while worker.status in (Status.running, Status.paused) and (
        task := worker.state.tasks.get(key)
    ):
        if task.state not in ("executing", "long-running"):
            return
        time.sleep(0.2)


def _run(content: bytes, inputs: tuple[Any, ...], warnings: list[str]) -> Any:
    worker = get_worker()
    worker_folder.set(Path(worker.local_directory))
    _warnings.set(warnings)
    with _turns.setdefault(worker, threading.Lock()), whole_process(DASK_BYTES):
        return_freed()
        return pickle.loads(content)(*map(_value, inputs))


def _value(result: Any) -> Any:
    if isinstance(result, bytes):
        return pickle.loads(result)
    return result.value if isinstance(result, Delivery) else result


def _hold_back(record: logging.LogRecord) -> bool:
    """A task's warnings are for the client to show."""
    if (warnings := _warnings.get(None)) is not None and record.levelno >= logging.WARNING:
        warnings.append(record.getMessage())
    return warnings is None


log.filters.insert(0, _hold_back)  # A worker may share its process with the client.
