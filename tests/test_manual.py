"""The manual's examples and the example configs run as they are written."""

import json
import os
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from sklearn.datasets import dump_svmlight_file

from blitz_ooc import load_model
from blitz_ooc.cli.catalogue import COMMANDS
from blitz_ooc.declaration import flag_of
from tests.models import labelled_rows

ROOT = Path(__file__).resolve().parents[1]


def examples(page, language):
    text = (ROOT / "docs" / page).read_text("utf-8")
    return re.findall(rf"^```{language}\n(.*?)^```", text, re.MULTILINE | re.DOTALL)


def write_rows(name, seed=0):
    dump_svmlight_file(*labelled_rows(seed=seed), name, zero_based=True)


def test_the_page_of_commands_has_every_flag_and_no_other():
    page = (ROOT / "docs" / "commands.md").read_text("utf-8")
    flags = {flag_of(name) for command in COMMANDS.values() for name in command.declared}
    assert set(re.findall(r"--[a-z][\w-]+", page.replace("--no-", "--"))) == flags | {"--config"}


def test_the_page_of_commands_gives_each_choices_default():
    page = (ROOT / "docs" / "commands.md").read_text("utf-8")
    for name, declared in (COMMANDS["convert"].declared | COMMANDS["fit"].declared).items():
        if "choices" in declared.metadata and declared.default:
            row = rf"^\| `{flag_of(name)} .*\| `{declared.default}` \|$"
            assert re.search(row, page, re.MULTILINE), name


@pytest.mark.parametrize("page", ["python.md", "other-tools.md"])
def test_the_python_examples_give_a_model_that_predicts(blitz, page):
    write_rows("train.svm")
    write_rows("test.svm", seed=1)
    blitz("convert", "train.svm", "store.zarr", status=0)
    exec("\n".join(examples(page, "python")), dict(zip("Xy", labelled_rows(), strict=True)))
    assert blitz("evaluate", "model.json", "test.svm", "--json").json["auc"] > 0.9


def test_the_webspam_config_runs_the_papers_setting(blitz):
    write_rows("webspam.svm")
    config = ("--config", ROOT / "configs" / "webspam.toml")
    blitz("convert", "webspam.svm", "store.zarr", *config, status=0)
    report = blitz("fit", "--json", *config, status=0).json
    assert report["lambda"] == pytest.approx(0.01 * report["lambda_max"])
    runs = blitz("compare", "--json", "--max-passes", "3", *config, status=0).json["runs"]
    assert {run["solver"] for run in runs} == {"blitz", "strong", "cd", "adarda"}
    assert Path("webspam.png").read_bytes().startswith(b"\x89PNG")


def test_the_nightly_recipe_publishes_only_a_certified_model(blitz):
    (script,) = examples("nightly.md", "sh")
    shutil.copy(ROOT / "configs" / "nightly.toml", ".")
    Path("bin").mkdir()
    Path("bin/blitz-ooc").write_text(
        f'#!/bin/sh\nexec {shlex.quote(sys.executable)} -m blitz_ooc "$@"'
    )
    Path("bin/blitz-ooc").chmod(0o755)
    paths = {"PATH": f"bin{os.pathsep}{os.environ['PATH']}", "PYTHONPATH": str(ROOT)}
    write_rows("held-out.svm", seed=9)

    def night(seed, **variables):
        write_rows("today.svm", seed)
        command = ["sh", "-c", script, "nightly.sh", "today.svm", "held-out.svm"]
        return subprocess.run(command, env=os.environ | paths | variables).returncode

    assert night(1) == 0
    published = Path("model.json").read_bytes()
    assert night(2, BLITZ_OOC_MAX_SECONDS="0") == 3
    assert Path("model.json").read_bytes() == published
    assert night(2) == 0

    store = blitz("info", "store.zarr", "--json").json
    assert store["n_rows"] == 400
    assert store["fingerprint"] in load_model("model.json").provenance.values()
    assert json.loads(Path("metrics.json").read_text())["auc"] > 0.9
