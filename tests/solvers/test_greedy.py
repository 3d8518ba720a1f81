import numpy as np
import pytest
from scipy import optimize
from sklearn.linear_model import ElasticNet

from blitz_ooc.errors import OptionError
from blitz_ooc.penalties.base.separable import SeparableTerms
from blitz_ooc.solvers.greedy.descent import minimize_greedily
from blitz_ooc.solvers.greedy.gram_columns import GramColumns
from blitz_ooc.solvers.greedy.search import SteepestIndex
from tests.shared_data import cases, load, needs_shared

METHODS = [("s", "exact"), ("r", "exact"), ("q", "exact"), ("s", "hnsw")]


def regression(rows=30, columns=80):
    random = np.random.default_rng(0)
    A = random.normal(size=(rows, columns)) * random.uniform(0.2, 5, columns)
    return A, random.normal(size=rows)


def cached(matrix):
    return GramColumns(matrix.diagonal(), matrix.__getitem__, 10**7)


def solve(A, b, gram=None, start=None, l1=0.0, l2=0.0, lower=-np.inf, **options):
    start = np.zeros(A.shape[1]) if start is None else start
    options = {"tolerance": 1e-10, "max_updates": 10**6} | options
    gram, terms = gram or cached(A.T @ A), SeparableTerms.of(len(start), l1, l2)
    return minimize_greedily(
        gram, A.T @ (A @ start - b), start, terms.within(lower, np.inf), **options
    )


@pytest.mark.parametrize("positive", [False, True])
@pytest.mark.parametrize(("rule", "search"), METHODS)
def test_agrees_with_scikit_learn_on_the_elastic_net(rule, search, positive):
    A, b = regression()
    lower = 0 if positive else -np.inf
    result = solve(A, b, l1=3.0, l2=1.0, lower=lower, rule=rule, search=search)
    peer = ElasticNet(
        4 / 30, l1_ratio=0.75, fit_intercept=False, positive=positive, tol=1e-14, max_iter=10**5
    )
    assert result.violation <= 1e-10
    np.testing.assert_allclose(result.weights, peer.fit(A, b).coef_, atol=1e-8)
    np.testing.assert_allclose(result.gradient, A.T @ (A @ result.weights - b), atol=1e-10)


@pytest.mark.parametrize(("rule", "search"), METHODS)
def test_agrees_with_scipy_on_the_dual_of_an_svm_with_an_empty_row(rule, search):
    A, _ = regression(rows=6, columns=120)
    A[:, 7] = 0
    G, zeros = A.T @ A, np.zeros(120)

    def dual(a):
        return a @ G @ a / 2 - a.sum(), G @ a - 1

    result = minimize_greedily(
        cached(G), zeros - 1, zeros, SeparableTerms.of(120).within(0, 0.5),
        tolerance=1e-9, max_updates=10**6, rule=rule, search=search,
    )  # fmt: skip
    peer = optimize.minimize(dual, zeros, jac=True, bounds=[(0, 0.5)] * 120, tol=1e-14)
    assert 0 <= result.weights.min() <= result.weights.max() <= 0.5
    assert dual(result.weights)[0] == pytest.approx(peer.fun, rel=1e-8)


@pytest.mark.parametrize(("rule", "moved"), [("s", 0), ("r", 1), ("q", 2)])
def test_each_rule_picks_its_own_coordinate(rule, moved):
    # The slopes are 10, 3 and 6; the steps 0.1, 3 and 2; the decreases 0.995, 4.5 and 10.
    start, gradient = np.array([0.1, 0.0, 2.0]), np.array([0.0, 13.0, -4.0])
    result = minimize_greedily(
        cached(np.eye(3)), gradient, start, SeparableTerms.of(3, 10.0), max_updates=1, rule=rule
    )
    assert np.flatnonzero(result.weights != start).tolist() == [moved]


def test_a_step_stops_at_zero_rather_than_cross_it():
    A, b, start = np.eye(1), np.array([-5.0]), np.ones(1)
    assert solve(A, b, start=start, l1=1.0, max_updates=1).weights[0] == 0
    assert solve(A, b, start=start, l1=1.0, max_updates=2).weights[0] == -4


@pytest.mark.parametrize("kept", [0, 12, 40])
def test_a_small_cache_of_columns_changes_no_step(kept):
    A, b = regression()
    G = A.T @ A
    gram = GramColumns(G.diagonal(), lambda indices: G[indices], kept * G[0].nbytes)
    small, whole = solve(A, b, gram, l1=5.0), solve(A, b, l1=5.0)
    assert len(gram.stored) <= max(kept, 1)
    assert small.updates == whole.updates
    np.testing.assert_array_equal(small.weights, whole.weights)


def test_the_index_finds_the_steepest_coordinate_as_the_weights_move():
    A, b = regression(rows=10, columns=400)
    scales, l1 = 1 / np.linalg.norm(A, axis=0), 0.3
    gram = cached(A.T @ A)
    index = SteepestIndex(gram, np.zeros(400), -A.T @ b, SeparableTerms.of(400, l1), scales)
    found = 0
    for updates in range(10):
        w = solve(A, b, l1=l1, max_updates=updates).weights
        g = A.T @ (A @ w - b)
        slopes = np.where(w == 0, np.abs(g) - l1, np.abs(g + l1 * np.sign(w))) * scales
        found += slopes.argmax() in index.search(w, 3)
    assert found >= 8


def test_search_by_index_repeats_exactly():
    first, second = (solve(*regression(), l1=3.0, search="hnsw") for _ in range(2))
    np.testing.assert_array_equal(first.weights, second.weights)


def test_only_gs_s_can_search_by_index():
    with pytest.raises(OptionError, match="greedy_rule='s'"):
        solve(*regression(), rule="q", search="hnsw")


@needs_shared
@pytest.mark.parametrize(
    "case", cases("core", lambda c: c["data"] == "rcv1_2000" and "squared" in c["flags"])
)
def test_gs_s_needs_fewer_updates_than_uniform_selection(case):
    X, y = load("rcv1_2000")
    X = X.tocsc()[:, np.unique(X.indices)]
    n, means = len(y), np.asarray(X.mean(axis=0)).ravel()
    squares = np.asarray(X.power(2).sum(axis=0)).ravel() - n * means**2
    l1 = case["keywords"]["lambda_ratio"] * case["lambda_max"] * np.sqrt(squares / n)
    y, target = y - y.mean(), case["objective"] * (1 + 1e-6)

    def objective(w):
        return ((X @ w - means @ w - y) ** 2).sum() / 2 + l1 @ np.abs(w)

    def columns(indices):
        return (X[:, indices].T @ X).toarray() - n * np.outer(means[indices], means)

    gram, w = GramColumns(squares, columns, 10**8), np.zeros(len(means))
    terms = SeparableTerms.of(len(w), l1)
    greedy = minimize_greedily(gram, -(X.T @ y), w, terms, reduction=1e-5, max_updates=10**5)
    assert objective(greedy.weights) <= target

    residuals = -y  # Of uncentred columns; the intercept is their mean.
    for j in np.random.default_rng(0).integers(len(w), size=10 * greedy.updates):
        rows, values = (part[X.indptr[j] : X.indptr[j + 1]] for part in (X.indices, X.data))
        free = w[j] - (values @ residuals[rows] - means[j] * residuals.sum()) / squares[j]
        best = np.sign(free) * max(abs(free) - l1[j] / squares[j], 0)
        residuals[rows] += (best - w[j]) * values
        w[j] = best
    assert target < objective(w) < objective(0 * w)
