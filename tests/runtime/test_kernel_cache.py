"""No process runs stale or damaged machine code, and none compiles what it could read."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import blitz_ooc
from blitz_ooc.runtime import kernel_cache
from tests.models import FORMAT_1

SAMPLE = """
from blitz_ooc.runtime.jit import kernel
from blitz_ooc.step import STEP

@kernel
def advance(x):
    return x + STEP
"""
# Permissions would not stop root, so `access` is made to answer from the mode alone.
SCRIPT = """
import logging, os
os.access = lambda path, mode: bool(os.stat(path).st_mode & 0o200)
logging.basicConfig(level="INFO")
from blitz_ooc.runtime.jit import tally
from blitz_ooc.sample import advance
{before}
print({call}, "compiled" if tally.compiled else "loaded")
"""


@pytest.fixture
def install(tmp_path):
    """A package of the cache's own modules, and one kernel that uses another file's constant."""
    package = tmp_path / "blitz_ooc"
    (package / "runtime").mkdir(parents=True)
    own = (f"runtime/{name}" for name in ("__init__", "files", "jit", "kernel_cache", "log"))
    for name in ("__init__", "errors", "version", *own):
        shutil.copy(Path(blitz_ooc.__file__).parent / f"{name}.py", package / f"{name}.py")
    (package / "sample.py").write_text(SAMPLE)
    (package / "step.py").write_text("STEP = 1\n")
    return package


def run(install, call="advance(1)", before="", **variables):
    """Return what a new process prints, and what it logs."""
    inherited = {name: os.environ[name] for name in os.environ if not name.startswith("NUMBA_")}
    homeless = {"HOME": os.devnull, "XDG_CACHE_HOME": os.devnull}
    done = subprocess.run(
        [sys.executable, "-B", "-c", SCRIPT.format(call=call, before=before)],
        cwd=install.parent, env=inherited | homeless | variables, capture_output=True, text=True,
    )  # fmt: skip
    assert done.returncode == 0, done.stderr
    return done.stdout.strip(), done.stderr


def test_any_source_the_processor_and_the_types_are_in_the_key(install):
    result, log = run(install)
    assert result == "2 compiled" and log.count("compiling kernels") == 1
    assert run(install) == ("2 loaded", "")
    assert run(install, "advance(0.5)")[0] == "1.5 compiled"
    assert run(install, NUMBA_CPU_NAME="generic")[0] == "2 compiled"
    before = (install / "step.py").stat()
    (install / "step.py").write_text("STEP = 5\n")
    os.utime(install / "step.py", ns=(before.st_atime_ns, before.st_mtime_ns))
    assert run(install)[0] == "6 compiled"


def test_a_failed_save_is_said_and_leaves_nothing_to_load(install):
    run(install)
    (install / "step.py").write_text("STEP = 5\n")
    full_disk = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (2000, 2000))"
    result, log = run(install, before=full_disk)
    assert result == "6 compiled" and "cannot be kept" in log and "too large" in log
    assert run(install)[0] == "6 compiled"


def test_a_read_only_cache_is_read_and_new_kernels_go_elsewhere(install, tmp_path):
    run(install)
    for folder in (install, *install.glob("__pycache__/**/")):
        folder.chmod(0o555)
    assert run(install) == ("2 loaded", "")
    chosen = {"NUMBA_CACHE_DIR": "chosen"}
    assert run(install, "advance(1), tally.loaded, advance(0.5)", **chosen)[0] == "2 1 1.5 compiled"
    assert [len(list(place.rglob("*.nbc"))) for place in (install, tmp_path / "chosen")] == [1, 1]


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """Make a new folder the only cache of this process."""
    monkeypatch.setattr(kernel_cache, "_folders", lambda: [tmp_path / kernel_cache._BUILD])
    monkeypatch.setattr(kernel_cache, "_folders_to_read", kernel_cache._folders)
    return tmp_path / kernel_cache._BUILD


def test_a_damaged_or_misplaced_file_is_not_loaded(folder):
    kernel_cache.save("other", "key", b"other code")
    kernel_cache.save("kernel", "key", b"code")
    assert kernel_cache.load("kernel", "key") == b"code"
    file, other = sorted(folder.iterdir())
    for content in (b"", file.read_bytes()[:-1], file.read_bytes()[:-1] + b"!", other.read_bytes()):
        file.write_bytes(content)
        assert kernel_cache.load("kernel", "key") is None


def test_a_process_that_an_upgrade_has_overtaken_saves_nothing(folder, monkeypatch, install):
    monkeypatch.setattr(kernel_cache, "_PACKAGE", install)
    with pytest.raises(OSError, match="have changed"):
        kernel_cache.save("kernel", "key", b"code")
    assert not folder.exists()


def test_only_our_own_oldest_builds_are_removed(folder):
    places = [folder.with_name(name) for name in ("theirs", "blitz_ooc-notes")]
    places += [folder.with_name(f"blitz_ooc-{age:024x}") for age in range(9, 0, -1)]
    for time, place in enumerate(places):
        place.mkdir()
        os.utime(place, (time, time))
    kernel_cache.save("kernel", "key", b"code")
    assert set(folder.parent.iterdir()) == {*places[:2], *places[-7:], folder}


def test_without_the_jit_only_work_that_needs_a_kernel_is_refused(blitz):
    def without_jit(*arguments):
        command = [sys.executable, "-m", "blitz_ooc", *arguments]
        variables = os.environ | {"NUMBA_DISABLE_JIT": "1"}
        return subprocess.run(command, env=variables, capture_output=True, text=True)

    Path("rows.svm").write_text("1 1:2\n0 1:1\n")
    blitz("convert", "rows.svm", "store.zarr", status=0)
    for line in ("convert rows.svm new.zarr --skip-bad-rows", "fit"):
        done = without_jit(*line.split())
        assert done.returncode == 2
        assert done.stderr.startswith("blitz-ooc: error: NUMBA_DISABLE_JIT is set")
    assert sorted(os.listdir()) == ["rows.svm", "store.zarr"]
    assert without_jit("export", FORMAT_1, "--format", "csv").returncode == 0
