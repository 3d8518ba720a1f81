"""Badly scaled and nearly dependent data, against exact arithmetic and linear programs."""

import numpy as np
import pytest
from scipy.optimize import linprog

import blitz_ooc
from tests.hard_data import exact_lasso, hard_table
from tests.reference import Objective

SUBSOLVERS = pytest.mark.parametrize("subsolver", ["auto", "cd", "greedy", "prox-newton", "farsa"])


def assert_certified(report, optimum, tol=1e-6):
    assert report.converged and report.relative_gap <= tol
    assert report.objective == pytest.approx(optimum, rel=tol, abs=0)
    assert report.objective - report.duality_gap <= optimum * (1 + 1e-9)


@SUBSOLVERS
@pytest.mark.parametrize(
    ("kind", "lambda_"),
    [
        ("dates", 1),
        ("nanoseconds", 1),
        ("nanoseconds, with gaps", 1),
        ("a constant sum", 1),
        ("near twins", 1e-6),
        ("powers", 0.01),
    ],
)
def test_an_unstandardised_lasso_is_exact(kind, lambda_, subsolver):
    X, y = hard_table(kind)
    options = {"standardize": False, "lambda_": lambda_, "subsolver": subsolver}
    report = blitz_ooc.fit((X, y), tol=1e-6, **options).report
    assert_certified(report, exact_lasso(X, y, lambda_))


@pytest.mark.parametrize("loss", ["squared", "logistic"])
@pytest.mark.parametrize("kind", ["dates", "nanoseconds", "a constant sum"])
def test_the_default_fit_of_many_rows_is_that_of_centred_columns(kind, loss):
    X, y = hard_table(kind, 50_000)
    y = np.sign(y) if loss == "logistic" else y
    report = blitz_ooc.fit((X, y), tol=1e-6).report
    assert_certified(report, Objective(X - X[0], y, loss, report.lambda_).minimum())


def least(costs, **constraints):
    result = linprog(costs, **constraints)
    assert result.success
    return result.fun


@SUBSOLVERS
@pytest.mark.parametrize("lambda_", [1e-8, 1e-12])
def test_at_a_tiny_lambda_the_lasso_is_basis_pursuit(lambda_, subsolver):
    """At 1e-12 the residuals have too few digits to certify it: the model's dual point must."""
    random = np.random.default_rng(1)
    X, y = random.normal(size=(30, 90)), random.normal(size=30)
    norm = least(np.ones(180), A_eq=np.hstack([X, -X]), b_eq=y)
    options = {"standardize": False, "intercept": False, "subsolver": subsolver}
    report = blitz_ooc.fit((X, y), lambda_=lambda_, tol=1e-6, **options).report
    assert_certified(report, lambda_ * norm)


@pytest.mark.parametrize("size", [1e7, 1e9])
def test_with_huge_labels_huber_is_least_absolute_deviations(size):
    random = np.random.default_rng(2)
    X = random.normal(size=(200, 10))
    y = X[:, :3].sum(axis=1) + random.normal(size=200)
    parts = np.hstack([X, np.ones((200, 1)), np.eye(200)])
    costs = np.tile(np.r_[np.full(10, 5.0), 0, np.ones(200)], 2)
    deviations = least(costs, A_eq=np.hstack([parts, -parts]), b_eq=y)
    options = {"loss": "huber", "standardize": False, "lambda_": 5}
    report = blitz_ooc.fit((X, size * y), tol=1e-6, **options).report
    assert_certified(report, size * deviations - 200 / 2 * 0.95)


def test_on_separable_rows_a_squared_hinge_finds_the_widest_margin():
    X = np.random.default_rng(3).normal(size=(200, 10))
    y = np.sign(X[:, :5].sum(axis=1))
    margins = y[:, None] * np.hstack([X, np.ones((200, 1))])
    costs = np.tile(np.r_[np.ones(10), 0], 2)
    norm = least(costs, A_ub=np.hstack([-margins, margins]), b_ub=-np.ones(200))
    options = {"loss": "squared-hinge", "standardize": False, "lambda_": 1e-10}
    assert_certified(blitz_ooc.fit((X, y), tol=1e-6, **options).report, 1e-10 * norm)
