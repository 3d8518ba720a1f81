"""`fit`, `path` and `cv` from the command line: their files, their printing and their statuses."""

import json
import lzma
import os
import re
from pathlib import Path

import numpy as np
import pytest
from liblinear import liblinearutil

import blitz_ooc
from tests.shared_data import needs_shared, text_path

REPORT_KEYS = {
    "status", "objective", "duality_gap", "relative_gap", "lambda", "lambda_max", "n_nonzero",
    "passes", "bytes_read", "peak_rss_bytes", "seconds",
}  # fmt: skip


@needs_shared
def test_a9a_with_the_defaults_is_accurate_here_and_in_liblinear(blitz):
    blitz("convert", text_path("a9a"), "store.zarr", status=0)
    blitz("fit", status=0)
    figures = blitz("evaluate", "model.json", text_path("a9a_test"), "--json").json
    assert (round(figures["accuracy"], 3), round(figures["auc"], 3)) == (0.849, 0.902)

    blitz("export", "model.json", "--format", "liblinear", "-o", "model.txt", status=0)
    ours = blitz("predict", "model.json", text_path("a9a_test")).out.split()
    Path("test.svm").write_bytes(lzma.decompress(text_path("a9a_test").read_bytes()))
    labels, rows = liblinearutil.svm_read_problem("test.svm", return_scipy=True)
    theirs, _, _ = liblinearutil.predict(labels, rows, liblinearutil.load_model("model.txt"), "-q")
    assert list(map(float, ours)) == theirs


def test_fit_reports_logs_and_records_its_origin(blitz, rows):
    outcome = blitz("fit", "--json", "--lambda-ratio", "0.1", "--trace", "trace.jsonl", status=0)
    model = json.loads(Path("model.json").read_text())
    assert outcome.json.keys() >= REPORT_KEYS
    assert outcome.json == model["report"]
    assert model["problem"]["lambda"] == pytest.approx(0.1 * outcome.json["lambda_max"])
    assert model["classes"] == [2, 4]
    origin = json.dumps(model["provenance"])
    assert blitz("info", "store.zarr", "--json").json["fingerprint"] in origin
    assert blitz_ooc.__version__ in origin
    assert '"lambda_ratio": 0.1' in origin
    assert "logistic" in outcome.err
    assert re.search(r"pass 1: .*gap .*τ .*resident columns, memory \d+MB", outcome.err)
    last_event = json.loads(Path("trace.jsonl").read_text().splitlines()[-1])
    assert last_event["objective"] == pytest.approx(outcome.json["objective"])
    assert blitz("fit", "--quiet", status=0).err == ""


@pytest.mark.parametrize("command", ["fit", "path", "cv"])
def test_a_budget_that_is_too_small_names_the_least_that_works(blitz, rows, command):
    refusal = blitz(command, "--mem", "50MB", status=4).err
    assert sorted(os.listdir()) == ["store.zarr", "train.svm"]
    least = int(re.search(r"the least that works is --mem (\d+)MB", refusal)[1])
    blitz(command, "--mem", f"{least - 1}MB", status=4)
    blitz(command, "--mem", f"{least}MB", status=0)


def test_a_fit_that_stops_early_writes_its_best_model_and_says_so(blitz, rows):
    outcome = blitz("fit", "--max-seconds", "0", "--tol", "1e-12", "--json", status=3)
    assert outcome.json["status"] == blitz_ooc.load_model("model.json").report.status
    assert "stopped before --tol (max_seconds)" in outcome.err


def test_path_writes_a_model_for_each_lambda_in_place_of_the_last_path(blitz, rows):
    table = blitz("path", "--plot", "models/path.png", status=0).out.splitlines()
    assert len(table) == len(os.listdir("models")) == 21
    assert Path("models/path.png").read_bytes().startswith(b"\x89PNG")

    path = blitz("path", "--n-lambdas", "3", "--min-ratio", "0.25", "--json", status=0).json["path"]
    saved = [blitz_ooc.load_model(name).report for name in sorted(Path("models").glob("*.json"))]
    assert [report.as_dict() for report in saved] == path
    ratios = [report["lambda"] / report["lambda_max"] for report in path]
    assert ratios == pytest.approx([1, 0.5, 0.25])
    assert path[0]["n_nonzero"] == 0


def test_cv_names_two_lambdas_and_writes_the_best_model(blitz, rows):
    result = blitz("cv", "--n-lambdas", "8", "--json", "--plot", "cv.svg", status=0).json
    lambdas, means, errors = (
        np.array([point[key] for point in result["validation"]])
        for key in ("lambda", "mean", "standard_error")
    )
    best = means.argmin()
    assert result["lambda_best"] == lambdas[best]
    assert result["lambda_1se"] == lambdas[means <= means[best] + errors[best]].max()
    assert blitz_ooc.load_model("model.json").report.lambda_ == lambdas[best]
    assert f"best: λ = {lambdas[best]:.4g}" in Path("cv.svg").read_text("utf-8")
    assert "best" in blitz("cv", "--n-lambdas", "8", status=0).out.splitlines()[1 + best]


def test_a_features_name_is_drawn_as_it_is_written(blitz):
    Path("rows.csv").write_text("y,_$\\bad$\n" + "".join(f"{k},{k % 5}\n" for k in range(9)))
    blitz("convert", "rows.csv", "store.zarr", "--label-column", "y", status=0)
    blitz("path", "--n-lambdas", "2", "--plot", "path.svg", status=0)
    assert "_$\\bad$" in Path("path.svg").read_text("utf-8")


@pytest.mark.parametrize(
    ("solver", "loss", "lambda_"), [(6, "logistic", 10), (5, "squared-hinge", 5)]
)
def test_the_documented_mapping_gives_liblinears_weights(blitz, rows, solver, loss, lambda_):
    X, y = rows
    theirs = liblinearutil.train(1.0 * (y == 4), X[:, 1:], f"-s {solver} -c 0.1 -e 1e-8 -q")
    flags = f"--loss {loss} --lambda {lambda_} --no-standardize --no-intercept --tol 1e-12"
    blitz("fit", *flags.split(), status=0)
    weights = blitz_ooc.load_model("model.json").decision_function(np.eye(X.shape[1]))
    expected, _ = theirs.get_decfun(theirs.get_labels().index(1))
    np.testing.assert_allclose(weights[1:], expected, atol=1e-5)
