"""The worker processes of `--workers`.

Dask's `LocalCluster` would start them through `multiprocessing`, which runs the user's script
again in each, and only after the client has imported Dask. These start at once.
"""

import os
import subprocess
import sys
import tempfile
from contextlib import suppress

from blitz_ooc.errors import ClusterError


class LocalWorkers:
    """`count` processes, which end when this one does."""

    def __init__(self, count: int, threads: int) -> None:
        module = "blitz_ooc.distributed.local_worker"
        self._folder = tempfile.TemporaryDirectory(prefix="blitz-ooc-")  # For Dask's lock files.
        self._command = [sys.executable, "-P", "-m", module, str(threads), self._folder.name]
        self._log = tempfile.TemporaryFile()  # noqa: SIM115
        self._processes = [self._start() for _ in range(count)]
        self._scheduler = ""

    def __len__(self) -> int:
        return len(self._processes)

    def introduce(self, scheduler: str) -> None:
        """Send the workers to their scheduler."""
        self._scheduler = scheduler
        for process in self._processes:
            self._tell(process)

    def replace_dead(self) -> None:
        """Start a process for each that has ended."""
        for number, process in enumerate(self._processes):
            if process.poll() is not None:
                _end(process)
                self._processes[number] = self._start()
                self._tell(self._processes[number])

    def check(self) -> None:
        """Raise if a worker has failed by itself. One that a signal killed can be replaced."""
        if any((process.poll() or 0) > 0 for process in self._processes):
            self._log.seek(0)
            last = self._log.read().decode(errors="replace").strip().rpartition("\n")[2]
            raise ClusterError(f"a worker process has failed: {last}")

    def close(self) -> None:
        """End the processes. They hold nothing that must be saved."""
        for process in self._processes:
            process.kill()
        for process in self._processes:
            _end(process)
        self._log.close()
        self._folder.cleanup()

    def _start(self) -> subprocess.Popen[bytes]:
        environment = os.environ | {"OPENBLAS_NUM_THREADS": "1", "MKL_NUM_THREADS": "1"}
        environment["PYTHONPATH"] = os.pathsep.join(map(os.path.abspath, sys.path))
        return subprocess.Popen(
            self._command, bufsize=0, stdin=subprocess.PIPE, stdout=self._log, stderr=self._log,
            env=environment, process_group=0,  # Ctrl-C is for the client to answer.
        )  # fmt: skip

    def _tell(self, process: subprocess.Popen[bytes]) -> None:
        assert process.stdin is not None
        with suppress(BrokenPipeError):
            process.stdin.write(f"{self._scheduler}\n".encode())


def _end(process: subprocess.Popen[bytes]) -> None:
    assert process.stdin is not None
    process.stdin.close()
    process.wait()
