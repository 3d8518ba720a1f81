"""Real processes: a scheduler and workers from their own commands, `--workers`, and deaths."""

import importlib
import itertools
import os
import signal
import socket
import subprocess
import sys

import psutil
import pytest

from blitz_ooc import fit
from blitz_ooc.errors import ClusterError
from tests.distributed.clusters import ROOT, Commands, assert_same_optimum, wait_until
from tests.shared_data import cases
from tests.small import resident_cap

TIGHT = {"tol": 1e-7, "lambda_ratio": 0.05}


@pytest.fixture(scope="module")
def commands(tmp_path_factory):
    cluster = Commands(tmp_path_factory.mktemp("commands"))
    yield cluster
    cluster.close()


def is_wanted(case):
    return case["data"] in ("a9a", "rcv1_2000") and case["flags"].endswith("ratio 0.2")


def test_a_scheduler_without_workers_is_an_error(commands, uneven, monkeypatch):
    commands.scale(0)
    monkeypatch.setattr("blitz_ooc.distributed.roster._WORKER_SECONDS", 0)
    with pytest.raises(ClusterError, match="no workers"):
        fit(uneven(), scheduler=commands.address)


@pytest.mark.parametrize("case", cases("core", is_wanted))
@pytest.mark.parametrize(("n_workers", "plan"), [(1, "tall"), (2, "wide"), (4, "tall")])
def test_any_number_of_workers_reaches_the_optimum(n_workers, plan, case, commands, stored, blitz):
    commands.scale(n_workers)
    flags = ("--scheduler", commands.address, "--mem", "512MB", "--json", *case["flags"].split())
    report = blitz("fit", stored(case["data"]), *flags, "--plan", plan, status=0).json
    assert report["relative_gap"] <= 1e-6
    assert report["objective"] == pytest.approx(case["objective"], rel=1e-6)
    assert report["lambda_max"] == pytest.approx(case["lambda_max"], rel=1e-6)
    assert report["rounds"] > 0 and report["bytes_exchanged"] > 0
    if sys.platform == "linux":
        for worker in commands.workers:
            with open(f"/proc/{worker.pid}/status") as status:
                (peak,) = (line.split()[1] for line in status if line.startswith("VmHWM"))
            assert int(peak) * 1024 <= 512e6


@pytest.mark.parametrize(
    ("n_workers", "plan", "module", "owner", "method"),
    [
        pytest.param(4, "tall", "methods.tall.sums.model", "PassSums", "add", id="in a pass"),
        pytest.param(
            3, "tall", "streaming.tiling.reduction", "Subtotal", "send_sums", id="sending"
        ),
        pytest.param(2, "wide", "streaming.sieve", "Sieve", "sift", id="in a wide pass"),
    ],
)
def test_a_killed_workers_tasks_run_again_and_the_optimum_stays(
    n_workers, plan, module, owner, method, commands, uneven
):
    def arm():
        target = getattr(importlib.import_module(f"blitz_ooc.{module}"), owner)
        setattr(target, method, lambda *_: os.kill(os.getpid(), signal.SIGKILL))

    def progress(event):
        if not events:
            commands.client.run(arm, workers=[min(commands.client.nthreads())])
        events.append(event)

    commands.scale(n_workers)
    events = []
    with resident_cap(3000):
        report = fit(uneven(), client=commands.client, progress=progress, plan=plan, **TIGHT).report
    assert len(commands.client.nthreads()) == n_workers - 1
    assert report.converged
    assert report.objective == pytest.approx(fit(uneven(), **TIGHT).report.objective, rel=1e-7)
    for earlier, later in itertools.pairwise(events):
        assert later.objective <= earlier.objective * (1 + 1e-12)


def test_a_worker_that_rounds_differently_joins_and_gets_rows(commands, uneven, caplog):
    def progress(event):
        if event.passes == 3:
            commands.scale(2, NUMBA_CPU_NAME="generic")

    def has_copied():
        return "blitz_ooc.rows.tiled.file" in sys.modules

    commands.scale(1)
    caplog.set_level("INFO", "blitz_ooc")
    report = fit(uneven(), client=commands.client, plan="tall", progress=progress, **TIGHT).report
    assert_same_optimum(report, fit(uneven(), **TIGHT).report)
    assert "dealing the rows to 2" in caplog.text
    assert list(commands.client.run(has_copied).values()) == [True, True]


def test_the_loss_of_the_scheduler_is_an_error(tmp_path, uneven, monkeypatch):
    monkeypatch.setattr("blitz_ooc.distributed.clients._CONNECT_SECONDS", 1)
    doomed = Commands(tmp_path)
    try:
        doomed.scale(1)
        doomed.client.close()
        with resident_cap(3000), pytest.raises(ClusterError, match="scheduler is lost"):
            fit(uneven(), scheduler=doomed.address, progress=lambda _: doomed.scheduler.kill())
    finally:
        doomed.close()


@pytest.mark.parametrize("listens", [False, True])
def test_an_address_without_a_scheduler_is_an_error(listens, blitz, uneven, monkeypatch):
    monkeypatch.setattr("blitz_ooc.distributed.clients._CONNECT_SECONDS", 0.3)
    with socket.socket() as silent:
        silent.bind(("127.0.0.1", 0))
        if listens:
            silent.listen()
        address = f"tcp://127.0.0.1:{silent.getsockname()[1]}"
        error = blitz("fit", uneven().location, "--scheduler", address, status=1).err
    assert f"cannot reach a Dask scheduler at {address}" in error and "Traceback" not in error


def test_local_workers_bind_to_loopback_outlive_a_kill_and_end_with_the_fit(uneven, tmp_path):
    me = psutil.Process()
    before, ports = set(me.children(recursive=True)), set(me.net_connections())
    started, hosts = set(), set()

    def progress(event):
        started.update(set(me.children(recursive=True)) - before)
        if event.passes == 3:
            sockets = [each for process in (me, *started) for each in process.net_connections()]
            hosts.update(each.laddr.ip for each in sockets if each not in ports)
            next(process for process in started if process.ppid() != me.pid).kill()

    options = {"workers": 2, "plan": "tall", "scratch": tmp_path, "progress": progress}
    report = fit(uneven(), **options, **TIGHT).report
    assert report.objective == pytest.approx(fit(uneven(), **TIGHT).report.objective, rel=1e-7)
    assert hosts == {"127.0.0.1"}
    assert len(started) == 4  # A parent, two workers and a replacement.
    assert not any(process.is_running() for process in started)
    assert not list(tmp_path.iterdir())


def test_local_workers_end_with_a_killed_script_that_has_no_main_guard(uneven, tmp_path):
    (tmp_path / "script.py").write_text(
        "import sys, blitz_ooc\n"
        "blitz_ooc.fit(sys.argv[1], workers=1, progress=lambda _: input('fitting\\n'))\n"
    )
    with subprocess.Popen(
        [sys.executable, "script.py", uneven().location], cwd=tmp_path, text=True,
        env=os.environ | {"PYTHONPATH": str(ROOT), "TMPDIR": str(tmp_path)},
        stdin=subprocess.PIPE, stdout=subprocess.PIPE,
    ) as script:  # fmt: skip
        assert script.stdout.readline() == "fitting\n"
        started = psutil.Process(script.pid).children(recursive=True)
        script.kill()

    def has_ended(process):
        try:
            return process.status() == psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return True

    assert len(started) == 2
    wait_until(lambda: all(map(has_ended, started)), 20)
    assert not list(tmp_path.glob("blitz-ooc-*"))


def test_local_workers_convert_files_named_from_the_current_folder(blitz, tmp_path):
    for number in range(3):
        (tmp_path / f"{number}.svm").write_text(f"1 1:{number + 1}\n-1 2:1\n")
    files = "0.svm", "1.svm", "2.svm"
    spread = blitz("convert", *files, "spread", "--workers", 2, "--json", status=0).json
    assert spread["fingerprint"] == blitz("convert", *files, "alone", "--json").json["fingerprint"]
    assert spread["segments"] == 3
