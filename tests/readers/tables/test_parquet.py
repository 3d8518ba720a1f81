from decimal import Decimal

import fastparquet
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from pyarrow import parquet

from blitz_ooc.errors import BudgetError, DataError
from blitz_ooc.readers.tables.pages import open_bytes
from tests.readers.reading import read_table, rows_of

FRAME = pd.DataFrame({"a": [1.5, 0, 2], "y": [1, 0, 1]})
ROWS = [(1, {"a": 1.5}), (0, {}), (1, {"a": 2})]
INDEXES = {
    "named": pd.Index([7, 3, 9], name="customer"),
    "unnamed": pd.Index([7, 3, 9]),
    "text": pd.Index(list("pqr"), name="code"),
    "dates": pd.DatetimeIndex(["2024-01-07", "2024-03-01", "2024-03-02"], name="day"),
    "levels": pd.MultiIndex.from_arrays([[1, 1, 2], [5, 6, 5]], names=["shop", "till"]),
    "dask": pd.Index([7, 3, 9], name="__null_dask_index__"),
}
WRITERS = {
    "pyarrow": lambda path, frame: frame.to_parquet(path),
    "fastparquet": lambda path, frame: fastparquet.write(str(path), frame),
}


def test_parquet_numbers_of_every_type_are_read(save):
    columns = {
        "y": pa.array([True, False]),
        "a": pa.array([-3, 0], pa.int8()),
        "b": pa.array([2**63, 1], pa.uint64()),
        "c": pa.array([0.5, 0], pa.float32()),
        "d": pa.array([Decimal("1.10"), Decimal("0")]),
    }
    assert read_table(save(columns)).rows == [(1, {0: -3, 1: 2**63, 2: 0.5, 3: 1.1}), (0, {1: 1})]


def test_parquet_faults_are_named(save, write):
    with pytest.raises(DataError, match=r"column 'towns' has the type .*`ignore`"):
        read_table(save({"towns": [["Ulm"]], "y": [1]}))
    with pytest.raises(DataError, match="row 2: the cell in column 'a' is empty"):
        read_table(save({"a": [1, None], "y": [1, 0]}), missing="error")
    with pytest.raises(DataError, match="cut short"):
        read_table(write(save({"a": [1], "y": [1]}).read_bytes()[:-9]))


@pytest.mark.parametrize("writer", WRITERS)
@pytest.mark.parametrize("index", INDEXES)
def test_a_frames_index_is_left_out_and_named_once(tmp_path, caplog, writer, index):
    WRITERS[writer](path := tmp_path / "frame", FRAME.set_axis(INDEXES[index]))
    assert read_table([path, path]).named_rows == ROWS * 2
    (message,) = caplog.messages
    assert all(
        name in message for name in ["index is not read", *filter(None, INDEXES[index].names)]
    )


@pytest.mark.parametrize("writer", WRITERS)
def test_a_range_for_an_index_is_not_worth_a_word(tmp_path, caplog, writer):
    WRITERS[writer](path := tmp_path / "frame", FRAME.rename_axis("row"))
    assert (read_table(path).named_rows, caplog.messages) == (ROWS, [])


def test_an_unnamed_index_is_known_without_its_metadata(save):
    index = {"__index_level_0__": [1, 2, 3], "__null_dask_index__": [4, 5, 6]}
    assert read_table(save(FRAME.to_dict("list") | index)).named_rows == ROWS


def test_an_index_is_read_if_it_is_the_label_or_a_known_feature(tmp_path):
    FRAME.set_index("y").to_parquet(path := tmp_path / "frame")
    assert read_table(path).named_rows == ROWS
    FRAME.set_index("a").to_parquet(path)
    for role in ("known", "frozen"):
        assert read_table(path, **{role: {"a": 0}}).named_rows == ROWS


def test_damaged_pandas_metadata_gets_a_warning(save, caplog):
    table = pa.table(FRAME).replace_schema_metadata({"pandas": "{"})
    assert read_table(save(table)).named_rows == ROWS
    assert "metadata is damaged" in caplog.text


def test_a_model_without_features_gets_every_row(save):
    keywords = {"frozen": {}, "need_labels": False, "label_column": None}
    assert read_table(save({"a": [1, 2]}), **keywords).rows == [(None, {})] * 2


@pytest.mark.parametrize("version", ["1.0", "2.0"])
@pytest.mark.parametrize("page", [2**15, 2**20])
def test_a_columns_cost_follows_its_pages(save, version, page):
    values = np.random.default_rng(0).random(500_000)  # They do not pack.
    layout = {"data_page_size": page, "data_page_version": version, "max_rows_per_page": 10**6}
    path = save({"a": values}, dictionary_pagesize_limit=page, write_page_checksum=True, **layout)
    with path.open("rb") as file:
        cost = open_bytes(file.fileno(), parquet.read_metadata(path).row_group(0).column(0))
    assert 3 * page <= cost <= 3 * (page + 2**14)  # The dictionary, and a page packed and not.


def test_a_damaged_page_header_is_named(save, write):
    content = bytearray(save({"y": np.arange(50_000)}).read_bytes())
    content[4:12] = b"\xff" * 8
    with pytest.raises(DataError, match="damaged"):
        read_table(write(bytes(content)))


def test_columns_that_do_not_fit_together_are_read_in_bands(save, tmp_path, monkeypatch):
    monkeypatch.setattr("blitz_ooc.readers.tables.parquet._LEAST_BAND_BYTES", 0)
    monkeypatch.setattr("blitz_ooc.readers.spool._RESIDENT_BYTES", 10**6)
    cells = np.random.default_rng(0).integers(0, 2**40, (45_000, 8))
    path = save(dict(zip("abcdefgy", cells.T.copy(), strict=True)), row_group_size=40_000)
    with pytest.raises(BudgetError) as refusal:
        read_table(path, mem="1MB")
    for spare in (0, 6_000_000):
        scratch, mem = tmp_path / f"scratch-{spare}", refusal.value.least_bytes + spare
        assert read_table(path, mem=mem, scratch=scratch).rows == rows_of(cells[:, :7], cells[:, 7])
        assert list(scratch.iterdir()) == []
    read_table(path, scratch=tmp_path / "unused")
    assert not (tmp_path / "unused").exists()


def test_a_large_footer_is_refused_before_it_is_loaded(write):
    size = 30_000_000
    path = write(b"PAR1\x15" + bytes(size) + size.to_bytes(4, "little") + b"PAR1")
    with pytest.raises(BudgetError, match="load the Parquet footer"):
        read_table(path)
