"""What a fit promises on any data: a valid certificate, and the objective as documented."""

import json
from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

import blitz_ooc
from blitz_ooc import DataError, OptionError
from tests.reference import Objective, dense_weights, generate, in_blocks
from tests.small import resident_cap

LOSSES = ("logistic", "squared", "squared-hinge", "huber")
CAPS = pytest.mark.parametrize("cap", [None, 150], ids=["resident", "streamed"])

objectives = st.fixed_dictionaries(
    {
        "l1_ratio": st.sampled_from([1.0, 1.0, 0.5]),
        "standardize": st.booleans(),
        "intercept": st.booleans(),
        "positive": st.sampled_from([False, False, True]),
    }
)


def fit(X, y, weights=None, cap=None, **keywords):
    with resident_cap(cap):
        return blitz_ooc.fit(in_blocks(X, y, weights), threads=1, **{"tol": 1e-8} | keywords)


def write_factors(path, factors):
    path.write_text("".join(f"{j} {factor}\n" for j, factor in enumerate(factors)))
    return path


@settings(max_examples=80)
@given(
    seed=st.integers(0, 10**6),
    loss=st.sampled_from(LOSSES),
    shape=objectives,
    is_weighted=st.booleans(),
    has_factors=st.booleans(),
    cap=st.sampled_from([None, 250, 450]),
    ratio=st.sampled_from([0.5, 0.1, 0.02]),
    max_passes=st.sampled_from([1, 2, 3, 6, None]),
    region=st.sampled_from(["ball", "capsule"]),
)
def test_the_gap_is_never_below_the_true_suboptimality(
    tmp_path_factory, seed, loss, shape, is_weighted, has_factors, cap, ratio, max_passes, region
):
    X, y = generate(seed, loss)
    random = np.random.default_rng(seed)
    weights = random.choice([0, 0.5, 1, 3], len(y)) if is_weighted else None
    factors = random.permutation([0, 0, 0, *np.geomspace(0.3, 2, 22)]) if has_factors else 1.0
    path = write_factors(tmp_path_factory.mktemp("f") / "f", factors) if has_factors else None
    result = fit(
        X, y, weights, cap, loss=loss, lambda_ratio=ratio, penalty_factors=path, tol=1e-6,
        max_passes=max_passes, region=region, **shape,
    )  # fmt: skip
    report = result.report
    truth = Objective(X, y, loss, report.lambda_, weights=weights, factors=factors, **shape)
    assert report.objective == pytest.approx(truth.of(result.model), rel=1e-10)
    assert report.objective - report.duality_gap <= truth.minimum() * (1 + 1e-10)
    assert report.converged == (report.relative_gap <= 1e-6)
    assert report.converged or max_passes
    assert not shape["positive"] or (result.model.outputs[0].weights > 0).all()


@CAPS
@pytest.mark.parametrize("loss", LOSSES)
def test_empty_constant_and_duplicate_columns_change_nothing(loss, cap):
    X, y = generate(1, loss)
    padded = np.c_[X, np.zeros(len(y)), np.full(len(y), 0.1), X[:, :5], -3 * X[:, 0]]
    plain, result = fit(X, y, loss=loss), fit(padded, y, cap=cap, loss=loss)
    assert result.report.objective == pytest.approx(plain.report.objective, rel=1e-7)
    assert not {25, 26} & set(result.model.outputs[0].features.tolist())


@CAPS
@pytest.mark.parametrize("loss", LOSSES)
def test_standardising_undoes_any_scale_and_shift(loss, cap):
    X, y = generate(2, loss, density=1, n_columns=8)
    moved = (X + np.array([0, 1e6, 0, -1e4, 0, 0, 0, 0])) * np.geomspace(1e-30, 1e30, 8)
    result = fit(moved, y, cap=cap, loss=loss, tol=1e-6)
    assert result.report.converged
    assert result.report.objective == pytest.approx(fit(X, y, loss=loss).report.objective, rel=1e-6)


@pytest.mark.parametrize("seed", range(3))
def test_sweeps_report_the_objective_of_the_model_when_means_are_far(seed):
    X, y = generate(seed, "squared-hinge", n_rows=200, n_columns=5, density=1)
    X = X + X[:, :1] + 1e6 * X.std(axis=0)
    result = fit(X, y, cap=200, loss="squared-hinge", lambda_ratio=1e-4, max_passes=40)
    truth = Objective(X, y, "squared-hinge", result.report.lambda_)
    assert result.report.objective == pytest.approx(truth.of(result.model), rel=1e-9)


def test_a_far_offset_of_the_labels_goes_into_the_intercept():
    X, y = generate(3, "squared")
    near, far = fit(X, y), fit(X, y + 1e9)
    assert far.report.converged
    assert far.report.objective == pytest.approx(near.report.objective, rel=1e-6)
    assert far.model.outputs[0].intercept - 1e9 == pytest.approx(
        near.model.outputs[0].intercept, abs=1e-3
    )


@CAPS
def test_separable_classes_have_a_finite_optimum(cap):
    X, _ = generate(4)
    y = np.sign(X[:, :3].sum(axis=1) + 0.01)
    result = fit(X, y, cap=cap, lambda_ratio=1e-4, tol=1e-6)
    assert result.report.converged
    assert (result.model.predict(X) == y).all()


@CAPS
@pytest.mark.parametrize("loss", LOSSES)
def test_lambda_max_is_the_least_lambda_without_weights(loss, cap):
    X, y = generate(5, loss)
    counts = [fit(X, y, cap=cap, loss=loss, lambda_ratio=r).report for r in (7, 1, 0.99)]
    assert [report.n_nonzero > 0 for report in counts] == [False, False, True]
    assert [report.passes for report in counts[:2]] == [1, 1]


@pytest.mark.parametrize("X", [np.zeros((6, 2)), np.ones((6, 1))], ids=["empty", "constant"])
def test_data_without_a_useful_column_gets_an_intercept(X):
    result = fit(X, np.array([1.0, 1, 1, 1, 0, 0]))
    assert result.report.converged
    assert result.model.outputs[0].intercept == pytest.approx(np.log(2))


@CAPS
@pytest.mark.parametrize("loss", LOSSES)
def test_weight_two_is_a_repeated_row_and_weight_zero_a_removed_one(loss, cap):
    X, y = generate(6, loss)
    counts = np.random.default_rng(0).integers(0, 3, len(y))
    X[:, 7] = np.where(counts > 0, 2.5, X[:, 7])  # Constant on the rows that count.
    weighted = fit(X, y, counts.astype(float), cap, loss=loss).report
    repeated = fit(X.repeat(counts, axis=0), y.repeat(counts), loss=loss).report
    assert weighted.lambda_max == pytest.approx(repeated.lambda_max, rel=1e-9)
    assert weighted.objective == pytest.approx(repeated.objective, rel=1e-7)


@CAPS
def test_ridge_regression_solves_its_normal_equations(cap):
    X, y = generate(7, "squared")
    result = fit(X, y, cap=cap, l1_ratio=0, lambda_=3, tol=1e-12)
    centred = X - X.mean(axis=0)
    expected = np.linalg.solve(centred.T @ centred + 3 * np.diag(X.var(axis=0)), centred.T @ y)
    assert result.report.lambda_max is None
    assert dense_weights(result.model, 25) == pytest.approx(expected, abs=1e-4)


def test_the_same_settings_give_the_same_model():
    data = generate(8, n_rows=3000, n_columns=300)
    with resident_cap(100_000):
        first, second = (
            blitz_ooc.fit(in_blocks(*data), lambda_ratio=0.1, threads=2).model for _ in range(2)
        )
    assert dense_weights(first, 300).tolist() == dense_weights(second, 300).tolist()


def test_a_warm_start_saves_passes_whatever_features_have_come_or_gone():
    X, y = generate(9, n_rows=2000, n_columns=400, density=0.1)
    yesterday = fit(np.c_[X[:1900, :390], np.zeros((1900, 15)), y[:1900]], y[:1900], lambda_=900)
    stale = fit(X, y, cap=30_000, lambda_=25, warm_start=yesterday.model).report
    cold = fit(X, y, cap=30_000, lambda_=25)
    warm = fit(X, y, cap=30_000, lambda_=25, warm_start=cold.model).report
    assert 405 in yesterday.model.outputs[0].features
    assert stale.objective == pytest.approx(cold.report.objective, rel=1e-7)
    assert warm.objective == pytest.approx(cold.report.objective, rel=1e-7)
    assert warm.passes < cold.report.passes


def test_the_runners_up_of_a_saved_model_hold_the_next_newcomers(tmp_path):
    X, y = generate(13, n_rows=4000, n_columns=2000, density=0.05)
    X = sparse.csc_array(X)
    options = {"cap": 150_000, "lambda_ratio": 0.14}
    fit(X[:3900], y[:3900], **options).model.save(tmp_path / "model.json")
    old = blitz_ooc.load_model(tmp_path / "model.json")
    new = fit(X, y, warm_start=old, **options)
    newcomers = np.setdiff1d(new.model.outputs[0].features, old.outputs[0].features)
    assert len(newcomers) and np.isin(newcomers, old.runners_up).all()
    assert new.report.passes <= 2


def test_a_tolerance_beyond_rounding_stalls_and_says_so():
    X, y = generate(10)
    reports = [fit(X, y, cap=cap, tol=1e-30).report for cap in (None, 150)]
    assert all(report.status == "stalled" or report.duality_gap == 0 for report in reports)
    assert all(report.relative_gap < 1e-9 for report in reports)


def test_time_running_out_still_gives_a_model_and_a_valid_gap():
    X, y = generate(11)
    result = fit(X, y, cap=150, max_seconds=0)
    truth = Objective(X, y, "logistic", result.report.lambda_)
    assert result.report.status == "max_seconds"
    assert result.report.objective == pytest.approx(truth.of(result.model))
    assert result.report.objective - result.report.duality_gap <= truth.minimum()


def test_each_pass_is_reported_and_traced(tmp_path):
    events = []
    report = fit(*generate(12), cap=150, progress=events.append, trace=tmp_path / "t").report
    lines = [json.loads(line) for line in (tmp_path / "t").read_text().splitlines()]
    assert [line["passes"] for line in lines] == list(range(1, report.passes + 1))
    assert [line["objective"] for line in lines] == [event.objective for event in events]
    assert all(b.objective <= a.objective * (1 + 1e-12) for a, b in pairwise(events))


@pytest.mark.parametrize(
    ("X", "y", "keywords", "error", "message"),
    [
        (np.eye(3), [1, 1, 1], {}, DataError, "single class"),
        (np.eye(30), np.arange(30) / 7, {"loss": "logistic"}, DataError, "needs classes"),
        (np.eye(3), [1, 2, 3], {"class_weight": "balanced"}, OptionError, "needs classes"),
        (np.eye(3), [1, 2, 1e200], {}, DataError, "row 3 is too large"),
        (np.diag([1, 1e200, 1]), [1, 2, 3], {}, DataError, "feature 1 are too large"),
        (np.diag([1, 1e-200, 1]), [1, 2, 3], {}, DataError, "feature 1 are too large or too small"),
        (np.eye(3), [1, 2, 3], {"lambda_ratio": 1e308}, OptionError, "out of range"),
    ],
)
def test_what_cannot_be_fitted_is_refused_by_name(X, y, keywords, error, message):
    with pytest.raises(error, match=message):
        blitz_ooc.fit((X, y), **keywords)
