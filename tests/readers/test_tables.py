import gzip
from decimal import Decimal

import numpy as np
import pyarrow as pa
import pytest
from pyarrow import parquet

from blitz_ooc.errors import DataError, OptionError
from blitz_ooc.readers import KnownColumns
from tests.readers.reading import read, rows_of

CLEAN = "age,y,größe\n31,1,1.5\n0,-1,-0.25\n"
ROWS = [(1, {"age": 31, "größe": 1.5}), (-1, {"größe": -0.25})]
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")

FORMS = {
    "clean": CLEAN,
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", "|"),
    "semicolons": CLEAN.replace(",", ";"),
    "decimal commas": EUROPEAN,
    "CRLF and a mark": CLEAN.replace("\n", "\r\n").encode("utf-8-sig"),
    "CR": CLEAN.replace("\n", "\r").rstrip(),
    "UTF-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "gzip": gzip.compress(CLEAN.encode()),
    "spaces": CLEAN.replace(",", " , "),
    "quotes": '"age","y","größe"\n"31","1","1.5"\n0,"-1",-0.25\n',
    "title": "Export of Monday, by region\n\n" + CLEAN,
    "separator hint": "sep=;\n" + EUROPEAN,
    "empty rows": CLEAN.replace("\n", "\n\n,,\n"),
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "decomposed letters": CLEAN.replace("ö", "o\u0308"),
}

FAULTS = {
    "a,y\n1,1\nred,1\n": "line 3: .*column 'a', 'red', is not a finite number",
    "a,y\n1,1\n,1\n": "line 3: .*column 'a' is empty",
    "a,y\n1,\n": "line 2: .*column 'y' is empty",
    "a,y\nNaN,1\n": "line 2: .*column 'a'.*not a finite",
    "a,y\n1\n": "line 2: .*none for column 'y'",
    "a,y\n1,5,1\n": "line 2: .*3 cells.*decimal comma",
    'a,y\n"1,5",1\n': "line 2: .*decimal comma",
    "a;y\n1,234;1\n": "line 2: .*thousands",
    "a;y\n1,5;1\n1.234;1\n": "line 3: .*one decimal mark",
    "a;y\n1.234;1\n1,5;1\n": "line 3: .*decimal comma",
    'a,y\n"1,1\n': "line 2: a quote is not closed",
    "a,y\n1,1\na,y\n": "line 3: the header comes again",
    ",a,y\n0,1,1\n": "line 2: column 1 has no name",
    "a,a,y\n1,1,1\n": "line 1: two columns are named 'a'",
    "a,Y\n1,1\n": "line 1: the header has no column 'y'",
    "1,2\n3,4\n": "line 1: the header has no column 'y'",
    "a,y\n": "no rows",
    CLEAN.encode("cp1252"): "line 1: .*not UTF-8",
}


@pytest.fixture
def save(tmp_path):
    def saved(columns, **keywords):
        parquet.write_table(pa.table(columns), tmp_path / "data.parquet", **keywords)
        return tmp_path / "data.parquet"

    return saved


def read_table(inputs, **keywords):
    return read(inputs, **{"label_column": "y", "mem": "400MB"} | keywords)


@pytest.mark.parametrize("form", FORMS)
def test_each_form_reads_as_the_clean_table(write, form):
    found = read_table(write(FORMS[form], "table"))
    assert found.named_rows == ROWS
    assert found.reader.feature_names == {0: "age", 1: "größe"}


@pytest.mark.parametrize("text", FAULTS, ids=repr)
def test_each_fault_names_its_place_and_cause(write, text):
    with pytest.raises(DataError, match=rf"data\.csv.*{FAULTS[text]}"):
        read_table(write(text, "data.csv"))


def test_a_table_needs_its_label_column_and_libsvm_has_none(write):
    with pytest.raises(DataError, match="--label-column"):
        read(write(CLEAN, "data.csv"))
    with pytest.raises(OptionError, match="for tables"):
        read_table(write("1 1:1\n"))


def test_bad_rows_of_tables_are_skipped(write, save):
    for path in (write("a,y\n1,1\n,1\n3,0\n"), save({"a": [1, None, 3], "y": [1, 1, 0]})):
        found = read_table(path, skip_bad_rows=True)
        assert (found.rows, found.reader.n_skipped) == ([(1, {0: 1}), (0, {0: 3})], 1)


def test_tables_are_matched_by_name_and_new_columns_get_new_ids(write, save):
    paths = [write("y,b,a\n1,2,3\n"), save({"c": [4], "y": [0], "a": [5]})]
    found = read_table(paths, known=KnownColumns({"a": 7}, next_id=9))
    assert found.rows == [(1, {9: 2, 7: 3}), (0, {10: 4, 7: 5})]
    assert found.reader.feature_names == {7: "a", 9: "b", 10: "c"}


def test_prediction_reads_only_the_models_columns_and_needs_them_all(write, save):
    keywords = {"known": KnownColumns({"a": 3, "b": 1}), "need_labels": False, "label_column": None}
    text = write('note,b,y,a\n"Doe, ""J""",2,,1\n', "rows")
    for path in (text, save({"note": ["x"], "b": [2], "a": [1]})):
        assert read_table(path, **keywords).rows == [(None, {3: 1, 1: 2})]
    with pytest.raises(DataError, match="lacks columns that the model uses: 'b'"):
        read_table(write("a,c\n1,2\n", "rows"), **keywords)


@pytest.mark.parametrize("ids", [{"a": 0}, {}])
def test_prediction_passes_over_rows_of_bare_separators(write, ids):
    path = write('note,a\n,\nx,1\n"",""\n , \n,,,\n,2\n', "rows.csv")
    found = read_table(path, known=KnownColumns(ids), need_labels=False, label_column=None)
    assert found.rows == [(None, {0: value} if ids else {}) for value in (1, 2)]


def test_large_tables_come_in_several_blocks(write, save):
    rng = np.random.default_rng(0)
    cells = rng.integers(-2, 3, (40_000, 5)) / 4
    text = "y,a,b,c,d\n" + "".join(",".join(map(str, row)) + "\n" for row in cells.tolist())
    columns = dict(zip("yabcd", cells.T.copy(), strict=True))
    for path in (write(text), save(columns, row_group_size=35_000)):
        found = read_table(path, threads=2)
        assert found.n_blocks > 1
        assert found.rows == rows_of(cells[:, 1:], cells[:, 0])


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
    with pytest.raises(DataError, match="column 'town' is not numeric"):
        read_table(save({"town": ["Ulm"], "y": [1]}))
    with pytest.raises(DataError, match="row 2: the cell in column 'a' is empty"):
        read_table(save({"a": [1, None], "y": [1, 0]}))
    with pytest.raises(DataError, match="cut short"):
        read_table(write(save({"a": [1], "y": [1]}).read_bytes()[:-9]))
