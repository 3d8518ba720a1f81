"""A store that workers convert is the one that a single process would."""

import logging
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from sklearn.datasets import dump_svmlight_file

import blitz_ooc
from blitz_ooc.api.store import write_store
from blitz_ooc.errors import DataError, StoreError
from blitz_ooc.store.backends.local import LocalStorage
from blitz_ooc.store.write import spread
from tests.distributed.clusters import uneven_rows


def written(texts, suffix="svm"):
    for number, text in enumerate(texts):
        Path(f"{number}.{suffix}").write_text(text)
    return [f"{number}.{suffix}" for number in range(len(texts))]


def svm_files(count=4):
    X, scores, _ = uneven_rows()
    for number, rows in enumerate(np.array_split(np.arange(600), count)):
        dump_svmlight_file(X[rows].toarray(), scores[rows] > 0, f"{number}.svm")
    return [f"{number}.svm" for number in range(count)]


def contents(place):
    """Return all that a reader can tell of a store, but for its layout."""
    with blitz_ooc.open_store(place) as store:
        blocks = [
            (b.ids.repeat(b.counts()), b.indices.astype(int), b.data.copy())
            for b, _ in store.scan(lambda _: None, 1)
        ]
        ids, rows, values = map(np.concatenate, zip(*blocks, strict=True))
        vectors = store.labels(), store.row_weights(), store.row_offsets(), store.row_events()
        arrays = [None if each is None else each.tolist() for each in (ids, rows, values, *vectors)]
        names, manifest = store.feature_names(np.unique(ids)), store.manifest
        return (
            arrays,
            names,
            manifest.encoding,
            manifest.version,
            store.class_counts,
            store.fingerprint,
        )


def assert_same_store(inputs, client, **options):
    alone = write_store(inputs, "alone", **options)
    shared = write_store(inputs, "shared", client=client, **options)
    assert contents("shared") == contents("alone")
    assert (shared.status, shared.rows_skipped) == (alone.status, alone.rows_skipped)
    assert blitz_ooc.verify("shared").ok
    assert len(list(Path("shared").glob("*/segment-*"))) == shared.segments
    return shared


def files_in(folder):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


def test_each_file_becomes_a_segment(client, monkeypatch):
    monkeypatch.setattr(spread, "_HASHES_A_FILE", 64)
    assert assert_same_store(svm_files(), client).segments == 4


def test_many_files_share_segments_and_long_ones_are_cut(client, monkeypatch):
    monkeypatch.setattr(spread, "_MOST_PARTS", 2)
    assert assert_same_store(svm_files(6), client, segment_rows=200).segments == 4


def test_rows_are_appended_once_whoever_converts_them(client):
    files = svm_files()
    assert_same_store(files[:2], client)
    assert assert_same_store(files[2:], client, append=True).status == "appended"
    assert write_store(files[2:], "shared", append=True).status == "unchanged"
    before = files_in("alone")
    assert write_store(files[2:], "alone", append=True, client=client).status == "unchanged"
    assert files_in("alone") == before


TABLES = [
    "y,age,town,late,w\n",
    "y,age,town,late,w\nno,20,Oslo,,1\nno,,Rome,,2\n",
    "town,y,age,late,w,new\nRome,yes,50,,1,a\nLima,maybe,NA,,0.5,b\n",
    "y,age,town,late,w\nyes,35.5,Oslo,3,1\nno,41,,4,1\n",
]


@pytest.mark.parametrize("options", [{}, {"missing": "zero"}, {"cross": "town:age"}], ids=str)
def test_tables_get_the_kinds_means_and_classes_of_all_files(options, client):
    options |= {"label_column": "y", "weight_column": "w"}
    assert assert_same_store(written(TABLES, "csv"), client, **options).segments == 3
    columns = {each.name: each for each in contents("shared")[2].columns}
    assert columns["age"].mean == pytest.approx((20 + 50 + 35.5 + 41) / 4)
    assert columns["late"].kind == "number"
    later = written(["y,age,w,more\nnever,,1,7\n", "y,age,w,more\nno,9,1,\n"], "csv")
    assert_same_store(later, client, append=True)


def test_events_and_exposures_mean_the_same_in_every_file(client):
    texts = ["t,x,e,n\n1,a,dead,2\n2,b,dead,1\n", "t,x,e,n\n3,a,alive,3\n4,c,dead,1\n"]
    columns = {"label_column": "t", "event_column": "e", "exposure_column": "n"}
    assert_same_store(written(texts, "csv"), client, **columns)


def test_a_partitioned_folder_keeps_its_keys(client):
    frame = pd.DataFrame({"y": [0, 1, 1, 0], "x": [1.5, None, 3, 4], "day": list("abab")})
    frame.to_parquet("table", partition_cols=["day"])
    assert_same_store("table", client, label_column="y")
    assert "day=b" in contents("shared")[1]


@pytest.mark.parametrize(
    ("first", "second", "dtype"),
    [
        ("0.1", "0.3", "float32"),
        ("0.1", "0.123456789012", "float64"),
        ("0.1", "0.10000000149011612", "float64"),  # Each alone would fit in float32.
        ("2024.001", "2024.002", "float64"),  # Rounding hides how the files differ.
    ],
)
def test_the_type_of_the_values_suits_all_files(first, second, dtype, client):
    files = written([f"1 1:{value}\n-1 1:{value}\n" for value in (first, second)])
    assert assert_same_store(files, client).dtype == dtype


def test_skipped_rows_are_counted_and_named_once(client, caplog):
    files = written(["1 1:1\n1 oops\n", "nonsense here\n", "-1 2:1\n"])
    assert write_store(files, "s", client=client, skip_bad_rows=True).rows_skipped == 2
    warnings = [each.getMessage() for each in caplog.records if each.levelno == logging.WARNING]
    assert (
        len(warnings) == 3 and "0.svm, line 2" in warnings[0] and "2 bad rows of 4" in warnings[2]
    )


@pytest.mark.parametrize("how", [{"append": True}, {"overwrite": True}, None], ids=str)
def test_a_failed_run_leaves_the_old_store(how, client):
    files = svm_files()
    write_store(files[0], "old")
    Path("1.svm").write_text("1 1:1\n1 2:x\n")
    before = files_in(".")
    with pytest.raises(DataError, match=r"1\.svm, line 2"):
        write_store(files, "old" if how else "new", client=client, **how or {})
    after = files_in(".")
    after.pop(Path("old/.writer.lock"), None)
    assert after == before


def test_files_without_any_row_are_refused(client):
    with pytest.raises(DataError, match="there are no rows"):
        write_store(written(["", "\n"]), "s", client=client)
    assert not Path("s").exists()


def test_a_worker_that_cannot_see_the_store_says_so(client, monkeypatch, tmp_path):
    monkeypatch.setattr(LocalStorage, "writing_address", str(tmp_path / "elsewhere"))
    with pytest.raises(StoreError, match="a worker cannot see s;"):
        write_store(svm_files(), "s", client=client)


def test_what_workers_cannot_share_is_converted_here(caplog):
    files = svm_files(2)
    np.savetxt("weights", np.ones(600))
    for inputs, options, why in [
        (files, {"weights": "weights"}, "`weights` goes by"),
        (files[0], {}, "only one"),
        (uneven_rows()[:2], {}, "only a list of files"),
    ]:
        assert write_store(inputs, "s", workers=2, overwrite=True, **options).segments == 1
        assert why in caplog.text
