"""The format is what its page says, and what it was when it was frozen."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import zarr

from blitz_ooc import open_store, verify
from blitz_ooc.api.store import write_store
from tests.store.stores import random_rows, read_by_the_format_page, scanned, stacked

FROZEN = Path(__file__).with_name("format-1.zarr")
FROZEN_APPENDS = ["1 0:0.1 7:2\n-1 18446744073709551615:-3\n", "1 7:0.123456789012\n"]


@pytest.mark.filterwarnings("error")
def test_plain_zarr_rebuilds_the_matrix_by_the_format_page(tiny, path):
    parts = [random_rows(200, 40 + seed, seed=seed) for seed in range(3)]
    for rows, codec in zip(parts, ["blosc", "zstd", "gzip"], strict=True):
        write_store(rows, path, append=True, codec=codec)
    X, labels, ids = read_by_the_format_page(path)
    assert np.array_equal(X, stacked(*parts)[0]) and np.array_equal(labels, stacked(*parts)[1])
    assert ids == list(range(42))
    [(_, generation)] = zarr.open_group(path, mode="r").groups()
    assert {each.attrs["encoding-type"] for _, each in generation.groups()} == {"csc_matrix"}


def test_plain_zarr_reads_a_segment_without_entries(path):
    write_store((np.array([[0, 0], [0, 2]]), [1, 2]), path, segment_rows=1)
    assert read_by_the_format_page(path)[0].tolist() == [[0], [2]]


@pytest.mark.parametrize("read", [scanned, read_by_the_format_page])
def test_a_store_of_format_1_still_reads(read):
    X, labels, ids = read(FROZEN)
    assert X.tolist() == [[0.1, 2, 0], [0, 0, -3], [0, 0.123456789012, 0]]
    assert labels.tolist() == [1, -1, 1] and ids == [0, 7, 2**64 - 1]
    assert verify(FROZEN).ok and open_store(FROZEN).class_counts == {-1: 1, 1: 2}


def test_the_appends_of_format_1_are_still_recognised(tmp_path, path):
    shutil.copytree(FROZEN, path)
    for text in FROZEN_APPENDS:
        (tmp_path / "rows.svm").write_text(text)
        assert write_store(tmp_path / "rows.svm", path, append=True).status == "unchanged"
