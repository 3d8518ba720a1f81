"""The sparse kernels against dense arithmetic."""

import numpy as np
import pytest

from blitz_ooc.columns.sparse.products import Panel, accumulate, correlate
from blitz_ooc.losses.base.piecewise import Squared
from blitz_ooc.penalties.base.separable import Penalty
from blitz_ooc.problem import Problem
from blitz_ooc.readers.matrices.source import MatrixSource
from blitz_ooc.rows.base import Weighting
from blitz_ooc.runtime.threads import Team
from blitz_ooc.solvers.newton.gram_cache import GramCache
from tests.reference import generate

X, Y = generate(0, n_rows=3000, n_columns=300)
((BLOCK, _),) = MatrixSource(X, Y, block_entries=X.size).scan(lambda block: None, 1)
RANDOM = np.random.default_rng(0)
COLUMNS, WEIGHTS, ROW_WEIGHTS = RANDOM.permutation(300)[:280], X[0, :280], RANDOM.random(3000)


@pytest.mark.parametrize("count", [1, 2, 3, 19])
def test_a_panel_multiplies_each_of_its_vectors(count):
    panel = Panel(3000, count)
    for number in range(count):
        panel[number][:] = X[:, number]
    assert np.allclose(panel.correlate(BLOCK, COLUMNS), X[:, :count].T @ X[:, COLUMNS])


def test_threads_change_no_bit_of_a_product():
    def products(threads):
        total = np.zeros(3000)
        accumulate(BLOCK, COLUMNS, WEIGHTS, total, Team(threads))
        return np.r_[total, correlate(BLOCK, COLUMNS, Y, Team(threads))]

    assert np.allclose(products(1), np.r_[X[:, COLUMNS] @ WEIGHTS, Y @ X[:, COLUMNS]])
    assert (products(1) == products(3)).all()


@pytest.mark.parametrize(("precise", "error"), [(True, 1e-13), (False, 1e-5)])
def test_a_cached_gram_matrix_stays_right_as_columns_come_and_go(precise, error):
    cache, scales = GramCache(10**7, Team(2)), 1 / np.linalg.norm(X, axis=0)
    cache.reset(Problem(Squared(), Penalty(), Weighting(3000), Y), ROW_WEIGHTS, precise)
    cache.extend(BLOCK, COLUMNS[:200], scales[COLUMNS[:200]])
    cache.keep(np.arange(200) % 3 > 0)
    cache.extend(BLOCK, np.r_[cache.ids.astype(int), COLUMNS[200:]], scales[COLUMNS[200:]])
    columns, size = X[:, cache.ids] * scales[cache.ids], len(cache.ids)
    columns -= np.average(columns, axis=0, weights=ROW_WEIGHTS)
    expected = columns.T @ (ROW_WEIGHTS[:, None] * columns)
    assert size == 213
    assert np.abs(cache.storage[:size, :size] - expected).max() < error
