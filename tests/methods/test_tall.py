"""The tall plan, against brute force and against the wide plan."""

import logging
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

import blitz_ooc
from blitz_ooc import BudgetError, OptionError
from blitz_ooc.api import plan
from blitz_ooc.methods.tall import arrangement
from blitz_ooc.methods.tall.sums import model as sums
from blitz_ooc.methods.tall.sums.model import PassSums
from blitz_ooc.rows.tiled import chunks
from blitz_ooc.rows.tiled.file import TileFile
from blitz_ooc.streaming.tiling.catalogue import Catalogue
from tests import guide
from tests.hard_data import exact_lasso, hard_table
from tests.reference import Objective, generate
from tests.small import tiny_tiles

TALL = {"plan": "tall", "tol": 1e-8}


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def clicks(n_rows=4000, n_levels=1500, n_classes=2):
    """Return rows of four categories whose levels follow Zipf's law, and their classes."""
    random = np.random.default_rng(0)
    levels = (n_levels ** random.random((n_rows, 4))).astype(int) + n_levels * np.arange(4)
    X = sparse.csr_array((np.ones(levels.size), levels.ravel(), np.arange(0, levels.size + 1, 4)))
    scores = X @ random.normal(size=(X.shape[1], n_classes))
    return X, (scores + random.gumbel(size=scores.shape)).argmax(axis=1)


def assert_same(tall, wide):
    assert tall.converged and wide.converged
    assert tall.objective == pytest.approx(wide.objective, rel=2e-8)
    assert tall.lambda_max == pytest.approx(wide.lambda_max, rel=1e-8)


@settings(max_examples=60)
@given(
    seed=st.integers(0, 10**6),
    loss=st.sampled_from(["logistic", "squared", "huber", "squared-hinge"]),
    shape=st.fixed_dictionaries(
        {"l1_ratio": st.sampled_from([1.0, 0.5])}
        | {name: st.booleans() for name in ("standardize", "positive", "intercept")}
    ),
    is_weighted=st.booleans(),
    has_factors=st.booleans(),
    density=st.sampled_from([0.4, 0.06]),
    ratio=st.sampled_from([0.7, 0.1, 0.02]),
)
def test_no_pass_has_a_gap_below_the_true_suboptimality(
    tmp_path_factory, seed, loss, shape, is_weighted, has_factors, density, ratio
):
    (X, y), random = generate(seed, loss, density=density), np.random.default_rng(seed)
    weights = random.choice([0, 0.5, 1, 3], len(y)) if is_weighted else np.ones(len(y))
    X[:, 0], factors, options, events = random.normal(size=len(y)), 1.0, {}, []
    if has_factors:
        factors = np.r_[0, random.permutation(np.geomspace(0.3, 2, 24))]
        options["penalty_factors"] = path = tmp_path_factory.mktemp("f") / "factors"
        path.write_text("".join(f"{j} {factor}\n" for j, factor in enumerate(factors)))
    with tiny_tiles():
        result = blitz_ooc.fit(
            (X, y, weights), loss=loss, lambda_ratio=ratio, progress=events.append, plan="tall",
            tol=1e-6, **shape, **options,
        )  # fmt: skip
    report = result.report
    truth = Objective(X, y, loss, report.lambda_, weights=weights, factors=factors, **shape)
    assert report.converged
    assert report.objective == pytest.approx(truth.of(result.model), rel=1e-10)
    bounds = [each.objective * (1 - each.relative_gap) for each in events]
    assert max(bounds) <= truth.minimum() * (1 + 1e-10)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"standardize": False, "lambda_ratio": 0.03},
        {"class_weight": "balanced", "l1_ratio": 0.8},
        {"loss": "huber", "huber_delta": 0.2},
        {"lambda_ratio": 3},
    ],
    ids=str,
)
def test_columns_that_cannot_enter_are_not_copied(options, monkeypatch):
    (X, y), copied, extend = clicks(), [], Catalogue.extend
    monkeypatch.setattr(Catalogue, "extend", lambda c, i, s: copied.extend(i) or extend(c, i, s))
    options = {"lambda_ratio": 0.3, "tol": 1e-8} | options
    assert_same(
        blitz_ooc.fit((X, y), plan="tall", **options).report,
        blitz_ooc.fit((X, y), **options).report,
    )
    assert 0 < len(copied) < 0.7 * len(np.unique(X.indices))


def test_segments_of_one_class_each_copy_no_more_columns(monkeypatch):
    (X, y), copied, extend = clicks(), [], Catalogue.extend
    monkeypatch.setattr(Catalogue, "extend", lambda c, i, s: copied.extend(i) or extend(c, i, s))
    mixed, n_mixed = blitz_ooc.fit((X, y), lambda_ratio=0.3, **TALL).report, len(copied)
    for label in (0, 1):
        blitz_ooc.convert((X[y == label], y[y == label]), "store", append=True).close()
    assert_same(blitz_ooc.fit("store", lambda_ratio=0.3, **TALL).report, mixed)
    assert len(copied) == 2 * n_mixed


def test_a_support_that_is_mostly_tail_reaches_the_optimum():
    with tiny_tiles(512):
        tall = blitz_ooc.fit(clicks(), lambda_ratio=0.03, **TALL).report
    assert_same(tall, blitz_ooc.fit(clicks(), lambda_ratio=0.03, tol=1e-8).report)
    assert tall.n_nonzero > 1000


def test_whole_categories_that_span_head_and_tail_take_few_passes():
    """The levels of each add up to the intercept, so head and tail can make up for each other."""
    with tiny_tiles(4096):
        report = blitz_ooc.fit(clicks(20_000, 100), lambda_ratio=0.002, **TALL).report
    assert report.converged and report.passes <= 14


def test_the_subproblems_dual_point_certifies_a_model_that_its_gradient_cannot():
    """One Newton step leaves the square of the error, and the gradient's gap is of that size."""
    (X, y), options = generate(0, n_rows=2000), {"plan": "tall", "tol": 1e-7}
    start = blitz_ooc.fit((X, y), lambda_=20, **options).model
    result = blitz_ooc.fit((X, y), lambda_=19.7, warm_start=start, **options)
    assert result.report.converged and result.report.passes == 4  # Two are the copy and opening.
    least = Objective(X, y, "logistic", 19.7).minimum()
    assert result.report.objective - result.report.duality_gap <= least * (1 + 1e-12)
    again = blitz_ooc.fit((X, y), lambda_=19.7, warm_start=result.model, max_passes=3, **options)
    assert not again.report.converged


@pytest.mark.parametrize(
    ("options", "is_needed"),
    [({}, False), ({"l1_ratio": 0.5}, True), ({"penalty": "capped"}, True)],
)
def test_a_columns_twin_joins_only_if_it_can_do_more(options, is_needed):
    (X, y), options = generate(0, "squared"), options | {"loss": "squared", "tol": 1e-9}
    with guide.added():
        start = blitz_ooc.fit((X, y), lambda_=3, plan="tall", **options).model
        options |= {"lambda_": 2.9, "warm_start": start}
        wide = blitz_ooc.fit((np.c_[X, X], y), **options).report
        tall = blitz_ooc.fit((np.c_[X, X], y), plan="tall", **options)
    assert_same(tall.report, wide)
    twins = start.outputs[0].features + np.uint64(X.shape[1])
    assert np.isin(twins, tall.model.outputs[0].features).any() == is_needed


def test_a_support_that_cannot_be_solved_at_once_takes_turns(monkeypatch):
    X, y = generate(0, n_rows=2000, n_columns=120)
    waiting, arrange = [], arrangement.Room.arrange

    def noting(*arguments):
        result = arrange(*arguments)
        waiting.append(len(result.columns) - result.n_slots)
        return result

    monkeypatch.setattr(arrangement.Room, "arrange", noting)
    with tiny_tiles(1024, fits_bytes=200_000):
        tall = blitz_ooc.fit((X, y), lambda_ratio=0.003, **TALL).report
    assert_same(tall, blitz_ooc.fit((X, y), lambda_ratio=0.003, tol=1e-8).report)
    assert max(waiting) > 20


def test_correlations_that_do_not_fit_take_further_passes():
    options = {"loss": "squared", "lambda_ratio": 0.4, **TALL}
    roomy = blitz_ooc.fit(clicks(), threads=1, **options).report
    with tiny_tiles(4096, fits_bytes=40_000):
        scarce = blitz_ooc.fit(clicks(), threads=1, **options).report
    assert_same(scarce, roomy)
    assert scarce.passes >= 2 * roomy.passes


def test_kept_rows_that_overflow_are_gathered_again(monkeypatch):
    kept, take = [], PassSums.take_kept
    monkeypatch.setattr(arrangement.Room, "spread", 0.01)
    monkeypatch.setattr(PassSums, "take_kept", lambda *a: kept.append(take(*a)) or kept[-1])
    with tiny_tiles(512):
        tall = blitz_ooc.fit(clicks(), lambda_ratio=0.1, **TALL).report
    assert_same(tall, blitz_ooc.fit(clicks(), lambda_ratio=0.1, tol=1e-8).report)
    assert kept.count(None) == 1


def test_kept_rows_on_the_disk_give_the_same_model(monkeypatch):
    reads, file = [], chunks.Overflow.file.fget
    monkeypatch.setattr(chunks.Overflow, "file", property(lambda o: reads.append(1) or file(o)))
    with tiny_tiles(512):
        resident = blitz_ooc.fit(clicks(), lambda_ratio=0.1, **TALL).model.outputs[0]
        assert not reads
        monkeypatch.setattr(sums, "RowChunks", lambda _, *rest: chunks.RowChunks(500, *rest))
        spilt = blitz_ooc.fit(clicks(), lambda_ratio=0.1, **TALL).model.outputs[0]
    assert reads and (spilt.weights == resident.weights).all()


def test_a_stretch_of_long_rows_makes_the_tiles_smaller(monkeypatch):
    X, y = clicks(8192, 50)
    long_rows = np.random.default_rng(0).normal(size=(64, 200))
    data = sparse.vstack([X, sparse.csr_array(long_rows)], "csr"), np.r_[y, y[:64]]
    sizes, clear, true = [], TileFile.clear, TileFile.sizes.fget
    monkeypatch.setattr(TileFile, "clear", lambda *a: sizes.append(a[1]) or clear(*a))
    swollen = property(lambda own: replace(true(own), most_entries=10**4 * true(own).most_entries))
    monkeypatch.setattr(TileFile, "sizes", swollen)
    with tiny_tiles(64):
        tall = blitz_ooc.fit(data, lambda_ratio=0.2, mem="600MB", **TALL).report
    assert_same(tall, blitz_ooc.fit(data, lambda_ratio=0.2, tol=1e-8).report)
    assert sizes[0] == 64 and sizes[-1] <= 16


def test_more_weights_than_memory_are_refused_with_a_larger_budget():
    with tiny_tiles(4096, fits_bytes=200_000), pytest.raises(BudgetError, match="a model of"):
        blitz_ooc.fit(clicks(), lambda_ratio=0.01, **TALL)


@pytest.mark.parametrize(
    "options",
    [{}, {"class_weight": "balanced"}, {"loss": "squared", "min_count": 5}, {"n_classes": 3}],
    ids=str,
)
def test_cross_validation_is_that_of_the_wide_plan(options):
    options = {"loss": "logistic", "n_lambdas": 6, "min_ratio": 0.2, "tol": 1e-9} | options
    data = *clicks(1500, 40, options.pop("n_classes", 2)), np.arange(1500) % 3
    with tiny_tiles(512):
        tall = blitz_ooc.cross_validate(data, folds=3, plan="tall", **options)
    wide = blitz_ooc.cross_validate(data, folds=3, **options)
    for reports in zip(tall.path.reports, wide.path.reports, strict=True):
        assert_same(*reports)
    np.testing.assert_allclose(tall.fold_scores, wide.fold_scores, rtol=1e-4)


def test_values_of_lambda_and_folds_share_their_passes():
    data, options = generate(0, n_rows=500), {"plan": "tall", "tol": 1e-6}
    alone = blitz_ooc.fit(data, **options).report.passes
    assert blitz_ooc.fit_path(data, **options).passes <= 2 * alone
    assert blitz_ooc.cross_validate(data, **options).passes <= 3 * alone


def test_a_warm_start_at_the_optimum_is_certified_by_the_first_pass_that_sees_it():
    first = blitz_ooc.fit(clicks(), lambda_ratio=0.2, tol=1e-12)
    again = blitz_ooc.fit(clicks(), lambda_ratio=0.2, warm_start=first.model, max_passes=1, **TALL)
    assert again.report.converged and again.report.passes == 3


def test_a_wild_start_is_dropped():
    (X, y), options = generate(0), {"lambda_ratio": 0.1, **TALL}
    cold = blitz_ooc.fit((X, y), **options)
    wild = blitz_ooc.fit((X * 1e-100, -y), **options).model
    warm = blitz_ooc.fit((X, y), warm_start=wild, **options).report
    assert_same(warm, cold.report)
    assert warm.passes == cold.report.passes + 1


@pytest.mark.parametrize("function", [blitz_ooc.fit_path, blitz_ooc.cross_validate])
def test_a_checkpoint_carries_a_job_through_short_runs(function):
    data, options = generate(0, n_rows=300), {"n_lambdas": 4, "min_ratio": 0.05, **TALL}

    def reports(**more):
        return getattr(result := function(data, **options, **more), "path", result).reports

    runs = [reports(checkpoint="saved", max_passes=7) for _ in range(10)]
    assert not runs[0][-1].converged
    for pair in zip(runs[-1], reports(), strict=True):
        assert_same(*pair)


def test_a_run_repeats_exactly():
    with tiny_tiles(256):
        first, second = (blitz_ooc.fit(clicks(), lambda_ratio=0.1, threads=2, **TALL) for _ in "ab")
    assert (first.model.outputs[0].weights == second.model.outputs[0].weights).all()


@pytest.mark.parametrize("kind", ["dates", "nanoseconds", "nanoseconds, with gaps", "powers"])
def test_badly_scaled_columns_are_exact(kind):
    X, y = hard_table(kind)
    report = blitz_ooc.fit((X, y), standardize=False, lambda_=1, plan="tall", tol=1e-6).report
    assert report.converged and report.objective == pytest.approx(exact_lasso(X, y, 1), rel=1e-6)


@pytest.mark.parametrize("unit", [1e-130, 1e130])
def test_the_unit_of_the_labels_changes_only_the_scale(unit):
    X, y = generate(0, "squared")
    plain, scaled = (blitz_ooc.fit((X, y * each), **TALL).report for each in (1, unit))
    assert scaled.converged and scaled.objective / unit**2 == pytest.approx(plain.objective, 2e-8)


def test_a_column_that_is_far_from_0_only_in_the_rows_with_weight_is_centred():
    (X, y), weights = hard_table("dates"), np.arange(300) % 3
    X[weights == 0, 0] = 0
    report = blitz_ooc.fit((X, y, weights), **TALL).report
    least = Objective(X - X[1], y, "squared", report.lambda_, weights=weights).minimum()
    assert report.converged and report.objective == pytest.approx(least, rel=1e-8)


def test_a_new_loss_and_a_new_penalty_need_nothing_more():
    X, y = generate(0, "squared")
    with guide.added(), tiny_tiles():
        report = blitz_ooc.fit((X, y), loss="pseudo-huber", penalty="capped", **TALL).report
    least = Objective(X, y, "pseudo-huber", report.lambda_, cap=0.5).minimum()
    assert report.converged and report.objective == pytest.approx(least, rel=1e-7)


def test_a_free_column_that_separates_the_classes_is_named(tmp_path, caplog):
    X, y = generate(0)
    X[:, 7] = y > 0
    (factors := tmp_path / "factors.txt").write_text("7 0\n")
    assert blitz_ooc.fit((X, y), penalty_factors=factors, **TALL).report.status == "stalled"
    assert "an unpenalised column separates the classes (7)" in caplog.text


def test_a_frame_keeps_its_names_and_nothing_is_left_on_the_disk(tmp_path):
    X, y = generate(0, n_columns=4)
    frame = pd.DataFrame(np.c_[X, 0 * y], columns=list("abcde"))
    tall, wide = (blitz_ooc.fit((frame, y), plan=name, tol=1e-9).model for name in ("tall", "wide"))
    assert tall.outputs[0].names == wide.outputs[0].names == list("abcd")
    np.testing.assert_allclose(tall.decision_function(frame), wide.decision_function(frame), 1e-3)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("options", "named"),
    [
        ({"solver": "cd"}, "solver='cd'"),
        ({"loss": "hinge", "l1_ratio": 0, "lambda_": 1}, "loss='hinge'"),
    ],
)
def test_what_it_cannot_do_is_refused_by_name(options, named):
    with pytest.raises(OptionError, match=f"plan='tall' does not support {named}"):
        blitz_ooc.fit(generate(0), **TALL, **options)


@pytest.fixture
def few_rows_are_many(monkeypatch, caplog):
    monkeypatch.setattr(plan, "_MANY_ROWS", 100)
    monkeypatch.setattr(plan, "_SOME_ROWS", 100)
    caplog.set_level(logging.INFO, "blitz_ooc")


@pytest.mark.usefixtures("few_rows_are_many")
@pytest.mark.parametrize(
    ("n_columns", "options", "said"),
    [
        (25, {}, "plan: tall, with a working copy in"),
        (5, {}, "plan: wide, because the columns are dense, and all fit"),
        (400, {}, "plan: wide, because the rows are long"),
        (25, {"l1_ratio": 0, "lambda_": 1}, "plan: wide, because every feature will have a weight"),
        (25, {"subsolver": "cd"}, None),
    ],
)
def test_the_plan_follows_from_the_shape_and_is_logged(n_columns, options, said, caplog):
    data = generate(0, n_rows=200, n_columns=n_columns, density=1 if n_columns < 10 else 0.4)
    with blitz_ooc.convert(data, "store") as store:
        report = blitz_ooc.fit(store, mem="1GB", **options).report
    assert said in caplog.text if said else "plan:" not in caplog.text
    assert report.converged and (report.passes > 1) == ("tall" in (said or ""))


@pytest.mark.parametrize("stages", [{"relax": True}, {"penalty": "mcp"}, {}])
def test_weights_without_a_penalty_go_tall_unless_all_columns_fit(stages, caplog, monkeypatch):
    caplog.set_level(logging.INFO, "blitz_ooc")
    with blitz_ooc.convert(generate(0, "squared", n_rows=200), "store") as store:
        options = stages | {"loss": "squared", "lambda_ratio": 0.2, "mem": "4GB"}
        whole = blitz_ooc.fit(store, **options).report
        assert "plan: tall" not in caplog.text
        monkeypatch.setattr(plan, "_all_fit", lambda *_: False)
        report = blitz_ooc.fit(store, **options).report
    assert ("plan: tall" in caplog.text) == bool(stages)
    assert report.converged and report.objective == pytest.approx(whole.objective, rel=1e-5)


@pytest.mark.usefixtures("few_rows_are_many")
def test_the_wide_plan_takes_over_from_a_stall_if_it_fits(caplog, monkeypatch):
    monkeypatch.setattr(plan, "_DENSE", 2)
    X, y = hard_table("near twins")
    with blitz_ooc.convert((X, y), "store") as store:
        report = blitz_ooc.fit(store, standardize=False, lambda_=1e-6, tol=1e-6, mem="1GB").report
    assert "plan: tall" in caplog.text and "plan: wide, which also fits" in caplog.text
    assert report.converged and report.objective == pytest.approx(exact_lasso(X, y, 1e-6), 1e-6)
