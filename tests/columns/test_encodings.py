"""Every encoding of columns, against NumPy."""

import tempfile
from collections import deque
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import pytest
from scipy import sparse

import blitz_ooc
from blitz_ooc.columns import ColumnBlock, SparseBlock
from blitz_ooc.columns.base.block import NewtonModel
from blitz_ooc.columns.base.panel import Panel
from blitz_ooc.columns.filed import FiledBlock, FiledBuffer
from blitz_ooc.options import LOSSES, PENALTIES
from blitz_ooc.penalties.base.separable import SeparableTerms
from blitz_ooc.problem import Problem
from blitz_ooc.readers.matrices.source import MatrixSource
from blitz_ooc.rows.base import RowVectors
from blitz_ooc.rows.resident import ResidentRows
from blitz_ooc.runtime.threads import Team
from blitz_ooc.solvers.newton.gram_cache import GramCache
from tests.reference import generate
from tests.small import resident_cap


@dataclass(frozen=True)
class DenseBlock(ColumnBlock):
    """An encoding that the package knows nothing of, with one product of its own."""

    values: np.ndarray

    @classmethod
    def of(cls, block, n_rows):
        ends, shape = block.indptr - block.indptr[0], (n_rows, len(block.ids))
        span = slice(block.indptr[0], block.indptr[-1])
        matrix = sparse.csc_array((block.data[span], block.indices[span], ends), shape)
        return cls(block.ids, matrix.toarray(), moments=block.moments)

    def as_sparse(self):
        matrix = sparse.csc_array(self.values)
        arrays = matrix.indptr.astype(np.int64), matrix.indices.astype(np.uint16), matrix.data
        return SparseBlock(self.ids, *arrays, moments=self.moments)

    def correlate_many(self, columns, vectors):
        return self.values[:, columns].T @ vectors


def filed(block, n_rows):
    """Its staging holds two columns, so every operation takes many pieces."""
    staging = (np.empty(2 * n_rows, array.dtype) for array in (block.indices, block.data))
    buffer = FiledBuffer(len(block.ids), *staging, Path(tempfile.gettempdir()))
    buffer.append(block, np.arange(len(block.ids)))
    _OPEN.append(buffer)
    return buffer.block(moments=block.moments)


_OPEN = deque(maxlen=4)  # A buffer owns its blocks' files.
# How to make each encoding from a sparse block with so many rows.
ENCODINGS = {SparseBlock: lambda block, n_rows: block, DenseBlock: DenseBlock.of, FiledBlock: filed}

X, Y = generate(0, n_rows=3000, n_columns=300)
RANDOM = np.random.default_rng(0)
COLUMNS, WEIGHTS, ROW_WEIGHTS = RANDOM.permutation(300)[:280], X[0, :280], RANDOM.random(3000)


@pytest.fixture(params=ENCODINGS, ids=lambda kind: kind.__name__)
def encode(request):
    return ENCODINGS[request.param]


@pytest.fixture
def block(encode):
    ((whole, _),) = MatrixSource(X, Y, block_entries=X.size).scan(lambda block: None, 1)
    return encode(whole, len(X))


def test_every_encoding_is_in_this_suite():
    assert set(ColumnBlock.__subclasses__()) == set(ENCODINGS)


def test_counts_and_weighted_moments(block):
    held_out = np.arange(3000) % 4 == 0
    weights = ROW_WEIGHTS * ~held_out
    means = np.average(X, axis=0, weights=weights)
    expected = np.count_nonzero(X[~held_out], axis=0), means, weights @ (X - means) ** 2
    assert np.allclose(block.weighted_moments(weights, held_out, (weights.sum(), 2250)), expected)
    assert np.array_equal(block.counts(COLUMNS), np.count_nonzero(X[:, COLUMNS], axis=0))


@pytest.mark.parametrize("rough", [False, True])
@pytest.mark.parametrize("count", [1, 2, 3, 19, 27])
def test_a_panel_multiplies_each_of_its_vectors(block, count, rough):
    panel, vectors = Panel(3000, count, rough), X[:, :count].T
    panel.put(0, vectors)
    expected = vectors.astype(np.float32 if rough else float) @ X[:, COLUMNS]
    assert np.allclose(panel.correlate(block, COLUMNS), expected, rtol=1e-10)


def test_threads_change_no_bit_of_a_product(block):
    def products(threads):
        total = np.zeros(3000)
        block.accumulate(COLUMNS, WEIGHTS, total, Team(threads))
        return np.r_[total, block.correlate(COLUMNS, Y, Team(threads))]

    assert np.allclose(products(1), np.r_[X[:, COLUMNS] @ WEIGHTS, Y @ X[:, COLUMNS]])
    assert (products(1) == products(3)).all()


@pytest.mark.parametrize(("precise", "error"), [(True, 1e-13), (False, 1e-5)])
def test_a_cached_gram_matrix_stays_right_as_columns_come_and_go(block, precise, error):
    cache, scales = GramCache(10**7, Team(2)), 1 / np.linalg.norm(X, axis=0)
    problem = Problem(
        partial(LOSSES["squared"]), PENALTIES["l1"](), ResidentRows(3000), RowVectors(Y)
    )
    cache.reset(problem, ROW_WEIGHTS, precise)
    cache.extend(block, COLUMNS[:200], scales[COLUMNS[:200]])
    cache.keep(np.arange(200) % 3 > 0)
    cache.extend(block, np.r_[cache.ids.astype(int), COLUMNS[200:]], scales[COLUMNS[200:]])
    columns, size = X[:, cache.ids] * scales[cache.ids], len(cache.ids)
    columns -= np.average(columns, axis=0, weights=ROW_WEIGHTS)
    expected = columns.T @ (ROW_WEIGHTS[:, None] * columns)
    assert size == 213
    assert np.abs(cache.storage[:size, :size] - expected).max() < error


def test_a_sweep_is_coordinate_descent_on_the_centred_columns(block):
    A = X[:, COLUMNS] - np.average(X[:, COLUMNS], axis=0, weights=ROW_WEIGHTS)
    gradient, expected = Y.copy(), np.zeros(280)
    for j, column in enumerate(A.T):
        slope = column @ gradient
        expected[j] = -np.sign(slope) * max(abs(slope) - 30, 0) / (ROW_WEIGHTS @ column**2)
        gradient += expected[j] * ROW_WEIGHTS * column

    model = NewtonModel(np.c_[Y, ROW_WEIGHTS], np.array([Y.sum(), ROW_WEIGHTS.sum()]), np.inf)
    terms, weights = SeparableTerms.of(280, l1=30.0), np.zeros(280)
    block.descend(COLUMNS, model, terms.table(), terms.norms, weights, 0)
    assert 0 < np.count_nonzero(expected) < 280
    assert np.allclose(weights, expected)


@pytest.mark.parametrize("entries", [None, 600, 200])
def test_a_fit_is_the_same_from_each(encode, entries):
    X, y = generate(1)
    X[:, 5] = 1e6 + np.arange(60) % 7  # It is shifted as it is read.

    class Encoded(MatrixSource):
        def scan(self, work, threads):
            for block, _ in super().scan(lambda _: None, threads):
                yield (encoded := encode(block, len(y))), work(encoded)

    options = {"lambda_ratio": 0.1, "tol": 1e-9}
    with resident_cap(entries):
        found = blitz_ooc.fit(Encoded(X, y, block_entries=200), **options).report
    assert found.converged
    assert found.objective == pytest.approx(blitz_ooc.fit((X, y), **options).report.objective)
