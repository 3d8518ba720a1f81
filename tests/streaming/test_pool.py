"""The pool keeps the nearest columns, unaltered, and knows the nearest that it left out."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from blitz_ooc.streaming.pool import PINNED, Pool
from tests.reference import generate, in_blocks


@given(st.integers(0, 10**6), st.integers(100, 3000), st.integers(5, 120), st.booleans())
def test_every_resident_column_is_nearer_than_any_other(seed, entries, columns, ascending):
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
    assert distances[block.ids].max() <= pool.threshold == distances[left_out].min(initial=np.inf)
    assert pool.clearance == clearances[left_out].min(initial=np.inf)
    for j, start, stop in zip(block.ids, block.indptr, block.indptr[1:], strict=False):
        assert block.indices[start:stop].tolist() == np.flatnonzero(X[:, j]).tolist()
        assert block.data[start:stop].tolist() == X[X[:, j] != 0, j].tolist()
