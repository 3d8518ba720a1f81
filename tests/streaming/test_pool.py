"""The pool keeps the nearest columns, unaltered, and knows the nearest that it left out."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from blitz_ooc.streaming.pool import PINNED, Pool
from tests.reference import generate, in_blocks


@given(st.integers(0, 10**6), st.integers(100, 3000), st.integers(5, 120), st.booleans())
def test_every_column_within_the_threshold_is_resident(seed, entries, columns, ascending):
    X, y = generate(seed, n_columns=100)
    source, random = in_blocks(X, y), np.random.default_rng(seed)
    distances, clearances = random.random((2, 100))
    distances = np.sort(distances) if ascending else distances
    distances[[3, 97]] = PINNED
    pool = Pool(source.shape, entries, columns)
    for block, _ in source.scan(lambda block: None, 1):
        ids, done = block.ids, (int(block.ids[-1]) + 1) / 100
        pool.offer(block, np.arange(len(ids)), distances[ids], clearances[ids], done)

    block = pool.block
    left_out = np.setdiff1d(np.arange(100), block.ids.astype(int))
    assert {3, 97} <= set(block.ids.tolist())
    assert pool.threshold == distances[left_out].min(initial=np.inf)
    assert pool.clearance == clearances[left_out].min(initial=np.inf)
    assert pool.load(block.counts().sum(), len(block.ids)) <= 1
    for j, start, stop in zip(block.ids, block.indptr, block.indptr[1:], strict=False):
        assert block.indices[start:stop].tolist() == np.flatnonzero(X[:, j]).tolist()
        assert block.data[start:stop].tolist() == X[X[:, j] != 0, j].tolist()


def _pass(pool, source, distances):
    pool.clear()
    for block, _ in source.scan(lambda block: None, 1):
        own, done = distances[block.ids], (int(block.ids[-1]) + 1) / len(distances)
        pool.offer(block, np.arange(len(own)), own, own, done)
    return set(pool.block.ids.tolist())


def test_a_paced_pass_keeps_the_nearest_without_evicting(monkeypatch):
    source = in_blocks(*generate(0, n_columns=4000))
    pool = Pool(source.shape, source.shape.nnz // 10, 4000)
    monkeypatch.delattr(Pool, "_evict")
    distances = np.random.default_rng(0).uniform(0.5, 1, 4000)
    assert set(distances.argsort()[:250].tolist()) <= _pass(pool, source, distances)


def test_a_pool_that_the_pace_left_empty_is_filled_by_the_next_pass():
    source = in_blocks(*generate(0, n_columns=4000))
    pool, distances = Pool(source.shape, source.shape.nnz // 10, 4000), np.geomspace(1, 1e4, 4000)
    first, second = (len(_pass(pool, source, distances)) for _ in range(2))
    assert first < 150 and second >= 190
