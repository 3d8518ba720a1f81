"""Offsets, exposures and events reach their rows from columns, files and arrays."""

import io
import math

import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy import sparse

from blitz_ooc import DataError, OptionError
from blitz_ooc.traits import are_events
from tests.readers.reading import read, read_table

SVM = "1 1:1\n2 1:2\n3 1:3\n"
TABLE = "w,y,years,a,end\n2,1,1,5,dead\n1,0,0.5,,alive\n3,4,2,7,dead\n"


def events_of(found):
    return are_events(found.reader.event_values)[np.array(found.traits["events"], int)].tolist()


def column(*cells):
    return "y,a,e\n" + "".join(f"{row},1,{cell}\n" for row, cell in enumerate(cells))


@pytest.mark.parametrize("form", ["text", "parquet", "pandas", "polars"])
def test_each_trait_comes_from_its_column_which_is_no_feature(write, tmp_path, form):
    frame = pd.read_csv(io.StringIO(TABLE))
    frame.to_parquet(tmp_path / "parquet")
    forms = {"text": write(TABLE), "parquet": tmp_path / "parquet", "pandas": frame}
    data = forms[form] if form in forms else pl.read_csv(TABLE.encode())
    found = read_table(data, weight_column="w", exposure_column="years", event_column="end")
    assert [row for _, row in found.named_rows] == [{"a": 5}, {"a": 6, "a:missing": 1}, {"a": 7}]
    assert found.traits["offsets"] == pytest.approx([0, -math.log(2), math.log(2)], abs=1e-15)
    assert (found.weights, events_of(found)) == ([2, 1, 3], [1, 0, 1])


@pytest.mark.parametrize("form", ["libsvm", "npz", "matrix", "blocks", "table"])
@pytest.mark.parametrize("side", ["text", "npy", "array"])
def test_files_and_arrays_serve_every_format(write, tmp_path, form, side):
    X, y = np.ones((3, 1)), np.arange(3)
    sparse.save_npz(tmp_path / "X.npz", sparse.csr_array(X))
    data, options = {
        "libsvm": (write(SVM), {}),
        "npz": (tmp_path / "X.npz", {"labels": write("0\n1\n2\n", "y")}),
        "matrix": ((X, y), {}),
        "blocks": (iter([(X[:1], y[:1]), (X[1:], y[1:])]), {}),
        "table": (write(column(1, 2, 3), "table.csv"), {"label_column": "y"}),
    }[form]
    given = {"offsets": [-1.5, 0, 2], "events": [2, 1, 2], "weights": [1, 0, 3]}
    for name, values in given.items():
        np.save(tmp_path / f"{name}.npy", values)
        ways = {"text": write("\n".join(map(str, values)), name), "npy": tmp_path / f"{name}.npy"}
        options[name] = ways.get(side, np.array(values))
    found = read(data, mem="400MB", **options)
    assert (found.traits["offsets"], found.weights) == ([-1.5, 0, 2], [1, 0, 3])
    assert events_of(found) == [1, 0, 1]


@pytest.mark.parametrize("way", ["column", "file", "array"])
@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (["10", "9", "10.0"], [1, 0, 1]),
        (["-1", "0", "-0"], [0, 1, 1]),
        (["no", "yes", " no "], [0, 1, 0]),
        (['"dead"', "alive", "dead"], [1, 0, 1]),
        (["d\u00e9c\u00e8s", "de\u0301ce\u0300s", "censure"], [1, 1, 0]),
        (["TRUE", "false", "1"], [1, 0, 1]),
        (["1", "1", "true"], [1, 1, 1]),
        (["0", "False", "0"], [0, 0, 0]),
    ],
)
def test_of_two_values_the_greater_is_the_event(write, way, cells, expected):
    if way == "column":
        found = read_table(write(column(*cells)), event_column="e")
    else:
        given = write("# ends\n\n" + "\r\n".join(cells), "e") if way == "file" else cells
        found = read(write(SVM), events=given)
    assert events_of(found) == expected


@pytest.mark.parametrize("threads", [1, 3])
@pytest.mark.parametrize("values", [(1, 2, 0), ("b", "c", "a")], ids=["numbers", "texts"])
def test_a_late_second_value_wins_over_a_later_third_whatever_the_threads(write, values, threads):
    first, second, third = values
    path = write(column(*[first] * 70_000, second, *[third] * 70_000, second))
    found = read_table(path, event_column="e", skip_bad_rows=True, threads=threads, mem="600MB")
    assert found.n_blocks > 2 and events_of(found) == [0] * 70_000 + [1, 1]


def test_a_bad_row_brings_no_value(write):
    path = write("y,e\n1,1\n,9\n2,0\n")
    assert events_of(read_table(path, event_column="e", skip_bad_rows=True)) == [1, 0]


@pytest.mark.parametrize(
    ("flag", "cells", "cause"),
    [
        ("exposure_column", [1, 2, 0, 1], "the exposure, 0, is not above 0"),
        ("exposure_column", [1, 2, -3, 1], "the exposure, -3, is not above 0"),
        ("exposure_column", [1, 2, "NA", 1], "column 'e', 'NA', is not a finite number"),
        ("offset_column", [1, 2, "", 1], "column 'e' is empty"),
        ("offset_column", [1, 2, "-inf", 1], "'-inf', is not a finite number"),
        ("offset_column", [1, 2, "x", 1], "'x', is not a finite number"),
        ("event_column", [2, 1, 0, 1], "the event, 0, is a third value beside 1 and 2"),
        ("event_column", [*"abca"], "the event, 'c', is a third value beside 'a' and 'b'"),
        ("event_column", [1, 1, "lost", 0], "'lost', is not a finite number.*`categorical`"),
        ("event_column", [1, 1, "", 0], "column 'e' is empty"),
        ("event_column", ["a", "a", "NA", "b"], "column 'e' is missing"),
    ],
)
def test_a_bad_cell_names_its_line_or_is_skipped(write, flag, cells, cause):
    path = write(column(*cells))
    with pytest.raises(DataError, match=f"line 4: .*{cause}"):
        read_table(path, **{flag: "e"})
    found = read_table(path, skip_bad_rows=True, **{flag: "e"})
    assert [label for label, _ in found.rows] == [0, 1, 3]
    assert found.traits == read_table(write(column(*cells[:2], cells[3])), **{flag: "e"}).traits


def test_events_that_are_named_a_category_are_sorted_as_text(write):
    found = read_table(write(column(0, "death", 0)), event_column="e", categorical="e")
    assert events_of(found) == [0, 1, 0]


@pytest.mark.parametrize(
    ("name", "given", "message"),
    [
        ("offsets", "1\nnan\n2\n", "line 2: the offset, 'nan', is not a finite"),
        ("offsets", "1\n2\n", "2 offsets, but the input has more rows"),
        ("offsets", [1, 2, 3, 4], "4 offsets, but the input has 3 rows"),
        ("offsets", [1, np.inf, 3], "offsets, row 1: the offset, 'inf', is not a finite"),
        ("offsets", np.eye(3), r"shape \(3, 3\)"),
        ("events", "0\n1\n\n2\n", "line 4: the event, 2, is a third value"),
        ("events", "status\n0\n0\n0\n", "line 2: .* mix text with numbers"),
        ("events", "0\nNA\n1\n", "line 2: the event is missing"),
        ("events", [0, 1, 2], "events, row 2: the event, 2, is a third value"),
        ("events", ["a", None, "b"], "events, row 1: the event is missing"),
    ],
)
def test_a_bad_file_or_array_is_named(write, name, given, message):
    with pytest.raises(DataError, match=message):
        read(write(SVM), **{name: write(given, name) if isinstance(given, str) else given})


def test_side_values_stay_with_their_rows_past_skipped_ones(write):
    path = write("1 1:1\nbad\n3 1:3\n")
    found = read(path, offsets=[7, 8, 9], events=[0, 0, 1], skip_bad_rows=True)
    assert (found.traits["offsets"], events_of(found)) == ([7, 9], [0, 1])


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ({"offset_column": "a", "exposure_column": "e"}, "not both"),
        ({"offset_column": "a", "offsets": [1]}, "not both"),
        ({"event_column": "a", "events": np.ones(2)}, "not both"),
        ({"event_column": "y"}, "'y' is the label"),
        ({"weight_column": "e", "exposure_column": "e"}, "'e' is the column of exposures"),
        ({"offsets": 1.5}, "offsets must be a path, or an array"),
    ],
)
def test_a_slip_in_the_flags_is_named(write, flags, message):
    with pytest.raises(OptionError, match=message):
        read_table(write(column(1)), **flags)
