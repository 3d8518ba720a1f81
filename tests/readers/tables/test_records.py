"""Quotes, line breaks and missing headers."""

import csv
from unittest import mock

import pytest
from hypothesis import given
from hypothesis import strategies as st

from blitz_ooc.errors import DataError
from tests.readers.reading import read_table
from tests.tables import features, write_csv

cells = st.text(st.sampled_from('ab"",\t;\n\n\r é'), max_size=8)


def small_blocks(size=16):
    return mock.patch("blitz_ooc.readers.encoding.layout._BLOCK_BYTES", size)


@given(
    st.lists(st.tuples(cells, cells), min_size=1, max_size=30),
    st.sampled_from(",\t;"),
    st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    st.sampled_from([5, 64, 2**21]),
)
def test_cells_are_those_that_were_written_wherever_blocks_end(
    tmp_path_factory, rows, separator, quoting, size
):
    columns = {"a": [a for a, _ in rows], "y": ["1"] * len(rows), "b": [b for _, b in rows]}
    path = tmp_path_factory.getbasetemp() / "cells.csv"
    write_csv(path, columns, delimiter=separator, quoting=quoting)
    with small_blocks(size):
        found = read_table(path, categorical="a,b", quotes=True, threads=2)
    del columns["y"]
    assert [row for _, row in found.named_rows] == features(columns, categorical="ab")


@pytest.mark.parametrize("size", [8, 2**21])
@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
def test_an_error_names_the_line_and_not_the_record(write, size, end):
    text = 'y,a\n1,"x\n\ny"\n\n0, "p, q"\n1\n'.replace("\n", end)
    with small_blocks(size), pytest.raises(DataError, match="line 7: the row has 1 cells"):
        read_table(write(text))


STRAY = {
    "text after the quote": (['"So" true', "b", "c"], "line 2: a cell goes on"),
    "never closed": (["a", '"So', "c"], "line 3: a quote is not closed"),
    "closed inside a later row": (['"So', "b", 'a "c" d'], "line 2: a cell goes on"),
    "closed by a later row": (['"So', "b", '5"'], "line 2: a quoted cell runs over lines"),
}


@pytest.mark.parametrize("case", STRAY)
def test_a_stray_quote_never_swallows_rows_unseen(write, case):
    texts, message = STRAY[case]
    path = write("y\ta\n" + "".join(f"1\t{text}\n" for text in texts))
    with pytest.raises(DataError, match=f"{message}.*quotes=False"):
        read_table(path)
    assert read_table(path, quotes=False).named_rows == [(1, {f"a={text}": 1}) for text in texts]


def test_a_broken_quote_costs_one_line_if_rows_are_skipped(write):
    found = read_table(write('y,a\n1,"p\n0,q\n1,"r"\n'), skip_bad_rows=True)
    assert (found.named_rows, found.reader.n_skipped) == ([(0, {"a=q": 1}), (1, {"a=r": 1})], 1)


def test_between_commas_lines_that_look_like_rows_are_rows_if_they_have_labels(write, caplog):
    assert read_table(write('y,a\n1,"p\nwell,q"\n')).named_rows == [(1, {"a=p\nwell,q": 1})]
    assert "quotes=False" in caplog.text
    path = write('y,a\n0,r\n1,"p\n0,q"\n')
    with pytest.raises(DataError, match=r"line 3: .*quotes=True.*quotes=False"):
        read_table(path)
    assert read_table(path, quotes=True).named_rows[1:] == [(1, {"a=p\n0,q": 1})]


def test_a_quote_inside_a_bare_cell_is_a_character(write):
    assert read_table(write("y,a\n1,5'11\"\n")).named_rows == [(1, {"a=5'11\"": 1})]


BODY = "".join(f"{k % 2},{20 + k},{'pq'[k % 3 > 0]}\n" for k in range(9))
ROWS = [(k % 2, {"2": 20 + k, f"3={'pq'[k % 3 > 0]}": 1}) for k in range(9)]


@pytest.mark.parametrize("separator", ",\t;|")
@pytest.mark.parametrize("title", ["", "Export\n", "Clicks, Monday\n\n", "Export@@\n"])
def test_without_a_header_columns_are_numbered_and_short_lines_are_titles(write, separator, title):
    path = write(title.replace("@", separator) + BODY.replace(",", separator))
    assert read_table(path, header=False, label_column=1).named_rows == ROWS


@pytest.mark.parametrize("label", ["0", "1", "20", "p"])
def test_a_first_row_with_categories_is_not_taken_for_names(write, label):
    with pytest.raises(DataError, match=r"line 1: .*header=False"):
        read_table(write(BODY), label_column=label)


def test_a_later_table_without_a_header_may_lack_only_its_label(write):
    known = read_table(write(BODY), header=False, label_column=1).reader.encoding
    keywords = {"frozen": known, "need_labels": False, "label_column": None}
    for text in ("1,21,q\n", "21,q\n", "21\tq\n", "Export\nMonday\n21,q\n"):
        assert (
            read_table(write(text), **keywords).rows
            == read_table(write("0,21,q\n"), **keywords).rows
        )
    with pytest.raises(DataError, match="line 1: the row has 4 cells, but a labelled row has 3"):
        read_table(write("1,21,q,r\n"), **keywords)
    with pytest.raises(DataError, match="line 1: the row has 2 cells"):
        read_table(write("21,q\n" + BODY), **keywords)
    with pytest.raises(DataError, match="so it has no label"):
        read_table(write("21,q\n"), known=known, label_column=None)


@pytest.mark.parametrize("separator", [" ", "^"])
def test_any_separator_can_be_given(write, separator):
    path = write(BODY.replace(",", separator))
    assert read_table(path, header=False, label_column=1, separator=separator).named_rows == ROWS


@pytest.mark.parametrize(
    "text",
    [
        ",y,a\n0,1,p\n1,0,q\n",
        '"","y","a"\n"1",1,"p"\n"2",0,"q"\n',
        '"y","a"\n"Ulm",1,"p"\n"Bonn",0,"q"\n',
        "y\ta\nUlm\t1\tp\nBonn\t0\tq\n",
    ],
    ids=["pandas", "write.csv", "write.table", "unquoted"],
)
def test_an_unnamed_index_is_dropped_with_a_word(write, caplog, text):
    assert read_table(write(text)).named_rows == [(1, {"a=p": 1}), (0, {"a=q": 1})]
    assert "index" in caplog.text


def test_a_label_in_another_case_serves_if_it_is_the_only_match(write):
    assert read_table(write("a,Y\n2,1\n")).named_rows == [(1, {"a": 2})]
    assert read_table(write("y,Y\n2,1\n")).named_rows == [(2, {"Y": 1})]
    with pytest.raises(DataError, match="no column 'spam'"):
        read_table(write("Spam,SPAM\n2,1\n"), label_column="spam")


def test_a_header_that_comes_again_is_no_row_of_levels(write):
    with pytest.raises(DataError, match="line 3: the header comes again"):
        read_table(write("y,a\nno,p\n\ufeffy,a\nyes,q\n"))


def test_text_that_is_not_utf8_needs_its_encoding_unless_it_is_not_read(write):
    path = write("y,a,b\n1,p,2\n0,Köln,3\n".encode("cp1252"))
    with pytest.raises(DataError, match=r"line 3: .*column 'a'.*not UTF-8.*`encoding`"):
        read_table(path)
    assert read_table(path, encoding="cp1252").named_rows[1] == (0, {"a=Köln": 1, "b": 3})
    assert read_table(path, ignore="a").named_rows[1] == (0, {"b": 3})


def test_a_header_that_is_read_as_a_row_gets_a_warning(write, caplog):
    known = read_table(write("p,no\nq,yes\n"), header=False, label_column=2).reader.encoding
    assert caplog.messages == []
    read_table(write("a,y\np,no\n"), frozen=known, need_labels=False, label_column=None)
    assert "line 1: this looks like a header" in caplog.text


def test_names_that_look_like_a_row_can_be_vouched_for(write):
    path = write("a,y\np,y\nq,n\n")
    with pytest.raises(DataError, match=r"no header.*header=True"):
        read_table(path)
    assert len(read_table(path, header=True).rows) == 2


def test_an_unlabelled_row_of_empty_cells_is_a_row_if_training_had_levels(write, caplog):
    known = read_table(write("a,b,y\np,1,0\n,,1\nq,3,1\n")).reader.encoding
    keywords = {"frozen": known, "need_labels": False, "label_column": None}
    rows = [row for _, row in read_table(write("a,b\np,1\n,\n\nq,3\n"), **keywords).rows]
    assert "line 3: a row of empty cells" in caplog.text
    assert rows == [
        row for _, row in read_table(write("a,b,y\np,1,0\n,,1\n,,\nq,3,1\n"), **keywords).rows
    ]
