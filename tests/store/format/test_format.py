"""The format is what its page says, and what it was when it was frozen."""

import shutil
from pathlib import Path

import numpy as np
import pyarrow as pa
import pytest
import zarr

from blitz_ooc import convert, open_store, verify
from blitz_ooc.api.store import write_store
from tests.store.stores import (
    format_page_code,
    random_rows,
    read_by_the_format_page,
    scanned,
    stacked,
)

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


TABLE = "a,town,y\n1,Ulm,yes\n,Köln,no\n4,Ulm,no\n"
FROZEN_TABLE = Path(__file__).with_name("format-2.zarr")  # Of `TABLE`, with `--cross town:a`.


@pytest.mark.parametrize("read", [scanned, read_by_the_format_page])
def test_a_store_of_format_2_still_reads(read):
    X, labels, ids = read(FROZEN_TABLE)
    with open_store(FROZEN_TABLE) as store:
        names = store.feature_names(np.array(ids, np.uint64))
        texts = store.classes if read is scanned else store.manifest.encoding.classes
    assert dict(zip(names, X.T.tolist(), strict=True)) == {
        "a": [1, 2.5, 4],
        "a:missing": [0, 1, 0],
        "town=Ulm": [1, 0, 1],
        "town=Köln": [0, 1, 0],
        "town=Ulm:a": [1, 0, 4],
        "town=Köln:a": [0, 2.5, 0],
    }
    assert [texts[int(label)] for label in labels] == ["yes", "no", "no"] and verify(
        FROZEN_TABLE
    ).ok


def test_the_appends_of_format_2_are_still_recognised(tmp_path, path):
    shutil.copytree(FROZEN_TABLE, path)
    (tmp_path / "rows.csv").write_text(TABLE, "utf-8")
    assert write_store(tmp_path / "rows.csv", path, append=True).status == "unchanged"


TIMES = "t,a,years,end\n3,1,1,dead\n5,2,4,alive\n"
FROZEN_TRAITS = Path(__file__).with_name("format-3.zarr")  # Of `TIMES`, with exposures and events.


def test_a_store_of_format_3_still_reads_and_knows_its_rows(tmp_path, path):
    shutil.copytree(FROZEN_TRAITS, path)
    with open_store(path) as store:
        assert store.row_offsets() == pytest.approx([0, np.log(4)]) and verify(store).ok
        assert store.row_events().tolist() == [1, 0]
    root = zarr.open_group(path, mode="r")
    places = root[root.attrs["segments"][0]["path"]]["events"][:]
    assert [root.attrs["event_values"][int(place)] for place in places] == ["dead", "alive"]
    (tmp_path / "rows.csv").write_text(TIMES)
    assert write_store(tmp_path / "rows.csv", path, append=True).status == "unchanged"


def test_hashed_ids_and_their_names_are_as_the_format_page_says(path):
    columns = {
        "y": [0, 1],
        "a": [None, 2],
        "b": ["", "a level of 3 wörds"],
        "t": ["To be", ""],
        "v": [[0, 5], []],
    }
    flags = {"text": "t", "ngrams": 2, "cross": "a:b", "label_column": "y"}
    entry = convert(pa.table(columns), path, **flags).manifest.segments[0]
    segment = zarr.open_group(path, mode="r")[entry.path]
    texts = np.split(segment["name_text"][:], segment["name_ends"][:-1])
    pairs = zip(segment["name_ids"][:].tolist(), segment["name_owners"][:].tolist(), strict=True)
    found = {text.tobytes().decode(): pair for text, pair in zip(texts, pairs, strict=True)}
    text_id, pair_id = (format_page_code()[name] for name in ("text_id", "pair_id"))
    levels = {f"b={level}": text_id(level, text_id("b")) for level in columns["b"]}
    assert found == {
        "a:missing": (text_id("", text_id("a")), 0),
        **{name: (feature, 1) for name, feature in levels.items()},
        **{f"t={run}": (text_id(run, text_id("t")), 2) for run in ("to", "be", "to be")},
        "v[1]": (pair_id(text_id("v"), 2), 3),
        **{f"a:{name}": (pair_id(text_id("a"), feature), -1) for name, feature in levels.items()},
    }
