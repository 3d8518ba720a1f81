"""Checkpoints, screening and the budget, as a whole fit meets them."""

import logging
import tracemalloc

import numpy as np
import pytest
from scipy import sparse

import blitz_ooc
from blitz_ooc.runtime.memory import RUNTIME_BYTES
from blitz_ooc.streaming.passes import Passes
from tests.reference import Objective, generate, in_blocks
from tests.small import resident_cap

X, Y = generate(0, n_rows=200, n_columns=150, density=0.2)


def fit(y=Y, cap=1500, **keywords):
    with resident_cap(cap):
        return blitz_ooc.fit(in_blocks(X, y), **{"lambda_ratio": 0.1, "tol": 1e-7} | keywords)


def test_a_fit_resumes_where_its_checkpoint_stands(tmp_path):
    whole = fit().report
    first = fit(checkpoint=tmp_path, max_passes=whole.passes - 3).report
    second = fit(checkpoint=tmp_path).report
    assert (first.status, second.status) == ("max_passes", "converged")
    assert second.passes < whole.passes
    assert second.objective == pytest.approx(whole.objective, rel=1e-7)
    assert fit(checkpoint=tmp_path).report.passes == 0
    assert fit(checkpoint=tmp_path, tol=1e-10).report.relative_gap <= 1e-10


def test_one_pass_at_a_time_gets_there_too(tmp_path):
    reports = [fit(cap=3500, checkpoint=tmp_path, max_passes=1).report for _ in range(8)]
    assert [reports[0].status, reports[-1].status] == ["max_passes", "converged"]


@pytest.mark.parametrize(
    "change",
    [{"y": -Y}, {"lambda_ratio": 0.2}, {"standardize": False}, {"loss": "squared"}],
    ids=lambda change: next(iter(change)),
)
def test_another_fits_checkpoint_is_passed_over(tmp_path, caplog, change):
    fit(cap=None, checkpoint=tmp_path)
    with caplog.at_level(logging.WARNING, "blitz_ooc"):
        report = fit(cap=None, checkpoint=tmp_path, **change).report
    assert "other data or options" in caplog.text
    assert (report.passes, report.objective) == (1, fit(cap=None, **change).report.objective)


def test_a_damaged_checkpoint_never_changes_the_result(tmp_path):
    expected = fit(cap=None, lambda_ratio=0.5, checkpoint=tmp_path).report.objective
    path = tmp_path / "checkpoint.npz"
    sound = path.read_bytes()
    places = range(0, len(sound), 61)
    flipped = [sound[:k] + bytes([sound[k] ^ 0x55]) + sound[k + 1 :] for k in places]
    for content in [b"", sound[: len(sound) // 2], *flipped]:
        path.write_bytes(content)
        assert fit(cap=None, lambda_ratio=0.5, checkpoint=tmp_path).report.objective == expected


def test_a_pass_drops_columns_for_good_and_none_of_the_support(monkeypatch):
    dropped, eliminate = set(), Passes.eliminate

    def spy(passes, scanned, marked):
        dropped.update(scanned.ids[marked].tolist())
        eliminate(passes, scanned, marked)

    monkeypatch.setattr(Passes, "eliminate", spy)
    with resident_cap(300):
        result = blitz_ooc.fit(in_blocks(X, Y), lambda_ratio=0.3, tol=1e-9)
    truth = Objective(X, Y, "logistic", result.report.lambda_)
    assert dropped
    assert dropped.isdisjoint(fit(cap=None, lambda_ratio=0.3).model.outputs[0].features.tolist())
    assert truth.of(result.model) == pytest.approx(truth.minimum(), rel=1e-8)


@pytest.mark.parametrize(
    ("n_rows", "n_columns", "per_row", "ratio"),
    [(300_000, 300, 10, 0.1), (3000, 1_500_000, 1000, 0.3)],
    ids=["tall", "wide"],
)
def test_the_least_budget_that_a_refusal_names_holds(tmp_path, n_rows, n_columns, per_row, ratio):
    random = np.random.default_rng(0)
    columns = (n_columns * random.random(n_rows * per_row) ** 3).astype(np.int32)
    starts = np.arange(0, len(columns) + 1, per_row)
    matrix = sparse.csr_array((np.ones(len(columns), np.float32), columns, starts))
    matrix.sum_duplicates()
    scores = matrix[:, :200] @ random.normal(size=200)
    with blitz_ooc.convert((matrix, scores > np.median(scores)), tmp_path / "store") as store:
        with pytest.raises(blitz_ooc.BudgetError) as refusal:
            blitz_ooc.fit(store, mem="1MB")
        options = {"mem": refusal.value.least_bytes, "lambda_ratio": ratio}
        blitz_ooc.fit(store, max_passes=3, **options)  # Compiles the kernels.
        tracemalloc.start()
        try:
            report = blitz_ooc.fit(store, **options).report
            peak = tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()
    assert report.converged
    assert peak <= refusal.value.least_bytes - RUNTIME_BYTES
