"""Whatever ends a command becomes a short message and the promised exit status."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from blitz_ooc import __version__
from blitz_ooc.cli.catalogue import COMMANDS
from tests.models import FORMAT_1

ROOT = Path(__file__).resolve().parents[2]


@pytest.mark.parametrize("command", COMMANDS)
def test_each_command_has_help(blitz, command):
    assert f"\n  {command} " in blitz("--help", status=0).out
    assert "--config FILE" in blitz(command, "--help", status=0).out


def test_the_version_is_printed(blitz):
    assert __version__ in blitz("--version", status=0).out


def test_help_loads_no_numerical_library():
    command = [sys.executable, "-X", "importtime", "-m", "blitz_ooc", "fit", "--help"]
    log = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, check=True).stderr
    loaded = {line.split()[-1] for line in log.splitlines()}
    assert "click" in loaded
    assert not loaded & {"numpy", "numba", "zarr", "tqdm"}


@pytest.mark.parametrize(
    ("line", "status", "message"),
    [
        ("train", 2, "no command 'train'"),
        ("fitt", 2, "did you mean 'fit'?"),
        ("fit --lamda 1", 2, "--lambda"),
        ("fit --tol abc", 2, "--tol must be a finite number, not 'abc'"),
        ("fit --mem 1XB", 2, "--mem must be a size"),
        ("fit --lambda 1 --lambda-ratio 0.1", 2, "not both"),
        ("convert train.svm", 2, "Missing argument"),
        ("compare --solvers blitz,magic", 2, "--solvers must be some of"),
        ("path --plot path.gif", 2, "--plot must name a .png"),
        ("fit -o store.zarr/zarr.json", 2, "would change store.zarr"),
        ("fit -o s3://bucket/model.json", 2, "looks like a URL"),
        ("predict model.json train.svm -o train.svm", 2, "would change train.svm"),
        ("predict model.json train.svm --json", 2, "--json"),
        ("fit absent.zarr", 1, "absent.zarr"),
        ("fit train.svm", 1, "convert"),
        ("fit -o absent/model.json", 1, "absent/model.json: No such file"),
        ("fit --warm-start train.svm", 1, "train.svm is not a blitz-ooc model"),
        ("path -o train.svm", 1, "train.svm: File exists"),
        ("fit -o -", 2, "give the name of a file"),
        ("convert train.svm store.zarr", 1, "--overwrite"),
        ("predict train.svm model.json", 1, "train.svm is not a blitz-ooc model"),
        ("predict model.json absent.svm", 1, "absent.svm: No such file"),
        ("evaluate model.json store.zarr --mem 1MB", 4, "the least that works is --mem"),
    ],
)
def test_a_mistake_is_explained_and_changes_nothing(blitz, rows, line, status, message):
    shutil.copy(FORMAT_1, "model.json")
    before = {path: path.stat().st_mtime_ns for path in Path().rglob("*") if path.is_file()}
    outcome = blitz(*line.split(), "--quiet", status=status)
    assert message in outcome.err
    assert outcome.out == ""
    assert len(outcome.err.splitlines()) <= 2
    assert {path: path.stat().st_mtime_ns for path in Path().rglob("*") if path.is_file()} == before


@pytest.mark.parametrize(
    ("line", "module", "extra"),
    [
        ("path --plot path.png", "matplotlib", "plot"),
        ("fit --greedy-search hnsw --subsolver greedy", "hnswlib", "hnsw"),
    ],
)
def test_a_missing_extra_is_named(blitz, rows, monkeypatch, line, module, extra):
    for name in [module, *(name for name in sys.modules if name.startswith(module + "."))]:
        monkeypatch.setitem(sys.modules, name, None)
    assert f"install blitz-ooc[{extra}]" in blitz(*line.split(), status=2).err
    assert sorted(os.listdir()) == ["store.zarr", "train.svm"]
