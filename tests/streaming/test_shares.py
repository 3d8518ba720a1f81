"""The workers' shares of the rows, and the sums that they send."""

import pickle
from contextlib import closing
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import blitz_ooc
from blitz_ooc.rows.tiled.sums import Parcel, Sum
from blitz_ooc.runtime.scratch import ScratchFile
from blitz_ooc.streaming.tiling.catalogue import Catalogue
from blitz_ooc.streaming.tiling.local import Original
from blitz_ooc.streaming.tiling.reduction import reduce_into
from blitz_ooc.streaming.tiling.share import Listing, Recipe, Share
from blitz_ooc.streaming.tiling.shelves import Chooser, shelve
from blitz_ooc.streaming.tiling.spread import split_rows
from tests.reference import generate


def segments_of(rows, lengths):
    nnz = tuple(count * length for count, length in zip(rows, lengths, strict=True))
    return SimpleNamespace(segment_rows=tuple(rows), segment_nnz=nnz)


@given(
    sizes=st.lists(st.tuples(st.integers(1, 50), st.integers(0, 999)), min_size=1, max_size=6),
    count=st.integers(1, 20),
)
def test_every_row_is_in_one_share_and_no_share_is_empty(sizes, count):
    rows, lengths = zip(*sizes, strict=True)
    shares = split_rows(segments_of(rows, lengths), count := min(count, sum(rows)))
    assert len(shares) == count and all(shares)
    assert [row for share in shares for row in share] == list(range(sum(rows)))


def test_shares_cost_alike_and_end_with_a_segment_that_ends_near():
    assert split_rows(segments_of([1000, 1000], [90, 10]), 2)[0] == range(666)
    assert split_rows(segments_of([1020, 980], [10, 10]), 2)[0] == range(1020)


class Products(Sum):
    """Aᵀy, and the labels themselves."""

    def __init__(self, site=None):
        self.sums, self.labels = np.zeros(100), []

    def add(self, tile):
        tile.shelves[-1].correlate(tile.vectors.labels, 0, self.sums)
        self.labels += tile.vectors.labels.tolist()

    def arrays(self):
        return [self.sums]

    def parcels(self):
        return [Parcel(2**22, lambda label=label: label) for label in self.labels]

    def unpack(self, content):
        self.labels.append(content)


class AtOnce:
    """A cluster that pickles all that a task is given and returns, as if each ran elsewhere."""

    rounds = n_joints = 0

    def submit(self, seat, work, *inputs):
        self.n_joints += len(inputs) == 2
        return pickle.loads(pickle.dumps(work(*pickle.loads(pickle.dumps(inputs)))))

    def result(self, task):
        return task


@pytest.mark.parametrize(("memory", "n_joints"), [(2**30, 3), (2**22, 0)])
def test_shares_and_their_sums_may_move_at_any_moment(memory, n_joints, tmp_path):
    (X, y), cluster, subtotals = generate(0, "squared"), AtOnce(), []
    store = blitz_ooc.convert((X, y), tmp_path / "s", segment_rows=25)
    with closing(ScratchFile(tmp_path)) as ids, closing(ScratchFile(tmp_path)) as figures:
        catalogue, chooser = Catalogue(ids, figures), Chooser(lambda ids, *_: ids.argsort(), False)
        shelf = shelve(catalogue, chooser.survey(store, 1, store.cuts()))
        listings, columns = [*Listing.each_of(catalogue, shelf)], catalogue.ids(range(X.shape[1]))
    for rows in split_rows(store, 5):
        share = Share(Recipe(Original(store, rows, None, 1, 0), tmp_path, 8, 0))
        for _ in range(2):  # A task may run twice.
            share.copy_shelf(*listings, number=0, shelf=shelf)
        share = pickle.loads(pickle.dumps(share))
        subtotals.append(share.add_up(Products, n_shelves=1, stride=1, threads=2))
    reduce_into(total := Products(), cluster, "abcde", subtotals, memory)
    assert cluster.n_joints == n_joints
    np.testing.assert_allclose(total.sums[: len(columns)], y @ X[:, columns])
    assert sorted(total.labels) == sorted(y)
