import gzip
import tracemalloc

import numpy as np
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st

from blitz_ooc import BudgetError, DataError, StoreError, convert, open_store, verify
from blitz_ooc.api.store import compact, write_store
from blitz_ooc.runtime.memory import RUNTIME_BYTES
from blitz_ooc.store.format import sizes
from blitz_ooc.store.write import intake
from tests.shared_data import load, needs_shared, text_path
from tests.store.stores import files_of, holds, leftovers, random_rows, scanned

FINITE = {"allow_nan": False, "allow_infinity": False}
SPELLINGS = [
    st.floats(**FINITE).map(repr),
    st.floats(width=32, **FINITE).map(repr),
    st.floats(width=32, **FINITE).map(lambda value: str(np.float32(value))),
    st.integers(-(10**6), 10**6).map(lambda digits: f"{digits}e-4"),
]
IDS = st.integers(0, 20) | st.integers(0, 2**64 - 1)


def written(tmp_path, text, name="rows.svm"):
    (tmp_path / name).write_text(text)
    return tmp_path / name


@given(data=st.data(), segment_rows=st.none() | st.integers(2, 5))
def test_every_value_comes_back_as_it_was_written(tmp_path_factory, data, segment_rows):
    values = st.one_of(data.draw(st.lists(st.sampled_from(SPELLINGS), min_size=1, max_size=2)))
    row = st.tuples(SPELLINGS[0], st.dictionaries(IDS, values, max_size=6))
    rows = data.draw(st.lists(row, min_size=1, max_size=8))
    lines = (" ".join([label, *(f"{j}:{v}" for j, v in pairs.items())]) for label, pairs in rows)
    folder = tmp_path_factory.mktemp("property")
    source = written(folder, "\n".join(lines))

    matrix, labels, ids = scanned(convert(source, folder / "s", segment_rows=segment_rows))

    assert labels.tolist() == [float(label) for label, _ in rows]
    for stored, (_, pairs) in zip(matrix, rows, strict=True):
        expected = {j: float(v) for j, v in pairs.items() if float(v)}
        assert {ids[k] for k in np.flatnonzero(stored)} == expected.keys()
        for j, value in expected.items():
            assert value in (float(stored[ids.index(j)]), float(str(stored[ids.index(j)])))


@pytest.mark.parametrize(
    ("codec", "segment_rows", "threads"), [("blosc", None, 2), ("zstd", 333, 1), ("gzip", 1000, 3)]
)
def test_many_runs_merged_in_two_levels_give_the_matrix(tiny, path, codec, segment_rows, threads):
    rows = random_rows(1500, 100)
    assert rows[0].nnz > sizes.RUN * sizes.FAN_IN
    store = convert(rows, path, codec=codec, segment_rows=segment_rows, threads=threads)
    assert store.segment_rows[0] == (segment_rows or 1500)
    assert holds(path, rows, threads=threads) and not leftovers(path)


@pytest.mark.parametrize(("first_id", "spacing"), [(0, 1), (2**40, 150), (5, 2**54)])
def test_dense_and_scattered_ids_are_sorted_alike(path, first_id, spacing):
    X, y = random_rows(600, 400, density=0.6)
    ids = first_id + spacing * np.arange(400)
    spread = scipy.sparse.csr_array((X.data, ids[X.indices], X.indptr), (600, ids[-1] + 1))
    matrix, _, found = scanned(convert((spread, y), path))
    assert np.array_equal(matrix, X.toarray()) and found == ids.tolist()


def test_a_row_longer_than_a_run_and_a_column_longer_than_a_block(tiny, path):
    X = scipy.sparse.lil_array((1500, 5000))
    X[3], X[:, 7] = np.arange(1, 5001), np.arange(1, 1501)
    assert holds(convert((X.tocsr(), np.ones(1500)), path), (X, np.ones(1500)))


@pytest.mark.parametrize("segment_rows", [None, 2**16])
def test_row_indices_outgrow_sixteen_bits(path, segment_rows):
    rows = random_rows(2**16 + 2, 3, density=0.9)
    assert holds(convert(rows, path, segment_rows=segment_rows), rows)


def test_rows_without_features_make_a_store(tmp_path, path):
    store = convert(written(tmp_path, "1\n0\n1 3:0\n"), path)
    assert (store.shape.n_rows, store.shape.n_columns) == (3, 0)
    assert scanned(store)[1].tolist() == [1, 0, 1] and verify(path).ok


@needs_shared
def test_real_text_gives_what_scikit_learn_reads(tiny, path):
    X, y = load("sonar_scale")
    assert holds(convert(text_path("sonar_scale"), path, dtype="float64"), (X, y))


@pytest.mark.parametrize(
    ("column", "segment_rows", "dtype"),
    [
        (["0.1", "0.7", "-3", "0"], None, "float32"),
        (["0.1", "0.1", "0.1", "0.1"], 2, "float32"),
        (["100000.5", "100001", "100002", "100001"], None, "float32"),
        (["0.1", "0.123456789012", "1", "0"], None, "float64"),
        (["0.1", "0.10000000149011612", "1", "0"], None, "float64"),
        (["100000.1", "100000.2", "100000.3", "100000.1"], None, "float64"),
        (["100000.1", "100000.1", "100000.2", "100000.2"], 2, "float64"),
    ],
)
def test_auto_keeps_float32_only_where_rounding_is_harmless(
    tmp_path, path, column, segment_rows, dtype
):
    source = written(tmp_path, "".join(f"1 5:{value}\n" for value in column))
    matrix = scanned(convert(source, path, segment_rows=segment_rows))[0]
    assert matrix.dtype == dtype and not leftovers(path)
    assert np.array_equal(matrix[:, 0], np.array(column, float).astype(dtype))


@pytest.mark.parametrize("value", ["1e39", "1e-46"])
def test_forced_float32_refuses_a_value_that_it_would_lose(tmp_path, path, value):
    with pytest.raises(DataError, match=r"row 2: .* of feature 9 is beyond the range of float32"):
        convert(written(tmp_path, f"1 1:1\n0 2:1 9:{value}\n"), path, dtype="float32")
    assert not list(path.parent.iterdir())


def test_all_ones_cost_next_to_nothing(path):
    convert((np.ones((4000, 50)), np.ones(4000)), path)
    assert sum(len(content) for name, content in files_of(path).items() if "/data/" in name) < 2e4


def test_an_existing_store_is_replaced_only_with_overwrite(path):
    old, new = random_rows(20), random_rows(30, seed=1)
    write_store(old, path)
    for rows in (old, new):
        with pytest.raises(StoreError, match="already exists; give overwrite=True"):
            write_store(rows, path)
    assert holds(path, old)
    assert write_store(new, path, overwrite=True).status == "replaced"
    assert holds(path, new) and not leftovers(path)


@pytest.mark.parametrize("name", ["thesis.txt", "zarr.json"])
@pytest.mark.parametrize("flag", ["overwrite", "append"])
def test_a_folder_that_is_not_a_store_is_never_touched(path, name, flag):
    path.mkdir(parents=True)
    (path / name).write_text('{"zarr_format": 3, "node_type": "group"}')
    before = files_of(path)
    with pytest.raises(StoreError, match="not a blitz-ooc store"):
        write_store(random_rows(5), path, **{flag: True})
    assert files_of(path) == before


def test_a_store_that_lost_its_manifest_is_not_taken_for_an_empty_folder(path):
    write_store(random_rows(20), path)
    (path / "zarr.json").unlink()
    before = files_of(path)
    with pytest.raises(StoreError, match=r"zarr\.json is missing"):
        write_store(random_rows(5), path, append=True)
    assert files_of(path) == before
    assert holds(convert(random_rows(5), path, overwrite=True), random_rows(5))


def test_bad_input_leaves_the_old_store(tmp_path, path):
    write_store(random_rows(20), path)
    before = files_of(path)
    with pytest.raises(DataError, match="line 2"):
        write_store(written(tmp_path, "1 1:1\n1 2:nan\n"), path, overwrite=True)
    assert files_of(path) == before


def test_an_append_brings_new_features_and_reads_no_old_chunk(tiny, path):
    old, new = random_rows(300), random_rows(100, 60, seed=1)
    write_store(old, path, append=True)
    hidden = {file: file.read_bytes() for file in path.rglob("c/*")}
    for file in hidden:
        file.unlink()
    assert write_store(new, path, append=True, codec="zstd").status == "appended"
    for file, content in hidden.items():
        file.write_bytes(content)
    assert holds(path, old, new)
    labels, counts = np.unique(np.append(old[1], new[1]), return_counts=True)
    assert open_store(path).class_counts == dict(zip(labels, counts, strict=True))


def test_a_wider_append_gives_the_older_decimals_back_as_written(tmp_path, path):
    write_store(written(tmp_path, "1 1:0.1 2:1e-20\n0 1:0.1 2:0.3\n"), path)
    write_store(written(tmp_path, "1 1:0.1 2:0.123456789012\n"), path, append=True)
    expected = [[0.1, 1e-20], [0.1, 0.3], [0.1, 0.123456789012]]
    assert scanned(path)[0].tolist() == expected
    compact(path)
    assert scanned(path)[0].tolist() == expected


def test_a_repeated_append_is_recognised_however_it_is_spelled(tmp_path, path, caplog):
    write_store(written(tmp_path, "1 1:0.5 2:3\n-1 4:1\n"), path)
    write_store(written(tmp_path, "1 9:1\n"), path, append=True)
    before = files_of(path)
    (tmp_path / "again.gz").write_bytes(gzip.compress(b"+1.0 2:3. 1:5e-1 3:0\r\n-1 4:1"))
    assert write_store(tmp_path / "again.gz", path, append=True).status == "unchanged"
    assert files_of(path) == before and "already holds these rows" in caplog.text
    for other in ("-1 4:1\n1 1:0.5 2:3\n", "1 1:3 2:0.5\n-1 4:1\n", "1 1:0.5\n-1 2:3 4:1\n"):
        assert write_store(written(tmp_path, other), path, append=True).status == "appended"


def test_the_fingerprint_does_not_depend_on_how_the_rows_arrive(tmp_path):
    X, y = random_rows(50)
    whole = write_store((X, y), tmp_path / "a")
    blocks = [(X[:7], y[:7]), (X[7:], y[7:])]
    assert write_store(blocks, tmp_path / "b", segment_rows=9).fingerprint == whole.fingerprint
    assert write_store((X, y, y + 1), tmp_path / "c").fingerprint != whole.fingerprint


def test_rows_without_weights_weigh_one_beside_those_with_them(path):
    X, y = random_rows(4)
    assert convert((X, y), path).row_weights() is None
    store = convert((X, y, [2, 0, 0.5, 3]), path, append=True)
    assert store.row_weights().tolist() == [1, 1, 1, 1, 2, 0, 0.5, 3]


def test_an_appended_table_is_matched_by_name(tmp_path, path):
    write_store(written(tmp_path, "y,a,b\n1,2,3\n", "1.csv"), path, label_column="y")
    second = written(tmp_path, "größe,b,y,a\n4,5,0,6\n", "2.csv")
    write_store(second, path, label_column="y", append=True)
    for _ in range(2):
        assert scanned(path)[0].tolist() == [[2, 3, 0], [6, 5, 4]]
        assert open_store(path).feature_names(np.array([0, 2])) == ["a", "größe"]
        compact(path)
    with pytest.raises(DataError, match="are named, but those of the input are numbered"):
        write_store(written(tmp_path, "1 1:1\n"), path, append=True)


def test_an_appended_data_frame_is_matched_by_name(path):
    pandas = pytest.importorskip("pandas")
    write_store((pandas.DataFrame({"a": [1], "b": [2]}), [0]), path)
    store = convert((pandas.DataFrame({"b": [3], "a": [4]}), [1]), path, append=True)
    assert scanned(store)[0].tolist() == [[1, 2], [4, 3]]


def test_too_many_segments_are_refused_before_any_is_written(path):
    with pytest.raises(DataError, match=f"at most {intake.MAX_SEGMENTS} segments"):
        write_store(random_rows(intake.MAX_SEGMENTS + 1, 1), path, segment_rows=1)


def test_wide_and_tall_data_stays_within_the_least_budget(path):
    def blocks():
        for first in range(0, 1_500_000, 10_000):  # One full column, and one for each row.
            ids = np.column_stack([np.zeros(10_000, int), 1 + first + np.arange(10_000)]).ravel()
            arrays = np.ones(len(ids)), ids, np.arange(0, len(ids) + 1, 2)
            yield scipy.sparse.csr_array(arrays, (10_000, 2**31 - 1)), np.ones(10_000)

    with pytest.raises(BudgetError) as refusal:
        write_store(blocks(), path, mem="50MB")
    mem = refusal.value.least_bytes
    write_store(random_rows(2**16 + 1, 1, density=1), path, segment_rows=2**16)  # Compiles.
    compact(path)
    tracemalloc.start()
    try:
        report = write_store(blocks(), path, mem=mem, threads=2, overwrite=True)
        merged = compact(path, mem=mem)
        assert verify(path, mem=mem).ok
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak <= mem - RUNTIME_BYTES
    assert report.segments > merged.segments > 1
    assert open_store(path).shape.n_columns == 1_500_001
