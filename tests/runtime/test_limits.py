"""The default budget and threads, under made-up control groups and a real `ulimit`."""

import json
import os
import subprocess
import sys

import pytest

from blitz_ooc import BudgetError
from blitz_ooc.runtime import limits
from blitz_ooc.runtime.memory import MB, Budget, available_memory, whole_process
from blitz_ooc.runtime.threads import default_threads

GB = 1000 * MB
V1 = "4:memory:/jobs/night\n2:cpu,cpuacct:/jobs/night\n1:name=systemd:/other\n0::/"
V2 = "0::/jobs/night"


@pytest.fixture
def machine(tmp_path, monkeypatch):
    """Return a function that lays out control groups, on 64 cores with 8 GB available."""
    monkeypatch.setattr(limits, "_PROC", tmp_path)
    monkeypatch.setattr(limits, "_GROUPS", tmp_path)
    monkeypatch.setattr(limits, "_ULIMITS", {})
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)

    def lay_out(membership, files):
        own = {"self/cgroup": membership, "self/status": "VmRSS:\t 62500 kB"}
        for name, text in (own | {"meminfo": "MemAvailable: 7812500 kB"} | files).items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{text}\n")

    return lay_out


@pytest.mark.parametrize(
    ("membership", "files", "available"),
    [
        (V2, {"jobs/night/memory.max": "max", "jobs/night/memory.high": "max"}, 8 * GB),
        (V2, {"jobs/night/memory.max": "max", "jobs/memory.max": 3 * GB}, 3 * GB),
        (V2, {"jobs/night/memory.max": 3 * GB, "jobs/night/memory.high": 2 * GB}, 2 * GB),
        (V2, {"memory.max": 3 * GB}, 3 * GB),  # A container may see only its own group.
        (V2, {"jobs/memory.high": 2 * GB, "jobs/memory.current": 3 * GB}, 0),
        (
            V2,
            {
                "jobs/night/memory.max": 4 * GB,
                "jobs/memory.max": 6 * GB,
                "jobs/memory.current": 6 * GB,
                "jobs/memory.stat": f"anon {3 * GB}\nactive_file {GB}\ninactive_file {2 * GB}",
            },
            3 * GB,
        ),
        (V1, {"memory/memory.limit_in_bytes": 2**63 - 4096}, 8 * GB),
        (
            V1,
            {
                "memory/jobs/memory.limit_in_bytes": 6 * GB,
                "memory/jobs/memory.usage_in_bytes": 5 * GB,
                "memory/jobs/memory.kmem.usage_in_bytes": GB,
                "memory/jobs/memory.stat": f"inactive_file 7\ntotal_inactive_file {2 * GB}",
            },
            4 * GB,
        ),
    ],
)
def test_the_tightest_limit_counts_less_what_is_in_use(machine, membership, files, available):
    machine(membership, files)
    assert available_memory() == available


@pytest.mark.parametrize(("limit", "default"), [(4000, 2000), (800, 512), (500, 450)])
def test_the_default_is_half_unless_that_is_very_little(machine, limit, default):
    machine(V2, {"memory.max": limit * MB, "memory.current": 64 * MB})
    with whole_process():  # The 64 MB are this process's own.
        assert Budget().total == default * MB


def test_a_refusal_says_where_the_default_came_from(machine):
    machine(V2, {"memory.max": 4 * GB, "memory.current": 3900 * MB})
    with pytest.raises(BudgetError, match="mem='90MB', the default for the memory that is left"):
        Budget().reserve(MB, "work")


@pytest.mark.parametrize(
    ("membership", "files", "threads"),
    [
        (V2, {"jobs/night/cpu.max": "max 100000"}, 64),
        (V2, {"jobs/night/cpu.max": "400000 100000", "jobs/cpu.max": "125000 50000"}, 3),
        (V2, {"cpu.max": "10000 100000"}, 1),
        (V2, {"cpu.max": "10000000 100000"}, 64),
        (V1, {"cpu/cpu.cfs_quota_us": -1, "cpu/cpu.cfs_period_us": 100000}, 64),
        (V1, {"cpu/jobs/cpu.cfs_quota_us": 200000, "cpu/jobs/cpu.cfs_period_us": 100000}, 2),
    ],
)
def test_a_cpu_quota_bounds_the_threads(machine, membership, files, threads):
    machine(membership, files)
    assert default_threads() == threads


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces these limits")
@pytest.mark.parametrize("limit", ["-v 1200000", "-d 900000"])
def test_the_defaults_work_under_a_ulimit(tmp_path, limit):
    (tmp_path / "rows.svm").write_text("1 1:2 2:1\n0 1:-1\n1 1:3\n0 2:1\n")
    script = f'ulimit {limit}; "$@" convert rows.svm store.zarr --quiet >&2 && "$@" fit --json'
    command = ["sh", "-c", script, "sh", sys.executable, "-m", "blitz_ooc"]
    report = subprocess.check_output(command, cwd=tmp_path)
    assert json.loads(report)["status"] == "converged"
