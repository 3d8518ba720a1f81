"""Small models with known weights, for the tests of everything that uses one."""

from pathlib import Path

import numpy as np

from blitz_ooc.model import Model, Output, Report

# Written by hand and never regenerated: every later release must read it.
FORMAT_1 = Path(__file__).parent / "model" / "format-1.json"


def model_of(weights, intercepts, classes=None, loss=None, names=None):
    """Return the model that has a row of dense `weights` for each output."""
    weights = np.atleast_2d(weights)
    outputs = []
    for row, intercept in zip(weights, np.atleast_1d(intercepts), strict=True):
        support = np.flatnonzero(row)
        outputs.append(
            Output(intercept, support, row[support], names and [names[j] for j in support])
        )
    problem = {"loss": loss or ("squared" if classes is None else "logistic")}
    return Model(problem, classes, weights.shape[1] - 1, outputs, Report())


def random_case(classes, n_rows=300, n_columns=12, loss=None):
    """Return a model, its dense weights and intercepts, and rows (X, y) with many tied scores."""
    random = np.random.default_rng(0)
    n_outputs = len(classes) if classes and len(classes) > 2 else 1
    weights = random.integers(-2, 3, (n_outputs, n_columns)) / 4
    weights[:, 0] = 0  # LIBLINEAR has no feature 0.
    intercepts = random.integers(1, 9, n_outputs) / 16
    X = random.integers(-3, 4, (n_rows, n_columns)) * (random.random((n_rows, n_columns)) < 0.4)
    X[:, 0] = 0
    y = random.choice(classes, n_rows) if classes else X @ weights[0] + random.normal(size=n_rows)
    return model_of(weights, intercepts, classes, loss), weights, intercepts, X.astype(float), y


def labelled_rows(n_rows=200, n_columns=30, seed=0):
    """Return sparse rows without feature 0, labelled 2 or 4 by a noisy rule on five features."""
    random = np.random.default_rng(seed)
    X = random.integers(1, 5, (n_rows, n_columns)) * (random.random((n_rows, n_columns)) < 0.3)
    X[:, 0] = 0
    scores = X[:, 1:6] @ [2, -2, 1, -1, 0.5] + random.logistic(size=n_rows)
    return X.astype(float), np.where(scores > 0, 4, 2)
