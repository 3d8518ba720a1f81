"""The exact minimiser of a penalised quadratic, against a trial of every pattern of signs."""

import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from blitz_ooc.solvers.exact.active_set import is_active, minimize_exactly

SIZE = 5


def value(R, gradient, weights, l1, step):
    return gradient @ step + np.sum((R @ step) ** 2) / 2 + l1 @ np.abs(weights + step)


def least_value(R, gradient, weights, l1, positive):
    H, values = R.T @ R, []
    for signs in map(np.array, itertools.product((0, 1) if positive else (-1, 0, 1), repeat=SIZE)):
        on, new = signs != 0, np.zeros(SIZE)
        new[on] = np.linalg.solve(H[on][:, on], (H @ weights - gradient - l1 * signs)[on])
        if (new * signs >= 0).all():
            values.append(value(R, gradient, weights, l1, new - weights))
    return min(values)


@given(st.integers(0, 2**32), st.booleans(), st.sampled_from([1, 1e-2, 1e-4]))
def test_the_step_ends_at_the_minimum(seed, positive, spread):
    random = np.random.default_rng(seed)
    A = random.normal(size=(9, 1)) + spread * random.normal(size=(9, SIZE))
    weights = random.normal(size=SIZE) * (random.random(SIZE) < 0.5)
    weights = np.abs(weights) if positive else weights
    l1 = spread * random.random(SIZE) * (random.random(SIZE) < 0.8)
    order = np.argsort(~is_active(weights, l1, positive), kind="stable")
    A, weights, l1 = A[:, order], weights[order], l1[order]
    R, gradient = np.linalg.qr(A, "r"), A.T @ random.normal(size=9)

    step, pivots = minimize_exactly(R.T.copy(), gradient.copy(), weights, l1, positive, 0.0, 100)

    assert pivots < 100
    assert not positive or (weights + step >= 0).all()
    expected = least_value(R, gradient, weights, l1, positive)
    assert value(R, gradient, weights, l1, step) == pytest.approx(expected, rel=1e-7, abs=1e-10)
