"""Every form of data gives the predictions of plain dense algebra."""

import numpy as np
import pytest
from scipy import sparse, special
from sklearn import metrics
from sklearn.datasets import dump_svmlight_file

import blitz_ooc
from blitz_ooc import BudgetError, DataError, Model, Report
from blitz_ooc.api import scoring
from blitz_ooc.model import Output
from tests.models import model_of, random_case
from tests.small import tiny_sizes


@pytest.fixture(params=["matrix", "text", "store"])
def as_data(request, tmp_path):
    def data(X, y):
        if request.param == "matrix":
            return sparse.csr_array(X), y
        if request.param == "text":
            dump_svmlight_file(X, y, str(tmp_path / "rows.svm"), zero_based=True)
            return tmp_path / "rows.svm"
        with tiny_sizes():
            blitz_ooc.convert((X, y), tmp_path / "store.zarr", segment_rows=110).close()
        return tmp_path / "store.zarr"

    return data


@pytest.mark.parametrize("classes", [None, [2, 4], [1, 2, 9]], ids=["values", "two", "three"])
def test_scores_and_metrics(as_data, classes):
    model, weights, intercepts, X, y = random_case(classes)
    data, scores = as_data(X, y), (X @ weights.T + intercepts).squeeze()
    np.testing.assert_array_equal(blitz_ooc.predict(model, data, scores=True), scores)
    figures = blitz_ooc.evaluate(model, data)
    if classes is None:
        assert figures["r2"] == pytest.approx(metrics.r2_score(y, scores))
        return
    labels = np.array(classes)[scores.argmax(axis=1) if scores.ndim > 1 else 1 * (scores > 0)]
    np.testing.assert_array_equal(blitz_ooc.predict(model, data), labels)
    assert figures["accuracy"] == pytest.approx(np.mean(labels == y))
    odds = special.expit(scores)
    expected = odds / odds.sum(axis=1, keepdims=True) if scores.ndim > 1 else odds
    np.testing.assert_allclose(blitz_ooc.predict(model, data, probability=True), expected)


def test_rows_may_lack_labels_and_features_or_have_new_ones(tmp_path):
    top = 2**64 - 1
    model = Model({"loss": "squared"}, None, top, [Output(1, [0, 7, top], [2, 3, 5])], Report())
    (tmp_path / "rows.svm").write_text(f"0:1 8:100\n9 {top}:2 {top - 1}:100\n4\n")
    assert blitz_ooc.predict(model, tmp_path / "rows.svm").tolist() == [3, 11, 1]
    with pytest.raises(DataError, match=r"rows\.svm, line 1"):
        blitz_ooc.evaluate(model, tmp_path / "rows.svm")


def test_a_table_and_its_store_are_matched_by_name(tmp_path):
    model, table = model_of([1, 0, 10], 0, names=["age", "unused", "pay"]), tmp_path / "rows.csv"
    table.write_text("pay,y,new,age\n2,0,5,3\n0,1,5,4\n")
    assert blitz_ooc.predict(model, table).tolist() == [23, 4]
    with blitz_ooc.convert(table, tmp_path / "store.zarr", label_column="y") as store:
        assert blitz_ooc.predict(model, store).tolist() == [23, 4]
    with pytest.raises(DataError, match="no feature names"):
        blitz_ooc.predict(model_of([1, 0, 10], 0), table, label_column="y")
    table.write_text("wage,age\n2,3\n")
    with pytest.raises(DataError, match="'pay'"):
        blitz_ooc.predict(model, table)


def test_a_stores_weights_count_as_repeated_rows(tmp_path):
    model, _, _, X, y = random_case([2, 4])
    times = np.arange(len(y)) % 3
    with blitz_ooc.convert((X, y, times), tmp_path / "store.zarr") as store:
        weighted = blitz_ooc.evaluate(model, store)
    repeated = blitz_ooc.evaluate(model, (X.repeat(times, axis=0), y.repeat(times)))
    assert weighted == pytest.approx(repeated)


def test_the_least_budget_gives_the_same_scores(as_data):
    model, weights, intercepts, X, y = random_case(list(range(40)), n_rows=4000)
    data = as_data(X, y)
    with pytest.raises(BudgetError) as refusal:
        blitz_ooc.predict(model, data, mem="1MB")
    scores = blitz_ooc.predict(model, data, scores=True, mem=refusal.value.least_bytes)
    np.testing.assert_array_equal(scores, X @ weights.T + intercepts)


@pytest.mark.parametrize("threads", [1, 3])
@pytest.mark.parametrize("segment_rows", [None, 1700])
def test_long_and_short_columns_are_scored_a_slab_at_a_time(
    tmp_path, monkeypatch, segment_rows, threads
):
    monkeypatch.setattr(scoring, "_LEAST_SLAB_BYTES", 2**16)
    model, weights, intercepts, X, y = random_case(list(range(90)), n_rows=4000, n_columns=30)
    X[:, 3], X[:2500, 5], X[1000:, 7], X[:, 20:] = 1, 0, 0, X[:, 20:] * (y[:, None] == 3)
    rows = (X, y, np.arange(len(y)) % 3)
    with tiny_sizes(), blitz_ooc.convert(rows, tmp_path / "s", segment_rows=segment_rows) as store:
        with pytest.raises(BudgetError) as refusal:
            blitz_ooc.predict(model, store, mem="1MB")
        tight = {"mem": refusal.value.least_bytes, "threads": threads}
        scores = blitz_ooc.predict(model, store, scores=True, **tight)
        figures = blitz_ooc.evaluate(model, store, threads=threads)
    np.testing.assert_array_equal(scores, X @ weights.T + intercepts)
    assert figures == pytest.approx(blitz_ooc.evaluate(model, rows), rel=1e-12)


def test_decimals_in_a_narrow_segment_of_a_wide_store_score_as_written(tmp_path):
    (tmp_path / "a.svm").write_text("1 1:0.1\n")
    (tmp_path / "b.svm").write_text("1 1:0.1234567890123\n")
    blitz_ooc.convert(tmp_path / "a.svm", tmp_path / "s").close()
    with blitz_ooc.convert(tmp_path / "b.svm", tmp_path / "s", append=True) as store:
        assert blitz_ooc.predict(model_of([0, 1], 0), store).tolist() == [0.1, 0.1234567890123]


def test_a_matrix_with_shifted_ids_is_refused():
    with pytest.raises(DataError, match="zero_based=True"):
        blitz_ooc.predict(model_of([0, 1, 2], 0), np.ones((4, 2)))


def test_a_score_that_overflows_is_an_error():
    with pytest.raises(DataError, match="row 2 overflows"):
        blitz_ooc.predict(model_of([1e300], 0), np.array([[1], [1e300]]))
