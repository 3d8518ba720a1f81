"""The group lasso with L2 terms and factors, and by a table's columns, on every plan."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import blitz_ooc
from blitz_ooc.errors import BudgetError, OptionError
from blitz_ooc.methods.tall import arrangement
from blitz_ooc.runtime.memory import RUNTIME_BYTES
from tests.methods.test_tall import assert_same, clicks
from tests.penalties.test_bounds import fit, write
from tests.reference import GroupObjective, generate
from tests.small import tiny_tiles

PLANS = ["memory", "streamed", "tall"]


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("plan", PLANS)
@settings(max_examples=16)
@given(
    seed=st.integers(0, 10**6),
    loss=st.sampled_from(["logistic", "squared", "huber"]),
    shape=st.fixed_dictionaries(
        {"l1_ratio": st.sampled_from([1.0, 0.5, 0.999])}
        | {name: st.booleans() for name in ("standardize", "intercept")}
    ),
    n_free=st.sampled_from([0, 2]),
    is_warm=st.booleans(),
    ratio=st.sampled_from([0.6, 0.1]),
)
def test_no_pass_has_a_gap_below_the_true_suboptimality(
    tmp_path_factory, plan, seed, loss, shape, n_free, is_warm, ratio
):
    (X, y), random = generate(seed, loss), np.random.default_rng(seed)
    X[:, :2], X[:, 7], X[:, 8] = random.normal(size=(len(y), 2)), 0, 2
    weights, folder, events = random.choice([0, 1, 3], len(y)), tmp_path_factory.mktemp("g"), []
    groups = np.r_[random.integers(0, 6, 21), 10:14]  # The last four are not listed.
    factors = random.choice([0.5, 1, 2], 25) * (np.arange(25) >= n_free)
    path = write(folder / "f", factors)
    lasso = blitz_ooc.fit((X, y), lambda_ratio=0.3, penalty_factors=path).model
    result = fit(
        plan, X, y, weights, 0.7, loss=loss, lambda_ratio=ratio, tol=1e-6, progress=events.append,
        groups=write(folder / "g", groups[:21]), penalty_factors=path,
        warm_start=lasso if is_warm else None, **shape,
    )  # fmt: skip
    report = result.report
    truth = GroupObjective(
        groups, X, y, loss, report.lambda_, weights=weights, factors=factors, **shape
    )
    assert report.converged
    assert report.objective == pytest.approx(truth.of(result.model), rel=1e-10)
    least = truth.minimum()
    assert report.objective == pytest.approx(least, rel=1e-5)
    assert max(each.objective * (1 - each.relative_gap) for each in events) <= least * (1 + 1e-10)


@pytest.mark.parametrize("plan", PLANS)
@pytest.mark.parametrize("standardize", [True, False])
@pytest.mark.parametrize("l1_ratio", [1, 0.3, 0])
def test_groups_of_one_are_the_elastic_net(tmp_path, plan, standardize, l1_ratio):
    X, y = generate(1, "squared")
    options = {"standardize": standardize, "l1_ratio": l1_ratio, "lambda_": 9, "tol": 1e-8}
    options["penalty_factors"] = write(tmp_path / "f", np.arange(25) % 19 / 8)
    grouped = fit(plan, X, y, groups=write(tmp_path / "g", range(20)), **options).report
    plain = blitz_ooc.fit((X, y), **options).report
    assert grouped.converged
    assert grouped.objective == pytest.approx(plain.objective, rel=1e-8)
    assert grouped.lambda_max == pytest.approx(plain.lambda_max)


@pytest.fixture
def by_hand(tmp_path, monkeypatch):
    """Write a table in three parts to `store`. Return its own encoding, with a file of groups."""
    monkeypatch.setattr("blitz_ooc.store.read.naming._WINDOW", 5)
    random, n_rows = np.random.default_rng(0), 240
    size = np.where(random.random(n_rows) < 0.2, np.nan, random.normal(size=n_rows))
    table = pd.DataFrame({"size": size, "age": random.normal(size=n_rows)})
    for name, count in {"town": 40, "hue": 3, "noise": 4}.items():
        table[name] = [f"{name}{level}" for level in random.integers(count, size=n_rows)]
    table["note"] = [" ".join(random.choice(list("abcdef"), 2)) for _ in range(n_rows)]
    blocks = [np.c_[np.nan_to_num(size), np.isnan(size)], table[["age"]]]
    blocks += [pd.get_dummies(table[name]) for name in ("town", "hue", "noise")]
    blocks += [table["note"].str.get_dummies(" "), pd.get_dummies(table["hue"] + table["noise"])]
    X = np.hstack(blocks).astype(float)
    groups = np.repeat(range(len(blocks)), [block.shape[1] for block in blocks])
    y = X @ (random.normal(size=len(groups)) * ~np.isin(groups, (1, 4))) + random.normal(
        size=n_rows
    )
    flags = {"text": "note", "cross": "hue:noise", "missing": "zero"}
    for first in range(0, n_rows, 80):
        rows = slice(first, first + 80)
        blitz_ooc.convert((table[rows], y[rows]), "store", append=first > 0, **flags).close()
    return X, y, groups


@pytest.mark.parametrize("plan", ["wide", "tall"])
@pytest.mark.parametrize("options", [{}, {"standardize": False, "l1_ratio": 0.5}], ids=str)
def test_each_column_of_a_table_is_a_group(by_hand, plan, options):
    X, y, groups = by_hand
    result = blitz_ooc.fit("store", groups="columns", plan=plan, lambda_=15, tol=1e-8, **options)
    truth = GroupObjective(groups, X, y, "squared", 15, **options)
    assert result.report.objective == pytest.approx(truth.minimum(), rel=1e-7)
    assert result.model.problem["groups"] == "columns"


def test_a_file_that_is_named_columns_is_given_with_its_folder(blitz, by_hand, tmp_path):
    (tmp_path / "columns").write_text("age 1\nhue=hue0 1\n")
    (tmp_path / "other").write_text("age 1\nhue=hue0 1\n")
    word, file, other = (
        blitz("fit", "store", "--groups", each, "--json", status=0).json["objective"]
        for each in ("columns", "./columns", "other")
    )
    assert word != file == other


def test_data_that_is_no_table_has_no_columns_to_group():
    with pytest.raises(OptionError, match="groups='columns' needs a table"):
        blitz_ooc.fit(generate(0), groups="columns")


def test_a_table_with_more_features_than_the_budget_holds_is_refused(by_hand, monkeypatch):
    monkeypatch.setattr("blitz_ooc.store.read.naming._SMALL", 0)
    with pytest.raises(BudgetError, match="too small to hold the columns of up to"):
        blitz_ooc.fit("store", groups="columns", plan="wide", mem=RUNTIME_BYTES + 100)


def categories(tmp_path, n_rows, n_levels, n_classes=2):
    """Return rows of four categories with their labels, and a file that groups three of them."""
    X, y = clicks(n_rows, n_levels, n_classes)
    return (X, y), write(tmp_path / "g", np.arange(3 * n_levels) // n_levels)


@pytest.mark.parametrize("options", [{}, {"loss": "poisson", "l1_ratio": 0.9}], ids=str)
def test_tall_groups_may_have_more_columns_than_slots(tmp_path, monkeypatch, options):
    data, groups = categories(tmp_path, 20_000, 300)
    loose, arrange = [], arrangement.Room.arrange

    def noting(*arguments):
        result = arrange(*arguments)
        loose.append(len(result.columns) - result.n_slots)
        return result

    monkeypatch.setattr(arrangement.Room, "arrange", noting)
    options = {"groups": groups, "lambda_ratio": 0.2, "tol": 1e-8} | options
    with tiny_tiles(4096, fits_bytes=1_400_000):
        tall = blitz_ooc.fit(data, plan="tall", threads=1, **options).report
    assert_same(tall, blitz_ooc.fit(data, **options).report)
    assert loose[-1] > 100


def test_a_tall_group_is_summed_over_slices_and_passes(tmp_path, monkeypatch):
    data, groups = categories(tmp_path, 1500, 40)
    options = {"groups": groups, "lambda_ratio": 0.3, "tol": 1e-8}
    monkeypatch.setattr(
        "blitz_ooc.methods.tall.passes.TallPasses.scan_bytes",
        lambda passes, numbers, describes=False: len(numbers) * passes.size // 60,
    )
    tall = blitz_ooc.fit(data, plan="tall", **options).report
    assert_same(tall, blitz_ooc.fit(data, **options).report)
    assert tall.passes > 20


def test_a_tall_group_that_must_enter_and_does_not_fit_is_refused(tmp_path):
    data, groups = clicks(9000, 20_000), write(tmp_path / "g", np.arange(80_000) // 20_000)
    with tiny_tiles(4096, fits_bytes=400_000), pytest.raises(BudgetError, match="a group that"):
        blitz_ooc.fit(data, plan="tall", threads=1, groups=groups, lambda_ratio=0.7)


@pytest.mark.parametrize("options", [{"l1_ratio": 0.7}, {"class_weight": "balanced"}], ids=str)
def test_cross_validation_is_the_same_on_both_plans(tmp_path, options):
    data, groups = categories(tmp_path, 900, 20, n_classes=3)
    options = {"loss": "logistic", "n_lambdas": 3, "min_ratio": 0.2, "tol": 1e-9} | options
    tall, wide = (
        blitz_ooc.cross_validate(data, folds=2, groups=groups, plan=plan, **options)
        for plan in ("tall", "wide")
    )
    for reports in zip(tall.path.reports, wide.path.reports, strict=True):
        assert_same(*reports)
    np.testing.assert_allclose(tall.fold_scores, wide.fold_scores, rtol=1e-4)


def test_groups_go_tall_when_the_rows_do_not_fit(by_hand, monkeypatch, caplog):
    monkeypatch.setattr("blitz_ooc.api.plan.plain_fit_bytes", lambda *_, **how: 10**15)
    with caplog.at_level("INFO", "blitz_ooc"):
        assert blitz_ooc.fit("store", groups="columns").report.converged
    assert "plan: tall" in caplog.text


def test_the_cox_loss_takes_groups(tmp_path):
    X, y = generate(4, "squared")
    options = {"loss": "cox", "lambda_ratio": 0.1, "tol": 1e-7}
    data = np.c_[X, X], np.exp(y / 4)
    # A column and its copy share a weight evenly, so their group is the lasso's term of one.
    paired = blitz_ooc.fit(data, groups=write(tmp_path / "g", np.arange(50) % 25), **options).report
    assert paired.converged
    assert paired.objective == pytest.approx(
        blitz_ooc.fit((X, data[1]), **options).report.objective
    )


@pytest.mark.parametrize("l1_ratio", [1, 0.5])
def test_tall_groups_start_on_a_sample_that_lacks_their_short_columns(
    tmp_path, monkeypatch, l1_ratio
):
    data, groups = categories(tmp_path, 20_000, 300)
    options = {"groups": groups, "lambda_ratio": 0.1, "tol": 1e-8, "l1_ratio": l1_ratio}
    monkeypatch.setattr("blitz_ooc.methods.tall.passes.TallPasses.sample_stride", 5)
    with tiny_tiles(1024):
        tall = blitz_ooc.fit(data, plan="tall", **options).report
    assert_same(tall, blitz_ooc.fit(data, **options).report)
