import gzip

import numpy as np
import pytest

from blitz_ooc.errors import DataError, OptionError
from tests.readers.reading import read, read_table, rows_of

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
    "spaces in quotes": CLEAN.replace("age,y", '" age ","y\u00a0"'),
    "title": "Export of Monday, by region\n\n" + CLEAN,
    "separator hint": "sep=;\n" + EUROPEAN,
    "empty rows": CLEAN.replace("\n", "\n\n,,\n"),
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "decomposed letters": CLEAN.replace("ö", "o\u0308"),
}

FAULTS = {
    "a,y\n" + "1,1\n" * 10 + "red,1\n": "line 12: .*'a', 'red', is not a finite.*`categorical`",
    "a,y\n1,\n": "line 2: .*column 'y' is empty",
    "a,y\ninf,1\n": "line 2: .*column 'a'.*not a finite",
    "a,y\n1\n": "line 2: .*none for column 'y'",
    "a,y\n1,5,1\n": "line 2: .*3 cells.*decimal comma",
    'a,y\n"1,5",1\n': "line 2: .*decimal comma",
    "a;y\n1,234;1\n": "line 2: .*thousands",
    "a;y\n1,5;1\n1.234;1\n": "line 3: .*one decimal mark",
    "a;y\n1.234;1\n1,5;1\n": "line 2: .*one decimal mark",
    "a;y\n1.25;1\n1,5;1\n": "line 3: .*decimal comma",
    'a,y\n"1,1\n': "line 2: a quote is not closed",
    "a,y\n1,1\na,y\n": "line 3: the header comes again",
    "a,,y\n0,1,1\n": "line 2: column 2 has no name",
    "a,a,y\n1,1,1\n": "line 1: two columns are named 'a'",
    "a,why\n1,1\n": "line 1: the header has no column 'y'",
    'a," a ",y\n1,1,1\n': "line 1: two columns are named 'a'",
    "y,a,y\u00a0\n1,1,1\n": "line 1: two columns are named 'y'",
    "5,0.5\n3,4\n": "line 1: the table has no header",
    "1,2\n3,4\n": "line 1: the header has no column 'y'",
    "a,y\n": "no rows",
    CLEAN.encode("cp1252"): "line 1: .*not UTF-8",
}


@pytest.mark.parametrize("form", FORMS)
def test_each_form_reads_as_the_clean_table(write, form):
    found = read_table(write(FORMS[form], "table"))
    assert found.named_rows == ROWS
    assert found.column_names == {0: "age", 1: "größe"}


@pytest.mark.parametrize("text", FAULTS, ids=repr)
def test_each_fault_names_its_place_and_cause(write, text):
    with pytest.raises(DataError, match=rf"data\.csv.*{FAULTS[text]}"):
        read_table(write(text, "data.csv"))


def test_a_table_needs_its_label_column_and_libsvm_has_none(write):
    with pytest.raises(DataError, match="label_column"):
        read(write(CLEAN, "data.csv"))
    with pytest.raises(OptionError, match="for tables"):
        read_table(write("1 1:1\n"))


def test_bad_rows_of_tables_are_skipped(write, save):
    for path in (write("a,y\n1,1\n,1\n3,0\n"), save({"a": [1, None, 3], "y": [1, 1, 0]})):
        found = read_table(path, skip_bad_rows=True)
        assert (found.rows, found.reader.n_skipped) == ([(1, {0: 1}), (0, {0: 3})], 1)


def test_tables_are_matched_by_name_and_new_columns_get_new_ids(write, save):
    paths = [write("y,b,a\n1,2,3\n"), save({"c": [4], "y": [0], "a": [5]})]
    found = read_table(paths, known={"a": 8})
    assert found.rows == [(1, {9: 2, 8: 3}), (0, {10: 4, 8: 5})]
    assert found.column_names == {8: "a", 9: "b", 10: "c"}


def test_prediction_reads_only_the_models_columns_and_needs_them_all(write, save):
    keywords = {"frozen": {"a": 3, "b": 1}, "need_labels": False, "label_column": None}
    text = write('note,b,y,a\n"Doe, ""J""",2,,1\n', "rows")
    for path in (text, save({"note": ["x"], "b": [2], "a": [1]})):
        assert read_table(path, **keywords).rows == [(None, {3: 1, 1: 2})]
    with pytest.raises(DataError, match="lacks columns that the model uses: 'b'"):
        read_table(write("a,c\n1,2\n", "rows"), **keywords)


@pytest.mark.parametrize("ids", [{"a": 0}, {}])
def test_prediction_passes_over_rows_of_bare_separators(write, ids):
    path = write('note,a\n,\nx,1\n"",""\n , \n,,,\n,2\n', "rows.csv")
    found = read_table(path, frozen=ids, need_labels=False, label_column=None)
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


def test_spaces_around_a_name_never_matter(write, save):
    paths = [write("a ,y\n1,0\n"), save({" a": [2], "y\t": [1]})]
    assert read_table(paths, label_column=" y").named_rows == [(0, {"a": 1}), (1, {"a": 2})]
    known = {"\u00a0a": 4}
    assert read_table(paths, frozen=known).rows == [(0, {4: 1}), (1, {4: 2})]
    with pytest.raises(DataError, match="two columns are named 'a'"):
        read_table(save({"a": [1], "a ": [2], "y": [1]}), frozen=known)


BELOW = "".join(f"{20 + 7 * row},{row}.25,{row % 4},{row % 2}\n" for row in range(9))


@pytest.mark.parametrize(
    "first",
    ["69,7.5,6,0", "69,7,6,0", "0,0,0,0", "1,1,2,0", "69,,6,0", "69,NA,6,0", '"69",7.5,6,0'],
)
@pytest.mark.parametrize(("separator", "point", "title"), [(",", ".", ""), (";", ",", "Sales\n")])
def test_a_first_row_of_numbers_is_not_taken_for_names(write, first, separator, point, title):
    path = write(title + f"{first}\n{BELOW}".replace(",", separator).replace(".", point))
    with pytest.raises(DataError, match=f"line {1 + bool(title)}: the table has no header"):
        read_table(path, label_column="0", skip_bad_rows=True)


@pytest.mark.parametrize(
    "header",
    [
        "0,1,2,3",
        "1,2,3,4",
        "1,2,3,0",
        "3,2,1,0",
        "2000,2010,2020,2030",
        '"69","7","6","0"',
        "5,7,9,y",
    ],
)
def test_names_may_be_numbers(write, header):
    *names, label = header.replace('"', "").split(",")
    found = read_table(write(f"{header}\n{BELOW}"), label_column=label)
    assert (len(found.rows), list(found.column_names.values())) == (9, names)


def test_numbers_that_are_known_names_are_a_header(write):
    known = {"400": 0, "450": 1}
    assert read_table(write("450,400,7\n1,2,3\n"), label_column="7", known=known).rows == [
        (3, {1: 1, 0: 2})
    ]


def test_a_header_is_not_passed_over_for_a_row_that_holds_the_labels_name(write):
    with pytest.raises(DataError, match="line 1: the header has no column '0'"):
        read_table(write("a,b,y\n1,2,0\n3,4,1\n"), label_column="0")
