"""The group lasso from end to end. A dense duality gap, written here, judges every fit."""

import logging

import numpy as np
import pytest
from scipy import sparse
from scipy.special import expit, xlogy

import blitz_ooc
from blitz_ooc.api.fit import cross_validate, fit, fit_path
from blitz_ooc.errors import BudgetError, OptionError
from blitz_ooc.methods.blitz import spill
from blitz_ooc.readers.matrices.source import MatrixSource
from blitz_ooc.solvers.group import hessian
from blitz_ooc.solvers.subproblem import Subproblem
from blitz_ooc.store import open_store
from tests.shared_data import cases, load
from tests.small import resident_cap, tiny_sizes

TOL = 1e-7


@pytest.fixture
def write(tmp_path):
    def write_groups(groups, name="groups.txt"):
        lines = [f"{j} g{group}\n" for j, group in enumerate(groups) if group >= 0]
        (tmp_path / name).write_text("".join(lines))
        return tmp_path / name

    return write_groups


def awkward(seed, loss="squared", n_rows=120, width=90):
    """Return scattered groups with absent, constant, duplicate and unlisted (−1) features."""
    rng = np.random.default_rng(seed)
    X = rng.normal(1, 1, (n_rows, width)) * (rng.random((n_rows, width)) < rng.random(width) ** 2)
    X *= np.exp(rng.normal(size=width))
    X[:, 0] = rng.normal(size=n_rows)
    X[:, 1], X[:, 2], X[:, 3], X[:, 40], X[:, -1] = 0, 3, X[:, 0], X[:, 0], 2
    groups = rng.integers(-4, 14, width).clip(-1)
    groups[:4], groups[-1] = 0, 99
    signal = X[:, :12] @ (rng.normal(size=12) / (X[:, :12].std(axis=0) + 0.3))
    y = signal - signal.mean() + rng.normal(size=n_rows)
    return X, np.sign(y) if loss == "logistic" else y, np.append(groups, [0, 98])


def check(model, X, y, groups, rows=None, output=0):
    """Assert that an output is optimal, and return its objective."""
    problem, fitted = model.problem, model.outputs[output]
    rows = np.ones(len(y)) if rows is None else rows
    centred = X - np.average(X, 0, rows) * problem["intercept"]
    variances = np.average(centred**2, 0, rows)
    usable = (variances > 1e-20) & ((X != 0).sum(axis=0) >= problem.get("min_count", 1))
    groups = np.where(groups < 0, 1000 + np.arange(len(groups)), groups)
    present = groups[: X.shape[1]]
    squares = (
        np.bincount(present, variances * usable, groups.max() + 1)
        if problem["standardize"]
        else np.bincount(groups)
    )
    bounds = problem["lambda"] * np.sqrt(squares)
    weights = np.zeros(X.shape[1])
    weights[fitted.features] = fitted.weights
    assert fitted.weights.all()
    assert not weights[~usable].any()

    z, squared = X @ weights + fitted.intercept, problem["loss"] == "squared"
    losses = (z - y) ** 2 / 2 if squared else np.logaddexp(0, -y * z)
    objective = rows @ losses + bounds @ np.sqrt(np.bincount(present, weights**2, len(bounds)))
    x = z - y if squared else -y * expit(-y * z)
    assert not problem["intercept"] or abs(rows @ x) < 1e-7
    pulls = np.sqrt(np.bincount(present, (usable * (rows * x @ centred)) ** 2, len(bounds)))
    x /= max(1, (pulls[pulls > 0] / bounds[pulls > 0]).max())
    conjugates = x * (x / 2 + y) if squared else xlogy(abs(x), abs(x)) + xlogy(*[1 - abs(x)] * 2)
    # The fit's own dual point may be far better than this one, whose gap is of the first order.
    assert objective + rows @ conjugates <= 10 * np.sqrt(TOL) * objective
    return objective


def assert_optimal(result, X, y, groups, rows=None):
    assert result.report.status == "converged"
    assert check(result.model, X, y, groups, rows) == pytest.approx(result.report.objective, 1e-10)


def in_blocks(X, y, rows=None):
    return MatrixSource(sparse.csc_array(X), y, rows, block_entries=300)


@pytest.mark.parametrize("share", [None, 4])
@pytest.mark.parametrize("case", cases("papers", lambda case: "--groups" in case["flags"]))
def test_reference_optima_are_reached(case, share):
    X, y = load(case["data"])
    with resident_cap(share and X.nnz // share):
        report = fit(MatrixSource(X, y, block_entries=share and 7000), **case["keywords"]).report
    assert report.status == "converged"
    assert report.objective == pytest.approx(case["objective"], rel=1e-6)
    assert report.objective - report.duality_gap <= case["objective"] + 1e-8


@pytest.mark.parametrize("loss", ["squared", "logistic"])
@pytest.mark.parametrize(
    "options",
    [{}, {"standardize": False}, {"intercept": False}, {"min_count": 15}, {"region": "capsule"}],
    ids=str,
)
def test_any_memory_gives_the_optimum_of_awkward_groups(write, loss, options):
    X, y, groups = awkward(len(str(options)), loss)
    options = options | {"groups": write(groups), "loss": loss, "lambda_ratio": 0.15, "tol": TOL}
    whole = fit((X, y), **options)
    assert_optimal(whole, X, y, groups)
    for cap in (np.count_nonzero(X) * 3 // 4, np.count_nonzero(X) // 4, 1):
        with resident_cap(cap):
            streamed = fit(in_blocks(X, y), **options)
        assert_optimal(streamed, X, y, groups)
        assert streamed.report.objective == pytest.approx(whole.report.objective, rel=TOL)


def test_orthonormal_groups_shrink_by_the_closed_form_and_keep_exact_zeros(write):
    X, y = np.eye(6), np.array([3.0, 0.0, 0.1, 4.0, 0.2, 2.0])
    options = {"groups": write([0, 0, 1, 0, 1]), "standardize": False, "intercept": False}
    with resident_cap(4):
        result = fit((X, y), lambda_=1, tol=1e-12, **options)
    (output,), shrink = result.model.outputs, 1 - np.sqrt(3) / 5
    assert output.features.tolist() == [0, 3, 5]
    assert output.weights == pytest.approx([3 * shrink, 4 * shrink, 1])
    assert result.report.objective == pytest.approx(5 * np.sqrt(3) - 1.5 + 0.025 + 1.5)
    assert result.report.lambda_max == pytest.approx(5 / np.sqrt(3))


@pytest.mark.parametrize("loss", ["squared", "logistic", "huber", "squared-hinge"])
def test_groups_of_one_are_the_lasso(write, loss):
    X, y, _ = awkward(1, "logistic")
    options = {"loss": loss, "lambda_ratio": 0.1, "tol": TOL}
    grouped, plain = fit((X, y), groups=write(range(30)), **options), fit((X, y), **options)
    assert grouped.report.status == "converged"
    assert grouped.report.objective == pytest.approx(plain.report.objective, rel=TOL)
    assert grouped.report.lambda_max == pytest.approx(plain.report.lambda_max)


def test_wide_groups_of_nearly_equal_columns_converge(write):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(80, 1)) + 0.05 * rng.normal(size=(80, 600)) + 100
    y, groups = X[:, 0] - 0.9 * X[:, 300] + 0.01 * rng.normal(size=80), np.arange(600) // 200
    result = fit((X, y), groups=write(groups), lambda_ratio=1e-3, tol=TOL)
    assert_optimal(result, X, y, groups)


def test_a_row_of_weight_two_is_a_repeated_row(write):
    X, y, groups = awkward(2, "logistic")
    rows, options = np.arange(len(y)) % 3, {"groups": write(groups), "lambda_": 5, "tol": TOL}
    with resident_cap(1500):
        weighted = fit(in_blocks(X, y, rows), **options)
    repeated = fit((X.repeat(rows, axis=0), y.repeat(rows)), **options)
    assert_optimal(weighted, X, y, groups, rows)
    assert weighted.report.objective == pytest.approx(repeated.report.objective, rel=TOL)


def test_each_class_has_its_own_groups(write):
    X, y, groups = awkward(3)
    labels = np.digitize(y, np.quantile(y, [0.3, 0.7]))
    with resident_cap(2000):
        result = fit(
            in_blocks(X, labels), groups=write(groups), loss="logistic", lambda_ratio=0.4, tol=TOL
        )
    objectives = [
        check(result.model, X, 2.0 * (labels == k) - 1, groups, None, k) for k in range(3)
    ]
    assert sum(objectives) == pytest.approx(result.report.objective, rel=1e-10)


def test_a_path_starts_empty_and_is_optimal_throughout(write):
    X, y, groups = awkward(4)
    with resident_cap(1500):
        path = fit_path(in_blocks(X, y), groups=write(groups), n_lambdas=5, min_ratio=0.1, tol=TOL)
    assert path.reports[0].n_nonzero == 0 < path.reports[1].n_nonzero
    for model in path.models:
        assert check(model, X, y, groups) == pytest.approx(model.report.objective, rel=1e-10)


def test_each_fold_is_a_fit_to_its_own_rows(write):
    X, y, groups = awkward(5)
    folds, options = np.arange(len(y)) % 3, {"groups": write(groups), "tol": 1e-11}
    X[folds != 0, 4:30:2] = 0  # So that a group's usable columns differ from fold to fold.
    with resident_cap(2000):
        result = cross_validate(in_blocks(X, y), fold_of_row=folds, lambdas=[90, 40], **options)
    for fold, scores in enumerate(result.fold_scores):
        train = folds != fold
        for lambda_, score in zip(result.lambdas, scores, strict=True):
            model = fit((X[train], y[train]), lambda_=lambda_ * train.mean(), **options).model
            errors = model.decision_function(X[~train]) - y[~train]
            assert score == pytest.approx(np.mean(errors**2), rel=1e-4)


def test_a_warm_start_may_hold_parts_of_groups(write):
    X, y, groups = awkward(6)
    lasso = fit((X, y), lambda_ratio=0.3).model
    options = {"groups": write(groups), "lambda_ratio": 0.3, "tol": TOL}
    with resident_cap(1500):
        assert_optimal(early := fit(in_blocks(X, y), warm_start=lasso, **options), X, y, groups)
        again = fit(in_blocks(X, y), warm_start=early.model, **options)
        first = fit(in_blocks(X, y), warm_start=lasso, max_passes=1, **options)
    assert again.report.passes <= 3
    assert first.report.objective - first.report.duality_gap <= early.report.objective


def test_a_checkpoint_resumes_only_with_the_same_groups(write, tmp_path, caplog):
    X, y, groups = awkward(7)
    options = {"groups": write(groups), "lambda_ratio": 0.1, "tol": TOL}
    options["checkpoint"] = tmp_path / "checkpoint"
    with resident_cap(1000), caplog.at_level(logging.INFO, "blitz_ooc"):
        assert fit(in_blocks(X, y), max_passes=3, **options).report.status == "max_passes"
        assert_optimal(fit(in_blocks(X, y), **options), X, y, groups)
        assert "resuming" in caplog.text
        write(groups := np.roll(groups, 1))
        assert_optimal(fit(in_blocks(X, y), **options), X, y, groups)
        assert "starting afresh" in caplog.text


@pytest.mark.parametrize("scattered", [False, True])
def test_a_store_spills_to_scratch_and_leaves_nothing(write, tmp_path, monkeypatch, scattered):
    X, y, groups = awkward(8, n_rows=400)
    groups = groups if scattered else np.arange(90) // 4
    monkeypatch.setattr(spill, "_SMALL", 0)
    options = {"groups": write(groups), "lambda_ratio": 0.2, "tol": TOL}
    with tiny_sizes(), resident_cap(np.count_nonzero(X) // 2):
        blitz_ooc.convert((X, y), tmp_path / "store", segment_rows=150).close()
        results = [
            fit(tmp_path / "store", scratch=tmp_path / "scratch", threads=threads, **options)
            for threads in (1, 3)
        ]
        with open_store(tmp_path / "store") as store:
            scanned = store.scan(lambda b: [b.ids.tolist(), np.diff(b.indptr).tolist()], 1)
            outlines = [[part.tolist() for part in outline] for outline in store.outlines()]
            assert outlines == [outline for _, outline in scanned]
    assert len(outlines) > 3
    assert_optimal(results[0], X, y, groups)
    assert results[0].report.objective == results[1].report.objective
    assert list((tmp_path / "scratch").iterdir()) == []


def test_data_that_is_nearly_all_spilled_is_read_only_twice(write):
    X, y, _ = awkward(9)
    groups = np.append(np.arange(86) % 20, [50, 50, -1, -1])
    source, scans = in_blocks(X, y), []
    scan = source.scan
    source.scan = lambda *arguments: scans.append(1) or scan(*arguments)
    with resident_cap(1000):
        result = fit(source, groups=write(groups), lambda_ratio=0.2, tol=TOL)
    assert_optimal(result, X, y, groups)
    assert len(scans) == 2 < result.report.passes


def test_the_least_memory_that_a_refusal_names_holds_a_wide_group(write):
    X = sparse.random(30, 150_000, 0.04, format="csc", random_state=0)
    y, groups = np.arange(30.0), np.where(np.arange(150_000) % 5 == 0, 0, -1)
    options = {"groups": write(groups), "lambda_ratio": 0.9}
    X = X @ sparse.diags(np.where(groups == 0, 1.0, 0.01))
    options["standardize"] = False
    with pytest.raises(BudgetError) as refusal:
        fit((X, y), mem="1MB", **options)
    tight, ample = fit((X, y), mem=refusal.value.least_bytes, **options), fit((X, y), **options)
    assert tight.report.status == "converged"
    assert tight.report.n_nonzero > 20_000
    assert tight.report.objective == pytest.approx(ample.report.objective, rel=1e-4)


def test_no_usable_column_gives_the_intercept(write):
    for X in (np.zeros((4, 3)), np.ones((4, 3))):
        model = fit((X, [1, 2, 3, 6]), groups=write([0, 0])).model
        assert (model.report.n_nonzero, model.outputs[0].intercept) == (0, pytest.approx(3))


@pytest.mark.parametrize(
    ("options", "flag"),
    [
        ({"positive": True}, "positive=True"),
        ({"bounds": "bounds.txt"}, "`bounds`"),
        ({"solver": "cd"}, "solver='cd'"),
        ({"subsolver": "farsa"}, "subsolver='farsa'"),
        ({"loss": "hinge"}, "loss='hinge'"),
    ],
)
def test_other_combinations_are_refused_by_name(write, options, flag):
    with pytest.raises(OptionError, match=f"`groups` does not support {flag}"):
        fit((np.eye(2), [0, 1]), groups=write([0, 0]), **options)


@pytest.mark.parametrize("loss", ["squared", "logistic"])
def test_a_gram_matrix_serves_as_the_hessian(write, monkeypatch, loss):
    X, y, groups = awkward(0, loss, n_rows=600)
    options = {"groups": write(groups), "loss": loss, "lambda_ratio": 0.05, "tol": 1e-9}
    expected = fit((X, y), **options).report.objective
    monkeypatch.setattr(hessian, "_LEAST_ENTRIES", 0)
    monkeypatch.delattr(Subproblem, "hessian")
    assert fit((X, y), **options).report.objective == pytest.approx(expected, rel=2e-9)
