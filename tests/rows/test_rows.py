"""Wherever the rows are, their sums are those that NumPy finds over all of them."""

from contextlib import closing

import numpy as np
import pytest

from blitz_ooc.columns.base.panel import Panel
from blitz_ooc.distributed.rows import WorkerRows
from blitz_ooc.options import LOSSES
from blitz_ooc.readers.matrices.source import MatrixSource
from blitz_ooc.rows.base import Rows, Scan, balanced
from blitz_ooc.rows.resident import ResidentRows
from tests.distributed.threads import together
from tests.reference import generate, losses

X, Y = generate(0, n_rows=90)
X[:30, 4] = 0  # One worker has nothing of this column.
SCORES, WEIGHTS = X[:, 0] - X[:, 1], np.arange(90) % 4 / 2


def resident(work, folder):
    return [work(ResidentRows(90, WEIGHTS), slice(None))]


def on_workers(work, folder):
    def run(peers):
        own = slice(30 * peers.rank, 30 * peers.rank + 30)
        rows = WorkerRows(ResidentRows(30, WEIGHTS[own]), peers, np.array([25]), folder)
        with closing(rows):
            return work(rows, own)

    return together(3, run)[0]


PLACES = {ResidentRows: resident, WorkerRows: on_workers}


@pytest.fixture(params=PLACES, ids=lambda kind: kind.__name__)
def each_process(request, tmp_path):
    """Return a function that gives `work(rows, which of all rows those are)` of each process."""
    return lambda work: PLACES[request.param](work, tmp_path)


def test_every_kind_of_rows_is_in_this_suite():
    assert set(Rows.__subclasses__()) == set(PLACES)


def test_the_objective_and_the_dual_value_are_the_same(each_process):
    def work(rows, own):
        loss = LOSSES["logistic"](Y[own], rows)
        point = loss.at(SCORES[own])
        return point.loss, loss.conjugate(point.dual), rows.length(point.dual), rows.total

    values, slopes = losses("logistic", Y, SCORES)
    conjugate, length = WEIGHTS @ (slopes * SCORES - values), np.sqrt(WEIGHTS @ slopes**2)
    for found in each_process(work):
        assert found == pytest.approx((WEIGHTS @ values, conjugate, length, WEIGHTS.sum()))


def test_a_pass_gives_the_live_columns_correlations_and_statistics(each_process):
    def work(rows, own):
        panel = Panel(rows.n_rows, 1)
        panel[0][:] = SCORES[own]
        scan = Scan(panel, [rows], False, lambda ids: np.flatnonzero(ids % 2 == 0))
        (scanned,) = rows.scan(MatrixSource(X[own], Y[own]), scan, 1)
        statistics = scanned.statistics[rows]
        return rows.reduce(scanned.correlations)[0], statistics.means, statistics.centred_squares

    means = np.average(X[:, ::2], axis=0, weights=WEIGHTS)
    for found in each_process(work):
        assert np.allclose(found, [SCORES @ X[:, ::2], means, WEIGHTS @ (X[:, ::2] - means) ** 2])


def test_a_sum_of_some_places_leaves_out_the_others(each_process):
    for found in each_process(lambda rows, own: rows.reduce_some(X[own].sum(0), np.arange(3, 9))):
        assert found == pytest.approx(np.r_[np.zeros(3), X.sum(0)[3:9], np.zeros(16)])


def test_balanced_classes_weigh_the_same_over_all_rows(each_process):
    def work(rows, own):
        return balanced(np.array([-1, 1]), Y[own], rows.weights, rows.reduce)

    weights = np.concatenate(each_process(work))
    assert [weights[y == Y].sum() for y in (-1, 1)] == pytest.approx([WEIGHTS.sum() / 2] * 2)
