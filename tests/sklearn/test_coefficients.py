"""`coef_` and `intercept_` are what an estimator predicts from."""

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import blitz_ooc
from blitz_ooc.sklearn import Lasso, LogisticRegression, PoissonRegressor
from tests.models import labelled_rows

X, LABELS = labelled_rows()
FRAME = pd.DataFrame(X).add_prefix("x")
GRADES = np.arange(len(X)) % 3


@pytest.mark.parametrize("y", [LABELS, GRADES])
@pytest.mark.parametrize("multi_class", ["ovr", "multinomial"])
def test_a_change_in_place_moves_the_scores(y, multi_class):
    fitted = LogisticRegression(multi_class=multi_class).fit(X, y)
    fitted.coef_[:] = 0
    fitted.coef_[:, -1] += 2
    fitted.intercept_[:] = 1
    scores = fitted.decision_function(X).reshape(len(X), -1)
    np.testing.assert_allclose(scores, np.broadcast_to(2 * X[:, -1:] + 1, scores.shape))


def test_the_model_is_certified_until_a_weight_changes_and_after_the_next_fit():
    fitted = Lasso(0.05).fit(X, LABELS)
    before = fitted.coef_.copy()
    assert fitted.model_.report.converged
    fitted.coef_ = before * 2
    assert fitted.model_.report.status == "unknown"
    assert fitted.fit(X, LABELS).model_.report.converged
    np.testing.assert_array_equal(fitted.coef_, before)


def test_a_new_weight_reaches_a_saved_model_and_a_store_by_name(tmp_path):
    fitted = Lasso(100).fit(FRAME, LABELS)
    fitted.coef_[2], fitted.intercept_ = 3, -1
    fitted.model_.save(tmp_path / "model.json")
    expected, backwards = 3 * X[:, 2] - 1, FRAME.iloc[:, ::-1]
    np.testing.assert_allclose(blitz_ooc.predict(tmp_path / "model.json", backwards), expected)
    with blitz_ooc.convert((backwards, LABELS), tmp_path / "store.zarr") as store:
        np.testing.assert_allclose(fitted.predict(store), expected)


def test_a_levels_weight_can_be_changed():
    table = FRAME.assign(kind=np.where(LABELS == 4, "big", "small"))
    fitted = Lasso(0.01).fit(table, LABELS)
    name = next(name for name in fitted.coef_names_ if name.startswith("kind="))
    fitted.coef_, fitted.intercept_ = 5.0 * (fitted.coef_names_ == name), 0
    np.testing.assert_array_equal(fitted.predict(table), 5 * ("kind=" + table.kind == name))


def test_weights_stand_in_for_a_fit():
    regressor, classifier = PoissonRegressor(), LogisticRegression()
    regressor.coef_, regressor.intercept_ = [1, 0], 2
    np.testing.assert_allclose(regressor.predict([[1, 5]]), [np.exp(3)])
    classifier.coef_, classifier.classes_ = [[1, -1]], np.array(["no", "yes"])
    assert classifier.predict([[2, 1], [1, 2]]).tolist() == ["yes", "no"]


def test_sparse_weights_predict_as_dense_ones_do():
    fitted = LogisticRegression().fit(X, GRADES)
    expected, weights = fitted.predict_proba(X), fitted.coef_.copy()
    assert sparse.issparse(fitted.sparsify().coef_)
    np.testing.assert_array_equal(fitted.predict_proba(X), expected)
    np.testing.assert_array_equal(fitted.densify().coef_, weights)


@pytest.mark.parametrize(
    ("weights", "message"),
    [(np.ones(3), "columns"), (np.ones((2, X.shape[1])), "2 rows"), (X[0] * np.nan, "finite")],
)
def test_weights_that_do_not_suit_are_refused(weights, message):
    fitted = Lasso().fit(X, LABELS)
    fitted.coef_ = weights
    with pytest.raises(blitz_ooc.DataError, match=message):
        fitted.predict(X)
