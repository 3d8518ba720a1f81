import itertools
import pickle
import resource
import subprocess
import sys
import tracemalloc
from fractions import Fraction

import numpy as np
import pytest
import scipy.sparse

from blitz_ooc import StoreError, convert, open_store
from blitz_ooc.api.store import compact, write_store
from blitz_ooc.store import is_store
from blitz_ooc.store.format import native
from blitz_ooc.store.format.segment import Segment
from blitz_ooc.store.read import store as reading
from tests.store.stores import holds, leftovers, random_rows


def moments_of(store):
    def copy(block):
        moments = block.moments
        return np.array([moments.sums, moments.centred_squares, moments.label_products])

    return np.hstack([found for _, found in store.scan(copy, 2)])


@pytest.mark.parametrize("segment_rows", [None, 7, 50])
def test_moments_are_those_of_exact_arithmetic(tiny, path, segment_rows):
    random = np.random.default_rng(0)
    X = random.normal(size=(60, 80)) * (random.random((60, 80)) < np.linspace(0.2, 1, 80))
    X[:, 0], X[:, 1], X[10:, 2] = 0.1, 1e8 + random.normal(size=60), 0
    X[0, 2], y = 5, 1e6 + np.arange(60) + random.normal(size=60)
    exact_X, exact_y = (np.vectorize(Fraction, otypes=[object])(each) for each in (X, y))
    centred = exact_X - exact_X.sum(0) / 60
    expected = [exact_X.sum(0), (centred**2).sum(0), (exact_y - exact_y.sum() / 60) @ centred]

    found = moments_of(convert((X, y), path, segment_rows=segment_rows))

    np.testing.assert_allclose(found[:, 2:], np.array(expected, float)[:, 2:], rtol=1e-8)
    np.testing.assert_allclose(found[:, 1], np.array(expected, float)[:, 1], rtol=1e-6)
    assert np.sqrt(found[1, 0] / 60) <= 1e-12 * 0.1  # The test for a constant column.


def test_a_scan_reads_only_the_moments_that_are_used(path):
    store = convert(random_rows(400), path)

    def bytes_read(*names):
        before = store.bytes_read
        list(store.scan(lambda block: [getattr(block.moments, name) for name in names], 1))
        return store.bytes_read - before

    bytes_read()  # The first scan also finds where the blocks lie.
    assert bytes_read() < bytes_read("sums") < bytes_read("sums", "label_products")


def test_a_subset_is_a_matrix_of_its_own_rows(tiny, path):
    X, y = random_rows(400)
    subset = convert((X, y), path, segment_rows=100).subset([1, 3])
    rows = np.r_[100:200, 300:400]
    assert holds(subset, (X[rows], y[rows])) and holds(subset.subset([1]), (X[300:], y[300:]))
    np.testing.assert_allclose(moments_of(subset)[1], 200 * X[rows].toarray().var(0))
    assert subset.fingerprint != open_store(path).fingerprint


def test_an_open_store_keeps_its_version_while_writers_commit(path):
    old, more, new = (random_rows(30, seed=seed) for seed in range(3))
    with convert(old, path, segment_rows=10) as store:
        sent = pickle.dumps(store.subset([2]).snapshot)
        write_store(more, path, append=True)
        compact(path)
        write_store(new, path, overwrite=True)
        assert holds(store, old) and holds(path, new)
        assert holds(pickle.loads(sent), (old[0][20:], old[1][20:]))
        assert len(leftovers(path)) == 1
    compact(path)
    assert not leftovers(path)


def test_a_version_retired_just_before_it_is_held_is_not_opened(path, monkeypatch):
    write_store(random_rows(5), path)
    new, load = random_rows(6, seed=1), reading.load_manifest

    def load_and_lose(storage):
        manifest = load(storage)
        monkeypatch.undo()
        write_store(new, path, overwrite=True)
        return manifest

    monkeypatch.setattr(reading, "load_manifest", load_and_lose)
    assert holds(path, new)


def test_more_segments_than_open_files_are_read_in_step(tiny, path, monkeypatch):
    rows = random_rows(200, 30)
    write_store(rows, path, segment_rows=2)
    monkeypatch.setattr(reading, "_KEPT_CUTS_BYTES", 0)
    limits = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (90, limits[1]))
    try:
        assert holds(path, rows, threads=2)
    finally:
        resource.setrlimit(resource.RLIMIT_NOFILE, limits)


@pytest.mark.parametrize(("segment_rows", "most_bytes"), [(None, 30e6), (200, 95e6)])
def test_a_scan_takes_no_more_than_it_declares(path, segment_rows, most_bytes):
    random = np.random.default_rng(0)
    ids = random.integers(1, 300, (3600, 1000)).cumsum(axis=1).ravel()
    X = scipy.sparse.csr_array((np.ones(len(ids)), ids, np.arange(0, len(ids) + 1, 1000)))
    moments_of(convert((X, np.ones(3600)), path, segment_rows=segment_rows))  # Compiles.
    tracemalloc.start()
    try:
        store = open_store(path)
        cost = store.scan_cost(2)
        columns = [len(ids) for _, ids in store.scan(lambda block: block.moments.sums, 2)]
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak <= cost.buffer_bytes <= most_bytes
    assert max(columns) <= cost.block_columns and store.bytes_read > 0
    if segment_rows:  # Its blocks are known by now, and no room is kept for larger ones.
        assert store.scan_cost(2).block_columns == max(columns)
        assert store.scan_cost(2).buffer_bytes < cost.buffer_bytes


def test_a_local_scan_does_not_import_zarr(path):
    write_store(random_rows(5), path)
    code = (
        "import sys; from blitz_ooc import open_store;"
        "assert list(open_store(sys.argv[1]).scan(id, 1)) and 'zarr' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", code, path], check=True)


def test_what_is_not_a_store_is_named_as_such(tmp_path):
    (tmp_path / "rows.svm").write_text("1 1:1\n")
    causes = {"nothing": "does not exist", "rows.svm": "not a blitz-ooc", ".": "not a blitz-ooc"}
    for name, cause in causes.items():
        assert not is_store(tmp_path / name)
        for command in (open_store, compact):
            with pytest.raises(StoreError, match=cause):
                command(tmp_path / name)
    assert [each.name for each in tmp_path.iterdir()] == ["rows.svm"]


@pytest.mark.parametrize("is_direct", {False, native.IS_AVAILABLE})
def test_any_stretch_reads_alike_with_and_without_direct_calls(tiny, path, monkeypatch, is_direct):
    monkeypatch.setattr(native, "IS_AVAILABLE", is_direct)
    X, y = random_rows(500)
    store, expected = convert((X, y), path), X.tocsc().data
    segment = Segment(store.storage, store.manifest.segments[0])
    for start, length in itertools.product([0, 1, 255, 256, 2047], [0, 1, 256, 700, 3000]):
        for dtype in (np.float32, np.float64):
            out = np.full(length + 2, np.pi, dtype)
            segment.read("data", start, out[1:-1])
            assert np.array_equal(out[1:-1], expected[start : start + length])
            assert out[0] == out[-1] == dtype(np.pi)


@pytest.mark.parametrize("segment_rows", [None, 130])
@pytest.mark.parametrize("is_direct", {False, native.IS_AVAILABLE})
def test_a_scan_of_some_columns_has_just_those(tiny, path, monkeypatch, is_direct, segment_rows):
    def copy(block):
        arrays = block.data, block.indices, block.indptr
        return block.ids.copy(), scipy.sparse.csc_array(arrays, (500, len(block.ids))).toarray()

    monkeypatch.setattr(native, "IS_AVAILABLE", is_direct)
    X, y = random_rows(500, 200)
    store, only = convert((X, y), path, segment_rows=segment_rows), [0, 1, 77, 150, 199]
    blocks = store.scan(copy, 2, np.array([*only, 1000], np.uint64))
    ids, columns = map(np.hstack, zip(*(found for _, found in blocks), strict=True))
    assert ids.tolist() == only
    assert np.array_equal(columns, X.toarray()[:, only])


def test_values_that_hardly_shrink_are_stored_as_they_are(path):
    values = np.random.default_rng(0).normal(size=(2**16, 1)).astype(np.float32)
    convert((values, values[:, 0] > 0), path)
    (shard,) = path.glob("**/data/c/0")
    assert values[:4096].tobytes() in shard.read_bytes()


def test_info_describes_the_store_and_names_a_budget_that_works(blitz):
    X, y = random_rows(50, 8)
    write_store((X, y > 0.5), "store.zarr", segment_rows=20)
    found = blitz("info", "store.zarr", "--json", status=0).json
    assert (found["n_rows"], found["n_features"], found["nnz"]) == (50, 8, X.nnz)
    assert found["labels"] == {"0": (y == 0).sum(), "1": (y > 0).sum()} and found["segments"] == 3
    assert found["least_mem"] in blitz("fit", "--mem", "50MB", status=4).err
