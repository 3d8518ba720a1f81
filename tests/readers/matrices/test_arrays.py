"""Matrices from Python and from .npz files."""

import numpy as np
import pyarrow as pa
import pytest
from scipy import sparse

from blitz_ooc.errors import DataError, OptionError
from tests.readers.reading import read, rows_of

X = np.array([[0, 1.5, 0], [0, 0, 0], [2, 0, -3]])
Y = [1, -1, 1]
ROWS = [(1, {1: 1.5}), (-1, {}), (1, {0: 2, 2: -3})]
KINDS = [np.array, np.asfortranarray, np.ndarray.tolist, np.float32]
KINDS += [sparse.csr_matrix, sparse.csc_array, sparse.coo_array, sparse.lil_matrix]


@pytest.fixture
def save(tmp_path):
    def saved(matrix, name="X.npz"):
        sparse.save_npz(tmp_path / name, matrix)
        return tmp_path / name

    return saved


@pytest.mark.parametrize("kind", KINDS)
def test_column_j_is_feature_j(kind):
    found = read((kind(X), Y, [1, 0, 2.5]))
    assert (found.rows, found.weights, found.reader.width) == (ROWS, [1, 0, 2.5], 3)
    assert found.column_names is None


def test_blocks_may_come_from_a_generator_that_reuses_its_arrays():
    def blocks():
        matrix, labels = sparse.csr_array(np.ones((1, 2))), np.empty(1)
        for row in range(1, 20):
            matrix.data[:] = labels[:] = row
            yield matrix, labels

    expected = [(row, {0: row, 1: row}) for row in range(1, 20)]
    assert read(blocks(), threads=2, mem="600MB").rows == expected
    assert read([(X[:1], Y[:1]), (X[1:], Y[1:])]).rows == ROWS


def test_repeated_entries_are_summed_and_the_callers_matrix_is_unchanged():
    matrix = sparse.csr_array(([1, 2, 3, 4, -4, 0], [2, 0, 2, 1, 1, 0], [0, 3, 6]), shape=(2, 3))
    assert read((matrix, [1, 0])).rows == [(1, {0: 2, 2: 4}), (0, {})]
    assert matrix.indices.tolist() == [2, 0, 2, 1, 1, 0]


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (X, "must be a path"),
        ((X, None), "y is None"),
        ((X, [1, 2]), "3 rows"),
        ((X[0], Y), "two dimensions"),
        ((X + 1j, Y), "real numbers"),
        ((X, ["a", "b", "a"]), "y must hold real numbers"),
        ((X, [1, np.nan, 1]), "row 1: the label is empty or NaN"),
        ((np.where(X == -3, np.inf, X), Y), "row 2: the value in column 2 is inf"),
        ((X, Y, [1, -1, 1]), "row 1: the weight is -1"),
        ([(X, Y), (X, Y, [1, 1, 1])], "every block"),
        ([(X, Y), X], "must be a path"),
        ([], "no rows"),
    ],
)
def test_bad_python_data_is_named(data, cause):
    with pytest.raises(DataError, match=cause):
        read(data)


def test_a_skipped_row_takes_its_weight_along():
    found = read(([[1], [np.nan], [3]], Y, [4, 5, 6]), skip_bad_rows=True)
    assert (found.rows, found.weights) == ([(1, {0: 1}), (1, {0: 3})], [4, 6])


@pytest.mark.parametrize("library", ["pandas", "arrow"])
def test_data_frames_are_matched_by_name(library):
    frame = pa.table if library == "arrow" else pytest.importorskip("pandas").DataFrame
    found = read([(frame({"a": [1], "b": [True]}), [1]), (frame({"b": [0.5], "a": [0]}), [0])])
    assert found.named_rows == [(1, {"a": 1, "b": 1}), (0, {"b": 0.5})]
    towns = frame({"town": ["Ulm"], "a": [2]})
    assert read((towns, [1]), frozen={"a": 5}).rows == [(1, {5: 2})]
    assert read((towns, [1])).named_rows == [(1, {"town=Ulm": 1, "a": 2})]
    with pytest.raises(DataError, match="row 1: the cell in column 'a' is empty"):
        read((frame({"a": [1, None]}), [1, 0]), missing="error")


def test_a_data_frame_without_names_goes_by_position():
    pandas = pytest.importorskip("pandas")
    found = read((pandas.DataFrame(X, index=[7, 3, 5]), pandas.Series(Y)))
    assert (found.rows, found.column_names) == (ROWS, None)


@pytest.mark.parametrize("layout", ["csr", "csc", "coo"])
def test_a_large_npz_file_is_read_by_rows(save, write, tmp_path, layout):
    matrix = sparse.random_array((3000, 1000), density=0.1, format=layout, random_state=0)
    labels = write("".join(f"{row}\n" for row in range(3000)), "y.txt")
    found = read(save(matrix), labels=labels, scratch=tmp_path / "work")
    assert found.n_blocks > 1
    assert found.rows == rows_of(matrix, range(3000))
    assert not list(tmp_path.glob("work/*"))


def test_one_file_of_labels_serves_several_matrices(save, tmp_path):
    np.save(tmp_path / "y.npy", Y)
    paths = [save(sparse.csr_array(X[:1]), "a.npz"), save(sparse.csc_matrix(X[1:]), "b.npz")]
    assert read(paths, labels=tmp_path / "y.npy").rows == ROWS


@pytest.mark.parametrize(
    ("labels", "cause"),
    [("1\n2\n", "2 labels are too few"), ("1\n2\n3\n4\n", "4 labels"), ("1\nb\n3", "line 2")],
)
def test_labels_must_be_one_number_a_row(save, write, labels, cause):
    with pytest.raises(DataError, match=cause):
        read(save(sparse.csr_array(X)), labels=write(labels, "y.txt"))


def test_a_matrix_needs_labels_only_for_training(save):
    path = save(sparse.csr_array(X))
    with pytest.raises(OptionError, match="give labels=FILE"):
        read(path)
    assert read(path, need_labels=False).rows == [(None, row) for _, row in ROWS]


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"indices": [1, 0, 3]}, "'indices' do not fit"),
        ({"indptr": [0, 2, 1, 3]}, "'indptr' do not fit"),
        ({"data": np.array([1, 2, None])}, "never loaded"),
        ({"format": "dia"}, "tocsr"),
    ],
)
def test_a_malformed_npz_file_is_refused(save, change, cause):
    path = save(sparse.csr_array(X))
    with np.load(path) as parts:
        changed = dict(parts) | change
    np.savez(path, **changed)
    with pytest.raises(DataError, match=cause):
        read(path, need_labels=False)


def test_no_flipped_byte_of_an_npz_file_is_misread(save, write):
    whole = save(sparse.csr_array(X)).read_bytes()
    n_refused = 0
    for at in range(4, len(whole), 3):
        path = write(whole[:at] + bytes([whole[at] ^ 0x14]) + whole[at + 1 :])
        try:
            assert read(path, need_labels=False).rows == [(None, row) for _, row in ROWS]
        except DataError:
            n_refused += 1
    assert n_refused > 100


def test_a_matrix_row_longer_than_a_block_is_read(tmp_path):
    lengths = [1, 300_000, 300_000, 2]
    ids = np.concatenate([np.arange(length) for length in lengths])
    X, y = sparse.csr_array((ids + 1.0, ids, np.cumsum([0, *lengths]))), np.arange(4)
    sparse.save_npz(tmp_path / "X.npz", X, compressed=False)
    np.save(tmp_path / "y.npy", y)
    expected, keywords = rows_of(X, y), {"threads": 4, "mem": "240MB"}
    assert read((X, y), **keywords).rows == expected
    assert read(tmp_path / "X.npz", labels=tmp_path / "y.npy", **keywords).rows == expected
