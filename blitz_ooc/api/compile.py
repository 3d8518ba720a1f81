"""Compiling every kernel ahead of use."""

import logging
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

from blitz_ooc.api.rehearsal import small_jobs
from blitz_ooc.errors import BlitzError
from blitz_ooc.progress import StageListener
from blitz_ooc.runtime import jit, kernel_cache
from blitz_ooc.runtime.log import log


@dataclass(frozen=True)
class CompileReport:
    """What `compile_kernels` did. A kernel counts once for each set of argument types."""

    cache: str  # The folder that new kernels went into.
    compiled: int
    already_cached: int
    seconds: float

    def as_dict(self) -> dict[str, Any]:
        """Return the report as JSON can hold it."""
        return asdict(self)


def compile_kernels(*, progress: StageListener | None = None) -> CompileReport:
    """Fill the kernel cache by running small jobs of every kind. Fail if it cannot be written."""
    start, before = time.monotonic(), replace(jit.tally)
    try:
        cache = kernel_cache.folder_to_write()
    except OSError as error:
        raise _not_kept(str(error)) from error
    log.info("compiling what %s lacks; from nothing, that takes a few minutes", cache)
    with tempfile.TemporaryDirectory(prefix="blitz-ooc-") as folder:
        jobs = list(small_jobs(Path(folder)))
        for done, job in enumerate(jobs, 1):
            with _unlogged():
                job()
            if jit.tally.unsaved > before.unsaved:
                raise _not_kept(jit.tally.fault)
            if progress:
                progress("compile", done, len(jobs))
    compiled, loaded = jit.tally.compiled - before.compiled, jit.tally.loaded - before.loaded
    return CompileReport(str(cache), compiled, loaded, time.monotonic() - start)


def _not_kept(cause: str) -> BlitzError:
    return BlitzError(
        f"compiled kernels cannot be kept ({cause}); set NUMBA_CACHE_DIR to a folder with room, "
        "or run this as the owner of the install"
    )


@contextmanager
def _unlogged() -> Iterator[None]:
    """What the jobs say of their made-up data is nothing to the user."""

    def drop(record: logging.LogRecord) -> bool:
        return False

    log.addFilter(drop)
    try:
        yield
    finally:
        log.removeFilter(drop)
