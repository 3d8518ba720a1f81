"""The losses that couple rows or classes, against their definitions."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize

from blitz_ooc.options import LOSSES
from blitz_ooc.rows.resident import ResidentRows
from tests.families import Case

each_loss = pytest.mark.parametrize(
    "name", [name for name, kind in LOSSES.items() if kind.is_coupled()]
)
seeds = st.integers(0, 10**6)


class Bound:
    """A loss of some rows, beside its definition. Scores are drawn in the loss's own shape."""

    def __init__(self, name, seed, n_rows=40):
        self.case = case = Case.draw(seed, name, n_rows)
        self.random, rows = np.random.default_rng(seed), ResidentRows(n_rows, case.weights)
        targets = np.unique(case.y, return_inverse=True)[1] if case.n_outputs > 1 else case.y
        self.loss = LOSSES[name](targets, rows, offsets=case.offsets, events=case.events)
        self.shape = (case.n_outputs, n_rows) if case.n_outputs > 1 else (n_rows,)

    def draw(self, size=1.0):
        return size * self.random.normal(size=self.shape)

    def defined(self, scores):
        value, slopes = self.case.of_scores(np.atleast_2d(scores).T)
        return value - self.case.saturated, slopes.T.reshape(self.shape)


@each_loss
@given(seed=seeds, size=st.sampled_from([0.0, 1.0, 30.0, 1e4]))
def test_the_value_and_the_gradient_are_those_of_the_definition(name, seed, size):
    bound = Bound(name, seed)
    point = bound.loss.at(scores := bound.draw(size))
    value, gradient = bound.defined(scores)
    assert point.loss == pytest.approx(value, rel=1e-11)
    assert bound.loss.least == pytest.approx(bound.case.saturated)
    np.testing.assert_allclose(point.dual, gradient, atol=1e-10)


@each_loss
@given(seed=seeds)
def test_the_hessian_is_the_slope_of_the_gradient(name, seed):
    bound = Bound(name, seed)
    scores, moves = bound.draw(2), bound.draw()
    above, below = (bound.defined(scores + step * moves)[1] for step in (1e-6, -1e-6))
    product = bound.loss.hessian(bound.loss.at(scores))(moves)
    np.testing.assert_allclose(product, (above - below) / 2e-6, atol=1e-7)


@each_loss
@pytest.mark.parametrize("shares", [(1, 0), (0.3, 0), (0.5, 0.4), (0, 0)])
def test_the_conjugate_of_a_mix_of_gradients_is_the_greatest_fenchel_difference(name, shares):
    bound = Bound(name, 1, n_rows=15)
    dual = sum(share * bound.defined(bound.draw())[1] for share in shares)

    def difference(flat):
        value, gradient = bound.defined(scores := flat.reshape(bound.shape))
        return value - (dual * scores).sum(), (gradient - dual).ravel()

    found = optimize.minimize(difference, np.zeros(dual.size), jac=True, tol=1e-10)
    assert bound.loss.conjugate(dual) == pytest.approx(-found.fun, abs=1e-6)
