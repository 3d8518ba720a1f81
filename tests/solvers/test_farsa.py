import itertools

import numpy as np
import pytest
from scipy import optimize, special

from blitz_ooc.errors import DataError, OptionError
from blitz_ooc.solvers.farsa import SmoothFunction, farsa_steps, minimize_l1
from tests.manual import blocks
from tests.shared_data import cases, load, needs_shared

TABLE_2_NONZEROS = {"heart_scale": 12, "sonar_scale": 35, "svmguide3": 12}


def logistic(X, y):
    def hessian(w, free):
        chances, columns = special.expit(X @ w), X[:, free]
        return lambda v: columns.T @ (chances * (1 - chances) * (columns @ v))

    return SmoothFunction(
        lambda w: np.logaddexp(0, -y * (X @ w)).sum(),
        lambda w: X.T @ (-y * special.expit(-y * (X @ w))),
        hessian,
    )


def least_squares(A, b, preconditioned=False):
    return SmoothFunction(
        lambda w: ((A @ w - b) ** 2).sum() / 2,
        lambda w: A.T @ (A @ w - b),
        lambda w, free: lambda v: A[:, free].T @ (A[:, free] @ v),
        (lambda w: (A**2).sum(axis=0)) if preconditioned else None,
    )


def regression(seed):
    random = np.random.default_rng(seed)
    return random.normal(size=(40, 25)) + random.normal(size=(40, 1)), random.normal(size=40)


@needs_shared
@pytest.mark.parametrize(
    "case", cases("core", lambda c: c["data"] in TABLE_2_NONZEROS and "lambda_" in c["keywords"])
)
def test_reaches_the_optimum_with_the_sparsity_of_table_2(case):
    X, y = load(case["data"])
    result = minimize_l1(logistic(X.tocsc(), y), np.zeros(X.shape[1]), 1.0)
    assert result.violation <= 1e-6
    assert np.count_nonzero(result.point) == TABLE_2_NONZEROS[case["data"]]
    assert result.objective == pytest.approx(case["objective"], rel=1e-9)


@pytest.mark.parametrize("preconditioned", [False, True])
@pytest.mark.parametrize("seed", range(4))
def test_agrees_with_scipy_given_free_and_non_negative_coordinates(seed, preconditioned):
    A, b = regression(seed)
    l1, positive = np.tile([0, 0.5, 1, 3, 6], 5), np.arange(25) % 2 == 0
    function = least_squares(A, b, preconditioned)
    result = minimize_l1(function, -np.ones(25), l1, positive=positive, tol=1e-9)

    def split(parts):
        w = parts[:25] - parts[25:]
        slopes = function.gradient(w)
        return function.value(w) + np.tile(l1, 2) @ parts, np.append(l1 + slopes, l1 - slopes)

    bounds = [(0, None)] * 25 + [(0, 0 if one_sided else None) for one_sided in positive]
    reference = optimize.minimize(split, np.zeros(50), jac=True, bounds=bounds, tol=1e-14)
    assert result.violation <= 1e-9
    assert result.point[positive].min() >= 0
    assert result.objective == pytest.approx(reference.fun, rel=1e-9)


def test_a_diagonal_makes_the_steps_independent_of_the_scale_of_coordinates():
    A, b = regression(0)
    scales = 2.0 ** np.arange(-24, 26, 2)
    plain = minimize_l1(least_squares(A, b, True), np.zeros(25), 2.0)
    scaled = minimize_l1(least_squares(A * scales, b, True), np.zeros(25), 2.0 * scales)
    assert scaled.steps == plain.steps
    np.testing.assert_allclose(scaled.point * scales, plain.point, atol=1e-12)


def test_the_steps_descend_and_end_by_themselves():
    A, b = regression(1)
    steps = list(itertools.islice(farsa_steps(least_squares(A, b), np.zeros(25), 1.0), 2000))
    assert len(steps) < 2000
    assert np.diff([step.objective for step in steps]).max() <= 1e-12
    assert steps[-1].violation < 1e-10


def test_stops_at_the_limit_on_steps():
    result = minimize_l1(least_squares(*regression(2)), np.zeros(25), 1.0, max_steps=2)
    assert result.steps == 2
    assert result.violation > 1e-6


@pytest.mark.parametrize(
    ("start", "l1", "error", "message"),
    [
        (np.zeros(25), -1.0, OptionError, "not negative"),
        (np.zeros(25), np.ones(3), OptionError, "as long"),
        (np.full(25, np.nan), 1.0, DataError, "not finite"),
    ],
)
def test_refuses_bad_arguments(start, l1, error, message):
    with pytest.raises(error, match=message):
        minimize_l1(least_squares(*regression(0)), start, l1)


def test_the_documented_example_finds_the_planted_weights():
    (*_, (_, example)), names = blocks("how-to/own-problems.md", "python"), {}
    exec(example, names)
    assert names["result"].point[:2] == pytest.approx([1, -0.5], abs=0.05)
