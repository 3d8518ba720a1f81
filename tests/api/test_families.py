"""The losses for counts, amounts, classes and times, and offsets for every loss."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import blitz_ooc
from blitz_ooc.errors import DataError, OptionError
from tests.families import FAMILIES, Case, along, each_way

each_family = pytest.mark.parametrize("loss", FAMILIES)


@each_way(*FAMILIES)
@settings(max_examples=6)
@given(
    seed=st.integers(0, 10**6),
    ratio=st.sampled_from([0.7, 0.1, 0.01]),
    l1_ratio=st.sampled_from([1.0, 0.4]),
    intercept=st.booleans(),
)
def test_the_gap_is_never_below_the_true_suboptimality(loss, way, seed, ratio, l1_ratio, intercept):
    case = Case.draw(seed, loss, l1_ratio=l1_ratio, intercept=intercept or loss == "gamma")
    states = []
    with along(way) as options:
        null = case.run(blitz_ooc.fit, lambda_ratio=ratio, max_seconds=0, **options)
        result = case.run(
            blitz_ooc.fit, lambda_ratio=ratio, tol=1e-7, progress=states.append, **options
        )
    report, lambda_ = result.report, result.report.lambda_
    reached = case.minimum(lambda_)  # By some weights, so never below the optimum.
    assert null.report.n_nonzero == 0 and report.converged
    for each in (null, result):
        assert each.report.objective == pytest.approx(
            case.objective(each.model, lambda_), rel=1e-10
        )
        assert each.report.objective - each.report.duality_gap <= reached + 1e-10 * abs(reached)
    for state in states:
        gap = state.relative_gap * (state.objective - case.saturated)
        assert state.objective - gap <= reached + 1e-10 * abs(reached)


@each_way(*FAMILIES)
def test_lambda_max_is_where_the_first_weight_enters(loss, way, tmp_path):
    case = Case.draw(1, loss, factors={0: 0.0, 1: 3.0, 2: 0.5})
    with along(way) as options:
        above, below = (
            case.run(blitz_ooc.fit, tmp_path, lambda_ratio=ratio, tol=1e-10, **options)
            for ratio in (1.001, 0.99)
        )
    lambda_ = above.report.lambda_
    assert not case.parts(above.model)[0][1:].any() and case.parts(below.model)[0][1:].any()
    assert above.report.objective == pytest.approx(case.minimum(lambda_), rel=1e-8)


@each_way(*FAMILIES, "logistic", "squared", "squared-hinge")
def test_each_fold_is_the_fit_without_its_rows(loss, way, tmp_path):
    case = Case.draw(2, loss, l1_ratio=0.7, factors={3: 0.0, 4: 2.0})
    folds = np.arange(len(case.y)) % 2
    with along(way) as options:
        result = case.run(
            blitz_ooc.cross_validate, tmp_path, fold_of_row=folds, n_lambdas=3, min_ratio=0.1,
            tol=1e-9, **options,
        )  # fmt: skip
    for lambda_, report in zip(result.lambdas, result.path.reports, strict=True):
        assert report.converged
        assert report.objective == pytest.approx(case.minimum(lambda_), rel=1e-7)

    train, test = case.without(folds == 1), case.without(folds == 0)
    share = train.weights.sum() / case.weights.sum()
    model = train.run(blitz_ooc.fit, tmp_path, lambda_=result.lambdas[-1] * share, tol=1e-11).model
    W, c = case.parts(model)

    def excess(rows):
        return rows.of_scores(rows.X @ W + c)[0] - rows.saturated

    expected = excess(case) - excess(train) if loss == "cox" else excess(test)
    factor = 2 if result.metric in ("deviance", "mse") else 1
    assert result.fold_scores[1, -1] == pytest.approx(
        factor * expected / test.weights.sum(), rel=1e-3
    )


@each_way(*FAMILIES)
def test_a_warm_start_and_a_checkpoint_carry_on(loss, way, tmp_path):
    case, options = Case.draw(3, loss), {"lambda_ratio": 0.02, "tol": 1e-8}
    with along(way) as plan:
        cold = case.run(blitz_ooc.fit, **options | plan)
        first = case.run(
            blitz_ooc.fit, warm_start=cold.model, max_passes=1 + 2 * bool(plan), **options | plan
        )
        case.run(
            blitz_ooc.fit,
            checkpoint=tmp_path,
            max_passes=cold.report.passes // 2 + 1,
            **options | plan,
        )
        resumed = case.run(blitz_ooc.fit, checkpoint=tmp_path, **options | plan)
        again = case.run(blitz_ooc.fit, checkpoint=tmp_path, max_passes=1, **options | plan)
    for each in (first, resumed, again):
        assert each.report.objective == pytest.approx(cold.report.objective, rel=2e-8)
    assert resumed.report.converged and again.report.converged


@each_way(*FAMILIES)
@pytest.mark.parametrize("size", [1e-30, 1e30])
def test_neither_the_labels_unit_nor_a_common_offset_matters(loss, way, size):
    case = Case.draw(4, loss)
    moved = replace(case, y=case.y * (1 if loss == "multinomial" else size))
    moved = replace(moved, offsets=case.offsets + 900 * np.sign(np.log(size)))
    with along(way) as options:
        results = [
            each.run(blitz_ooc.fit, tol=1e-9, lambda_ratio=0.1, **options) for each in (case, moved)
        ]
    assert results[1].report.converged
    first, second = (case.parts(each.model)[0] * case.sigma for each in results)
    assert second == pytest.approx(first, abs=1e-3)


@each_way("poisson", "tweedie", "multinomial", "cox")
@pytest.mark.parametrize("factor", [1.0, 0.0])
def test_a_level_without_an_event_ends_in_a_certified_fit(loss, way, factor, tmp_path):
    case = Case.draw(5, loss, plain=True, factors={0: factor})
    is_quiet = (case.events if loss == "cox" else case.y) == 0
    case.X[:, 0] = is_quiet & (np.arange(len(case.y)) % 2 == 0)
    with along(way) as options:
        result = case.run(blitz_ooc.fit, tmp_path, lambda_ratio=0.01, tol=1e-6, **options)
    assert result.report.converged
    assert result.report.objective == pytest.approx(case.minimum(result.report.lambda_), rel=2e-6)
    assert np.abs(case.parts(result.model)[0][0]).max() < 100


@each_way("poisson", "gamma", "tweedie", "cox")
def test_a_label_that_the_loss_cannot_take_is_named_by_its_row(loss, way):
    case = Case.draw(6, loss, plain=True)
    case.y[[20, 41]] = 0 if loss == "gamma" else -1
    case.weights[20] = 0
    with along(way) as options:
        with pytest.raises(DataError, match=f"label of row 42 is .*{loss}"):
            case.run(blitz_ooc.fit, **options)
        case.weights[41] = 0
        assert case.run(blitz_ooc.fit, **options).report.converged


@each_way("poisson", "tweedie", "cox")
def test_data_without_any_event_is_refused(loss, way):
    case = Case.draw(6, loss, plain=True)
    case.weights[(case.events if loss == "cox" else case.y) > 0] = 0
    with along(way) as options, pytest.raises(DataError, match="none of rows 1 to 90 has"):
        case.run(blitz_ooc.fit, **options)


def test_the_only_event_is_never_held_out(caplog):
    case = Case.draw(7, "poisson", plain=True)
    case = replace(case, y=1.0 * (np.arange(90) == 5))
    result = case.run(blitz_ooc.cross_validate, folds=3, n_lambdas=2, min_ratio=0.5)
    assert result.model.report.converged and "every row with an event" in caplog.text


def test_two_classes_under_one_softmax_are_a_logistic_model():
    case = Case.draw(8, "logistic")
    plain = replace(case, offsets=None).run(blitz_ooc.fit, lambda_=2, tol=1e-10)
    softmax = replace(case, loss="multinomial").run(blitz_ooc.fit, lambda_=2, tol=1e-10)
    assert softmax.report.objective == pytest.approx(plain.report.objective, rel=1e-9)
    assert sum(output.intercept for output in softmax.model.outputs) == pytest.approx(0, abs=1e-12)
    chances = softmax.model.predict_proba(case.X, offsets=case.offsets)
    assert chances == pytest.approx(plain.model.predict_proba(case.X), abs=1e-4)


@pytest.mark.parametrize("loss", ["hinge", "squared-hinge", "quantile"])
def test_the_solver_by_rows_takes_offsets(loss):
    case = Case.draw(
        9, "squared" if loss == "quantile" else "logistic", l1_ratio=0, intercept=False
    )
    result = replace(case, loss=loss).run(blitz_ooc.fit, lambda_=3, tol=1e-8)
    W, _ = case.parts(result.model)
    z = case.X @ W[:, 0] + case.offsets
    margins = np.maximum(1 - case.y * z, 0)
    values = {"hinge": margins, "squared-hinge": margins**2 / 2, "quantile": abs(z - case.y) / 2}
    expected = case.weights @ values[loss] + 1.5 * ((case.sigma * W) ** 2).sum()
    assert result.report.converged and result.report.objective == pytest.approx(expected)


@pytest.mark.parametrize(
    ("loss", "options", "message"),
    [
        ("cox", {"plan": "tall"}, "plan='tall' does not support loss='cox'"),
        ("multinomial", {"solver": "cd"}, "solver='cd' does not support loss='multinomial'"),
        ("multinomial", {"subsolver": "greedy"}, "'greedy' does not support loss='multinomial'"),
        ("poisson", {"solver": "adarda"}, "solver='adarda' does not support loss='poisson'"),
        ("logistic", {"solver": "adarda"}, "solver='adarda' does not support offsets"),
    ],
)
def test_a_pair_that_cannot_work_is_refused_by_name(loss, options, message):
    with pytest.raises(OptionError, match=message):
        Case.draw(0, loss).run(blitz_ooc.fit, **options)


@pytest.mark.parametrize("subsolver", ["cd", "farsa"])
@pytest.mark.parametrize("loss", ["multinomial", "cox"])
def test_the_other_subsolvers_take_a_coupled_loss(loss, subsolver):
    case = Case.draw(10, loss)
    report = case.run(blitz_ooc.fit, subsolver=subsolver, lambda_ratio=0.05, tol=1e-8).report
    assert report.converged and report.objective == pytest.approx(case.minimum(report.lambda_))


def test_rows_with_events_are_fitted_by_cox_unless_a_loss_is_named():
    case = Case.draw(11, "cox", plain=True)
    result = blitz_ooc.fit((case.X, case.y), events=case.events)
    assert result.model.problem["loss"] == "cox"
    assert result.report.objective == case.run(blitz_ooc.fit).report.objective


def test_compare_takes_offsets():
    case = Case.draw(12, "poisson")
    options = {"loss": "poisson", "offsets": case.offsets, "lambda_": 5, "tol": 1e-7}
    runs = blitz_ooc.compare((case.X, case.y, case.weights), solvers=["blitz", "cd"], **options)
    assert [run.report.objective for run in runs] == pytest.approx([case.minimum(5)] * 2)
