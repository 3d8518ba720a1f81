"""A store's copy in tiles has the store's entries, and its products are NumPy's."""

import tempfile
from contextlib import ExitStack, closing
from functools import partial
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import blitz_ooc
from blitz_ooc.rows.bend import Bend
from blitz_ooc.rows.resident import ResidentRows
from blitz_ooc.rows.tiled import chunks
from blitz_ooc.rows.tiled.file import TileFile
from blitz_ooc.rows.tiled.matrix import triangle_size
from blitz_ooc.rows.tiled.slots import Slots
from blitz_ooc.runtime.scratch import ScratchFile
from blitz_ooc.runtime.threads import Team
from blitz_ooc.solvers.condensed import triangle
from blitz_ooc.solvers.condensed.intercepts import Intercepts
from blitz_ooc.streaming.tiling import copy
from blitz_ooc.streaming.tiling.catalogue import Catalogue
from blitz_ooc.streaming.tiling.shelves import Chooser, shelve
from tests.small import tiny_sizes, tiny_tiles

assert_close = partial(np.testing.assert_allclose, atol=1e-8)


def mixed_matrix(random, n_rows):
    """Return full, frequent and rare columns, of ones and of other values."""
    shares = np.r_[1, 1, 1, random.choice([0.9, 0.3, 0.02], 37)]
    X = 1.0 * (random.random((n_rows, 40)) < shares)
    X[:, 1::3] *= random.integers(2, 9, (n_rows, 13))
    X[random.integers(n_rows, size=40), np.arange(40)] = 1
    return X


@given(
    seed=st.integers(0, 10**6),
    tile_rows=st.sampled_from([1, 16, 256]),
    segment_rows=st.sampled_from([37, 300]),
    threads=st.integers(1, 2),
    n_bins=st.sampled_from([2, 1000]),
    rows=st.sampled_from([range(300), range(50, 211)]),
)
def test_tiles_give_numpys_products(
    tmp_path_factory, seed, tile_rows, segment_rows, threads, n_bins, rows
):
    random, folder = np.random.default_rng(seed), tmp_path_factory.mktemp("tiles")
    X = mixed_matrix(random, 300)
    with ExitStack() as stack:
        stack.enter_context(tiny_sizes()), stack.enter_context(tiny_tiles())
        patch = stack.enter_context(pytest.MonkeyPatch.context())
        patch.setattr(copy, "_LEAST_BINS_BYTES", 64 * 14 * n_bins)
        store = blitz_ooc.convert((X, X[:, 5]), folder / "store", segment_rows=segment_rows)
        file, *others = (stack.enter_context(closing(ScratchFile(folder))) for _ in range(3))
        tiles, catalogue = (
            TileFile(file, len(rows), tile_rows, store.shape.value_dtype),
            Catalogue(*others),
        )
        copier = copy.Copier(stack.enter_context(store), rows, tiles, catalogue, threads, 0)
        for remainder in (1, 0):  # A third of the columns are left out.
            chooser = Chooser(lambda ids, *_, r=remainder: np.flatnonzero(ids % 3 == r), False)
            copier.add(shelve(catalogue, chooser.survey(store, threads, store.cuts())))
        ids = catalogue.ids(range(catalogue.n_columns))
        assert ids.tolist() == [*range(1, 40, 3), *range(0, 40, 3)]
        for number in random.choice(tiles.n_tiles, 3):
            first, whole = tiles.read(number, 2, tiles.room())
            A = X[rows][number * tile_rows :][:tile_rows, ids]
            check_tile(first, A * (ids % 3 == 1), random)
            check_tile(whole, A, random)


def check_tile(tile, A, random):
    x, weights = random.normal(size=len(A)), random.integers(3, size=len(A)) / 2
    sums, figures = np.zeros(20), np.zeros((20, 4))
    tile.correlate(x, 3, sums)
    tile.describe(ResidentRows(len(A), weights, x > 1), x, 3, figures)
    expected = [(x <= 1) @ (1.0 * (A != 0)), weights @ A, weights @ A**2, x @ A]
    np.testing.assert_allclose(sums, (x @ A)[3:23], atol=1e-10)
    np.testing.assert_allclose(figures.T, np.array(expected)[:, 3:23], atol=1e-10)

    for n_outputs in (1, 3):
        check_selection(tile, A, n_outputs, random)


def check_selection(tile, A, n_outputs, random):
    """Here the outputs' rows are stacked, and a slot's column is 0 in all but its own."""
    n_rows, pairs = len(A), random.choice(min(A.shape[1], 24 // n_outputs) * n_outputs, 12, False)
    numbers, outputs = np.divmod(pairs, n_outputs)
    slots = Slots(np.sort(numbers), numbers.argsort(), outputs, n_outputs)
    selection, A, ones = tile.select(slots), A[:, numbers], np.eye(n_outputs).repeat(n_rows, 0)
    stacked, shape = np.tile(A, (n_outputs, 1)) * ones[:, outputs], slots.shape(n_rows)
    w, c, x = random.random(12), random.random(n_outputs), random.normal(size=shape)
    selection.correlate(x, sums := np.zeros(12))
    assert_close(selection.scores(w, c, n_rows), (stacked @ w + ones @ c).reshape(shape))
    assert_close(sums, x.ravel() @ stacked)
    assert (selection.row_lengths(range(3, 8), n_rows) == (A[:, 3:8] != 0).sum(axis=1)).all()

    matrix = in_chunks(selection.by_rows(n_rows, 10), n_rows, slots)
    assert_close(matrix.multiply(w[:8]), (stacked[:, :8] @ w[:8]).reshape(shape))
    assert_close(matrix.correlate(x, 8), x.ravel() @ stacked[:, :8])
    column = random.normal(size=(n_rows, 1))
    assert_close(
        matrix.columns(range(7, 10)).correlate_many(np.arange(3), column), A.T[7:10] @ column
    )
    check_gram(matrix, stacked[:, :7], ones, random)


@pytest.fixture(autouse=True, scope="module")
def threads_share_small_products():
    with (
        mock.patch.object(chunks, "_LEAST_SHARE", 1),
        mock.patch.object(triangle, "_LEAST_SHARE", 1),
    ):
        yield


def in_chunks(matrix, n_rows, slots):
    """Some of them lie on the disk, and three threads share them."""
    overflow = chunks.Overflow(Path(tempfile.gettempdir()))
    first, second = (chunks.RowChunks(most, overflow, slots) for most in (30, 0))
    with mock.patch.object(chunks, "CHUNK", 16):
        first.add(matrix, np.arange(n_rows // 2))
        second.add(matrix, np.arange(n_rows // 2, n_rows))
    first.extend(second)
    first.team = Team(3)
    return first


def check_gram(matrix, A, ones, random):
    n_outputs, weights = ones.shape[1], 1 + random.random(matrix.n_rows)
    bend, hessian = Bend(weights), np.diag(weights)
    if n_outputs > 1:
        bend = Bend(weights, q := random.dirichlet([1] * n_outputs, len(weights)).T.copy())
        each = list(enumerate(q))
        hessian = np.block(
            [[np.diag(weights * p * ((k == m) - r)) for m, r in each] for k, p in each]
        )
    both, w = np.c_[A, ones], 1 + random.random(7 + n_outputs)
    whole = both.T @ hessian @ both
    matrix.add_gram(bend, 7, gram := np.zeros(triangle_size(len(w))))
    assert_close(triangle.multiply(gram, w, matrix.team), whole @ w)
    assert_close(bend.times((both @ w).reshape(n_outputs, -1)).ravel(), hessian @ both @ w)

    sums, totals = triangle.border(gram, 7, n_outputs)
    means, square = Intercepts(sums, totals, True).means, np.empty((7, 7))
    triangle.centred_square(gram, sums, means, w[:7], square, matrix.team)
    centred = (A - ones @ np.linalg.lstsq(whole[7:, 7:], whole[7:, :7], 1e-10)[0]) * w[:7]
    assert_close(square, centred.T @ hessian @ centred)
