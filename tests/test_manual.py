"""The manual's examples and the example configs run as they are written."""

import json
import os
import re
import shlex
import shutil
import subprocess
import sys
import tomllib
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from sklearn.datasets import dump_svmlight_file

from blitz_ooc import load_model
from blitz_ooc.cli.catalogue import COMMANDS
from blitz_ooc.declaration import flag_of
from tests.manual import DOCS, ROOT, assert_shows, blocks, commands
from tests.models import labelled_rows
from tools.generate.files import generated
from tools.sklearn_suite.set_aside import SET_ASIDE

PAGES = ["../README.md", *sorted(page.relative_to(DOCS).as_posix() for page in DOCS.rglob("*.md"))]
RUN = ("sh", "console", "python")


def write_rows(name, seed=0):
    dump_svmlight_file(*labelled_rows(seed=seed), name, zero_based=True)


def write_what_examples_assume(blitz):
    write_rows("train.svm")
    write_rows("test.svm", seed=1)
    blitz("convert", "train.svm", "store.zarr", status=0)
    random = np.random.default_rng(0)
    people = pd.DataFrame({"age": random.integers(20, 80, 300)})
    people["town"] = random.choice(["Ely", "St Ives", "Wells"], 300)
    years = random.uniform(0.5, 2, 300)
    claims = random.poisson(years * 40 / people.age)
    people.assign(years=years, claims=claims).to_csv("policies.csv", index=False)
    days = random.exponential(5e4 / people.age)
    people.assign(days=days, died=years > 1).to_csv("patients.csv", index=False)


def run(blitz, command):
    """Return what a command prints. What `pip` would fetch is installed already."""
    words = shlex.split(command, comments=True)
    if words[0] == "blitz-ooc":
        return blitz(*words[1:], status=0).out
    if words[0] == "pip":
        if "--target" in words:
            name = words[-1].partition("==")[0]
            Path(name).symlink_to(Path(find_spec(name).origin).parent)
        return ""
    command = re.sub("^python ", f"{shlex.quote(sys.executable)} ", command)
    return subprocess.check_output(command, shell=True, text=True)


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, *RUN)])
def test_a_pages_examples_run_and_print_what_it_shows(blitz, page):
    if not blocks(page, "console"):  # Those start from an empty folder.
        write_what_examples_assume(blitz)
    names = dict(zip("Xy", labelled_rows(), strict=True))
    for language, text in blocks(page, *RUN):
        if language == "python":
            exec(text, names)
        else:
            for command, shown in commands(language, text):
                assert_shows(run(blitz, command), shown)
    if page in ("reference/python.md", "how-to/other-tools.md"):  # These save a classifier.
        assert blitz("evaluate", "model.json", "test.svm", "--json").json["auc"] > 0.9
    for picture in re.findall(r"--plot (\S+)", "".join(text for _, text in blocks(page, *RUN))):
        assert Path(picture).read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("shown", [["b 2", "a 1"], ["a 1.1"], ["c 1"], ["a 1", "a 1"]])
def test_other_output_than_a_page_shows_is_noticed(shown):
    assert_shows("a 1.001\nx\nb  2\n", ["a 1", "b 2"])
    with pytest.raises(AssertionError):
        assert_shows("a 1.001\nx\nb  2\n", shown)


def test_what_is_generated_is_up_to_date():
    stale = [path.name for path, text in generated().items() if path.read_text("utf-8") != text]
    assert stale == [], "run `make generate`"


def test_the_manual_names_no_flag_that_is_gone():
    flags = {flag_of(name) for command in COMMANDS.values() for name in command.declared}
    others = "config quiet no-deps deps target memory-limit nthreads local-directory protocol "
    others += "tls-cert tls-key dashboard-address fastest cap cap-multiple peers work"
    text = "".join((DOCS / page).read_text("utf-8") for page in PAGES).replace("--no-", "--")
    named = set(re.findall(r"(?<![\w-])--[a-z][\w-]+", text))
    assert named - flags - {f"--{name}" for name in others.split()} == set()


def test_the_least_budgets_that_the_readme_names_work(blitz):
    convert, parquet, fit = re.findall(r"\d+MB", (ROOT / "README.md").read_text("utf-8"))[-3:]
    table = pd.DataFrame({"town": ["Ely", "Wells"], "y": [0, 1]})
    table.to_csv("rows.csv", index=False)
    table.to_parquet("rows.parquet")
    for name, mem in (("rows.csv", convert), ("rows.parquet", parquet)):
        blitz("convert", name, f"{name}.zarr", "--label-column", "y", "--mem", mem, status=0)
    blitz("fit", "rows.csv.zarr", "--mem", fit, status=0)


def test_the_list_of_extras_is_whole():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    listed = re.findall(r"^\| `(\w+)` \|", (DOCS / "index.md").read_text("utf-8"), re.M)
    assert {*listed, "test"} == set(project["optional-dependencies"])


def test_no_difference_from_scikit_learn_is_set_aside():
    listed = re.findall(r"`(test_\w+)`", (DOCS / "how-to" / "other-tools.md").read_text("utf-8"))
    assert listed and not set(listed) & set(SET_ASIDE)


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
    ((_, script),) = blocks("how-to/nightly.md", "shell")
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
