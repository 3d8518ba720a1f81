"""Every fit ends, is heard from meanwhile, and says why it stopped."""

import itertools
import logging

import numpy as np
import pytest

import blitz_ooc
from blitz_ooc import progress
from blitz_ooc.sklearn import LogisticRegression
from blitz_ooc.solvers import effort
from blitz_ooc.solvers.blitz.loop import InMemoryBlitz
from blitz_ooc.solvers.effort import Plateau
from blitz_ooc.solvers.exact import finish as exact
from tests.reference import generate

LINE = np.arange(10.0)[:, None], np.arange(10) >= 5


def test_separable_rows_with_next_to_no_penalty_reach_their_optimum():
    """The two middle rows decide it: 2·exp(−w/2) + w/C is least at w = 2 ln C."""
    estimator = LogisticRegression(C=1e15, tol=1e-8).fit(*LINE)
    assert estimator.model_.report.converged
    assert estimator.coef_.item() == pytest.approx(2 * np.log(1e15), rel=1e-4)


@pytest.mark.parametrize("value", [1e30, 1e100, 1e120])
def test_one_huge_value_does_not_hold_a_fit_up(value):
    X, y = generate(0)
    X[0, 0] = value
    report = blitz_ooc.fit((X, y), standardize=False, lambda_=1).report
    assert report.status in ("converged", "stalled") and report.passes <= 3
    assert report.objective <= len(y) * np.log(2)


def test_an_unpenalised_column_that_separates_the_classes_is_named(tmp_path, caplog):
    X, y = generate(0)
    X[:, 7] = y > 0
    (factors := tmp_path / "factors.txt").write_text("7 0\n")
    report = blitz_ooc.fit((X, y), penalty_factors=factors).report
    assert (report.status, report.passes) == ("stalled", 1)
    assert "an unpenalised column separates the classes (7)" in caplog.text


def test_a_stall_by_rounding_says_so(caplog):
    assert blitz_ooc.fit(generate(0), tol=1e-30).report.status == "stalled"
    assert "rounding in float64" in caplog.text


@pytest.fixture
def slow_fit(monkeypatch):
    """Return a fit that would take millions of steps, since it may not finish exactly."""
    monkeypatch.setattr(exact, "can_finish", lambda subproblem: False)
    monkeypatch.setattr(effort, "MOST_STEPS", 20)
    x = np.linspace(0, 1, 50)
    options = {"subsolver": "cd", "lambda_ratio": 1e-9, "tol": 1e-9}
    return lambda **more: blitz_ooc.fit((np.vander(x, 12), np.sin(9 * x)), **options | more).report


def test_max_passes_ends_a_solve_that_is_still_gaining(slow_fit):
    report = slow_fit(max_passes=2)
    assert (report.status, report.passes) == ("max_passes", 2)


def test_a_long_solve_is_heard_from(slow_fit, monkeypatch, caplog):
    monkeypatch.setattr(progress, "_QUIET_SECONDS", 0)
    with caplog.at_level(logging.INFO, "blitz_ooc"):
        slow_fit(max_passes=1)
    assert caplog.text.count("still solving in memory: objective") == 20


def test_a_subsolver_that_gains_nothing_is_stopped(monkeypatch, caplog):
    monkeypatch.setattr(InMemoryBlitz, "_descent_steps", lambda *_: itertools.repeat(None))
    monkeypatch.setattr(exact, "exact_steps", lambda _: itertools.repeat(None))
    assert blitz_ooc.fit(generate(0)).report.status == "stalled"
    assert "the fit stalled" in caplog.text


def test_a_plateau_is_reached_only_when_neither_gap_nor_objective_falls():
    def rounds(gap_ratio, objective_ratio):
        plateau = Plateau(patience=5, cut=0.1, fall=0.01)
        ends = (n for n in range(100) if plateau.is_reached(gap_ratio**n, objective_ratio**n))
        return next(ends, None)

    assert rounds(0.99, 0.999) == 5
    assert rounds(0.97, 1) is None  # Small gains add up.
    assert rounds(1, 0.997) is None
