"""Shares of a store's segments, read in the blocks of the whole."""

import numpy as np
import pytest
from scipy import sparse

import blitz_ooc
from blitz_ooc.store.read.share import Layout
from tests.small import tiny_sizes


@pytest.mark.parametrize("n_shares", [1, 3, 16])
def test_shares_hold_their_rows_in_blocks_of_the_same_ids(n_shares, tmp_path):
    random = np.random.default_rng(0)
    X = random.integers(1, 9, (64, 3000)) * (random.random((64, 3000)) < 0.02)
    X[:4], X[4:8, 1000:] = 0, 0
    hands = [list(range(first, 16, n_shares)) for first in range(n_shares)]
    rows = sparse.csr_array(X), np.arange(64.0)
    with tiny_sizes(), blitz_ooc.convert(rows, tmp_path / "s", segment_rows=4) as store:
        whole = Layout.of(store)
        layout = whole.joined(hands)
        ids = np.split(np.flatnonzero(X.any(axis=0)), np.cumsum(layout.widths)[:-1])
        for hand in hands:
            with layout.subset(hand).open(64) as share:
                own = X[share.labels().astype(int)]
                for (block, _), wanted in zip(share.scan(len_of, 2), ids, strict=True):
                    assert np.array_equal(block.ids, wanted[own[:, wanted].any(axis=0)])
                    parts = block.data, block.indices.astype(int), block.indptr
                    read = sparse.csc_array(parts, shape=(len(own), len(block.ids)))
                    assert np.array_equal(read.toarray(), own[:, block.ids])
    assert len(layout.widths) <= len(whole.widths) / (3 if n_shares == 16 else 1)


def len_of(block):
    return len(block.ids)
