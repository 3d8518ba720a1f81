"""A matrix in memory reads as the same columns, whatever its format."""

import numpy as np
import pytest
from scipy import sparse

from blitz_ooc.errors import DataError
from blitz_ooc.readers.matrices.source import MatrixSource
from tests.reference import generate


def dense(source, shape):
    matrix = np.zeros(shape)
    for block, _ in source.scan(lambda block: None, 2):
        columns = np.repeat(block.ids, np.diff(block.indptr))
        matrix[block.indices, columns] = block.data
    return matrix


@pytest.mark.parametrize(
    "form",
    [np.asfortranarray, np.ndarray.tolist, sparse.csr_matrix, sparse.csc_array, sparse.coo_array],
)
def test_every_format_gives_back_the_matrix(form):
    X, y = generate(0)
    X[:, 5] = 0
    assert (dense(MatrixSource(form(X), y, block_entries=100), X.shape) == X).all()


def test_repeated_entries_add_up_and_the_callers_matrix_stays_as_it_was():
    X = sparse.csc_array(([1.0, 0.0, 2.0], [1, 0, 1], [0, 3]), shape=(2, 1))
    assert dense(MatrixSource(X, [0, 1]), (2, 1)).tolist() == [[0], [3]]
    assert X.indices.tolist() == [1, 0, 1]


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (([[1, 2], [3, np.nan]], [0, 1]), "row 1, column 1"),
        (([[1], [2]], [0, np.inf]), "label of row 1"),
        (([[1], [2]], [0, 1, 1]), "2 rows"),
        (([[1], [2]], ["a", "b"]), "real number"),
        (([[1], [2]], [0, 1], [1, -1]), "weight of row 1"),
    ],
)
def test_bad_data_is_refused_with_its_place(data, message):
    with pytest.raises(DataError, match=message):
        dense(MatrixSource(*data), (2, 2))
