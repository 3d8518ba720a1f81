"""The estimators behave as scikit-learn's own do, and reach the same objectives."""

import numpy as np
import pytest
from scipy import sparse, special
from sklearn import linear_model
from sklearn.model_selection import GridSearchCV, KFold, StratifiedKFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import MaxAbsScaler
from sklearn.utils import estimator_html_repr
from sklearn.utils.class_weight import compute_sample_weight
from sklearn.utils.estimator_checks import check_estimator

import blitz_ooc
from blitz_ooc.sklearn import (
    ElasticNet,
    ElasticNetCV,
    GammaRegressor,
    Lasso,
    LassoCV,
    LogisticRegression,
    LogisticRegressionCV,
    PoissonRegressor,
    TweedieRegressor,
)
from tests.models import labelled_rows

X, LABELS = labelled_rows()
VALUES = X[:, 1:4] @ [1, -2, 0.5] + 7 + np.random.default_rng(1).normal(size=len(X))
WEIGHTS = np.arange(len(X)) % 4 / 2
MEANS = np.exp(X[:, 1:4] @ [0.4, -0.6, 0.2])
COUNTS = np.random.default_rng(2).poisson(MEANS).astype(float)
COSTS = np.random.default_rng(3).gamma(2, MEANS)
GRADES = np.digitize(VALUES, np.quantile(VALUES, [0.3, 0.7]))
# Each with its own parameters, its power and labels that suit it.
DEVIANCES = [
    (PoissonRegressor, {}, 1, COUNTS),
    (GammaRegressor, {}, 2, COSTS),
    (TweedieRegressor, {}, 0, VALUES - 7),
    (TweedieRegressor, {"power": 1}, 1, COUNTS),
    (TweedieRegressor, {"power": 1.3, "link": "log"}, 1.3, COUNTS * COSTS),
    (TweedieRegressor, {"power": 2.0, "fit_intercept": False}, 2, COSTS),
]


@pytest.mark.parametrize(
    "estimator",
    [
        Lasso(),
        ElasticNet(),
        LogisticRegression(),
        LassoCV(alphas=3, eps=0.01, cv=2),
        ElasticNetCV(alphas=3, eps=0.01, cv=2, l1_ratio=[0.5, 1]),
        LogisticRegressionCV(Cs=[0.1, 1], cv=2),
        LogisticRegression(multi_class="multinomial"),
        LogisticRegressionCV(Cs=[0.1, 1], cv=2, multi_class="multinomial"),
        PoissonRegressor(),
        GammaRegressor(),
        TweedieRegressor(),
        TweedieRegressor(power=1.5),
    ],
    ids=repr,
)
def test_scikit_learns_own_checks_pass(estimator):
    results = check_estimator(estimator, on_fail=None, on_skip=None)
    failed = {
        each["check_name"]: each["exception"] for each in results if each["status"] == "failed"
    }
    assert failed == {}


def penalty(weights, l1_ratio):
    return l1_ratio * np.abs(weights).sum() + (1 - l1_ratio) / 2 * np.square(weights).sum()


@pytest.mark.parametrize(
    ("ours", "parameters", "weights"),
    [
        (Lasso, {}, None),
        (Lasso, {"fit_intercept": False, "positive": True}, None),
        (ElasticNet, {"l1_ratio": 0.3}, WEIGHTS),
    ],
)
def test_regression_reaches_scikit_learns_objective(ours, parameters, weights):
    def objective(kind):
        fitted = kind(0.05, tol=1e-10, **parameters).fit(sparse.csr_matrix(X), VALUES, weights)
        loss = np.average((X @ fitted.coef_ + fitted.intercept_ - VALUES) ** 2, weights=weights)
        return loss / 2 + 0.05 * penalty(fitted.coef_, parameters.get("l1_ratio", 1))

    theirs = getattr(linear_model, ours.__name__)
    assert objective(ours) == pytest.approx(objective(theirs), rel=1e-8)


@pytest.mark.parametrize(
    ("l1_ratio", "class_weight"), [(1, None), (0.5, "balanced"), (0, {2: 3, 4: 1})]
)
def test_two_classes_reach_scikit_learns_objective(l1_ratio, class_weight):
    def objective(kind, **own):
        fitted = kind(C=0.3, l1_ratio=l1_ratio, class_weight=class_weight, **own).fit(X, LABELS)
        margins = (LABELS - 3) * (X @ fitted.coef_[0] + fitted.intercept_)
        loss = compute_sample_weight(class_weight, LABELS) @ np.logaddexp(0, -margins)
        return 0.3 * loss + penalty(fitted.coef_, l1_ratio)

    saga = {"solver": "saga", "tol": 1e-9, "max_iter": 10**4, "random_state": 0}
    theirs = objective(linear_model.LogisticRegression, **saga)
    assert objective(LogisticRegression) == pytest.approx(theirs, rel=1e-7)


@pytest.mark.parametrize(("ours", "parameters", "power", "y"), DEVIANCES)
def test_a_ridge_glm_is_scikit_learns_with_its_score(ours, parameters, power, y):
    theirs = getattr(linear_model, ours.__name__)(alpha=0.05, solver="newton-cholesky", tol=1e-12)
    theirs.set_params(**parameters).fit(X, y, WEIGHTS)
    fitted = ours(alpha=0.05, l1_ratio=0, tol=1e-13, **parameters).fit(X, y, WEIGHTS)
    np.testing.assert_allclose(fitted.coef_, theirs.coef_, atol=1e-6)
    np.testing.assert_allclose(fitted.predict(X), theirs.predict(X), rtol=1e-5, atol=1e-6)
    for weights in (None, WEIGHTS[::-1]):
        assert fitted.score(X, y, weights) == pytest.approx(theirs.score(X, y, weights), rel=1e-6)


@pytest.mark.parametrize(("ours", "parameters", "power", "y"), DEVIANCES)
def test_a_glm_is_stationary_under_an_l1_penalty_by_default(ours, parameters, power, y):
    fitted = ours(alpha=0.05, tol=1e-13, **parameters).fit(sparse.csr_array(X), y)
    scores = X @ fitted.coef_ + fitted.intercept_
    slopes = (np.exp(scores) - y) * np.exp((1 - power) * scores) if power else scores - y
    gradient, is_used = slopes @ X / len(y), fitted.coef_ != 0
    assert 0 < is_used.sum() < len(is_used)
    np.testing.assert_allclose(gradient[is_used], -0.05 * np.sign(fitted.coef_[is_used]), atol=1e-6)
    assert np.abs(gradient[~is_used]).max() <= 0.05


def test_a_glm_on_a_store_predicts_means(tmp_path):
    blitz_ooc.convert((X, COUNTS, WEIGHTS), tmp_path / "store.zarr").close()
    stored = PoissonRegressor(0.05, tol=1e-12).fit(tmp_path / "store.zarr")
    held = PoissonRegressor(0.05, tol=1e-12).fit(X, COUNTS, WEIGHTS)
    means = np.exp(X @ held.coef_ + held.intercept_)
    np.testing.assert_allclose(stored.predict(tmp_path / "store.zarr"), means, rtol=1e-5)


@pytest.mark.parametrize(
    ("multi_class", "l1_ratio", "class_weight"),
    [("multinomial", 1, None), ("auto", 0.5, "balanced")],
)
def test_a_softmax_is_scikit_learns(multi_class, l1_ratio, class_weight):
    shared = {"C": 0.3, "l1_ratio": l1_ratio, "class_weight": class_weight}
    saga = {"solver": "saga", "tol": 1e-9, "max_iter": 10**4, "random_state": 0}
    theirs = linear_model.LogisticRegression(**shared, **saga).fit(X, GRADES)
    ours = LogisticRegression(multi_class=multi_class, tol=1e-12, **shared).fit(X, GRADES)
    np.testing.assert_allclose(ours.coef_, theirs.coef_, atol=1e-5)
    np.testing.assert_allclose(ours.predict_proba(X), theirs.predict_proba(X), atol=1e-5)


def test_by_default_each_class_is_fitted_against_the_rest():
    alone = [LogisticRegression(tol=1e-12).fit(X, np.equal(GRADES, k)).coef_[0] for k in range(3)]
    np.testing.assert_allclose(LogisticRegression(tol=1e-12).fit(X, GRADES).coef_, alone, atol=1e-5)


def test_a_softmax_of_two_classes_gives_the_log_odds_of_a_logistic_fit():
    """Splitting a weight w into ±w/2 keeps its L1 norm, and halves its squared L2 norm."""
    ours = LogisticRegression(C=1, l1_ratio=0.5, multi_class="multinomial", tol=1e-12)
    plain = LogisticRegression(C=4 / 3, l1_ratio=2 / 3, tol=1e-12).fit(X, LABELS)
    np.testing.assert_allclose(ours.fit(X, LABELS).coef_, plain.coef_, atol=1e-5)
    np.testing.assert_allclose(ours.intercept_, plain.intercept_, atol=1e-5)
    odds = ours.decision_function(X)
    np.testing.assert_allclose(ours.predict_proba(X)[:, 1], special.expit(odds))


def test_a_softmax_is_cross_validated_as_a_grid_search_would():
    folds, Cs = KFold(4, shuffle=True, random_state=0), np.array([0.03, 0.3])
    ours = LogisticRegressionCV(Cs=Cs, cv=folds, multi_class="multinomial").fit(X, GRADES)
    saga = linear_model.LogisticRegression(
        l1_ratio=1, solver="saga", tol=1e-7, max_iter=10**4, random_state=0
    )
    search = GridSearchCV(saga, {"C": Cs / 0.75}, scoring="neg_log_loss", cv=folds)
    expected = search.fit(X, GRADES).cv_results_["mean_test_score"]
    np.testing.assert_allclose(ours.scores_.mean(axis=0), expected, rtol=1e-3)


def test_lasso_cv_has_scikit_learns_grid_errors_and_choice():
    parameters = {"alphas": 8, "eps": 0.01, "cv": KFold(3, shuffle=True, random_state=0)}
    ours = LassoCV(tol=1e-12, **parameters).fit(X, VALUES)
    theirs = linear_model.LassoCV(tol=1e-12, **parameters).fit(X, VALUES)
    for name in ("alphas_", "alpha_", "mse_path_", "coef_"):
        np.testing.assert_allclose(getattr(ours, name), getattr(theirs, name), rtol=1e-5, atol=1e-5)


def test_logistic_cv_equals_a_grid_search_at_each_folds_share_of_lambda():
    folds, Cs = StratifiedKFold(4), np.array([0.01, 0.3, 3])
    ours = LogisticRegressionCV(Cs=Cs, cv=folds).fit(X, LABELS)
    search = GridSearchCV(LogisticRegression(), {"C": Cs / 0.75}, scoring="neg_log_loss", cv=folds)
    expected = search.fit(X, LABELS).cv_results_["mean_test_score"]
    np.testing.assert_allclose(ours.scores_.mean(axis=0), expected, rtol=1e-3)
    assert Cs[expected.argmax()] == ours.C_


def test_a_pipeline_is_searched_with_words_for_labels():
    words = np.where(LABELS == 4, "ham", "spam")
    pipeline = make_pipeline(MaxAbsScaler(), LogisticRegression())
    search = GridSearchCV(pipeline, {"logisticregression__C": [1e-4, 3]}, cv=3).fit(X, words)
    assert search.best_params_ == {"logisticregression__C": 3}
    assert np.mean(search.predict(X) == words) > 0.8


def test_a_store_gives_the_fit_of_its_rows(tmp_path):
    blitz_ooc.convert((X, LABELS, WEIGHTS), tmp_path / "store.zarr").close()
    stored = LogisticRegression(tol=1e-12).fit(tmp_path / "store.zarr")
    held = LogisticRegression(tol=1e-12).fit(X, LABELS, WEIGHTS)
    np.testing.assert_allclose(stored.coef_, held.coef_, atol=1e-5)
    np.testing.assert_array_equal(stored.predict(tmp_path / "store.zarr"), held.predict(X))


def test_hashed_ids_need_no_dense_weights(tmp_path):
    (tmp_path / "rows.svm").write_text(f"5 {2**64 - 1}:1\n1\n")
    with blitz_ooc.convert(tmp_path / "rows.svm", tmp_path / "store.zarr") as store:
        fitted = Lasso(alpha=0.5).fit(store)
        assert fitted.predict(store) == pytest.approx([4, 2])
    assert not hasattr(fitted, "coef_")
    assert "Lasso" in estimator_html_repr(fitted)


@pytest.mark.parametrize(
    ("estimator", "message"),
    [
        (Lasso(alpha=-1), "alpha must be at least 0"),
        (Lasso(alpha=[1, 2]), "alpha must be one number"),
        (Lasso(selection="greedy"), "selection must be 'cyclic' or 'random'"),
        (Lasso(max_iter=0), "^max_iter must be at least 1"),
        (Lasso(fit_intercept="no"), "^fit_intercept must be true or false"),
        (ElasticNet(l1_ratio=2), "^l1_ratio must be at least 0 and at most 1"),
        (LassoCV(eps=0), "^eps must be above 0"),
        (LassoCV(alphas=0), "^alphas must be a count or a list"),
        (LassoCV(cv=[]), "cv has no splits"),
        (ElasticNetCV(l1_ratio=[0, 1]), "with l1_ratio=0, .* list the alphas"),
        (LogisticRegression(C=0), "C must be above 0"),
        (LogisticRegression("l0"), "penalty must be 'elasticnet', 'l1', 'l2' or None"),
        (LogisticRegression(solver="blitz"), "solver must be 'lbfgs'"),
        (LogisticRegressionCV(l1_ratios=[2]), "l1_ratios must be from 0 to 1"),
        (LogisticRegressionCV(cv=[([0], [1, 2])]), "one class"),
        (LogisticRegression(multi_class="softmax"), "multi_class must be 'ovr', 'multinomial'"),
        *((TweedieRegressor(power=q), "power must be 0 .* or from 1") for q in (-1, 0.5, 3, "1")),
        (TweedieRegressor(link="log"), "with power=0.0, link must be 'auto' or 'identity'"),
        (TweedieRegressor(power=1, link="identity"), "link must be 'auto' or 'log'"),
    ],
)
def test_what_cannot_be_fitted_is_refused(estimator, message):
    with pytest.raises(ValueError, match=message):
        estimator.fit(X, LABELS)


@pytest.mark.parametrize(("kind", "label"), [(PoissonRegressor, -1), (GammaRegressor, 0)])
def test_a_label_out_of_range_is_refused_by_its_row(kind, label):
    with pytest.raises(ValueError, match="label of row 5 "):
        kind().fit(X, np.where(np.arange(len(X)) == 4, label, COSTS))
