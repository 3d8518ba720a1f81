"""Tables that are hard in floating point, and the lasso in exact arithmetic."""

import itertools
from fractions import Fraction

import numpy as np

COLUMNS = 6
EXTREMES = {"powers": [40, -40, 0, 40, -40, 7], "shifts": [1e9, -1e9, 1e9, 0, 0, 30]}

rational = np.vectorize(Fraction, otypes=[object])


def table(seed, loss, n_rows):
    random = np.random.default_rng(seed)
    X = np.round(8 * (random.normal(size=(n_rows, COLUMNS)) + random.normal(size=(n_rows, 1))))
    X[:, 2:4] *= random.random((n_rows, 2)) < 0.3
    scores = X @ [0.1, -0.1, 0.1, 0.05, 0.02, 0] + random.normal(size=n_rows)
    is_regression = loss in ("squared", "huber", "quantile")
    return X, scores if is_regression else np.where(scores > np.median(scores), 1.0, -1.0)


def changed(X, powers, shifts):
    origins, units = np.round(X.std(axis=0) * shifts), 2.0 ** np.array(powers)
    result = (X + origins) * units
    assert (result / units - origins == X).all()
    return result


def hard_table(kind, n_rows=300):
    """Return four columns and labels that depend on the awkward ones."""
    random = np.random.default_rng(0)
    X = random.normal(size=(n_rows, 4))
    y = X @ [1, -2, 0.5, 0] + random.normal(size=n_rows) / 2
    if kind == "dates":
        X[:, 0] = 20240115 + np.round(4 * X[:, 0])
    elif kind == "nanoseconds":
        X[:, 0] = 1.7e18 + 1e15 * X[:, 0]
    elif kind == "nanoseconds, with gaps":
        X[:, 0] = (1.7e18 + 1e15 * X[:, 0]) * (X[:, 3] > -2)
    elif kind == "a constant sum":
        shares = random.dirichlet(np.ones(7), n_rows)
        X[:, 3] = shares.sum(axis=1)
    elif kind == "near twins":
        X[:, 1] = X[:, 0] + 1e-7 * X[:, 1]
    elif kind == "powers":
        X = (100 + 10 * X[:, :1]) ** np.arange(1, 5)
    return X, y


def solve(H, b):
    rows = np.column_stack([H, b])
    for i in range(len(b)):
        rows[i] /= rows[i, i]
        for other in set(range(len(b))) - {i}:
            rows[other] -= rows[other, i] * rows[i]
    return rows[:, -1]


def exact_lasso(X, y, l1):
    """Return the optimum with an intercept, by trying every pattern of signs in rationals."""
    X, y, l1 = rational(X), rational(y), rational(l1 * np.ones(X.shape[1]))
    X, y = X - X.sum(axis=0) / len(y), y - y.sum() / len(y)
    H, b, gains = X.T @ X, X.T @ y, [0]
    for signs in map(np.array, itertools.product((-1, 0, 1), repeat=len(b))):
        if (on := signs != 0).any():
            pull = (b - l1 * signs)[on]
            weights = solve(H[on][:, on], pull)
            gains.append(weights @ pull * (weights * signs[on] > 0).all())
    return float((y @ y - max(gains)) / 2)
