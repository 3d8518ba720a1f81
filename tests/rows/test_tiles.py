"""A store's copy in tiles has the store's entries, and its products are NumPy's."""

import tempfile
from contextlib import ExitStack, closing
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import blitz_ooc
from blitz_ooc.rows.resident import ResidentRows
from blitz_ooc.rows.tiled import chunks
from blitz_ooc.rows.tiled.file import TileFile
from blitz_ooc.rows.tiled.matrix import triangle_size
from blitz_ooc.runtime.scratch import ScratchFile
from blitz_ooc.solvers.condensed import triangle
from blitz_ooc.streaming.tiling import copy
from blitz_ooc.streaming.tiling.catalogue import Catalogue
from tests.small import tiny_sizes, tiny_tiles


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
)
def test_tiles_give_numpys_products(
    tmp_path_factory, seed, tile_rows, segment_rows, threads, n_bins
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
            TileFile(file, 300, tile_rows, store.shape.value_dtype),
            Catalogue(*others),
        )
        copier = copy.Copier(stack.enter_context(store), tiles, catalogue, False, threads, 0)
        for remainder in (1, 0):  # A third of the columns are left out.
            copier.add_shelf(lambda ids, *_, r=remainder: np.flatnonzero(ids % 3 == r))
        ids = catalogue.ids(range(catalogue.n_columns))
        assert ids.tolist() == [*range(1, 40, 3), *range(0, 40, 3)]
        for number in random.choice(tiles.n_tiles, 3):
            first, whole = tiles.read(number, 2, tiles.room())
            A = X[number * tile_rows :][:tile_rows, ids]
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

    numbers, slots = np.sort(random.choice(A.shape[1], 12, replace=False)), random.permutation(12)
    selection, A, w = tile.select(numbers, slots), A[:, numbers[slots.argsort()]], random.random(12)
    selection.correlate(x, sums := np.zeros(12))
    np.testing.assert_allclose(selection.scores(w, 2, len(A)), A @ w + 2, atol=1e-10)
    assert (selection.row_lengths(range(3, 8), len(A)) == (A[:, 3:8] != 0).sum(axis=1)).all()
    np.testing.assert_allclose(sums, x @ A, atol=1e-10)
    check_matrix(selection.by_rows(len(A), 10), A[:, :10], x)


def check_matrix(matrix, A, x):
    halves = np.arange(0, len(A), 2), np.arange(1, len(A), 2)
    overflow = chunks.Overflow(Path(tempfile.gettempdir()))
    first, second = chunks.RowChunks(30, overflow), chunks.RowChunks(0, overflow)
    with mock.patch.object(chunks, "CHUNK", 16):
        first.add(matrix, halves[0])
        second.add(matrix, halves[1])
    first.extend(second)
    matrix, A = first, A[np.concatenate(halves)]
    w, gram, head = np.arange(8.0), np.zeros(triangle_size(7)), np.c_[A[:, :7], np.ones(len(A))]
    np.testing.assert_allclose(matrix.multiply(w), A[:, :8] @ w, atol=1e-10)
    np.testing.assert_allclose(matrix.correlate(x, 8), x @ A[:, :8], atol=1e-10)
    matrix.add_gram(x**2, 7, gram)
    np.testing.assert_allclose(triangle.multiply(gram, w), head.T @ (x**2 * (head @ w)), atol=1e-8)
    means, square = x**2 @ A[:, :7] / (x @ x), np.empty((7, 7))
    triangle.centred_square(gram, means, w[1:], square)
    centred = (A[:, :7] - means) * w[1:]
    np.testing.assert_allclose(square, (centred.T * x**2) @ centred, atol=1e-7)
    products = matrix.columns(range(7, 10)).correlate_many(np.arange(3), x[:, None].copy())
    np.testing.assert_allclose(products.ravel(), x @ A[:, 7:], atol=1e-10)
