"""The collective operations, between threads."""

import numpy as np
import pytest

from blitz_ooc.columns import SparseBlock
from blitz_ooc.distributed.census import Census, records_of
from blitz_ooc.distributed.coordinator import deal
from blitz_ooc.distributed.peers import OutOfStep
from blitz_ooc.rows.resident import ResidentRows
from tests.distributed.threads import together


@pytest.mark.parametrize("size", [1, 2, 5])
@pytest.mark.parametrize("shape", [(0,), (3,), (2, 20_000), (300_001,)])
def test_every_worker_gets_the_same_bits_and_counts_what_it_sent(size, shape):
    parts = np.random.default_rng(0).normal(size=(size, *shape)) * 1e3
    results, sent = together(size, lambda peers: (peers.reduce(parts[peers.rank]), peers))
    for total, _ in results:
        assert np.array_equal(total, sum(parts[1:], parts[0]))
    assert sum(peers.bytes_sent for _, peers in results) == sum(sent)
    assert max(sent, default=0) <= 2**20
    if parts[0].size > 3:  # The least that any reduction must move.
        assert sum(sent) == 2 * (size - 1) * parts[0].nbytes


def test_one_late_worker_makes_all_late_in_the_same_round():
    def work(peers):
        before = peers.late
        peers.reduce(np.zeros(1))
        return before, peers.late

    assert together(3, work, late=[1])[0] == [(False, True)] * 3


def test_vectors_of_different_lengths_are_an_error():
    with pytest.raises(OutOfStep):
        together(2, lambda peers: peers.reduce(np.zeros(1 + peers.rank)))


@pytest.mark.parametrize(("size", "width"), [(2, 50), (4, 50), (4, 5000)])
def test_the_census_has_the_statistics_of_all_rows(size, width, tmp_path):
    random = np.random.default_rng(1)
    X = random.normal(size=(size, 6, width)) * (random.random((size, 6, width)) < 0.2)
    X[1, 0], X[0, :, width // 2 :], X[:, :, 0] = 1, 0, 1e8 + random.normal(size=(size, 6))
    weights = random.random((size, 6))
    ids = np.arange(width, dtype=np.uint64) + np.uint64(2**64 - width)

    def work(peers):
        columns, rows = np.nonzero(X[peers.rank].T)
        present, starts = np.unique(columns, return_index=True)
        block = SparseBlock(
            ids[present], np.append(starts, len(rows)), rows.astype(np.uint16),
            X[peers.rank][rows, columns],
        )  # fmt: skip
        census = Census(peers, weights.sum(axis=1), np.array([width]), tmp_path)
        first = census.page(0, records_of(block, ResidentRows(6, weights[peers.rank])))
        rounds, again = peers.rounds, census.page(0, None)
        census.close()
        assert np.array_equal(first, again) and peers.rounds == rounds
        return first

    pages, _ = together(size, work)
    assert len({page.tobytes() for page in pages}) == 1
    whole, page = X.reshape(-1, width), pages[0]
    means = np.average(whole, axis=0, weights=weights.ravel())
    assert np.array_equal(page["id"], ids)
    assert np.array_equal(page["count"], np.count_nonzero(whole, axis=0))
    assert np.array_equal(page["charge"], np.count_nonzero(X, axis=1).max(axis=0))
    np.testing.assert_allclose(page["mean"], means, rtol=1e-12, atol=1e-15)
    np.testing.assert_allclose(page["squares"], weights.ravel() @ (whole - means) ** 2, rtol=1e-7)


def test_segments_are_dealt_evenly():
    assert deal([1, 5, 1, 1, 2], 2) == [[1], [0, 2, 3, 4]]
