"""Streamed metrics equal scikit-learn's, whatever the blocks and the memory."""

import os
from pathlib import Path

import numpy as np
import pytest
from sklearn import metrics

from blitz_ooc import DataError
from blitz_ooc.model.metrics import ScoredRows, measure
from tests.models import model_of, random_case

weighted_or_not = pytest.mark.parametrize("weights", [None, np.arange(300) % 4 / 2], ids=["1", "s"])


def measured(model, X, y, weights=None, memory=10**6, scratch=Path()):
    rows = ScoredRows(model.decision_function(X).reshape(len(X), -1), np.asarray(y, float), weights)
    return measure(
        model,
        (rows[start : start + 23] for start in range(0, len(rows.labels), 23)),
        memory,
        scratch,
    )


@weighted_or_not
@pytest.mark.parametrize("memory", [10**8, 5000], ids=["held", "spilled"])
@pytest.mark.parametrize("classes", [[2, 4], [-1, 3, 5, 8]], ids=["two", "four"])
def test_classification(classes, memory, weights, tmp_path):
    model, _, _, X, y = random_case(classes)
    probabilities = model.predict_proba(X)
    areas = [
        metrics.roc_auc_score(y == label, column.round(12), sample_weight=weights)
        for label, column in zip(classes, probabilities.T, strict=True)
    ]
    assert measured(model, X, y, weights, memory, tmp_path) == pytest.approx(
        {
            "n_rows": 300,
            "accuracy": metrics.accuracy_score(y, model.predict(X), sample_weight=weights),
            "auc": np.mean(areas),
            "log_loss": metrics.log_loss(y, probabilities, sample_weight=weights),
        },
        rel=1e-12,
    )
    assert os.listdir(tmp_path) == []


@weighted_or_not
@pytest.mark.parametrize("offset", [0, 2.0**30])
def test_regression(weights, offset):
    _, dense, intercepts, X, y = random_case(None)
    model, y = model_of(dense, intercepts + offset), y + offset
    pair = (y, model.predict(X))
    assert measured(model, X, y, weights) == pytest.approx(
        {
            "n_rows": 300,
            "rmse": metrics.root_mean_squared_error(*pair, sample_weight=weights),
            "mae": metrics.mean_absolute_error(*pair, sample_weight=weights),
            "r2": metrics.r2_score(*pair, sample_weight=weights),
        },
        rel=1e-12,
    )


def test_what_the_data_leaves_undefined_is_none():
    X = [[1], [2], [3]]
    assert measured(model_of([1], 0), X, [0.1] * 3)["r2"] is None
    one_class = measured(model_of([1], 0, [0, 1], "hinge"), X, [1] * 3)
    assert one_class == {"n_rows": 3, "accuracy": 1, "auc": None, "log_loss": None}


def test_a_label_that_is_no_class_of_the_model_is_an_error():
    with pytest.raises(DataError, match="row 2 has the label 0, but the model's classes are -1, 1"):
        measured(model_of([1], 0, [-1, 1]), [[1], [2]], [1, 0])
