"""Clusters on loopback, and data to fit on them."""

import json
import os
import subprocess
import sys
import time
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest
from scipy import sparse

ROOT = Path(__file__).resolve().parents[2]
ON_LOOPBACK = ("--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0")


def wait_until(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


def uneven_rows(n_rows=600, n_columns=150, seed=0):
    """Return (X, y, weights). The first third of the rows lacks the later half of the columns.

    Column 0 is constant, column 1 is far from zero, and column 2 is constant in each third.
    """
    random = np.random.default_rng(seed)
    X = random.normal(size=(n_rows, n_columns)) * (random.random((n_rows, n_columns)) < 0.15)
    X[: n_rows // 3, n_columns // 2 :] = 0
    X[:, 0], X[:, 2] = 0.1, 1 + 3 * np.arange(n_rows) // n_rows
    X[:, 1] = 1e4 + random.normal(size=n_rows)
    truth = random.normal(size=n_columns) * (random.random(n_columns) < 0.2)
    truth[:3] = 0, 1, 0.5
    scores = (X - X.mean(axis=0)) @ truth + random.normal(size=n_rows)
    return sparse.csr_array(X), scores, random.integers(0, 4, n_rows).astype(float)


def assert_same_optimum(report, expected, tol=1e-7):
    assert report.converged and report.relative_gap <= tol
    assert report.objective == pytest.approx(expected.objective, rel=tol)
    assert report.objective - report.duality_gap <= expected.objective * (1 + 1e-12)
    assert report.lambda_max == pytest.approx(expected.lambda_max, rel=1e-9)


@contextmanager
def in_this_process(folder, n_workers, **scheduler):
    """Yield a cluster and its client. Kernels compile once, and the workers talk over TCP."""
    import dask.config
    from distributed import Client, LocalCluster

    settings = {"temporary-directory": str(folder), "distributed.worker.profile.enabled": False}
    with (
        dask.config.set(settings),
        LocalCluster(
            n_workers=n_workers, threads_per_worker=1, processes=False, memory_limit=0,
            protocol="tcp", host="127.0.0.1", dashboard_address="127.0.0.1:0",
            scheduler_kwargs={"dashboard": False, **scheduler},
        ) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):  # fmt: skip
        yield cluster, client


class Commands:
    """A scheduler and workers, each started by a command of its own."""

    def __init__(self, folder):
        from distributed import Client

        self._folder, self.workers = folder, []
        file = folder / "scheduler.json"
        self.scheduler = self._start("scheduler", "--port", "0", "--scheduler-file", file)
        wait_until(lambda: file.exists() and file.read_text().endswith("}"))
        self.address = json.loads(file.read_text())["address"]
        self.client = Client(self.address, set_as_default=False)

    def scale(self, count, **variables):
        self.workers = [worker for worker in self.workers if worker.poll() is None]
        while len(self.workers) > count:
            _kill(self.workers.pop())
        while len(self.workers) < count:
            flags = ("--no-nanny", "--nthreads", "1", "--local-directory", self._folder)
            self.workers.append(self._start("worker", self.address, *flags, **variables))
        wait_until(lambda: len(self.client.nthreads()) == count)

    def close(self):
        self.client.close()
        for process in (*self.workers, self.scheduler):
            _kill(process)

    def _start(self, *arguments, **variables):
        settings = {
            "PYTHONPATH": str(ROOT),
            "OPENBLAS_NUM_THREADS": "1",
            "DASK_TEMPORARY_DIRECTORY": str(self._folder),
            "DASK_DISTRIBUTED__WORKER__PROFILE__ENABLED": "False",
        }
        with open(self._folder / "log", "ab") as log:
            return subprocess.Popen(
                [sys.executable, "-m", "dask", *map(str, arguments), *ON_LOOPBACK],
                env=os.environ | settings | variables, stdout=log, stderr=log,
            )  # fmt: skip


def _kill(process):
    process.kill()
    process.wait()
