"""The dense start of a small regression finds what Blitz does, and its gap is a true bound."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from blitz_ooc.api.training import training
from blitz_ooc.fitting.grid import Grid
from blitz_ooc.methods.blitz.loop import Blitz
from blitz_ooc.methods.dense import method
from blitz_ooc.options import CvOptions

GRID = Grid([1, 0.3, 0.03, 0.001], relative=True)


def rows(seed, n_rows, n_columns):
    """Return columns of unlike scales, with a repeated, a constant and a far one among them."""
    random = np.random.default_rng(seed)
    X = random.normal(size=(n_rows, n_columns)) * 10.0 ** random.integers(-1, 2, n_columns)
    X *= random.random(X.shape) < 0.7
    X = np.column_stack([X, X[:, 0], np.full(n_rows, 3), 50 + random.normal(size=n_rows)])
    y = X[:, :3].sum(axis=1) + random.normal(size=n_rows)
    return X, y, random.integers(1, 4, n_rows) * (np.arange(n_rows) != 5)


def solved(data, is_dense, **keywords):
    options = CvOptions(**{"loss": "squared", "tol": 1e-9, "threads": 1} | keywords)
    with training(data, options, GRID, None, None, None, 2) as run:
        run = run.with_folds((2, 0))
        return (run.with_dense_start() if is_dense else run).solve()[0]


def figures(state, name):
    return np.array([[getattr(outcome, name) for outcome in row] for row in state.outcomes])


@settings(max_examples=20)
@given(
    seed=st.integers(0, 99),
    shape=st.sampled_from([(30, 5), (12, 25)]),
    options=st.fixed_dictionaries(
        dict.fromkeys(("intercept", "standardize", "positive"), st.booleans())
        | {"l1_ratio": st.sampled_from([1, 0.4])}
    ),
)
def test_it_reaches_blitzs_optima_without_blitz(seed, shape, options):
    expected = solved(data := rows(seed, *shape), False, **options)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Blitz, "states", None)
        found = solved(data, True, **options)
    np.testing.assert_allclose(found.lambdas, expected.lambdas, rtol=1e-9)
    np.testing.assert_allclose(figures(found, "objective"), figures(expected, "objective"), 2e-9)


def test_folds_are_validated_as_by_blitz():
    states = [solved(rows(0, 60, 5), is_dense, l1_ratio=0.9, tol=1e-12) for is_dense in (0, 1)]
    np.testing.assert_allclose(*(figures(state, "validation") for state in states), rtol=1e-4)


@pytest.mark.parametrize("options", [{}, {"l1_ratio": 0.5}, {"positive": True}])
def test_the_gap_of_poor_weights_is_no_less_than_their_excess(monkeypatch, options):
    optima = figures(solved(data := rows(1, 40, 8), True, **options), "objective")
    exact = method.solve_path
    monkeypatch.setattr(method, "solve_path", lambda *arguments: 0.9 * exact(*arguments))
    poor = solved(data, True, **options | {"tol": 10})
    excess = figures(poor, "objective") - optima
    gaps = np.vectorize(lambda certificate: certificate.gap)(figures(poor, "certificate"))
    assert (excess[1:] > 0).all() and (gaps >= excess * (1 - 1e-9)).all()
    np.testing.assert_allclose(figures(solved(data, True, **options), "objective"), optima, 2e-9)


@pytest.mark.parametrize("limit", ["_MOST_ACTIVE", "_MOST_CELLS_OF_A_PATH"])
def test_what_is_too_large_goes_to_blitz(monkeypatch, limit):
    expected = figures(solved(data := rows(2, 40, 8), True), "objective")
    monkeypatch.setattr(method, limit, 2)
    state = solved(data, True)
    assert state.resident_columns
    np.testing.assert_allclose(figures(state, "objective"), expected, 2e-9)
