"""The exact minimiser of a penalised quadratic, against a trial of every pattern of pieces."""

import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from blitz_ooc.penalties.base.separable import SeparableTerms
from blitz_ooc.solvers.exact.active_set import minimize_exactly

SIZE = 5
BOUNDS = [(-np.inf, np.inf), (0, np.inf), (-0.4, 0.7)]


def value(R, gradient, weights, l1, step):
    return gradient @ step + np.sum((R @ step) ** 2) / 2 + l1 @ np.abs(weights + step)


def least_value(R, gradient, weights, l1, bounds):
    """Each weight is free with a sign, or rests at 0 or at a bound."""
    H, values = R.T @ R, []
    states = [(-1, 0), (1, 0), *((0, end) for end in {0, *bounds} if np.isfinite(end))]
    for pattern in itertools.product(states, repeat=SIZE):
        signs, new = np.array(pattern, float).T
        on = signs != 0
        new[on] = np.linalg.solve(H[on][:, on], (H @ (weights - new) - gradient - l1 * signs)[on])
        if (new * signs >= 0).all() and (new == new.clip(*bounds)).all():
            values.append(value(R, gradient, weights, l1, new - weights))
    return min(values)


@given(st.integers(0, 2**32), st.sampled_from(BOUNDS), st.sampled_from([1, 1e-2, 1e-4]))
def test_the_step_ends_at_the_minimum(seed, bounds, spread):
    random = np.random.default_rng(seed)
    A = random.normal(size=(9, 1)) + spread * random.normal(size=(9, SIZE))
    weights = (random.normal(size=SIZE) * (random.random(SIZE) < 0.6)).clip(*bounds)
    l1 = spread * random.random(SIZE) * (random.random(SIZE) < 0.8)
    terms = SeparableTerms.of(SIZE, l1).within(*bounds)
    order = np.argsort(~terms.is_smooth(weights), kind="stable")
    A, weights, l1, terms = A[:, order], weights[order], l1[order], terms.take(order)
    R, gradient = np.linalg.qr(A, "r"), A.T @ random.normal(size=9)

    step, pivots = minimize_exactly(R.T.copy(), gradient.copy(), weights, terms, 0.0, 100)

    assert pivots < 100
    assert weights + step == pytest.approx((weights + step).clip(*bounds), rel=1e-15, abs=0)
    expected = least_value(R, gradient, weights, l1, bounds)
    assert value(R, gradient, weights, l1, step) == pytest.approx(expected, rel=1e-7, abs=1e-10)
