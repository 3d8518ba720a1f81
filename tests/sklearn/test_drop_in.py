"""Code that is written for scikit-learn gives its results once the import is changed."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
import sklearn
from sklearn import datasets, linear_model
from sklearn.exceptions import ConvergenceWarning
from sklearn.feature_selection import SelectFromModel
from sklearn.model_selection import GroupKFold, KFold, ShuffleSplit, TimeSeriesSplit

import blitz_ooc
from blitz_ooc import sklearn as ours
from tests.models import labelled_rows

X, LABELS = labelled_rows()
VALUES = X[:, 1:4] @ [1, -2, 0.5] + 7 + np.random.default_rng(1).normal(size=len(X))
WEIGHTS = 1 + np.arange(len(X)) % 4
SAGA = {"solver": "saga", "tol": 1e-9, "max_iter": 10**5, "random_state": 0}
SPLITTERS = [KFold(3), ShuffleSplit(2, train_size=0.5, random_state=0), TimeSeriesSplit(2)]

pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning")


def assert_same(first, second, *names, atol=1e-6):
    for name in names:
        np.testing.assert_allclose(getattr(first, name), getattr(second, name), atol=atol)
        assert np.shape(getattr(first, name)) == np.shape(getattr(second, name)), name


@pytest.mark.parametrize("name", ours.__all__)
def test_every_parameter_of_scikit_learns_is_taken(name):
    theirs = getattr(linear_model, name)().get_params()
    assert set(theirs) <= set(getattr(ours, name)().get_params())


@pytest.mark.parametrize(
    "penalty",
    [{"penalty": "l1"}, {"penalty": "l2"}, {"penalty": "elasticnet", "l1_ratio": 0.3}],
    ids=str,
)
@pytest.mark.filterwarnings("ignore:Inconsistent values")
def test_penalty_is_honoured(penalty):
    fits = [m.LogisticRegression(C=0.2, **penalty, **SAGA) for m in (ours, linear_model)]
    assert_same(*(each.fit(X, LABELS) for each in fits), "coef_", "intercept_", atol=1e-4)


def test_what_penalty_overrules_is_warned_of():
    with pytest.warns(UserWarning, match="l1_ratio=0.5 is ignored"):
        fitted = ours.LogisticRegression("l1", l1_ratio=0.5).fit(X, LABELS)
    assert_same(fitted, ours.LogisticRegression().fit(X, LABELS), "coef_", atol=0)


@pytest.mark.parametrize(
    ("estimator", "peer", "y"),
    [
        (ours.Lasso(0), linear_model.LinearRegression(), VALUES),
        (ours.ElasticNet(0, positive=True), linear_model.LinearRegression(positive=True), VALUES),
        (ours.GammaRegressor(0), linear_model.GammaRegressor(alpha=0, tol=1e-12), VALUES + 9),
        (ours.LogisticRegression(C=np.inf), linear_model.LogisticRegression(C=np.inf), LABELS),
        (ours.LogisticRegression(None), linear_model.LogisticRegression(C=np.inf), LABELS),
    ],
)
def test_no_penalty_gives_the_plain_fit(estimator, peer, y, tmp_path):
    if "solver" in peer.get_params():
        peer.set_params(solver="newton-cholesky", tol=1e-12)
    assert_same(estimator.fit(X, y, WEIGHTS), peer.fit(X, y, WEIGHTS), "coef_", "intercept_")
    estimator.model_.save(tmp_path / "model.json")
    model = blitz_ooc.load_model(tmp_path / "model.json")
    assert model.report.converged and model.problem["lambda"] == 0


def test_classes_that_separate_only_after_many_steps_end_the_fit(caplog):
    rows, labels = datasets.load_breast_cancer(return_X_y=True)
    with pytest.warns(ConvergenceWarning):
        fitted = ours.LogisticRegression(C=np.inf).fit(rows, labels)
    assert fitted.score(rows, labels) == 1
    assert "unpenalised columns separate the classes" in caplog.text


def test_each_column_of_y_is_a_target():
    targets = pd.DataFrame({"a": VALUES, "b": LABELS})
    fitted = ours.ElasticNet(0.05, warm_start=True).fit(X, targets).fit(X, targets)
    theirs = linear_model.ElasticNet(0.05, tol=1e-12).fit(X, targets)
    assert_same(fitted, theirs, "coef_", "intercept_")
    np.testing.assert_allclose(fitted.predict(X), theirs.predict(X), atol=1e-6)
    np.testing.assert_array_equal(fitted.sparse_coef_.toarray(), fitted.coef_)


@pytest.mark.parametrize("cv", SPLITTERS, ids=str)
@pytest.mark.parametrize("alphas", [5, [0.01, 1, 0.1]], ids=str)
def test_the_elastic_net_is_chosen_as_scikit_learn_does(cv, alphas):
    parameters = {"alphas": alphas, "l1_ratio": [0.2, 0.9], "cv": cv, "tol": 1e-12}
    fits = [m.ElasticNetCV(**parameters).fit(X, VALUES, WEIGHTS) for m in (ours, linear_model)]
    assert_same(*fits, "alphas_", "alpha_", "l1_ratio_", "mse_path_", "coef_")


def test_an_alpha_of_0_may_be_a_candidate():
    fitted = ours.LassoCV(alphas=[0, 0.1], cv=KFold(3)).fit(X, VALUES)
    theirs = linear_model.LassoCV(alphas=[1e-13, 0.1], cv=KFold(3), tol=1e-9).fit(X, VALUES)
    assert_same(fitted, theirs, "alphas_", "mse_path_")


@pytest.mark.parametrize("cv", SPLITTERS, ids=str)
@pytest.mark.parametrize(
    ("scoring", "refit", "legacy"), [("roc_auc", True, True), ("neg_log_loss", False, False)]
)
def test_logistic_regression_is_chosen_as_scikit_learn_does(cv, scoring, refit, legacy):
    parameters = {"Cs": [0.05, 0.5], "l1_ratios": np.array([0.5, 1]), "cv": cv, "refit": refit}
    parameters |= {"scoring": scoring, "use_legacy_attributes": legacy}
    fitted = ours.LogisticRegressionCV(**parameters).fit(X, LABELS, WEIGHTS)
    theirs = linear_model.LogisticRegressionCV(**parameters, **SAGA).fit(X, LABELS, WEIGHTS)
    assert_same(fitted, theirs, "C_", "l1_ratio_", "coef_", "intercept_", atol=1e-4)
    assert fitted.score(X, LABELS) == pytest.approx(theirs.score(X, LABELS), abs=1e-4)
    for name in ("scores_", "coefs_paths_"):
        tables = [
            getattr(each, name)[4] if legacy else getattr(each, name) for each in (fitted, theirs)
        ]
        np.testing.assert_allclose(*tables, atol=1e-4, strict=True)


def test_the_default_score_of_other_splits_is_the_log_loss():
    named = ours.LogisticRegressionCV(Cs=3, cv=SPLITTERS[1], scoring="neg_log_loss", scale_C=True)
    plain = ours.LogisticRegressionCV(Cs=3, cv=SPLITTERS[1])
    assert_same(named.fit(X, LABELS), plain.fit(X, LABELS), "scores_", atol=1e-12)


def test_a_store_is_scored_as_its_matrix_is_but_takes_only_folds(tmp_path):
    blitz_ooc.convert((X, LABELS, WEIGHTS), store := tmp_path / "store.zarr").close()
    estimator = ours.LogisticRegressionCV(Cs=[0.01, 1], scoring="balanced_accuracy", cv=3)
    held = sklearn.clone(estimator).fit(X, LABELS, WEIGHTS)
    assert_same(estimator.fit(store), held, "scores_", "coefs_paths_", atol=1e-4)
    with pytest.raises(ValueError, match="with a store, cv must hold each row out exactly once"):
        estimator.set_params(cv=ShuffleSplit()).fit(store)


def test_groups_are_routed_to_the_splitter():
    groups = np.arange(len(X)) % 7
    with pytest.raises(ValueError, match="enable_metadata_routing=True"):
        ours.LassoCV().fit(X, VALUES, groups=groups)
    with sklearn.config_context(enable_metadata_routing=True):
        fits = [m.LassoCV(cv=GroupKFold(3), alphas=4, tol=1e-12) for m in (ours, linear_model)]
        assert_same(*(each.fit(X, VALUES, groups=groups) for each in fits), "mse_path_")


@pytest.mark.parametrize(
    "estimator",
    [
        ours.LogisticRegressionCV(Cs=[0.3]),
        ours.LogisticRegression(C=0.3),
        ours.ElasticNetCV(l1_ratio=1),
    ],
)
def test_a_selector_keeps_every_feature_with_a_weight(estimator):
    selector = SelectFromModel(estimator).fit(X, LABELS)
    sizes = np.abs(selector.estimator_.coef_).ravel()
    assert ((sizes > 0) & (sizes < sizes.mean())).any()
    np.testing.assert_array_equal(selector.get_support(), sizes > 0)


def test_counts_are_numbers_and_can_be_indexed():
    fitted = pickle.loads(pickle.dumps(ours.LogisticRegressionCV(Cs=[0.5]).fit(X, LABELS)))
    assert json.dumps([fitted.C_, fitted.n_iter_]) == f"[{fitted.C_[0]}, {fitted.n_iter_[0]}]"
    assert fitted.C_ == 0.5
