"""The baselines solve the same problem as Blitz, and say truly how far they got."""

from itertools import pairwise

import numpy as np
import pytest
from scipy import special

import blitz_ooc
from blitz_ooc.errors import BudgetError, OptionError
from blitz_ooc.streaming.working_set import WorkingSet
from tests.shared_data import cases, load, needs_shared
from tests.small import resident_cap

BASELINES = ["cd", "strong", "adarda"]
OBJECTIVES = [
    {"loss": "logistic", "l1_ratio": 0.5},
    {"loss": "logistic", "positive": True, "class_weight": "balanced"},
    {"loss": "squared-hinge", "intercept": False},
    {"loss": "huber", "huber_delta": 0.3, "standardize": False},
    {"loss": "squared", "min_count": 148},
]


@pytest.fixture(autouse=True)
def _scratch_in_a_folder_of_its_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def sample(n_classes=2, n_rows=300, n_columns=30):
    random = np.random.default_rng(0)
    X = random.normal(size=(n_rows, n_columns)) * (random.random((n_rows, n_columns)) < 0.5)
    signal = X[:, :5] @ [2, -1, 1, 0.5, -0.5] + random.normal(size=n_rows)
    return X, np.digitize(signal, np.quantile(signal, np.linspace(0.4, 0.7, n_classes - 1)))


def fit(data, cap=None, **options):
    with resident_cap(cap):
        return blitz_ooc.fit(data, **{"tol": 1e-6, "threads": 1} | options)


@pytest.mark.parametrize("solver", ["cd", "strong"])
@pytest.mark.parametrize("case", cases("core"))
def test_cd_and_strong_reach_the_reference_optimum(case, solver):
    X, y = load(case["data"])
    report = fit((X.tocsc(), y), solver=solver, **case["keywords"]).report
    assert (report.status, report.solver) == ("converged", solver)
    assert report.objective == pytest.approx(case["objective"], rel=1e-6)
    assert report.lambda_max == pytest.approx(case["lambda_max"], rel=1e-6)


@pytest.mark.parametrize("solver", ["cd", "strong"])
@pytest.mark.parametrize("case", cases("core", lambda case: "ratio 0.2" in case["flags"]))
def test_they_reach_it_with_a_quarter_of_the_data_in_memory(case, solver):
    X, y = load(case["data"])
    report = fit((X.tocsc(), y), X.nnz // 4, solver=solver, **case["keywords"]).report
    assert report.converged
    assert report.objective == pytest.approx(case["objective"], rel=1e-6)


@pytest.mark.parametrize("case", cases("core", lambda case: case["data"] == "a9a"))
def test_adarda_comes_within_one_percent_on_a9a_and_gives_a_true_gap(case):
    report = fit(load("a9a"), solver="adarda", max_passes=30, **case["keywords"]).report
    assert (report.status, report.passes) == ("max_passes", 30)
    assert 0 < report.objective - case["objective"] <= 0.01 * case["objective"]
    assert report.objective - case["objective"] <= report.duality_gap
    assert report.lambda_max == pytest.approx(case["lambda_max"], rel=1e-6)


def test_adarda_follows_its_formula():
    X, y = sample(n_rows=50, n_columns=6)
    lambda_, step, n_rows = 2.0, 0.5, len(y)
    rows = np.column_stack((X / X.std(axis=0), np.ones(n_rows)))
    l1, (sums, squares, weights) = np.append(np.full(6, lambda_), 0), np.zeros((3, 7))
    for t, i in enumerate(np.random.default_rng(0).permutation(n_rows), 1):
        gradient = (special.expit(rows[i] @ weights) - y[i]) * rows[i]
        sums, squares = sums + gradient, squares + gradient**2
        excess = np.maximum(np.abs(sums) - t * l1 / n_rows, 0)
        weights = -np.sign(sums) * step * excess / (1e-12 + np.sqrt(squares))
    # One pass builds the copy, one trains, and one scores those weights.
    model = fit((X, y), solver="adarda", lambda_=lambda_, step_size=step, max_passes=3).model
    (output,) = model.outputs
    assert output.features.tolist() == np.flatnonzero(weights[:-1]).tolist()
    assert output.weights == pytest.approx((weights[:-1] / X.std(axis=0))[output.features])


def test_adarda_gives_one_model_whatever_its_threads_and_memory():
    settings = [{}, {"threads": 2}, {"threads": 2, "cap": 1000}]
    first, *others = (fit(sample(), solver="adarda", max_passes=5, **each) for each in settings)
    for other in others:
        assert np.array_equal(other.model.outputs[0].weights, first.model.outputs[0].weights)


def test_adarda_converges_to_a_loose_tolerance_and_stalls_short_of_a_tight_one():
    options = {"solver": "adarda", "lambda_ratio": 0.2, "step_size": 1}
    assert fit(sample(), tol=0.05, **options).report.converged
    assert fit(sample(), tol=1e-9, **options).report.status == "stalled"


@pytest.mark.parametrize("solver", BASELINES)
@pytest.mark.parametrize("options", [*OBJECTIVES, {"loss": "logistic", "n_classes": 3}], ids=str)
def test_every_event_brackets_the_optimum(options, solver):
    options, events = options | {"lambda_ratio": 0.1}, []
    data = (*sample(options.pop("n_classes", 2)), np.arange(300) % 3)
    least = fit(data, tol=1e-10, **options).report.objective
    own = {"solver": solver, "step_size": 0.3, "max_passes": 60, "progress": events.append}
    report = fit(data, 2500, **own, **options).report
    assert report.objective == pytest.approx(least, rel=0.02 if solver == "adarda" else 1e-6)
    for event in events:
        assert event.objective * (1 - event.relative_gap) <= least * (1 + 1e-12)
        assert event.objective >= least * (1 - 1e-9)


@pytest.mark.parametrize("solver", ["cd", "strong"])
def test_unpenalised_features_are_fitted(solver, tmp_path):
    (tmp_path / "factors.txt").write_text("2 0\n20 0\n7 3\n")
    options = {"penalty_factors": "factors.txt", "lambda_ratio": 0.1}
    report = fit(sample(), 2500, solver=solver, **options).report
    assert report.converged
    assert report.objective == pytest.approx(fit(sample(), **options).report.objective, rel=1e-6)


@needs_shared
def test_the_strong_rule_lowers_lambda_as_far_as_its_kept_columns_fit(monkeypatch):
    X, y = load("rcv1_2000")
    solves, original = [], WorkingSet.subproblem

    def spy(working, problem, strength, start):
        solves.append((strength, working.pool.block.ids.copy(), start))
        return original(working, problem, strength, start)

    monkeypatch.setattr(WorkingSet, "subproblem", spy)
    options = {"loss": "squared", "standardize": False, "intercept": False, "lambda_ratio": 0.15}
    report = fit((X, y), X.nnz // 4, solver="strong", **options).report
    steps = [(report.lambda_max, None, None), *solves[1:]]  # The first fits the null model.
    assert report.converged
    assert steps[1][0] > report.lambda_
    for (last, _, _), (level, kept, start) in pairwise(steps):
        pulls = np.abs(X.T @ (start.scores - y))
        left_out = np.delete(pulls, kept).max()
        assert left_out <= pulls[np.setdiff1d(kept, start.support.ids)].min() * (1 + 1e-9)
        assert level == pytest.approx(min(max((last + left_out) / 2, report.lambda_), last))


@pytest.mark.parametrize("solver", BASELINES)
def test_no_weight_is_certified_at_once_above_lambda_max(solver):
    report = fit(sample(), solver=solver, lambda_ratio=1.5).report
    assert (report.status, report.passes, report.n_nonzero) == ("converged", 1, 0)


@pytest.mark.parametrize("solver", BASELINES)
def test_the_budget_that_a_refusal_names_works(solver):
    with pytest.raises(BudgetError) as caught:
        fit(sample(), solver=solver, mem="1MB")
    assert fit(sample(), solver=solver, mem=caught.value.least_bytes, max_passes=3).report.n_nonzero


@pytest.mark.parametrize(
    ("options", "name"),
    [
        ({"solver": "adarda", "checkpoint": "saved"}, "`checkpoint`"),
        ({"solver": "cd", "subsolver": "farsa"}, "subsolver='farsa'"),
        ({"solver": "strong", "l1_ratio": 0, "lambda_": 1}, "l1_ratio=0"),
    ],
)
def test_what_a_baseline_cannot_do_is_refused_by_name(options, name):
    with pytest.raises(OptionError, match=name):
        fit(sample(), **options)


def test_a_baseline_fits_no_path():
    with pytest.raises(OptionError, match="solver='cd' does not support path"):
        blitz_ooc.fit_path(sample(), solver="cd")
