"""From `--workers`, `--scheduler` or a client to a cluster."""

import logging
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from blitz_ooc.cluster import Cluster
from blitz_ooc.distributed.processes import LocalWorkers
from blitz_ooc.errors import import_extra
from blitz_ooc.options.resources import ClusterOptions
from blitz_ooc.runtime.log import log
from blitz_ooc.runtime.memory import MB, available_memory, parse_size, whole_process
from blitz_ooc.runtime.threads import default_threads

DASK_BYTES = 45 * MB  # What Dask adds to a process.


@contextmanager
def open_cluster(options: ClusterOptions, client: Any, scratch: Path | None) -> Iterator[Cluster]:
    """Yield the cluster. Inside, budgets cover a whole process with Dask, as a worker's must.

    Local workers keep their working files in `scratch`. Others do so only if the user named it.
    """
    if client is None and (not options.workers or find_spec("distributed") is None):
        import_extra("distributed", "distributed", options.cluster_flag(None) or "")
    mem = None if options.mem is None else parse_size(options.mem)
    with whole_process(DASK_BYTES), ExitStack() as stack:
        stack.enter_context(_each_warning_once())
        if count := options.workers:
            workers = stack.enter_context(closing(LocalWorkers(count)))
            from blitz_ooc.distributed.clients import started

            threads = options.threads or max(default_threads() // count, 1)
            mem = available_memory() // 2 // (count + 1) if mem is None else mem
            cluster = stack.enter_context(started(workers, mem, threads))
        else:
            from blitz_ooc.distributed.clients import joined

            address = options.scheduler or ""
            cluster = stack.enter_context(joined(client, address, mem, options.threads))
        cluster.scratch = (
            scratch and scratch.absolute() if options.workers or options.scratch else None
        )
        yield cluster


@contextmanager
def _each_warning_once() -> Iterator[None]:
    """The client and any number of tasks may find the same fault."""
    said: dict[str, logging.LogRecord] = {}

    def is_new(record: logging.LogRecord) -> bool:
        is_warning = record.levelno >= logging.WARNING
        return not is_warning or said.setdefault(record.getMessage(), record) is record

    log.addFilter(is_new)
    try:
        yield
    finally:
        log.removeFilter(is_new)
