"""Each smooth loss against its formula, its derivatives and Fenchel's equality."""

import numpy as np
import pytest

from blitz_ooc.losses.base.piecewise import Huber, Logistic, Squared, SquaredHinge
from tests.reference import losses

LOSSES = {
    "logistic": Logistic(),
    "squared": Squared(),
    "squared-hinge": SquaredHinge(),
    "huber": Huber(),
}
SCORES = np.r_[np.linspace(-6.01, 6, 200), -800, -40, 40, 800]
TARGETS = np.resize([1.0, -1.0, -1.0], len(SCORES))

pytestmark = pytest.mark.parametrize("name", LOSSES)


def test_values_and_slopes_keep_their_relative_accuracy(name):
    values, slopes, _ = LOSSES[name].evaluate(TARGETS, SCORES)
    np.testing.assert_allclose([values, slopes], losses(name, TARGETS, SCORES), rtol=1e-14)


def test_curvature_is_the_slope_of_the_slope(name):
    above, below = (losses(name, TARGETS, SCORES + step)[1] for step in (1e-6, -1e-6))
    curvatures = LOSSES[name].evaluate(TARGETS, SCORES)[2]
    assert curvatures == pytest.approx((above - below) / 2e-6, abs=1e-6)
    assert curvatures.max() == pytest.approx(LOSSES[name].smoothness, rel=1e-3)


def test_the_conjugate_meets_the_loss_at_its_slope(name):
    values, slopes = losses(name, TARGETS, SCORES)
    assert LOSSES[name].conjugate(TARGETS, slopes) == pytest.approx(
        slopes * SCORES - values, abs=1e-12
    )
