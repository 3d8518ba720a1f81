"""What is built on the L1 fit: MCP, SCAD and the relaxed fit."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import integrate

import blitz_ooc
from blitz_ooc.errors import OptionError
from tests.families import Case, along, each_way

LOSSES = ("squared", "logistic", "poisson", "multinomial", "cox")
GAMMAS = {"mcp": 3.0, "scad": 3.7}


def slope(penalty, size, level, gamma):
    """The derivatives of Zhang (2010) and of Fan and Li (2001)."""
    if penalty == "mcp":
        return np.maximum(level - size / gamma, 0)
    return np.where(size <= level, level, np.maximum(gamma * level - size, 0) / (gamma - 1))


def assert_stationary(case, model, penalty, gamma=None):
    gamma, report, total = gamma or GAMMAS[penalty], model.report, case.weights.sum()
    (W, c), level = case.parts(model), report.lambda_ * case.l1_ratio / total
    sizes, (value, slopes, of_c) = case.sigma * np.abs(W), case.smooth(W, c, report.lambda_)
    bounds, slopes = total * case.p * slope(penalty, sizes, level, gamma), slopes / case.sigma
    violations = np.where(W, np.abs(slopes + bounds * np.sign(W)), np.abs(slopes) - bounds)
    assert max(violations.max(), np.abs(of_c).max()) < 1e-5 * report.lambda_

    def rho(size):
        end = min(size, gamma * level)
        return integrate.quad(
            lambda t: slope(penalty, t, level, gamma), 0, end, points=[min(level, end)]
        )[0]

    value += total * (case.p * np.vectorize(rho)(sizes)).sum()
    assert report.converged and report.objective == pytest.approx(value, rel=1e-9)


@each_way(*LOSSES)
@pytest.mark.parametrize("penalty", GAMMAS)
def test_a_concave_penalty_ends_at_a_stationary_point(loss, way, penalty, tmp_path):
    others = {"l1_ratio": 0.8, "factors": {0: 0.0, 5: 2.0}} if penalty == "scad" else {}
    case, options = Case.draw(1, loss, n_rows=150, **others), {"lambda_ratio": 0.2, "tol": 1e-8}
    with along(way, entries=800) as plan:
        model = case.run(blitz_ooc.fit, tmp_path, penalty=penalty, **options | plan).model
    assert_stationary(case, model, penalty)
    lasso = case.run(blitz_ooc.fit, tmp_path, **options).report
    assert model.report.objective < lasso.objective - 0.1
    assert (model.report.gap_of, lasso.gap_of) == ("last reweighted fit", None)


@each_way("squared")
def test_each_fit_of_a_path_is_stationary_at_its_concavity(loss, way):
    case = Case.draw(2, loss)
    with along(way, entries=400) as plan:
        result = case.run(
            blitz_ooc.cross_validate, penalty="mcp", concavity=1.5, n_lambdas=4, min_ratio=0.1,
            folds=2, tol=1e-8, **plan,
        )  # fmt: skip
    for model in result.path.models:
        assert_stationary(case, model, "mcp", 1.5)


@each_way("poisson")
def test_a_step_that_overshoots_as_its_penalty_falls_is_mended(loss, way):
    random = np.random.default_rng(0)
    X = 1.0 * (random.random((400, 4)) < [0.04, 0.3, 0.5, 0.2])
    case = Case(loss, X, 1.0 * random.poisson(np.exp(X @ [4, 0.3, 0, 0] - 2.5)), np.ones(400))
    with along(way) as plan:
        options = {"penalty": "mcp", "lambda_ratio": 0.95, "tol": 1e-8, "max_passes": 60}
        assert_stationary(case, case.run(blitz_ooc.fit, **options | plan).model, "mcp")


@each_way(*LOSSES, "gamma")
def test_a_relaxed_fit_is_the_unpenalised_one_on_the_chosen_features(loss, way):
    case, options = Case.draw(3, loss, n_rows=150, l1_ratio=0.9), {"lambda_ratio": 0.3, "tol": 1e-8}
    with along(way, entries=800) as plan:
        relaxed = case.run(blitz_ooc.fit, relax=True, **options | plan).model
    chosen = case.parts(case.run(blitz_ooc.fit, **options).model)[0].any(axis=1)
    assert 0 < chosen.sum() < len(chosen)
    assert (case.parts(relaxed)[0].any(axis=1) == chosen).all()
    least = case.minimum(0.0, np.flatnonzero(chosen))
    assert relaxed.report.converged
    assert [relaxed.report.objective, case.objective(relaxed, 0.0)] == pytest.approx([least] * 2)


@each_way("squared")
def test_each_fold_chooses_its_own_features_to_relax(loss, way):
    case, folds = Case.draw(4, loss, plain=True), np.arange(90) % 2
    with along(way, entries=400) as plan:
        result = case.run(
            blitz_ooc.cross_validate, relax=True, fold_of_row=folds, n_lambdas=4, min_ratio=0.1,
            tol=1e-9, **plan,
        )  # fmt: skip
    for lambda_, score in zip(result.lambdas, result.fold_scores[0], strict=True):
        lasso = case.without(folds == 0).run(blitz_ooc.fit, lambda_=lambda_ / 2, tol=1e-10)
        X = np.c_[case.X[:, lasso.model.outputs[0].features], np.ones(90)]
        errors = X @ np.linalg.lstsq(X[folds == 1], case.y[folds == 1])[0] - case.y
        assert score == pytest.approx(np.mean(errors[folds == 0] ** 2))


@each_way("squared", "multinomial")
def test_a_relaxed_path_goes_on_from_the_free_features(loss, way, tmp_path):
    case, options = Case.draw(7, loss, factors={0: 0.0}), {"n_lambdas": 3, "min_ratio": 0.2}
    with along(way, entries=800) as plan:
        path = case.run(blitz_ooc.fit_path, tmp_path, relax=True, tol=1e-8, **options | plan)
    lassos = case.run(blitz_ooc.fit_path, tmp_path, tol=1e-10, **options).models
    for relaxed, lasso in zip(path.models, lassos, strict=True):
        chosen = np.flatnonzero(case.parts(lasso)[0].any(axis=1))
        assert relaxed.report.objective == pytest.approx(case.minimum(0.0, chosen))
    assert len(chosen) > 1


@each_way("poisson")
@pytest.mark.parametrize("stages", [{"relax": True}, {"penalty": "scad", "relax": True}])
def test_a_checkpoint_resumes_at_its_stage(loss, way, stages, tmp_path):
    case, options = Case.draw(5, loss), {"lambda_ratio": 0.2, "tol": 1e-8} | stages
    with along(way, entries=300) as plan:
        whole = case.run(blitz_ooc.fit, **options | plan).report
        for _ in range(40):
            step = case.run(
                blitz_ooc.fit, checkpoint=tmp_path, max_passes=5 if plan else 1, **options | plan
            ).report
            if step.converged:
                break
        again = case.run(blitz_ooc.fit, checkpoint=tmp_path, max_passes=1, **options | plan).report
    assert whole.converged and step.converged and again.converged
    assert [step.objective, again.objective] == pytest.approx([whole.objective] * 2)


@each_way("logistic", "multinomial")
def test_features_that_separate_the_classes_have_no_relaxed_fit(loss, way, caplog):
    case = Case.draw(6, "logistic", plain=True)
    case = replace(case, loss=loss, y=np.sign(case.X[:, 0] + 1e-3))
    with along(way, entries=500) as plan:
        report = case.run(blitz_ooc.fit, relax=True, lambda_ratio=0.1, **plan).report
    assert report.status == "stalled" and "separate the classes" in caplog.text


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"concavity": 2}, "`concavity` has no effect without penalty='mcp' or 'scad'"),
        ({"penalty": "mcp", "concavity": 1}, "concavity must be above 1"),
        ({"penalty": "scad", "concavity": 2}, "concavity must be above 2"),
        ({"relax": True, "solver": "prox-grad"}, "'prox-grad' does not support relax=True"),
        ({"penalty": "mcp", "groups": "columns"}, "`groups` does not support penalty='mcp'"),
    ],
)
def test_what_cannot_work_is_refused_by_name(options, message):
    with pytest.raises(OptionError, match=message):
        Case.draw(0, "squared", plain=True).run(blitz_ooc.fit, **options)
