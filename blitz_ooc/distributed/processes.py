"""The processes of `--workers`.

Dask's `LocalCluster` would start each through `multiprocessing`, which runs the user's script
again, and only after the client has imported Dask. These import once, while the client does.
"""

import os
import signal
import subprocess
import sys
import tempfile
from contextlib import suppress

from blitz_ooc.errors import ClusterError

# Dask's settings for the workers and their scheduler. Its monitors would take time from the fit.
SETTINGS = {
    "distributed.admin.system-monitor.interval": "5s",
    "distributed.admin.tick.interval": "1s",
    "distributed.comm.require-encryption": False,  # Whatever the user's other clusters require.
    "distributed.scheduler.allowed-failures": 10,
    "distributed.scheduler.idle-timeout": None,
    "distributed.scheduler.no-workers-timeout": None,
    "distributed.scheduler.http.routes": [],
    "distributed.scheduler.work-stealing": False,
    "distributed.worker.profile.enabled": False,
}
_EXIT_SECONDS = 1


class LocalWorkers:
    """`count` workers and their parent, `local_worker`. None outlives this process."""

    def __init__(self, count: int) -> None:
        self.count, self._scheduler = count, ""
        self._folder = tempfile.TemporaryDirectory(prefix="blitz-ooc-")  # For Dask's lock files.
        self._log = tempfile.TemporaryFile()  # noqa: SIM115
        self._start()

    def introduce(self, scheduler: str) -> None:
        """Send the workers to their scheduler."""
        self._scheduler = scheduler
        with suppress(BrokenPipeError):
            self._input.write(f"{scheduler}\n".encode())

    def check(self) -> None:
        """Raise if the processes have failed. If their parent was killed, start afresh."""
        if (status := self._parent.poll()) is None:
            return
        if status >= 0:
            self._log.seek(0)
            last = self._log.read().decode(errors="replace").strip().rpartition("\n")[2]
            raise ClusterError(f"a worker process has failed: {last}")
        self.stop()
        self._start()
        self.introduce(self._scheduler)

    def stop(self) -> None:
        """End the processes. They hold nothing that must be saved."""
        if self._input.closed:
            return
        self._input.close()
        with suppress(subprocess.TimeoutExpired):
            self._parent.wait(_EXIT_SECONDS if self._scheduler else 0)
        if self._parent.returncode != 0:
            with suppress(ProcessLookupError, PermissionError):
                os.killpg(self._parent.pid, signal.SIGKILL)
            self._parent.wait()

    def close(self) -> None:
        """End the processes, and remove their files."""
        self.stop()
        self._log.close()
        self._folder.cleanup()

    def _start(self) -> None:
        module = "blitz_ooc.distributed.local_worker"
        arguments = str(self.count), self._folder.name
        environment = os.environ | {"OPENBLAS_NUM_THREADS": "1", "MKL_NUM_THREADS": "1"}
        environment["PYTHONPATH"] = os.pathsep.join(map(os.path.abspath, sys.path))
        self._parent = subprocess.Popen(
            [sys.executable, "-P", "-m", module, *arguments], env=environment,
            bufsize=0, stdin=subprocess.PIPE, stdout=self._log, stderr=self._log,
            process_group=0,  # Ctrl-C is for the client to answer.
        )  # fmt: skip
        assert self._parent.stdin is not None
        self._input = self._parent.stdin
