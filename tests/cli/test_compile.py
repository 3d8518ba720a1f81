"""After `compile`, nothing is left to compile."""

import json
import os
import subprocess
import sys
from pathlib import Path

from blitz_ooc.api import compile as compiling
from blitz_ooc.runtime import jit, kernel_cache


def test_compile_reaches_every_kernel_with_the_types_of_ordinary_data(tmp_path):
    """If this fails for a new kernel, add a job that calls it to `api/rehearsal.py`.

    A kernel that is slow to load calls the likes of `np.searchsorted` or `array.max`: write a loop.
    """
    command = [sys.executable, Path(__file__).with_name("after_compile.py")]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    missed = json.loads((tmp_path / "missed.json").read_text())
    assert missed == {"kernels": [], "types": [], "tall": [], "slow": []}, missed
    report = json.loads(done.stdout)
    assert len(os.listdir(report["cache"])) >= report["compiled"] + report["already_cached"] > 0


def test_compile_fails_at_once_without_a_folder_to_write(blitz, monkeypatch):
    monkeypatch.setattr(kernel_cache, "_folders", lambda: [Path(os.devnull, "cache")])
    assert "set NUMBA_CACHE_DIR" in blitz("compile", status=1).err


def test_compile_fails_if_a_kernel_cannot_be_saved(blitz, monkeypatch):
    def fill_the_disk(*arguments):
        raise OSError("No space left on device")

    monkeypatch.setattr(jit, "tally", jit.Tally())
    monkeypatch.setattr(kernel_cache, "save", fill_the_disk)
    monkeypatch.setattr(compiling, "small_jobs", lambda folder: [jit.kernel(lambda: 1)])
    assert "No space left on device" in blitz("compile", status=1).err
