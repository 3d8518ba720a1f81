"""`compare` measures every solver against the optimum."""

import json
from dataclasses import replace

import numpy as np
import pytest
from sklearn.linear_model import Lasso

import blitz_ooc
from blitz_ooc.cli.plots import draw_comparison
from blitz_ooc.errors import BudgetError, OptionError

LABELS = ["blitz", "strong", "cd", "adarda 0.1", "adarda 1", "adarda 10", "adarda 100"]


@pytest.fixture
def data(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    random = np.random.default_rng(0)
    X = random.normal(size=(200, 30))
    return X, X[:, :4] @ [3, -2, 1, 0.5] + random.normal(size=200)


def test_curves_are_measured_against_an_independent_optimum(data):
    X, y = data
    peer = Lasso(alpha=20 / len(y), tol=1e-14).fit(X, y)
    least = np.square(peer.predict(X) - y).sum() / 2 + 20 * np.abs(peer.coef_).sum()
    support, events = set(np.flatnonzero(peer.coef_)), []
    runs = blitz_ooc.compare(data, lambda_=20, standardize=False, tol=1e-7, progress=events.append)
    assert [run.label for run in runs] == LABELS
    for run in runs:
        found = [set(event.support) for event in events if event.solver == run.label]
        assert run.suboptimality == pytest.approx(run.objective / least - 1, abs=1e-9)
        assert run.recall == pytest.approx([len(some & support) / len(support) for some in found])
        precision = [len(some & support) / len(some) if some else np.nan for some in found]
        assert run.precision == pytest.approx(precision, nan_ok=True)
        assert (run.passes[-1], run.objective[-1]) == (run.report.passes, run.report.objective)
    (best,) = (run for run in runs if run.model is not None)
    assert best.report.objective == min(run.report.objective for run in runs)


def test_the_command_reports_traces_and_draws_every_run(data, blitz, tmp_path):
    blitz_ooc.convert(data, "store.zarr").close()
    flags = ("--max-passes", "3", "--trace", "trace.jsonl", "--plot", "runs.png", "-o", "best.json")
    runs = blitz("compare", "--json", *flags, status=0).json["runs"]
    assert [run["solver"] for run in runs] == [label.split()[0] for label in LABELS]
    assert all(run["passes"] <= 3 for run in runs)
    lines = (tmp_path / "trace.jsonl").read_text().splitlines()
    assert list(dict.fromkeys(json.loads(line)["solver"] for line in lines)) == LABELS
    assert (tmp_path / "runs.png").read_bytes().startswith(b"\x89PNG")
    best = blitz_ooc.load_model("best.json")
    assert best.report.objective == min(run["objective"] for run in runs)


def test_traffic_is_drawn_though_no_run_has_a_weight(data, tmp_path):
    (run,) = blitz_ooc.compare(data, solvers=["blitz"], lambda_ratio=1)
    assert np.isnan(run.precision).all()
    draw_comparison([replace(run, bytes_exchanged=1e3 + run.passes)], tmp_path / "runs.svg")
    assert "bytes exchanged" in (tmp_path / "runs.svg").read_text()


def test_a_step_size_replaces_adardas_four(data):
    runs = blitz_ooc.compare(data, solvers=["adarda"], step_size=0.5, max_passes=2)
    assert [run.label for run in runs] == ["adarda 0.5"]


def test_a_later_runs_refusal_comes_before_any_work(data):
    events = []
    with pytest.raises(OptionError, match="solver='strong'"):
        blitz_ooc.compare(data, l1_ratio=0, lambda_=1, progress=events.append)
    assert events == []


def test_the_budget_that_a_refusal_names_serves_every_run(data):
    with pytest.raises(BudgetError) as caught:
        blitz_ooc.compare(data, mem="1MB")
    assert len(blitz_ooc.compare(data, mem=caught.value.least_bytes, max_passes=2)) == len(LABELS)
