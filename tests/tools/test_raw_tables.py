"""The benchmark of raw tables: what it says of a peer that fails, and how it scores one."""

import json
from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import minimize
from scipy.special import expit

from tools.benchmark import peer_table, raw_tables
from tools.benchmark.processes import Run
from tools.benchmark.tables import AtLeast
from tools.benchmark.workspace import Workspace

OURS = {"lambda": 1.0, "objective": 100.0, "n_nonzero": 3, "log_loss": 0.5, "n_features": 7}


@pytest.fixture
def space(tmp_path, monkeypatch):
    def blitz(self, command, *words):
        is_table = "--label-column" in words
        return Run(3.0 if is_table else 2.0, 10**8, 0, json.dumps(OURS))

    monkeypatch.setattr(Workspace, "blitz", blitz)
    monkeypatch.setattr(Workspace, "python", lambda self, environment: None)
    monkeypatch.setattr(Workspace, "words", lambda self, *which: tmp_path / "no-rows")
    return Workspace(tmp_path, tmp_path, 10, 2, ("vw",), 1, 60.0, 1.5, False)


def race(space, monkeypatch, trainings):
    """Return the row of a peer whose text takes 10 s, and the cap of each training."""

    def step(space, name, job, cap=None):
        if name == "vw":
            caps.append(cap)
            return trainings[len(caps) - 1]
        return Run(10.0, 10**6, 0, json.dumps({"log_loss": 0.25, "objective": 101.0}))

    caps = []
    monkeypatch.setattr(raw_tables, "_step", step)
    _, row = raw_tables.file_to_model(raw_tables.TABLES["words"], space)
    return row, caps


def test_a_peer_has_the_median_time_of_all_its_steps_and_their_greatest_peak(space, monkeypatch):
    trainings = [Run(seconds, 10**6 * seconds, 0, "{}") for seconds in (40, 5, 10)]
    row, _ = race(space, monkeypatch, trainings)
    assert (row["seconds"], row["of which converting"], row["times ours"]) == (20, 10, 4)
    assert (row["peak MB"], row["excess over ours"]) == (40, "1e-02")


@pytest.mark.parametrize(
    ("training", "cause"),
    [
        (Run(50.1, 10**9, -9, ""), "out of time"),
        (Run(5.0, 10**9, -9, ""), "killed before the cap"),
        (Run(5.0, 10**9, 0, '{"out_of_memory": "48 TiB"}'), "out of memory: 48 TiB"),
    ],
)
def test_a_peer_that_fails_is_tried_once_and_shown_as_a_bound(space, monkeypatch, training, cause):
    row, caps = race(space, monkeypatch, [training])
    assert caps == [50]
    assert (row["seconds"], row["peak MB"]) == (AtLeast(10 + training.seconds), AtLeast(1000))
    assert row["held-out log loss"] is None
    assert cause in row["settings"]


def test_a_table_is_timed_as_a_multiple_of_libsvm_text(space):
    rows = raw_tables.table_beside_libsvm(space)
    assert [(row["input"], row["times LIBSVM's"], row["features"]) for row in rows] == [
        ("LIBSVM text", 1, 7),
        ("table", 1.5, 7),
    ]


@pytest.fixture
def job(tmp_path):
    pytest.importorskip("pyarrow")
    training, held_out = str(tmp_path / "training"), str(tmp_path / "held-out")
    return peer_table.Job(
        training, held_out, ",", False, ["c", "y", "x"], "y", "yes", ["x"], 4.0, {"tol": 1e-8},
        str(tmp_path),
    )  # fmt: skip


def test_liblinear_reaches_the_optimum_of_our_objective(job):
    pytest.importorskip("pandas")
    pytest.importorskip("sklearn")
    random = np.random.default_rng(0)
    levels, x = random.integers(0, 5, 400), random.normal(50, 3, 400)
    y = (x - 50) / 3 + levels - 2 > random.logistic(size=400)
    levels[-10:] = 5  # Only the held-out rows have this one.
    lines = [f"{c},{'yes' if p else 'no'},{v}\n" for c, p, v in zip(levels, y, x, strict=True)]
    job.file("training").write_text("".join(lines[:300]))
    job.file("held-out").write_text("".join(lines[300:]))
    X = np.column_stack((x, levels[:, None] == np.arange(5)))
    X = (X - X[:300].mean(axis=0)) / X[:300].std(axis=0)
    # The weights' positive and negative parts, and the intercept, each row signed by its label.
    signed = np.column_stack((X, -X, np.ones(400))) * np.where(y, 1, -1)[:, None]
    costs = np.append(np.full(12, job.lambda_), 0)

    def objective(v):
        margins = signed[:300] @ v
        return np.logaddexp(0, -margins).sum() + costs @ v, costs - expit(-margins) @ signed[:300]

    bounds = [(0, None)] * 12 + [(None, None)]
    best = minimize(objective, np.zeros(13), jac=True, bounds=bounds, tol=1e-14)
    peer_table.liblinear(job)
    scores = peer_table.score_named(job)
    assert scores["objective"] == pytest.approx(best.fun, rel=1e-6)
    assert scores["log_loss"] == pytest.approx(np.logaddexp(0, -signed[300:] @ best.x).mean(), 1e-3)


def test_vowpal_wabbit_gets_a_namespace_for_each_column(job):
    job.file("training").write_text('c,y,x\n"red",yes,1.5\nblue,no,-2\n')
    peer_table.vw_text(replace(job, has_header=True))
    assert job.file("training.vw").read_text() == "1 |x x:1.5 |c red\n-1 |x x:-2 |c blue\n"
