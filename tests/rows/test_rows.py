"""Sums over resident rows are those that NumPy finds."""

import numpy as np
import pytest

from blitz_ooc.columns.base.panel import Panel
from blitz_ooc.options import LOSSES
from blitz_ooc.readers.matrices.source import MatrixSource
from blitz_ooc.rows.base import Scan, balanced
from blitz_ooc.rows.resident import ResidentRows
from tests.reference import generate, losses

X, Y = generate(0, n_rows=90)
SCORES, WEIGHTS = X[:, 0] - X[:, 1], np.arange(90) % 4 / 2
ROWS = ResidentRows(90, WEIGHTS)


def test_the_objective_and_the_dual_value_are_weighted():
    point = (loss := LOSSES["logistic"](Y, ROWS)).at(SCORES)
    found = point.loss, loss.conjugate(point.dual), ROWS.length(point.dual), ROWS.total
    values, slopes = losses("logistic", Y, SCORES)
    conjugate, length = WEIGHTS @ (slopes * SCORES - values), np.sqrt(WEIGHTS @ slopes**2)
    assert found == pytest.approx((WEIGHTS @ values, conjugate, length, WEIGHTS.sum()))


def test_a_pass_gives_the_live_columns_correlations_and_statistics():
    (panel := Panel(90, 1))[0][:] = SCORES
    scan = Scan(panel, [ROWS], False, lambda ids: np.flatnonzero(ids % 2 == 0))
    (scanned,) = ROWS.scan(MatrixSource(X, Y), scan, 1)
    statistics, means = scanned.statistics[ROWS], np.average(X[:, ::2], axis=0, weights=WEIGHTS)
    found = scanned.correlations[0], statistics.means, statistics.centred_squares
    assert np.allclose(found, [SCORES @ X[:, ::2], means, WEIGHTS @ (X[:, ::2] - means) ** 2])


def test_balanced_classes_weigh_the_same():
    weights = balanced(np.array([-1, 1]), Y, WEIGHTS)
    assert [weights[y == Y].sum() for y in (-1, 1)] == pytest.approx([WEIGHTS.sum() / 2] * 2)
