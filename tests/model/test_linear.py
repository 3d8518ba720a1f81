"""A model's predictions equal plain dense algebra."""

import numpy as np
import pytest
from scipy import sparse, special

from blitz_ooc import DataError, Model, ModelError, Report
from blitz_ooc.model import Output
from tests.models import model_of, random_case


class Frame:
    """As much of a data frame as a model looks at."""

    def __init__(self, **columns):
        self.columns, self._values = list(columns), np.column_stack(list(columns.values()))

    def __array__(self, dtype=None, copy=None):
        return self._values


@pytest.mark.parametrize("form", [np.array, np.ndarray.tolist, sparse.csr_array, sparse.coo_matrix])
def test_two_classes_are_told_by_the_sign_of_the_score(form):
    model, weights, intercepts, X, _ = random_case([2, 4])
    scores = X @ weights[0] + intercepts
    np.testing.assert_array_equal(model.decision_function(form(X)), scores)
    np.testing.assert_array_equal(model.predict(form(X)), np.where(scores > 0, 4, 2))
    np.testing.assert_allclose(model.predict_proba(form(X)), special.expit(np.c_[-scores, scores]))


def test_more_classes_share_out_their_odds_against_the_rest():
    model, weights, intercepts, X, _ = random_case([1, 2.5, 7])
    odds = special.expit(X @ weights.T + intercepts)
    np.testing.assert_array_equal(model.predict(X), np.array([1, 2.5, 7])[odds.argmax(axis=1)])
    np.testing.assert_allclose(model.predict_proba(X), odds / odds.sum(axis=1, keepdims=True))


def test_probabilities_survive_scores_that_underflow():
    model = model_of([[1], [1], [1]], [0, 0, np.log(2)], [1, 2, 3])
    np.testing.assert_allclose(model.predict_proba([[-2000]]), [[0.25, 0.25, 0.5]])


def test_hashed_ids_need_no_array_as_wide_as_the_matrix():
    model = Model({"loss": "squared"}, None, 2**50, [Output(1, [3, 2**50], [2, 5])], Report())
    X = sparse.csr_array(([1.0, 9.0, 3.0], [3, 77, 2**50], [0, 2, 2, 3]), shape=(3, 2**50 + 1))
    assert model.predict(X).tolist() == [3, 1, 16]


def test_a_frame_is_matched_by_name():
    model = model_of([1, 0, 10], 0, names=["age", "unused", "pay"])
    assert model.predict(Frame(pay=[2], other=[5], age=[3])).tolist() == [23]
    with pytest.raises(DataError, match="lacks the column 'pay'"):
        model.predict(Frame(age=[3], wage=[2], other=[5]))


@pytest.mark.parametrize(
    ("X", "message"),
    [
        (np.ones((2, 2)), "zero_based=True and n_features=3"),
        (np.ones(3), "a row for each example"),
        ("test.svm", r"use blitz_ooc\.predict"),
        ([[0, 1, 1], [0, 1, np.nan]], "row 1 .* not finite"),
        ([["a", "b", "c"]], "only numbers"),
    ],
)
def test_an_unfit_matrix_is_refused(X, message):
    with pytest.raises(DataError, match=message):
        model_of([0, 1, 2], 0).predict(X)


def test_only_log_odds_give_probabilities():
    with pytest.raises(ModelError, match="squared-hinge loss has no probabilities"):
        model_of([1], 0, [0, 1], "squared-hinge").predict_proba([[1]])
