import numpy as np
import pytest

from blitz_ooc.solvers.conjugate_gradients import conjugate_gradients


@pytest.mark.parametrize("is_preconditioned", [False, True])
def test_as_many_steps_as_unknowns_solve_the_system_and_gain_what_they_say(is_preconditioned):
    random = np.random.default_rng(0)
    A, b = random.normal(size=(20, 5)) * [1, 2, 3, 4, 5], random.normal(size=5)
    H, solution, residual = A.T @ A, np.zeros(5), b.copy()
    scales = H.diagonal() if is_preconditioned else 1
    steps = conjugate_gradients(H.dot, solution, residual, lambda r: r / scales)
    gain = sum(next(steps)[1] for _ in range(5))
    assert solution == pytest.approx(np.linalg.solve(H, b))
    assert residual == pytest.approx(np.zeros(5), abs=1e-9)
    assert gain == pytest.approx(b @ solution)


def test_no_step_is_taken_without_curvature():
    assert list(conjugate_gradients(np.zeros_like, np.zeros(2), np.ones(2))) == []
