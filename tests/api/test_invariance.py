"""With an intercept, a standardised optimum does not depend on a column's unit or origin.

Values are small whole numbers, factors are powers of 2, and shifts are whole, so the changed
matrix is exact and the two problems are the same problem.
"""

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

import blitz_ooc
from tests.hard_data import COLUMNS, EXTREMES, changed, table
from tests.reference import Objective, dense_weights, in_blocks
from tests.small import resident_cap

TOL = 1e-7
SMOOTH = ("logistic", "squared", "squared-hinge", "huber")
BY_COLUMNS = [
    (loss, sub) for loss in SMOOTH for sub in ("auto", "cd", "greedy", "prox-newton", "farsa")
]
BY_ROWS = ("auto", "cd", "greedy", "prox-newton")
ROWS = pytest.mark.parametrize("n_rows", [80, 20_000])

for_each_column = {"min_size": COLUMNS, "max_size": COLUMNS}
powers = st.lists(st.integers(-40, 40), **for_each_column)  # 2⁴⁰ is over 10¹².
shifts = st.lists(st.sampled_from([0, 1, -30, 1e3, -1e5, 1e7, 1e9, -1e9]), **for_each_column)


def assert_same_optimum(X, y, powers, shifts, tol=TOL, **options):
    """Return the plain fit."""
    other = changed(X, powers, shifts)
    plain, moved = (blitz_ooc.fit(in_blocks(each, y), tol=tol, **options) for each in (X, other))
    assert plain.report.converged and moved.report.converged
    assert moved.report.objective == pytest.approx(plain.report.objective, rel=tol)
    assert moved.report.objective - moved.report.duality_gap <= plain.report.objective * (1 + 1e-12)
    assert moved.report.lambda_ == pytest.approx(plain.report.lambda_, rel=1e-9)
    # The model is of the columns as they were given, however they were read.
    scores = other @ dense_weights(moved.model, COLUMNS) + moved.model.outputs[0].intercept
    expected = X @ dense_weights(plain.model, COLUMNS) + plain.model.outputs[0].intercept
    assert np.std(scores - expected) + abs(np.mean(scores - expected)) < 30 * np.sqrt(tol)
    return plain


@ROWS
@pytest.mark.parametrize(("loss", "subsolver"), BY_COLUMNS)
@settings(max_examples=4)
@given(seed=st.integers(0, 999), powers=powers, shifts=shifts)
@example(seed=0, **EXTREMES)
def test_neither_unit_nor_origin_matters(loss, subsolver, n_rows, seed, powers, shifts):
    X, y = table(seed, loss, n_rows)
    plain = assert_same_optimum(X, y, powers, shifts, loss=loss, subsolver=subsolver)
    truth = Objective(X, y, loss, plain.report.lambda_)
    assert truth.of(plain.model) == pytest.approx(plain.report.objective, rel=1e-10)
    assert plain.report.objective <= truth.minimum() * (1 + TOL)


@ROWS
@pytest.mark.parametrize("subsolver", BY_ROWS)
@pytest.mark.parametrize("loss", ["squared-hinge", "hinge", "quantile"])
@settings(max_examples=2)
@given(seed=st.integers(0, 999), powers=powers, shifts=shifts)
@example(seed=0, **EXTREMES)
def test_nor_do_they_to_a_fit_by_rows(loss, subsolver, n_rows, seed, powers, shifts):
    """Hinge and quantile penalise the intercept, so to them another origin is another problem."""
    X, y = table(seed, loss, n_rows)
    shifts = shifts if loss == "squared-hinge" else 0
    options = {"loss": loss, "subsolver": subsolver, "l1_ratio": 0, "lambda_": n_rows / 4}
    assert_same_optimum(X, y, powers, shifts, tol=1e-5, **options)


@pytest.mark.parametrize(
    "options",
    [
        {"l1_ratio": 0.5, "class_weight": "balanced"},
        {"positive": True},
        {"solver": "cd"},
        {"solver": "strong"},
        {"solver": "prox-grad", "tol": 1e-4},
    ],
    ids=str,
)
@pytest.mark.parametrize("cap", [None, 900])
def test_nor_to_other_penalties_and_solvers_whether_streamed_or_not(options, cap):
    with resident_cap(cap):
        assert_same_optimum(*table(1, "logistic", 200), **EXTREMES, **options)


@pytest.mark.parametrize(
    ("option", "text"), [("groups", "0 1\n1 1\n2 2\n3 2\n"), ("penalty_factors", "0 0\n1 0\n2 3\n")]
)
def test_nor_to_groups_and_free_columns(option, text, tmp_path):
    """A group is standardised as a whole, so its columns share a unit."""
    (path := tmp_path / "pairs.txt").write_text(text)
    changes = EXTREMES | {"powers": [40, 40, -40, -40, 0, 7]}
    assert_same_optimum(*table(1, "logistic", 200), **changes, **{option: path})


def test_nor_to_cross_validation_with_rows_of_no_weight():
    X, y = table(2, "logistic", 200)
    other = changed(X, **EXTREMES)
    weights = np.arange(200) % 4 / 2
    other[weights == 0] = 0
    options = {"n_lambdas": 4, "folds": 3, "tol": 1e-9}
    plain, moved = (blitz_ooc.cross_validate((each, y, weights), **options) for each in (X, other))
    assert moved.model.report.converged
    assert moved.fold_scores == pytest.approx(plain.fold_scores, rel=1e-4)


def test_a_warm_start_and_a_checkpoint_keep_their_place_on_shifted_columns(tmp_path):
    X, y = table(3, "logistic", 200)
    data = changed(X, **EXTREMES), y
    first = blitz_ooc.fit(data, tol=1e-9, checkpoint=tmp_path / "saved")
    for start in ({"warm_start": first.model}, {"checkpoint": tmp_path / "saved"}):
        again = blitz_ooc.fit(data, tol=0.99, **start)
        assert again.report.objective == pytest.approx(first.report.objective, rel=1e-8)
        intercepts = (each.model.outputs[0].intercept for each in (again, first))
        assert next(intercepts) == pytest.approx(next(intercepts), rel=1e-3)


def test_a_deviation_keeps_its_digits_across_segments(tmp_path):
    X, y = table(0, "logistic", 300)
    order = np.argsort(X[:, 0])
    rows = changed(X, **EXTREMES)[order], y[order]
    with blitz_ooc.convert(rows, tmp_path / "store", segment_rows=70) as store:
        found, expected = (blitz_ooc.fit(each).report.lambda_max for each in (store, (X, y)))
    assert found == pytest.approx(expected, rel=1e-12)
