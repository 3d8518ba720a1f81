"""What only large data does, done on small data: each way ends where the plain one does."""

import logging

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import blitz_ooc
from blitz_ooc.columns.base.panel import Panel
from blitz_ooc.fitting.allocation import Allocation
from blitz_ooc.rows.base import Scan
from blitz_ooc.rows.resident import ResidentRows
from blitz_ooc.streaming import opening, planner, shortlist, working_set
from blitz_ooc.streaming.dual_update import DualUpdate
from tests.reference import generate, in_blocks
from tests.small import resident_cap, tiny_sizes

X, Y = generate(0, n_rows=300, n_columns=400, density=0.2)
X[:, 7] = 1e4 + np.arange(300) % 7  # It is shifted as it is read.
WEIGHTS = np.random.default_rng(0).uniform(0.1, 5, 300)
CLOSELY = {"lambda_ratio": 0.2, "tol": 1e-9}


@pytest.fixture
def shortlists(monkeypatch):
    def spy(*arguments):
        made.append(shortlist.shortlist(*arguments))
        return made[-1]

    made = []
    monkeypatch.setattr(shortlist, "_LEAST_LENGTH", 1)
    monkeypatch.setattr(opening, "shortlist", spy)
    with tiny_sizes():
        yield made


@pytest.mark.parametrize("segment_rows", [None, 110])
@pytest.mark.parametrize(
    "options",
    [{}, {"positive": True}, {"intercept": False}, {"standardize": False, "l1_ratio": 0.5}],
    ids=str,
)
@pytest.mark.parametrize("labels", [Y, np.where(Y[0] == Y, "z", "a"), X[:, 0] + Y], ids=type)
def test_a_shortlist_changes_no_result(shortlists, tmp_path, labels, options, segment_rows):
    rows = pd.DataFrame(X).add_prefix("x"), labels
    store = blitz_ooc.convert(rows, tmp_path / "store", segment_rows=segment_rows)
    expected = blitz_ooc.fit(store, **CLOSELY | options).report
    with resident_cap(6000):
        found = blitz_ooc.fit(store, **CLOSELY | options).report
    (chosen,) = shortlists
    assert 0 < chosen.shape.n_columns < 150
    assert found.lambda_max == pytest.approx(expected.lambda_max, rel=1e-11)
    assert found.converged
    assert found.objective == pytest.approx(expected.objective, rel=2e-9)


@pytest.mark.parametrize("options", [{}, {"intercept": False}, {"loss": "poisson"}], ids=str)
def test_stored_products_stand_in_for_the_first_ones(tmp_path, monkeypatch, options):
    store = blitz_ooc.convert((X[:, 8:], Y + 1), tmp_path / "store", segment_rows=110)
    expected = blitz_ooc.fit(store, **options).report.lambda_max
    monkeypatch.delattr(Panel, "correlate")
    with resident_cap(6000):
        found = blitz_ooc.fit(store, max_passes=1, **options).report.lambda_max
    assert found == pytest.approx(expected, rel=1e-12)


def test_a_shortlist_reads_less_and_still_bounds_the_optimum(shortlists, monkeypatch, tmp_path):
    store = blitz_ooc.convert((X, Y), tmp_path / "store")
    with resident_cap(1500):
        short = blitz_ooc.fit(store, max_passes=1, **CLOSELY).report
        monkeypatch.setattr(shortlist, "_LEAST_LENGTH", np.inf)
        whole = blitz_ooc.fit(store, max_passes=1, **CLOSELY).report
    assert short.bytes_read < 0.7 * whole.bytes_read
    bounds = [each.objective - each.duality_gap for each in (short, whole)]
    assert bounds[0] == pytest.approx(bounds[1], rel=1e-12)


@pytest.mark.parametrize("options", [{"class_weight": "balanced"}, {"loss": "huber"}], ids=str)
def test_moments_that_cannot_rank_the_columns_are_not_used(shortlists, tmp_path, options):
    labels = 5 * X[:, 0] if "loss" in options else X[:, 0] > 0
    with resident_cap(6000):
        blitz_ooc.fit(blitz_ooc.convert((X, labels), tmp_path / "store"), **CLOSELY | options)
    assert not shortlists


def test_folds_share_a_shortlist(shortlists, tmp_path):
    store, grid = blitz_ooc.convert((X, Y), tmp_path / "store"), {"n_lambdas": 4, "min_ratio": 0.3}
    expected = blitz_ooc.cross_validate(store, tol=1e-10, **grid)
    with resident_cap(6000):
        found = blitz_ooc.cross_validate(store, tol=1e-10, **grid)
    assert shortlists[0]
    assert np.allclose(found.fold_scores, expected.fold_scores, rtol=1e-4)


@pytest.mark.parametrize("options", [{}, {"l1_ratio": 0.5}, {"region": "ball"}], ids=str)
@pytest.mark.parametrize("loss", ["logistic", "multinomial"])
def test_rough_products_are_exact_where_it_matters_and_bounded_elsewhere(
    monkeypatch, loss, options
):
    def checked(update, scanned):
        see(update, scanned)
        exact = Panel(300, update.fit.problem.n_outputs)
        exact.put(0, update.dual)
        at_x = exact.correlate(scanned.block, scanned.columns).ravel()
        true = update.terms.distances(at_x, at_x, 0.0, 0.0)
        assert np.allclose(update.at_x[true <= 0], at_x[true <= 0], rtol=1e-13, atol=0)
        assert (update.clearances <= update.fit.problem.by_output(true).min(axis=0)).all()
        errors.append(np.abs(update.at_x - at_x).max(initial=0))

    see, errors = DualUpdate.see, []
    labels = Y if loss == "logistic" else np.sign(X[:, 0])
    options = CLOSELY | options | {"loss": loss}
    expected = blitz_ooc.fit((X, labels, WEIGHTS), **options).report
    monkeypatch.setattr(planner.Planner, "_is_rough", lambda *_: True)
    monkeypatch.setattr(DualUpdate, "see", checked)
    with resident_cap(9000):
        found = blitz_ooc.fit(in_blocks(X, labels, WEIGHTS), **options).report
    assert max(errors) > 1e-9
    assert found.converged
    assert found.objective == pytest.approx(expected.objective, rel=2e-9)


@pytest.mark.parametrize("weights", [np.ones(300), 1.0 + (Y > 0), WEIGHTS], ids=["1", "2", "300"])
def test_folds_have_the_same_statistics_together_as_alone(weights):
    masks = [np.arange(300) % 3 == fold for fold in range(3)]
    values = X.copy()
    values[:, 9], values[:, 10] = masks[0] * 3.0, np.where(masks[1], 5, 0.1)  # Constant in a fold.
    folds = [ResidentRows(300, weights * ~mask, mask) for mask in masks]
    scan = Scan(Panel(300, 0), folds, True, lambda ids: np.arange(len(ids)))
    for scanned in folds[0].scan(in_blocks(values, Y), scan, 1):
        for rows in folds:
            found, expected = scanned.statistics[rows], rows.statistics(scanned.block)
            assert np.array_equal(found.counts, expected.counts)
            assert np.allclose(found.means, expected.means, rtol=1e-12, atol=1e-15)
            assert np.allclose(found.centred_squares, expected.centred_squares, 1e-12, 0)


@pytest.fixture
def small_pool(monkeypatch, caplog):
    monkeypatch.setattr(working_set, "_CHEAP_ENTRIES", 0)
    monkeypatch.setattr(Allocation, "pool_size", lambda _: (1500, 400))
    caplog.set_level(logging.INFO, "blitz_ooc")


@pytest.mark.parametrize("weights", [None, WEIGHTS], ids=["plain", "weighted"])
@pytest.mark.parametrize("subsolver", ["auto", "cd", "farsa"])
def test_a_support_larger_than_the_pool_takes_few_passes(
    request, tmp_path, caplog, subsolver, weights
):
    options = CLOSELY | {"lambda_ratio": 0.1, "subsolver": subsolver, "scratch": tmp_path}
    expected = blitz_ooc.fit(in_blocks(X, Y, weights), **options)
    request.getfixturevalue("small_pool")
    found = blitz_ooc.fit(in_blocks(X, Y, weights), **options).report
    assert sparse.csc_array(X[:, expected.model.outputs[0].features]).nnz > 3000
    assert "outgrows mem" in caplog.text
    assert found.converged and found.passes <= 6
    assert found.objective == pytest.approx(expected.report.objective, rel=2e-9)
    assert not list(tmp_path.iterdir())


def test_without_room_on_the_disk_it_is_swept(small_pool, monkeypatch, caplog):
    monkeypatch.setattr(working_set, "has_room", lambda *_: False)
    report = blitz_ooc.fit(in_blocks(X, Y), lambda_ratio=0.1, tol=1e-6).report
    assert "outgrows mem" not in caplog.text
    assert report.converged and report.passes > 6
