"""What every loss of one score must satisfy. A new file in `losses/` is tested by being there."""

import numpy as np
import pytest

import blitz_ooc
from blitz_ooc import options
from blitz_ooc.options import FitOptions
from blitz_ooc.rows.resident import ResidentRows
from tests.reference import Objective, generate, in_blocks, losses
from tests.small import resident_cap

SCORES = np.r_[np.linspace(-6.01, 6, 200), -800, -40, 40, 800]
TARGETS = np.resize([1.0, -1.0, -1.0], len(SCORES))
LOSSES = {name: kind for name, kind in options.LOSSES.items() if not kind.is_coupled()}
BOUNDED = [name for name, kind in LOSSES.items() if kind.smoothness < np.inf]

each_loss = pytest.mark.parametrize("name", LOSSES)


def valid(name, labels):
    """Return these labels or, if the loss refuses them, some counts or amounts in their place."""
    choices = labels, np.maximum(3 * labels, 0), np.exp(labels)
    return next(each for each in choices if LOSSES[name].invalid_label(each) is None)


def bound(name, targets=None, weights=None, offsets=None):
    targets = valid(name, TARGETS) if targets is None else targets
    rows = ResidentRows(len(targets), weights)
    return LOSSES[name](targets, rows, offsets=offsets, **FitOptions().parameters_of(name))


def scores_for(name):
    """Where the curvature has no bound, the loss stops growing before it would overflow."""
    return SCORES if name in BOUNDED or LOSSES[name].is_kinked else SCORES.clip(-10, 10)


@pytest.mark.parametrize("name", ["logistic", "squared", "squared-hinge", "huber"])
def test_values_and_slopes_keep_their_relative_accuracy(name):
    values, slopes, _ = bound(name).evaluate(SCORES)
    np.testing.assert_allclose([values, slopes], losses(name, TARGETS, SCORES), rtol=1e-14)


@each_loss
def test_each_derivative_is_the_slope_of_the_one_before(name):
    loss, scores = bound(name), scores_for(name)
    above, below = (np.array(loss.evaluate(scores + step)) for step in (1e-6, -1e-6))
    differences = (above - below)[:2] / 2e-6
    np.testing.assert_allclose(loss.evaluate(scores)[1:], differences, rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize("name", BOUNDED)
def test_smoothness_is_the_greatest_curvature(name):
    curvatures = bound(name).evaluate(SCORES)[2]
    assert 0.99 < curvatures.max() / LOSSES[name].smoothness <= 1


@each_loss
def test_the_lower_bound_is_the_least_loss(name):
    loss = bound(name)
    logs = np.log(np.abs(loss.targets).clip(1e-100))
    least = np.min(
        [loss.evaluate(z)[0] for z in (logs, *np.outer(range(-50, 51), TARGETS))], axis=0
    )
    np.testing.assert_allclose(least, loss.lower_bound, atol=1e-12)


@each_loss
@pytest.mark.parametrize("offsets", [None, np.cos(np.arange(len(SCORES)))], ids=["plain", "offset"])
def test_fenchel_young_holds_and_is_tight_at_the_slope(name, offsets):
    loss, scores = bound(name, offsets=offsets), scores_for(name)
    values, slopes, _ = loss.derivatives(scores)
    assert values + loss.row_conjugates(slopes.copy()) == pytest.approx(slopes * scores, abs=1e-9)
    for shrink in (0, 0.3, 1):
        duals = shrink * loss.derivatives(scores[::-1].copy())[1]
        assert (values + loss.row_conjugates(duals.copy()) >= duals * scores - 1e-9).all()


@each_loss
def test_no_score_overflows(name):
    loss = bound(name)
    for size in (800.0, 1e100):
        point = loss.at(size * np.sign(SCORES))
        assert np.isfinite([point.loss, point.dual_sum, point.curvature_sum]).all()
        assert np.isfinite(loss.link(point.scores)).all()
        assert point.loss > 1000


@each_loss
def test_a_row_weight_counts_as_so_many_copies(name):
    copies = np.arange(len(SCORES)) % 3
    weighted, scores = bound(name, weights=1.0 * copies), scores_for(name)
    repeated = bound(name, weighted.targets.repeat(copies))
    first, second = weighted.at(scores), repeated.at(scores.repeat(copies))
    assert (first.loss, first.dual_sum) == pytest.approx((second.loss, second.dual_sum))
    assert weighted.conjugate(first.dual / 2) == pytest.approx(repeated.conjugate(second.dual / 2))
    assert weighted.conjugate(0 * SCORES) == pytest.approx(0, abs=1e-12)


@pytest.mark.parametrize("name", [name for name, kind in LOSSES.items() if kind.row_slope])
def test_one_rows_slope_is_the_derivative(name):
    loss, scores = bound(name), SCORES[:200]
    pairs = zip(TARGETS, scores, strict=False)
    slopes = [loss.row_slope(target, score, loss.slope_settings()) for target, score in pairs]
    assert slopes == pytest.approx(loss.evaluate(SCORES)[1][:200])


@pytest.mark.parametrize("name", [name for name, kind in LOSSES.items() if kind.centres_labels])
def test_a_loss_that_centres_its_labels_depends_on_the_error_alone(name):
    moved = bound(name, TARGETS + 7).evaluate(SCORES + 7)[0]
    assert moved == pytest.approx(bound(name).evaluate(SCORES)[0])


@each_loss
def test_the_gap_is_never_below_the_true_suboptimality(name):
    X, y = generate(1, "logistic" if LOSSES[name].classifies else "squared", n_rows=100)
    y, is_smooth = valid(name, y), not LOSSES[name].is_kinked
    options = {"lambda_": 2.0, "l1_ratio": 1.0 * is_smooth, "intercept": is_smooth}
    truth = Objective(X, y, lambda y, z: bound(name, y).evaluate(z)[:2], **options)
    reached = truth.minimum()  # By some weights, so never below the optimum.
    for passes in (1, 2, 4, None):
        with resident_cap(500):
            result = blitz_ooc.fit(in_blocks(X, y), loss=name, max_passes=passes, **options)
        report = result.report
        assert report.objective == pytest.approx(truth.of(result.model), rel=1e-10)
        assert report.objective - report.duality_gap <= reached + 1e-10 * abs(reached)
    assert report.converged
