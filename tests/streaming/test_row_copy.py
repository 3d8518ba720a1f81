"""The row-ordered copy holds the source's rows, wherever it lives."""

import errno
import logging
from contextlib import closing

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

from blitz_ooc.errors import BudgetError
from blitz_ooc.readers.matrices.source import MatrixSource
from blitz_ooc.runtime.memory import Budget
from blitz_ooc.runtime.scratch import ScratchFile
from blitz_ooc.runtime.threads import Team
from blitz_ooc.streaming.by_rows.copy import CopySettings, open_copy
from blitz_ooc.streaming.by_rows.file import RowFile
from blitz_ooc.streaming.by_rows.transpose import RowSorter


def matrix(seed=0, shape=(60, 25), density=0.3):
    random = np.random.default_rng(seed)
    return random.normal(size=shape) * (random.random(shape) < density)


def source_of(X):
    return MatrixSource(X, np.zeros(X.shape[0]), block_entries=max(X.shape[0], 40))


def read_back(X, folder, mem="1GB", **settings):
    """Return the matrix as a scan of its copy gives it, and the copy."""
    settings = CopySettings(Budget(mem), 2, folder, **settings)
    found = sparse.lil_array(X.shape)
    with open_copy(source_of(X), settings, lambda *_: None, 0, 0) as copy:
        for block, _ in copy.scan(lambda _: None):
            for k, place in enumerate(block.ids):
                entries = slice(*block.indptr[k : k + 2])
                found[[copy.order[place]], copy.ids[block.indices[entries]]] = block.data[entries]
    return found.toarray(), copy


@pytest.mark.parametrize("cap", [None, 1, 200])
@pytest.mark.parametrize("form", [np.array, sparse.csr_array])
def test_a_scan_gives_every_row_once(tmp_path, cap, form):
    X = matrix()
    X[:, 3] = X[7] = 0
    found, copy = read_back(form(X), tmp_path, resident_entries=cap)
    assert np.array_equal(found, X)
    assert (copy.whole is None) == (cap is not None)
    assert list(tmp_path.iterdir()) == []


def test_the_seed_decides_the_shuffle(tmp_path):
    first, again, other = (read_back(matrix(), tmp_path, seed=seed)[1].order for seed in (0, 0, 1))
    assert np.array_equal(first, again)
    assert not np.array_equal(first, other)
    assert not np.array_equal(first, np.sort(first))


@given(st.integers(0, 999), st.integers(1, 20), st.integers(20, 90), st.sampled_from([0.1, 1.0]))
def test_merged_runs_equal_scipys_transpose(tmp_path_factory, seed, n_rows, entries, density):
    X = sparse.csc_array(matrix(seed, (n_rows, 20), density))
    source, order = source_of(X), np.random.default_rng(seed).permutation(n_rows)
    with closing(ScratchFile(tmp_path_factory.mktemp("runs"))) as spill:
        sorter = RowSorter(source.shape, order, min(entries, X.nnz), lambda: spill, Team(3))
        for block, _ in source.scan(lambda _: None, 1):
            sorter.add(block)
        whole = sorter.finish()
        pieces = [whole] if whole else [(i.copy(), v.copy()) for i, v in sorter.merge(entries)]
    expected = X[:, np.flatnonzero(np.diff(X.indptr))].tocsr()[order]
    assert np.array_equal(sorter.indptr, expected.indptr)
    assert np.array_equal(np.concatenate([indices for indices, _ in pieces]), expected.indices)
    assert np.array_equal(np.concatenate([data for _, data in pieces]), expected.data)


@pytest.mark.parametrize("cap", [None, 200])
def test_a_kept_copy_is_used_again_only_for_the_same_rows(tmp_path, cap):
    read_back(matrix(), tmp_path, keep=True)
    (kept,) = tmp_path.iterdir()
    inode = kept.stat().st_ino
    for seed in (0, 1):
        found, _ = read_back(matrix(seed), tmp_path, keep=True, resident_entries=cap)
        assert np.array_equal(found, matrix(seed))
    assert kept.stat().st_ino == inode
    assert len(list(tmp_path.iterdir())) == 2


@pytest.mark.parametrize("place", [0, 500, 958, 960, 967, 970, 4200, -1, None])
def test_a_damaged_copy_is_built_again(tmp_path, caplog, place):
    X = matrix()
    read_back(X, tmp_path, keep=True)
    (kept,) = tmp_path.iterdir()
    content = bytearray(kept.read_bytes())
    if place is None:
        del content[-20:]
    else:
        content[place] ^= 0x80
    kept.write_bytes(content)
    with caplog.at_level(logging.WARNING, "blitz_ooc"):
        assert np.array_equal(read_back(X, tmp_path, keep=True, resident_entries=200)[0], X)
    assert "damaged" in caplog.text


def test_a_full_disk_names_the_folder_and_leaves_nothing(tmp_path, monkeypatch):
    def fail(*_, is_kept):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(RowFile, "write", fail)
    with pytest.raises(OSError, match="--scratch") as caught:
        read_back(matrix(), tmp_path, keep=True)
    assert caught.value.filename == str(tmp_path)
    assert list(tmp_path.iterdir()) == []


def test_the_budget_that_a_refusal_names_works(tmp_path):
    X = sparse.csc_array(matrix(shape=(300, 2500), density=1.0))
    with pytest.raises(BudgetError) as caught:
        read_back(X, tmp_path, "1MB")
    found, copy = read_back(X, tmp_path, caught.value.least_bytes)
    assert copy.whole is None
    assert np.array_equal(found, X.toarray())
