"""Commands, measured from outside.

A child's peak RSS starts at its parent's, so the modules that start commands import nothing heavy.
"""

import json
import os
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

Command = Sequence[object]


class BenchmarkError(Exception):
    """A command that a benchmark depends on failed."""


@dataclass(frozen=True)
class Run:
    """A finished process. A negative `status` is the signal that ended it."""

    seconds: float
    peak_rss: int  # Of its largest process, if it waited for others.
    status: int
    output: str

    @property
    def report(self) -> dict[str, Any]:
        """The JSON object that it printed."""
        report: dict[str, Any] = json.loads(self.output[self.output.index("{") :])
        return report


def run(
    command: Command,
    *,
    allowed: Sequence[int] = (0,),
    stdin: IO[bytes] | None = None,
    variables: Mapping[str, str] | None = None,
    kill_after: float | None = None,
) -> Run:
    """Run `command` to its end, which must be one of the `allowed` statuses."""
    words = [str(word) for word in command]
    environment = os.environ | dict(variables or {})
    environment.pop("PYTHONDONTWRITEBYTECODE", None)  # Caches are to be warm.
    with tempfile.TemporaryFile("w+") as output, tempfile.TemporaryFile("w+") as errors:
        start = time.perf_counter()
        child = subprocess.Popen(words, stdin=stdin, stdout=output, stderr=errors, env=environment)
        watchdog = threading.Timer(kill_after or threading.TIMEOUT_MAX, child.kill)
        watchdog.start()
        try:
            _, status, usage = os.wait4(child.pid, 0)
            seconds = time.perf_counter() - start
            child.returncode = os.waitstatus_to_exitcode(status)
        finally:
            watchdog.cancel()
            child.kill()
        output.seek(0)
        errors.seek(0)
        if child.returncode not in allowed:
            raise BenchmarkError(
                f"{' '.join(words)} ended with status {child.returncode}: {errors.read()[-800:]}"
            )
        unit = 1 if sys.platform == "darwin" else 1024
        return Run(seconds, usage.ru_maxrss * unit, child.returncode, output.read())


def files_of(path: Path) -> list[Path]:
    """Return the file itself, or the files under a folder."""
    return [file for file in (path, *path.rglob("*")) if file.is_file()]


def evict(path: Path) -> None:
    """Drop a file or folder from the page cache, so that the next read comes from the disk."""
    for file in files_of(path):
        with file.open("rb") as handle:
            os.fsync(handle.fileno())  # Dirty pages would stay.
            os.posix_fadvise(handle.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


def say(message: str) -> None:
    """Tell the person waiting what is going on."""
    print(f"[{time.strftime('%X')}] {message}", file=sys.stderr, flush=True)
