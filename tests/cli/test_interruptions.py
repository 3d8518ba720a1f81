"""Whenever a fit is stopped, the model is the old one or the new one, and a rerun finishes it."""

import itertools
import json
import os
import random
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from blitz_ooc import load_model
from tests.faults import before_each_step, disk_full_from
from tests.models import FORMAT_1
from tests.small import resident_cap

ROOT = Path(__file__).resolve().parents[2]
CAP = 700  # Of about 1,700 non-zeros, so that a fit takes more than one pass.
FIT = [
    "fit", "--lambda-ratio", "0.2", "--tol", "1e-8", "--threads", "1", "--json",
    "--checkpoint", "out/checkpoint", "-o", "out/model.json",
]  # fmt: skip

# Runs the real command, which sends itself a signal when it logs a line that starts with `cue`.
SIGNALLED = """
import logging, os, signal, time
from blitz_ooc.cli import main

def on_record(record):
    if record.getMessage().startswith({cue!r}):
        if {stuck}:  # As in a long kernel, Python's handler cannot run.
            signal.pthread_sigmask(signal.SIG_BLOCK, [{number}])
        os.kill(os.getpid(), {number})
        time.sleep({seconds})
    return True

logging.getLogger("blitz_ooc").addFilter(on_record)
main()
"""


def python(code, *arguments):
    """Return the command line that runs `code` in a process of its own, under the same cap."""
    start = f"import sys; sys.path.insert(0, {str(ROOT)!r})\n"
    start += f"from tests.small import resident_cap\nwith resident_cap({CAP}):"
    return [sys.executable, "-c", f"{start} exec({code!r}, {{}})", *arguments]


def start_afresh():
    shutil.rmtree("out", ignore_errors=True)
    os.mkdir("out")
    shutil.copy(FORMAT_1, "out/model.json")


def is_old():
    return Path("out/model.json").read_bytes() == FORMAT_1.read_bytes()


@pytest.fixture
def whole(blitz, rows):
    """Return the report of the fit when nothing stops it."""
    with resident_cap(CAP):
        start_afresh()
        report = blitz(*FIT, status=0).json
        assert report["passes"] >= 2
        start_afresh()
        yield report


def check_and_rerun(blitz, whole):
    """Check what an interruption has left, and return the report of running the fit again."""
    optimum = pytest.approx(whole["objective"], rel=1e-8)
    assert is_old() or load_model("out/model.json").report.objective == optimum
    outcome = blitz(*FIT, status=0)
    assert outcome.json["objective"] == optimum
    assert "warning" not in outcome.err
    assert {path.name for path in Path("out").rglob("*")} == {
        "model.json",
        "checkpoint",
        "checkpoint.npz",
    }
    return outcome.json


def test_a_crash_at_any_step_loses_nothing(blitz, whole):
    crashes, seen = [], set()

    def keep_what_a_crash_would_leave(name, target):
        state = frozenset((path, path.stat().st_size // 1000) for path in Path("out").rglob("*"))
        if name != "write" or state not in seen:
            seen.add(state)
            crashes.append(shutil.copytree("out", f"crash-{len(crashes)}"))

    with before_each_step(keep_what_a_crash_would_leave):
        blitz(*FIT, status=0)
    ages, passes = set(), set()
    for crash in crashes:
        shutil.rmtree("out")
        os.rename(crash, "out")
        ages.add(is_old())
        passes.add(check_and_rerun(blitz, whole)["passes"])
    assert ages == {True, False}
    assert min(passes) < max(passes) == whole["passes"]


def test_a_full_disk_at_any_step_loses_nothing(blitz, whole):
    steps = []
    with before_each_step(lambda name, target: steps.append(name)):
        blitz(*FIT, status=0)
    steps = [name for name in steps if name != "unlink"]  # A full disk lets a file be removed.
    assert set(steps) >= {"open", "write", "fsync", "replace"}
    # Of a run of writes into one draft, the first and the last stand for all.
    for _, run in itertools.groupby(range(len(steps)), steps.__getitem__):
        numbers = list(run)
        for step in {numbers[0], numbers[-1]}:
            start_afresh()
            with disk_full_from(step):
                error = blitz(*FIT, status=1).err.splitlines()[-1]
            assert error.startswith("blitz-ooc: error: out/")
            assert error.endswith("No space left on device")
            check_and_rerun(blitz, whole)


def test_kill_9_at_twenty_moments_loses_nothing(blitz, whole):
    killer = python((ROOT / "tests" / "store" / "killer.py").read_text())
    with subprocess.Popen(killer, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as pipe:

        def run(delay):
            start_afresh()
            print(json.dumps([delay, [*FIT, "--quiet"]]), file=pipe.stdin, flush=True)
            return json.loads(pipe.stdout.readline())

        seconds, moments = min(run(None)[0] for _ in range(2)), random.Random(0)
        for _ in range(20):
            delay = seconds * moments.uniform(0.1, 1.2)
            while not run(delay)[1]:  # It had ended.
                delay *= 0.7
            check_and_rerun(blitz, whole)


def signalled(number, cue, stuck=False, seconds=60):
    code = SIGNALLED.format(number=int(number), cue=cue, stuck=stuck, seconds=seconds)
    return subprocess.run(python(code, *FIT), capture_output=True, text=True)


@pytest.mark.parametrize(
    ("number", "stuck", "status"), [(signal.SIGINT, False, 130), (signal.SIGTERM, True, 143)]
)
def test_a_signal_leaves_the_checkpoint_and_the_old_model(blitz, whole, number, stuck, status):
    done = signalled(number, "pass 1", stuck)
    assert done.returncode == status
    assert done.stderr.endswith(f"blitz-ooc: stopped by {number.name}\n")
    assert "pass 2" not in done.stderr
    assert is_old()
    assert check_and_rerun(blitz, whole)["passes"] < whole["passes"]


def test_a_signal_after_the_model_is_written_lets_the_command_finish(whole):
    done = signalled(signal.SIGTERM, "wrote", seconds=2.5)
    assert done.returncode == 0
    assert json.loads(done.stdout) == load_model("out/model.json").report.as_dict()
