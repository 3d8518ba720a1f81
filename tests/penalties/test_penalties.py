"""What every penalty must satisfy. A new file in `penalties/` is tested by being there."""

import numpy as np
import pytest

import blitz_ooc
from blitz_ooc.duality import Rounding
from blitz_ooc.options import PENALTIES
from blitz_ooc.penalties.base.penalty import ColumnStatistics
from blitz_ooc.readers.matrices.source import MatrixSource
from blitz_ooc.rows.resident import ResidentRows
from tests.reference import Objective, generate, in_blocks
from tests.small import resident_cap

SIZE = 12
GRID = np.linspace(-20, 20, 80_001)[:, None]
RANDOM = np.random.default_rng(0)
SQUARES, CURVATURES = RANDOM.uniform(5, 20, SIZE), RANDOM.uniform(0.5, 2, SIZE)
PULLED, AT_Y = RANDOM.normal(size=(2, SIZE)) * [[2.5], [0.01]]
SETTINGS = [{}, {"l1_ratio": 0.4}, {"l1_ratio": 0.0}, {"positive": True}, {"standardize": False}]

pytestmark = [
    pytest.mark.parametrize("name", PENALTIES),
    pytest.mark.parametrize("settings", SETTINGS, ids=str),
]


def terms_of(name, settings, strength=1.0):
    ids, counts = np.arange(SIZE, dtype=np.uint64), np.full(SIZE, 5)
    statistics = ColumnStatistics(ids, counts, np.zeros(SIZE), SQUARES, 10.0)
    return PENALTIES[name](**settings).on(statistics, strength)


def on_grid(terms):
    """Return each column's term at each weight of the grid."""
    is_allowed = (terms.lower <= GRID) & (terms.upper >= GRID)
    return np.where(is_allowed, terms.l1 * np.abs(GRID) + terms.l2 * GRID**2 / 2, np.inf)


def test_the_prox_is_what_a_search_finds(name, settings):
    terms = terms_of(name, settings)
    best = GRID[np.argmin(CURVATURES * GRID**2 / 2 - PULLED * GRID + on_grid(terms), axis=0), 0]
    assert terms.prox(PULLED, CURVATURES) == pytest.approx(best, abs=1e-3)
    assert best.any()


def test_only_the_prox_has_no_violation(name, settings):
    terms = terms_of(name, settings)
    best = terms.prox(PULLED, CURVATURES)
    other = terms.nearest(0.3 - best / 2)
    for weights in (best, other):
        slopes = CURVATURES * weights - PULLED
        residuals = terms.residuals(weights, slopes, np.sqrt(CURVATURES))
        assert np.array_equal(terms.violations(weights, slopes) > 1e-12, weights != best)
        assert np.array_equal(np.abs(residuals) > 1e-12, weights != best)


def test_the_value_is_in_proportion_to_lambda_and_a_change_is_its_difference(name, settings):
    terms, tripled = terms_of(name, settings), terms_of(name, settings, 3.0)
    old, new = terms.nearest(PULLED), terms.nearest(PULLED[::-1])
    assert tripled.value(old) == pytest.approx(3 * terms.value(old))
    assert terms.change(old, new) == pytest.approx(terms.value(new) - terms.value(old))


def test_the_cost_of_each_dual_step_bounds_the_conjugate(name, settings):
    terms = terms_of(name, settings)
    for mix in terms.step_limit(PULLED, AT_Y, Rounding()).candidates():
        conjugate = (-mix.of(PULLED, AT_Y) * GRID - on_grid(terms)).max(axis=0).sum()
        assert conjugate <= mix.cost + 1e-9


def test_the_gap_is_never_below_the_true_suboptimality(name, settings):
    X, y = generate(2, "squared", n_rows=100)
    ((block, _),) = MatrixSource(X, y).scan(lambda block: None, 1)
    terms = PENALTIES[name](**settings).on(ResidentRows(100).statistics(block), 8.0)
    truth = Objective(X, y, "squared", 8.0)
    truth.l1, truth.l2, truth.lower, truth.upper = terms.l1, terms.l2, terms.lower, terms.upper
    reached, options = truth.minimum(), {"loss": "squared", "penalty": name, "lambda_": 8.0}
    if PENALTIES[name].least_concavity is not None:  # No gap bounds it, but it descends from there.
        report = blitz_ooc.fit((X, y), **options, **settings).report
        assert report.converged and report.objective <= reached * (1 + 1e-4)
        return
    for passes in (1, 2, 4, None):
        with resident_cap(500):
            result = blitz_ooc.fit(in_blocks(X, y), max_passes=passes, **options, **settings)
        assert result.report.objective == pytest.approx(truth.of(result.model), rel=1e-10)
        assert result.report.objective - result.report.duality_gap <= reached * (1 + 1e-10)
    assert result.report.converged
