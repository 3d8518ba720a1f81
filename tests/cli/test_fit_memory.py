"""The peak memory of a fit in one process, read from outside, whether it works or refuses."""

import tracemalloc

import numpy as np
import pytest
from scipy import sparse

import blitz_ooc
from blitz_ooc import BudgetError
from blitz_ooc.options import LOSSES
from blitz_ooc.runtime.memory import MB
from blitz_ooc.sklearn import LogisticRegression
from blitz_ooc.store import Store
from tests.cli.measuring import within


def write(path, n_rows, n_columns, per_row):
    random = np.random.default_rng(0)
    columns = random.integers(n_columns // per_row, size=(n_rows, per_row), dtype=np.int32)
    columns += np.arange(per_row, dtype=np.int32) * (n_columns // per_row)
    starts = np.arange(0, columns.size + 1, per_row)
    X = sparse.csr_array((np.ones(columns.size, np.float32), columns.ravel(), starts))
    scores = X[:, :20] @ random.normal(size=20) + random.normal(size=n_rows)
    blitz_ooc.convert((X, scores > 0), path).close()
    return path


@pytest.fixture(scope="module")
def tall(tmp_path_factory):
    return write(tmp_path_factory.mktemp("tall") / "store", 12_000_000, 20, 1)


@pytest.mark.parametrize(
    "command", ["fit --plan wide", "cv --plan wide", "fit --loss hinge --l1-ratio 0 --lambda 1"]
)
def test_too_many_rows_to_hold_are_refused_before_they_are_read(tall, command, tmp_path):
    assert within(300, *command.split(), tall, "-o", tmp_path / "model.json") > 2000


@pytest.mark.parametrize("command", ["fit", "cv --folds 2 --n-lambdas 2"])
def test_twelve_million_rows_are_fitted_in_the_least_budget_that_is_named(tall, command, tmp_path):
    arguments = *command.split(), tall, "-o", tmp_path / "model.json"
    least = within(280, *arguments)
    assert least < 400
    assert command != "fit" or blitz_ooc.info(tall).least_mem == f"{least}MB"
    within(least, *arguments)
    assert blitz_ooc.load_model(tmp_path / "model.json").report.converged


def test_an_estimator_fits_a_store_whose_labels_do_not_fit(tall, monkeypatch, tmp_path):
    monkeypatch.delattr(Store, "labels")
    monkeypatch.chdir(tmp_path)
    assert LogisticRegression(mem="250MB", C=1e-4).fit(tall).model_.report.converged


def test_a_fit_of_more_than_its_budget_stays_within_the_least_that_it_names(tmp_path):
    store = write(tmp_path / "store", 100_000, 3000, 400)
    arguments = "fit", store, "--lambda-ratio", "0.2", "-o", tmp_path / "model.json"
    least = within(270, *arguments)
    assert least * MB < 100_000 * 400 * 8 + 100 * MB  # The non-zeros, and a bare process.
    report = within(least, *arguments)
    assert report["status"] == "converged" and report["passes"] > 1


def taken_and_reserved(folder, loss, n_rows):
    """Return the most that a wide fit allocates in its least budget, and that budget."""
    random = np.random.default_rng(0)
    X = sparse.eye_array(20, dtype=np.float32, format="csr")[random.integers(20, size=n_rows)]
    y = random.exponential(np.exp(X @ random.normal(size=20)))
    y = np.digitize(y, [1] if loss == "logistic" else [0.5, 2]) if LOSSES[loss].classifies else y
    vectors = {"weights": random.uniform(1, 2, n_rows), "offsets": random.normal(0, 0.1, n_rows)}
    store, options = folder / str(n_rows), {"loss": loss, "plan": "wide", "penalty": "mcp"}
    blitz_ooc.convert((X, y), store, **vectors).close()
    with pytest.raises(BudgetError) as refusal:
        blitz_ooc.fit(store, mem="1MB", **options)
    tracemalloc.start()
    try:
        blitz_ooc.fit(store, mem=refusal.value.least_bytes, **options)
        return np.array([tracemalloc.get_traced_memory()[1], refusal.value.least_bytes])
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("loss", ["logistic", "poisson", "gamma", "tweedie", "multinomial", "cox"])
def test_a_row_takes_well_under_what_is_reserved_for_it(loss, tmp_path):
    _, few, many = (taken_and_reserved(tmp_path, loss, n) for n in (1000, 100_000, 200_000))
    taken, reserved = many - few  # The first fit has loaded the kernels.
    assert 0.4 * reserved < taken < 0.85 * reserved  # The allocator wastes some.


@pytest.mark.parametrize(
    ("function", "options"),
    [
        (blitz_ooc.fit, {}),
        (blitz_ooc.fit, {"solver": "adarda"}),
        (blitz_ooc.fit, {"loss": "squared-hinge", "l1_ratio": 0, "lambda_": 1}),
        (blitz_ooc.compare, {}),
        (lambda store, mem, **_: LogisticRegression(mem=mem).fit(store), {}),
        (blitz_ooc.fit_path, {"n_lambdas": 3}),
        (blitz_ooc.cross_validate, {"n_lambdas": 3, "folds": 3}),
    ],
)
def test_a_refusal_without_the_rows_names_the_least_budget(
    function, options, tmp_path, monkeypatch
):
    store, options = write(tmp_path / "store", 3000, 20, 2), options | {"max_passes": 1}
    with monkeypatch.context() as patch, pytest.raises(BudgetError) as refusal:
        patch.delattr(Store, "labels")
        function(store, mem="1MB", **options)
    function(store, mem=refusal.value.least_bytes, **options)
    with pytest.raises(BudgetError):
        function(store, mem=refusal.value.least_bytes - MB, **options)
