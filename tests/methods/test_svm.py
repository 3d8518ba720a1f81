"""SVMs and quantile regression reach the optimum, and their gap bounds the distance to it."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, sparse
from sklearn.svm import LinearSVC

import blitz_ooc
from blitz_ooc.errors import BudgetError, OptionError
from blitz_ooc.methods.svm import frequent, newton, streamed
from tests.shared_data import cases, load, needs_shared
from tests.small import resident_cap, tiny_sizes

L2_CASES = cases("papers", lambda case: "--groups" not in case["flags"])
LOSSES = ["hinge", "squared-hinge", "quantile"]


@pytest.fixture(autouse=True)
def _scratch_in_a_folder_of_its_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def sample(seed=0, n_rows=120, n_columns=8, n_classes=2):
    random = np.random.default_rng(seed)
    X = random.normal(1, 2, (n_rows, n_columns)) * (random.random((n_rows, n_columns)) < 0.6)
    signal = X @ random.normal(size=n_columns) + random.normal(size=n_rows)
    return X, np.argsort(np.argsort(signal)) * n_classes // n_rows


def fit(data, share=None, **options):
    """Fit with only `share` of the non-zeros in memory."""
    with resident_cap(share and int(share * sparse.coo_array(data[0]).nnz)):
        defaults = {"l1_ratio": 0, "lambda_": 1.0, "tol": 1e-6, "threads": 1}
        return blitz_ooc.fit(data, **defaults | options)


def objective_of(model, X, y, weights=None):
    """Return the objective of docs/reference/objective.md, from the model's own predictions."""
    problem, (output,) = model.problem, model.outputs
    weights = np.ones(len(y)) if weights is None else weights
    scores, X = model.decision_function(X), sparse.csr_array(X)[:, output.features].toarray()
    if problem["loss"] == "quantile":
        level = problem["quantile"]
        losses = np.maximum(level * (y - scores), (1 - level) * (scores - y))
    else:
        losses = np.maximum(1 - np.where(y == y.max(), scores, -scores), 0)
        losses = losses if problem["loss"] == "hinge" else losses**2 / 2
    centred = X - problem["intercept"] * np.average(X, 0, weights)
    variances = np.average(centred**2, 0, weights) if problem["standardize"] else 1
    squares = (variances * output.weights**2).sum()
    squares += (problem["loss"] != "squared-hinge") * output.intercept**2
    return weights @ losses + problem["lambda"] * squares / 2


@pytest.mark.parametrize("share", [None, 0.25])
@pytest.mark.parametrize("case", L2_CASES)
def test_it_reaches_the_reference_optimum(case, share):
    X, y = load(case["data"])
    result = fit((X, y), share, **case["keywords"])
    assert result.report.converged
    assert result.report.objective == pytest.approx(case["objective"], rel=1e-6)
    assert objective_of(result.model, X, y) == pytest.approx(result.report.objective, rel=1e-10)
    assert (result.report.passes == 1) == (share is None)


@pytest.mark.parametrize("subsolver", ["cd", "greedy", "prox-newton"])
@pytest.mark.parametrize("case", [case for case in L2_CASES if "splice" not in case.id])
def test_each_subsolver_reaches_it_alone(case, subsolver):
    report = fit(load(case["data"]), subsolver=subsolver, **case["keywords"]).report
    assert report.converged
    assert report.objective == pytest.approx(case["objective"], rel=1e-6)


@pytest.mark.parametrize(
    "options", [{"greedy_rule": "q"}, {"greedy_search": "hnsw"}, {"share": 0.6}]
)
def test_greedy_variants_agree_with_newton(options):
    data = sample(n_rows=40, n_columns=60)
    report = fit(data, loss="hinge", subsolver="greedy", **options).report
    assert report.converged
    expected = fit(data, loss="hinge", subsolver="prox-newton").report.objective
    assert report.objective == pytest.approx(expected, rel=1e-6)


@needs_shared
@pytest.mark.parametrize("share", [None, 0.25])
def test_it_agrees_with_liblinear_on_wide_data(share):
    X, y = load("rcv1_2000")
    X = sparse.csr_array((X.data, X.indices.astype("i4"), X.indptr.astype("i4")), X.shape)
    peer = LinearSVC(loss="hinge", tol=1e-8, max_iter=10**5, random_state=0).fit(X, y)
    expected = np.maximum(1 - y * peer.decision_function(X), 0).sum()
    expected += (np.square(peer.coef_).sum() + peer.intercept_[0] ** 2) / 2
    report = fit((X, y), share, loss="hinge", standardize=False).report
    assert report.objective == pytest.approx(expected, rel=1e-6)


@needs_shared
@pytest.mark.parametrize(
    ("data", "loss"),
    [("breast-cancer", "hinge"), ("breast-cancer", "squared-hinge"), ("cpusmall", "quantile")],
)
def test_unscaled_features_converge(data, loss):
    X, y = load(data)
    result = fit((X, y), loss=loss, standardize=False)
    assert result.report.converged
    assert objective_of(result.model, X, y) == pytest.approx(result.report.objective, rel=1e-9)


@pytest.mark.parametrize("loss", LOSSES)
def test_conjugate_gradients_agree_with_a_factorised_hessian(loss, monkeypatch):
    expected = fit(sample(), loss=loss, subsolver="prox-newton").report.objective
    monkeypatch.setattr(newton, "DENSE_FEATURES", 0)
    report = fit(sample(), loss=loss, subsolver="prox-newton").report
    assert report.converged
    assert report.objective == pytest.approx(expected, rel=1e-6)


@settings(max_examples=25)
@given(
    st.integers(0, 999),
    st.sampled_from(LOSSES),
    st.booleans(),
    st.booleans(),
    st.sampled_from([0.01, 1.0, 100.0]),
)
def test_the_gap_bounds_the_suboptimality_after_every_pass(seed, loss, standardize, intercept, lam):
    X, y = sample(seed, n_rows=40, n_columns=4)
    weights = np.random.default_rng(seed).choice([0, 0.5, 3], len(y))
    options = {"loss": loss, "standardize": standardize, "intercept": intercept, "lambda_": lam}
    model = fit((X, y, weights), tol=1e-9, **options).model
    least, events = objective_of(model, X, y, weights), []
    fit((X, y, weights), 0.5, progress=events.append, max_passes=12, **options)
    for event in events:
        assert event.objective * (1 - event.relative_gap) <= least * (1 + 1e-12)
        assert event.objective >= least * (1 - 1e-8)


def test_a_median_with_a_slight_penalty_is_that_of_a_linear_program():
    X, _ = sample()
    y, design = X[:, 0] ** 2, np.column_stack((X, np.ones(len(X))))
    program = optimize.linprog(-y, A_eq=design.T, b_eq=np.zeros(9), bounds=(-0.5, 0.5))
    report = fit((X, y), loss="quantile", lambda_=1e-7).report
    assert report.objective == pytest.approx(-program.fun, rel=2e-6)


@pytest.mark.parametrize("loss", LOSSES)
def test_a_weight_repeats_or_removes_a_row(loss):
    X, y = sample()
    counts = np.arange(len(y)) % 3
    repeated = fit((X.repeat(counts, 0), y.repeat(counts)), loss=loss).report
    weighted = fit((X, y, counts), loss=loss).report
    assert weighted.objective == pytest.approx(repeated.objective, rel=1e-6)


@pytest.mark.parametrize("share", [None, 0.3])
@pytest.mark.parametrize("loss", ["hinge", "squared-hinge"])
def test_each_class_is_fitted_against_the_rest(loss, share):
    X, y = sample(n_classes=3)
    expected = sum(fit((X, y == label), loss=loss).report.objective for label in range(3))
    assert fit((X, y), share, loss=loss).report.objective == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("loss", LOSSES)
def test_empty_and_constant_columns_take_no_weight(loss):
    X, y = sample()
    padded = np.column_stack((np.zeros(len(y)), X, np.full(len(y), 3.0)))
    result, plain = fit((padded, y), loss=loss), fit((X, y), loss=loss)
    assert result.model.outputs[0].features.tolist() == list(range(1, 9))
    assert result.report.objective == pytest.approx(plain.report.objective, rel=1e-6)


@pytest.mark.parametrize("intercept", [False, True])
@pytest.mark.parametrize("loss", LOSSES)
def test_data_without_features_is_fitted(loss, intercept):
    X, y = sparse.csr_array((5, 2)), np.array([0, 1, 1, 1, 1])
    result = fit((X, y), loss=loss, intercept=intercept, standardize=False)
    assert result.report.converged
    assert objective_of(result.model, X, y) == pytest.approx(result.report.objective)


@pytest.mark.parametrize("options", [{"subsolver": "farsa"}, {"solver": "cd"}])
def test_columns_and_rows_agree_on_a_squared_hinge(options):
    by_rows = fit(sample(), loss="squared-hinge").report
    by_columns = fit(sample(), loss="squared-hinge", **options).report
    assert by_columns.objective == pytest.approx(by_rows.objective, rel=1e-6)


@pytest.mark.parametrize("threads", [1, 2])
@pytest.mark.parametrize("loss", LOSSES)
def test_long_rows_are_read_as_ascent_visits_them(loss, threads, monkeypatch):
    data, options = sample(n_rows=60, n_columns=1000), {"loss": loss, "subsolver": "cd"}
    monkeypatch.delattr(streamed.StreamedSolver, "_pooled_rounds")
    result = fit(data, 0.2, threads=threads, lambda_=100.0, **options)
    expected = fit(data, lambda_=100.0, **options).report.objective
    assert result.report.converged and result.report.passes > 1
    assert result.report.objective == pytest.approx(expected, rel=2e-6)
    assert objective_of(result.model, *data) == pytest.approx(result.report.objective)


def test_the_order_of_the_features_shows_in_no_model_or_checkpoint(tmp_path, monkeypatch):
    X, y = sample(n_rows=60, n_columns=200)
    options = {"loss": "hinge", "l1_ratio": 0, "lambda_": 1.0, "tol": 1e-6, "scratch": tmp_path}
    with tiny_sizes(), resident_cap(2000):
        store = blitz_ooc.convert((X, y), tmp_path / "store")
        expected = blitz_ooc.fit(store, **options).report
        blitz_ooc.fit(store, checkpoint=tmp_path, max_passes=4, **options)
        for name, value in {"_CACHED": 50, "_MANY_COLUMNS": 100, "_LEAST_LENGTH": 1}.items():
            monkeypatch.setattr(frequent, name, value)
        result = blitz_ooc.fit(store, checkpoint=tmp_path, **options)
    assert len(list(tmp_path.glob("rows-*"))) == 2
    assert (np.diff(result.model.outputs[0].features.astype(int)) > 0).all()
    assert result.report.objective == pytest.approx(expected.objective, rel=2e-6)
    assert objective_of(result.model, X, y) == pytest.approx(result.report.objective)


@pytest.mark.parametrize("loss", ["hinge", "squared-hinge"])
def test_a_checkpoint_resumes_where_the_fit_stopped(loss, tmp_path):
    data, options, events = sample(n_rows=60, n_columns=200), {"loss": loss, "share": 0.3}, []
    cold = fit(data, **options).report
    stopped = fit(data, max_passes=cold.passes // 2, checkpoint=tmp_path, **options).report
    resumed = fit(data, checkpoint=tmp_path, progress=events.append, **options).report
    assert stopped.status == "max_passes"
    assert events[0].relative_gap == stopped.relative_gap
    assert resumed.passes < cold.passes
    assert resumed.objective == pytest.approx(cold.objective, rel=1e-6)


@pytest.mark.parametrize("share", [None, 0.3])
def test_a_fit_without_time_says_so(share):
    report = fit(sample(), share, loss="hinge", max_seconds=0).report
    assert (report.status, report.objective, report.relative_gap) == ("max_seconds", 120, 1)


@pytest.mark.parametrize("subsolver", ["auto", "cd"])
def test_a_tolerance_below_rounding_ends_as_stalled(subsolver):
    assert fit(sample(), loss="hinge", tol=1e-17, subsolver=subsolver).report.status == "stalled"


def test_the_same_seed_gives_the_same_model():
    first, second = (fit(sample(), 0.3, loss="hinge", threads=2).model for _ in range(2))
    assert np.array_equal(first.outputs[0].weights, second.outputs[0].weights)


def test_the_budget_that_a_refusal_names_works():
    with pytest.raises(BudgetError) as caught:
        fit(sample(), loss="hinge", mem="1MB")
    assert fit(sample(), loss="hinge", mem=caught.value.least_bytes).report.converged


def test_the_copy_stays_only_in_a_folder_that_was_named(tmp_path):
    fit(sample(), 0.3, loss="hinge", max_passes=2)
    assert list(tmp_path.iterdir()) == []
    fit(sample(), 0.3, loss="hinge", max_passes=2, scratch=tmp_path / "kept")
    assert len(list((tmp_path / "kept").iterdir())) == 1


@pytest.mark.parametrize(
    ("options", "name"),
    [
        ({"l1_ratio": 0.5}, "l1_ratio=0"),
        ({"positive": True}, "positive=True"),
        ({"subsolver": "farsa"}, "subsolver='farsa'"),
        ({"solver": "adarda"}, "solver='adarda'"),
        ({"penalty_factors": "factors.txt"}, "penalty factor of 0"),
    ],
)
def test_what_rows_cannot_do_is_refused_by_name(options, name, tmp_path):
    (tmp_path / "factors.txt").write_text("1 0\n")
    with pytest.raises(OptionError, match=name):
        fit(sample(), loss="hinge", **options)
