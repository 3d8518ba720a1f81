import numpy as np
import pytest

from blitz_ooc.duality import Rounding
from blitz_ooc.penalties.base.groups import GroupLasso
from blitz_ooc.penalties.base.separable import SeparableTerms

GROUP = np.array([0, 1, 0, 2, 1, 0])


def terms_of(A):
    norms = np.linalg.norm(A, axis=0)
    return GroupLasso.joining(SeparableTerms(norms, np.zeros(6), norms), GROUP, 0.0, 1.0)


def loads(A, x):
    """Return each group's ‖A_gᵀx‖ over its bound, which here is its Frobenius norm."""
    blocks = [A[:, group == GROUP] for group in range(3)]
    return np.array([np.linalg.norm(x @ block) / np.linalg.norm(block) for block in blocks])


@pytest.mark.parametrize("seed", range(20))
def test_the_step_and_the_scale_stop_on_the_boundary(seed):
    rng = np.random.default_rng(seed)
    A, (x, y) = rng.normal(size=(5, 6)), rng.normal(size=(2, 5))
    x, y = 3 * x / loads(A, x).max(), y / loads(A, y).max() * min(seed / 10, 1)
    limit = terms_of(A).step_limit(x @ A, y @ A, Rounding())
    assert limit.scale == pytest.approx(1 / 3)
    assert loads(A, y + limit.step * (x - y)).max() == pytest.approx(1)
    assert loads(A, y + (limit.step + 1e-6) * (x - y)).max() > 1


def test_a_distance_is_exact_for_parallel_columns_where_the_longest_would_overstate_it():
    unit = np.array([0.6, 0.8])
    A = np.outer(unit, [1, 2, 1, 3, -2, 1])
    distances = terms_of(A).distances(0.25 * unit @ A, np.zeros(6), 0.0, 1.0)
    assert distances == pytest.approx(np.full(6, 0.75))
    assert loads(A, (0.25 + 0.75) * unit) == pytest.approx(np.ones(3))


def test_a_change_far_below_the_penalty_is_accurate():
    terms, old = terms_of(np.eye(6)), np.array([3.0, 0, 4, 0, 0, 0])
    new = old + np.array([2.0**-48, 0, 0, 0, 0, 0])
    assert terms.change(old, new) * 2.0**48 == pytest.approx(np.sqrt(3) * 3 / 5, rel=1e-9)
