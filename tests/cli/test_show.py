"""What `show` prints and draws, for models whose ranking is known by hand."""

import json
import subprocess
import sys
from dataclasses import replace
from itertools import zip_longest
from pathlib import Path
from xml.etree import ElementTree

import matplotlib
import numpy as np
import pytest

from blitz_ooc.cli import plots
from blitz_ooc.encoding import Column, Encoding
from blitz_ooc.model import Model, Output, Report
from tests.models import FORMAT_1, model_of

ROOT = Path(__file__).resolve().parents[2]
NAMES = ["income", "age:missing", "country=FR", "job=admin.:month=may"]
WEIGHTS, DEVIATIONS = [4e-5, 2, -0.8, 0.25], [30_000, 0.1, 0.5, 0.2]


@pytest.fixture
def show(blitz):
    """Return a function that runs `show` on a model, with these deviations and classes."""

    def shown(model, *flags, deviations=(), classes=None):
        pairs = zip_longest(model.outputs, deviations)
        model = replace(model, outputs=[replace(one, deviations=each) for one, each in pairs])
        if classes:
            ids = model.feature_ids_by_name()
            columns = tuple(Column(feature, name) for name, feature in ids.items())
            model = replace(model, encoding=Encoding(columns)).with_classes(classes)
        model.save("model.json")
        with matplotlib.rc_context({"svg.fonttype": "none"}):
            return blitz("show", "model.json", *flags, status=0)

    return shown


@pytest.fixture
def figures(monkeypatch):
    """Return a list of the figures that are saved."""
    saved, save = [], plots._save
    monkeypatch.setattr(plots, "_save", lambda *given: (saved.append(given[0]), save(*given)))
    return saved


def test_an_old_model_is_shown_by_id_and_ranked_by_weight(blitz):
    assert blitz("show", FORMAT_1, status=0).out.splitlines() == [
        "problem       loss: logistic, lambda: 2, l1_ratio: 1, standardize: True, intercept: True",
        "classes       2; 4",
        "status        converged",
        "objective     12.5",
        "duality_gap   -",
        "relative_gap  1.00e-07",
        "lambda        -",
        "lambda_max    -",
        "ranked_by     |weight|, which depends on a feature's units; the model has no deviations",
        "",
        "class 4 against 2: intercept -0.25, and 2 non-zero weights",
        "weight  feature",
        "    -2        4",
        "   0.5        1",
    ]


def test_json_has_null_for_what_is_not_recorded(blitz):
    unknown = dict.fromkeys(("duality_gap", "lambda", "lambda_max"))
    strongest = [{"feature": 4, "name": None, "weight": -2, "deviation": None, "effect": None}]
    assert blitz("show", FORMAT_1, "--json", "--top", 1, status=0).json == {
        "problem": json.loads(FORMAT_1.read_text())["problem"],
        "classes": [2, 4],
        "certificate": {"status": "converged", "objective": 12.5, "relative_gap": 1e-7} | unknown,
        "ranked_by": "weight",
        "outputs": [{"class": 4, "intercept": -0.25, "n_nonzero": 2, "strongest": strongest}],
    }


def test_a_fitted_model_shows_its_report_and_the_features_that_made_the_labels(blitz, rows):
    report = blitz("fit", "--json", "--lambda-ratio", 0.1, status=0).json
    summary = blitz("show", "model.json", "--json", "--top", 2, status=0).json
    assert summary["certificate"].items() <= report.items()
    (output,) = summary["outputs"]
    assert output["n_nonzero"] == report["n_nonzero"]
    assert {each["feature"]: each["weight"] > 0 for each in output["strongest"]} == {1: 1, 2: 0}


def test_deviations_rank_dollars_above_a_rare_level(show):
    model = model_of(WEIGHTS, -1.5, [0, 1], names=NAMES)
    out = show(model, "--top", 3, deviations=[DEVIATIONS], classes=["no", "yes"]).out
    assert out.splitlines()[-5:] == [
        "class yes against no: intercept -1.5, and the strongest 3 of 4 non-zero weights",
        "effect  weight  deviation  feature  name",
        "   1.2   4e-05      30000        0  income",
        "  -0.4    -0.8        0.5        2  country=FR",
        "   0.2       2        0.1        1  age:missing",
    ]
    assert "\nranked_by     |effect|" in out
    summary = show(model, "--json", deviations=[DEVIATIONS]).json
    assert summary["ranked_by"] == "effect"
    effects = [each["effect"] for each in summary["outputs"][0]["strongest"]]
    assert effects == pytest.approx([1.2, -0.4, 0.2, 0.05])


def test_each_class_has_its_own_features(show):
    model = model_of([[1, -3, 3], [0, 0, 0], [0, 0, 5]], [1, 2, 3], [7, 8, 9], names=NAMES[:3])
    assert show(model).out.split("\n\n")[1:] == [
        "class 7 against the rest: intercept 1, and 3 non-zero weights\n"
        "weight  feature  name\n"
        "    -3        1  age:missing\n"
        "     3        2  country=FR\n"
        "     1        0  income",
        "class 8 against the rest: intercept 2, and 0 non-zero weights",
        "class 9 against the rest: intercept 3, and 1 non-zero weight\n"
        "weight  feature  name\n"
        "     5        2  country=FR\n",
    ]


def test_a_regression_keeps_the_largest_ids_exact(blitz):
    ids = [2**53 + 1, 2**64 - 1]
    Model({"loss": "squared"}, None, ids[1], [Output(3, ids, [1, 2])], Report()).save("model.json")
    out = blitz("show", "model.json", status=0).out
    assert "class" not in out
    assert out.split()[-4:] == ["2", "18446744073709551615", "1", "9007199254740993"]
    (output,) = blitz("show", "model.json", "--json", status=0).json["outputs"]
    assert (output["class"], [each["feature"] for each in output["strongest"]]) == (None, ids[::-1])


def test_a_model_without_weights_is_shown_and_drawn(show):
    outcome = show(model_of([0, 0], 2.5), "--plot", "top.png", "--quiet")
    assert outcome.out.endswith("lambda_max    -\n\nintercept 2.5, and 0 non-zero weights\n")
    assert (outcome.err, Path("top.png").read_bytes()[:4]) == ("", b"\x89PNG")


def test_an_effect_that_overflows_comes_first_and_is_null(show):
    model, flags = model_of([1, -1e300], 0), ("--json", "--plot", "top.png", "--quiet")
    outcome = show(model, *flags, deviations=[[2, 1e300]])
    assert [each["effect"] for each in outcome.json["outputs"][0]["strongest"]] == [None, 2]
    assert outcome.err == ""


def test_the_bars_are_the_signed_effects_from_the_top_down(show, figures):
    show(model_of(WEIGHTS, 0, names=NAMES), "--top", 3, "--plot", "a.pdf", deviations=[DEVIATIONS])
    (axes,) = figures[0].axes
    assert [bar.get_width() for bar in axes.patches] == pytest.approx([1.2, -0.4, 0.2])
    assert [each.get_text() for each in axes.get_yticklabels()] == [NAMES[k] for k in (0, 2, 1)]
    assert axes.yaxis_inverted() and axes.get_xlabel() == "weight × standard deviation"
    assert Path("a.pdf").read_bytes().startswith(b"%PDF")


def test_a_plot_that_leaves_something_out_says_so(show, figures):
    weights = np.vstack([np.arange(1, 61), np.eye(12, 60)])
    outcome = show(model_of(weights, range(13), range(13)), "--top", 55, "--plot", "top.svg")
    assert [len(axes.patches) for axes in figures[0].axes] == [50] + [1] * 11
    assert "strongest 50 features" in outcome.err and "first 12 classes" in outcome.err
    assert "the strongest 55 of 60" in outcome.out and "class 12 against" in outcome.out


def test_names_and_classes_stay_text(show):
    long = "url=" + "W" * 990 + "/end"
    names = {"a\x1b[2J\u202e\n\ud800": r"a\x1b[2J\u202e\n\ud800", long: long}
    names |= {name: name for name in (r"$\frac$", "price=$5 to $9", "_<b>&", "city=東京")}
    model = model_of(np.ones(len(names)), 0, [0, 1], names=list(names))
    model.problem["\x1b[2J"] = "\x07"
    outcome = show(model, "--plot", "top.svg", classes=["\x1b[1m", "$\\no$\x07"])
    assert (outcome.out + outcome.err).replace("\n", "").isprintable()
    assert [line[17:] for line in outcome.out.splitlines()[-len(names) :]] == list(names.values())
    assert outcome.err.count("warning") == 1 and "font lacks some characters" in outcome.err
    texts = {text.strip() for text in ElementTree.parse("top.svg").getroot().itertext()}
    assert texts >= set(names.values()) - {long} | {r"class $\no$\x07: 6 of 6 weights"}
    assert "url=" + "W" * 15 + "…" + "W" * 16 + "/end" in texts
    strongest = show(model, "--json").json["outputs"][0]["strongest"]
    assert [each["name"] for each in strongest] == list(names)


@pytest.mark.parametrize(
    ("line", "status", "message"),
    [
        ("model.svg --top 0", 2, "--top must be at least 1"),
        ("model.svg --plot top.gif", 2, "--plot must name a .png"),
        ("model.svg --plot model.svg", 2, "would change model.svg"),
        ("model.svg --plot absent/top.png", 1, "absent/top.png: No such file"),
        ("absent.json --plot top.png", 1, "absent.json: No such file"),
    ],
)
def test_a_mistake_is_explained_and_writes_nothing(blitz, line, status, message):
    Path("model.svg").write_bytes(FORMAT_1.read_bytes())
    outcome = blitz("show", *line.split(), status=status)
    assert message in outcome.err and outcome.out == ""
    assert [path.read_bytes() for path in Path().iterdir()] == [FORMAT_1.read_bytes()]


def test_show_loads_no_heavy_library():
    command = [sys.executable, "-X", "importtime", "-m", "blitz_ooc", "show", FORMAT_1]
    log = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, check=True).stderr
    loaded = {line.split()[-1] for line in log.splitlines()}
    assert "numpy" in loaded
    assert not loaded & {"numba", "scipy", "zarr", "matplotlib", "pyarrow"}
