"""The features of tables, against a plain encoder, from every format."""

import datetime
from unittest import mock

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pyarrow import parquet

from blitz_ooc.errors import BudgetError, DataError, OptionError
from tests.readers.reading import read_table
from tests.tables import features, part, shop, words, write_csv

SHOP = shop(300)
FLAGS = {"text": ["note"], "ngrams": 2, "cross": ["town:age", "day:age", "note:town", "town:town"]}


def typed(columns):
    cast = {
        "age": lambda cell: int(cell) if cell else None,
        "day": datetime.date.fromisoformat,
        "member": "true".__eq__,
        "town": lambda cell: cell or None,
    }
    return {name: list(map(cast.get(name, str), cells)) for name, cells in columns.items()}


def saved(table, path, **keywords):
    parquet.write_table(table, path, **keywords)
    return path


def as_categories(frame):
    return frame.astype({"town": "category", "age": "Int64", "day": "datetime64[s]"})


FORMATS = {
    "csv": lambda path: write_csv(path, SHOP),
    "tsv": lambda path: write_csv(path, SHOP, delimiter="\t"),
    "parquet": lambda path: saved(pa.table(typed(SHOP)), path, row_group_size=70),
    "parquet of text": lambda path: saved(pa.table(SHOP), path),
    "parquet from pandas": lambda path: saved(
        pa.table(as_categories(pd.DataFrame(typed(SHOP)))), path
    ),
    "pandas": lambda _: pd.DataFrame(typed(SHOP)),
    "pandas, typed": lambda _: as_categories(pd.DataFrame(typed(SHOP))),
    "pandas on arrow": lambda _: pa.table(typed(SHOP)).to_pandas(types_mapper=pd.ArrowDtype),
    "polars": lambda _: pl.DataFrame(typed(SHOP)),
    "arrow": lambda _: pa.concat_tables(
        [pa.table(typed(SHOP)).slice(k, 75) for k in range(0, 300, 75)]
    ),
    "arrow from polars": lambda _: pl.DataFrame(typed(SHOP)).to_arrow(
        compat_level=pl.CompatLevel.newest()
    ),
    "blocks": lambda _: (pd.DataFrame(typed(part(SHOP, slice(k, k + 100)))) for k in (0, 100, 200)),
}


def rows_of(path, **keywords):
    return [row for _, row in read_table(path, **keywords).named_rows]


def kinds_of(found):
    return {column.name: column.kind for column in found.reader.encoding.columns}


def table(write, **columns):
    n_rows = len(next(iter(columns.values())))
    return write_csv(write(""), {"y": [1] * n_rows} | columns)


@pytest.mark.parametrize("form", FORMATS)
def test_every_format_gives_the_features_of_the_rules(tmp_path, form):
    found = read_table(FORMATS[form](tmp_path / "table"), threads=2, **FLAGS)
    expected = features(part(SHOP, without="y"), **FLAGS)
    assert [row for _, row in found.named_rows] == [
        pytest.approx(row, rel=1e-15) for row in expected
    ]
    classes = found.reader.encoding.classes
    assert [classes[int(label)] for label, _ in found.rows] == SHOP["y"]
    assert found.rows == read_table(write_csv(tmp_path / "plain.csv", SHOP), **FLAGS).rows


@pytest.mark.parametrize("missing", ["mean", "zero"])
def test_rows_that_wait_on_disk_keep_their_order_and_their_features(tmp_path, missing):
    path, scratch = write_csv(tmp_path / "table", columns := shop(12_000)), tmp_path / "scratch"
    expected = read_table(path, missing=missing)
    with (
        mock.patch.multiple("blitz_ooc.readers.spool", _RESIDENT_BYTES=0, _FILE_BYTES=50_000),
        mock.patch("blitz_ooc.readers.encoding.layout._BLOCK_BYTES", 9000),
    ):
        found = read_table(path, missing=missing, threads=3, scratch=scratch)
    assert found.n_blocks > 50 and found.rows == expected.rows and list(scratch.iterdir()) == []
    assert [row for _, row in found.named_rows] == features(
        part(columns, without="y"), missing=missing
    )


@pytest.mark.parametrize(
    ("cells", "kind"),
    [
        (["1", "TRUE", "NA", "-2.5e3"], "number"),
        (["2024-01-31", "", "2024-01-31 10:00:00+02:00"], "time"),
        (["1"] * 9 + ["x"], "category"),
        (["2024-01-31"] * 30 + ["1"], "category"),
        (["", "NA", "?"], "undecided"),
        (["NA"] * 10_000 + ["7", "3"], "number"),
        (["NA", ""] * 6000 + ["7", "x"], "category"),
        (["x"] * 1001 + ["1"] * 30_000, "category"),
    ],
    ids=lambda value: value if isinstance(value, str) else f"{value[0]}..{len(value)}",
)
@pytest.mark.parametrize("size", [999, 2**21])
def test_a_kind_follows_from_the_first_cells_that_are_not_missing(write, cells, kind, size):
    with mock.patch("blitz_ooc.readers.encoding.layout._BLOCK_BYTES", size):
        found = read_table(table(write, a=cells, b=["p"] * len(cells)), cross="a:b")
    assert kinds_of(found)["a"] == kind
    expected = features({"a": cells, "b": ["p"] * len(cells)}, cross=["a:b"])
    assert [row for _, row in found.named_rows] == [pytest.approx(row) for row in expected]


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (
            ["1"] * 10 + ["x"],
            "line 12: the cell in column 'a', 'x', .*skip_bad_rows=True.*`categorical`",
        ),
        (["1"] * 10_000 + ["x"] * 5000, "line 10002: .*'x'"),
        (["2024-01-31"] * 10_000 + ["31.1.2024"], "line 10002: .*not an ISO 8601 time"),
        (["1,234.5", "2,000.0", "7"], "line 2: .*thousands.*decimal_mark"),
        (["\N{MINUS SIGN}1", "2"], "line 2: .*U\\+2212"),
    ],
    ids=["early", "late", "time", "thousands", "minus"],
)
def test_text_among_numbers_is_a_bad_row_and_no_level(write, cells, message):
    path = table(write, a=cells)
    with pytest.raises(DataError, match=message):
        read_table(path)
    assert rows_of(path, categorical="a") == [{f"a={cell}": 1} for cell in cells]


def test_the_first_bad_row_is_told_whatever_its_kind(write):
    rows = ["1,1"] * 20
    with pytest.raises(DataError, match="line 22: the cell"):
        read_table(write("\n".join(["y,a", *rows, "1,x", "1", *rows])))
    with pytest.raises(DataError, match="line 22: the row has 1"):
        read_table(write("\n".join(["y,a", *rows, "1", "1,x", *rows])))


def test_skipped_rows_take_no_part_in_a_mean_and_keep_their_weights(write):
    path, weights = write("y,a\n1,2\n,100\n1\n0,\n1,4\n"), write("1\n2\n3\n4\n5\n", "weights")
    found = read_table(path, skip_bad_rows=True, missing="mean", weights=weights)
    assert found.named_rows == [(1, {"a": 2}), (0, {"a": 3, "a:missing": 1}), (1, {"a": 4})]
    assert found.weights == [1, 4, 5]
    assert read_table(path, skip_bad_rows=True).reader.n_skipped == 3


def test_a_mean_of_zero_or_of_huge_numbers_is_right(write):
    found = rows_of(table(write, a=[-1, 1, ""], b=[1e308, 1e308, ""]))
    assert found[2] == {"a:missing": 1, "b": 1e308, "b:missing": 1}


@given(
    st.lists(st.text(st.characters(codec="utf-8") | st.sampled_from("aB İ_.")), min_size=1),
    st.integers(1, 3),
)
def test_words_are_those_of_isalnum_after_lower(cells, ngrams):
    found = rows_of(pa.table({"y": [1] * len(cells), "t": cells}), text="t", ngrams=ngrams)
    assert found == [{f"t={word}": 1 for word in words(cell, ngrams)} for cell in cells]


def test_a_text_too_long_for_the_budget_names_one_that_reads_it(write):
    path = write("y,t\n1," + " ".join(map(str, range(100_000))) + "\n")
    with pytest.raises(BudgetError, match="line 2: the row is too long") as refusal:
        read_table(path, text="t", ngrams=8, mem="200MB")
    assert len(rows_of(path, text="t", ngrams=8, mem=refusal.value.least_bytes)[0]) == 800_000 - 28


def test_typed_cells_are_levels_as_a_text_table_spells_them(save):
    columns = {
        "y": [1, 1],
        "a": pa.array([2**63 + 1, None], pa.uint64()),
        "b": pa.array([3.0, 0.1], pa.float32()),
        "c": [True, None],
        "d": [datetime.datetime(2024, 1, 31), datetime.datetime(2024, 1, 31, 10, 30)],
        "e": [datetime.time(10, 30), None],
    }
    expected = [
        ["a=9223372036854775809", "b=3", "c=true", "d=2024-01-31", "e=10:30:00"],
        ["a=", "b=0.1", "c=", "d=2024-01-31 10:30:00", "e="],
    ]
    for rows in (save(columns), pl.DataFrame(pa.table(columns))):
        assert list(map(sorted, rows_of(rows, categorical="a..d"))) == expected


SPARK = [
    {"type": 1, "size": None, "indices": None, "values": [0.0, 2.0]},
    {"type": 0, "size": 2**18, "indices": [1, 2**18 - 1], "values": [3.0, 4.0]},
    None,
    {"type": 0, "size": 2**18, "indices": [], "values": []},
]


@pytest.mark.parametrize("library", ["parquet", "pandas", "polars"])
def test_lists_and_spark_vectors_give_a_feature_an_entry(save, library):
    columns = pa.table({"y": [1] * 4, "v": SPARK, "w": [[1], [0, None, 5], None, []]})
    rows = {"parquet": save, "pandas": pa.Table.to_pandas, "polars": pl.DataFrame}[library](columns)
    assert rows_of(rows) == [
        {"v[1]": 2, "w[0]": 1},
        {"v[1]": 3, "v[262143]": 4, "w[2]": 5, "w:missing": 1},
        {"v:missing": 1, "w:missing": 1},
        {},
    ]


def test_a_vector_that_is_not_sound_is_refused(save):
    with pytest.raises(DataError, match=r"row 2: the cell in column 'v'.*finite"):
        read_table(save({"y": [1, 1], "v": [[1.0], [np.inf]]}))
    with pytest.raises(DataError, match="do not ascend"):
        read_table(save({"y": [1, 1], "v": [SPARK[0], SPARK[1] | {"indices": [1, 1]}]}))


def test_flags_take_names_and_ranges_and_a_name_wins(write):
    path = write('y,a,b,"c,d",e..f,g:h\n1,1,2,3,4,5\n')
    found = rows_of(path, categorical="a..e..f", numeric="b", ignore='"c,d"', cross="g:h:b")
    assert found == [{"a=1": 1, "b": 2, "e..f=4": 1, "g:h": 5, "g:h:b": 10}]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ({"ignore": "twon"}, "`ignore`: the table has no column 'twon'; did you mean 'town'"),
        ({"text": "age..dya"}, "`text`: the table has no column 'dya'"),
        ({"cross": "age"}, "cross must be two columns"),
        ({"cross": "age:y"}, "'y' gives no features"),
        ({"cross": "note:note", "text": "note"}, "both have many features"),
        ({"categorical": "age", "numeric": "age"}, "'age' is in both"),
        ({"ngrams": 2}, "no effect without `text`"),
        ({"weight_column": "y"}, "'y' is the label"),
    ],
)
def test_a_slip_in_a_flag_is_named(tmp_path, flags, message):
    with pytest.raises(OptionError, match=message):
        read_table(write_csv(tmp_path / "table", SHOP), **flags)


def test_a_column_of_weights_is_no_feature(write):
    found = read_table(write("w,y,a\n0.5,1,2\n0,0,3\n"), weight_column="w")
    assert (found.named_rows, found.weights) == ([(1, {"a": 2}), (0, {"a": 3})], [0.5, 0])
    for cell, cause in (("-1", "is negative"), ("", "is empty"), ("x", "not a finite")):
        with pytest.raises(DataError, match=f"line 3: .*{cause}"):
            read_table(write(f"w,y,a\n1,1,2\n{cell},0,3\n"), weight_column="w")


@pytest.mark.parametrize("cell", ["", "NA"])
def test_a_missing_text_label_is_a_bad_row(write, cell):
    path = write(f"y,a\nyes,1\n{cell},2\nno,3\n")
    with pytest.raises(DataError, match=r"line 3: the label.* is missing"):
        read_table(path)
    assert read_table(path, skip_bad_rows=True).reader.encoding.classes == ("yes", "no")


@pytest.mark.parametrize(
    ("cells", "warning"),
    [
        ([f"id{k}" for k in range(5000)], "nearly every cell is its own level"),
        ([f"id{k}" for k in range(30)], "nearly every cell is its own level"),
        ([f"id{k // 2}" for k in range(5000)], None),
        (["31/01/2024", "01/02/2024"], "dates that are not ISO"),
        (["$1,200.50", "12 %"], "amounts"),
        (["1", "2", "unknown"], "'unknown', but most are numbers"),
    ],
    ids=["many ids", "few ids", "pairs", "dates", "amounts", "numbers"],
)
def test_a_doubtful_category_gets_a_warning(write, caplog, cells, warning):
    read_table(table(write, a=cells))
    assert [warning in message for message in caplog.messages] == [True] * bool(warning)


@pytest.mark.parametrize("n_levels", [3, 3000])
@pytest.mark.parametrize(("spell", "n_warnings"), [(str.upper, 1), (str, 0)])
def test_prediction_warns_if_nearly_every_level_is_new(write, caplog, n_levels, spell, n_warnings):
    cells = [f"k{k % n_levels}" for k in range(9000)]
    known = read_table(table(write, a=cells)).reader.encoding
    read_table(table(write, a=[*map(spell, cells[:500]), "other"]), frozen=known)
    assert caplog.text.count("column 'a', nearly every level is new") == n_warnings


def test_a_typed_cell_takes_the_spelling_of_a_known_level(tmp_path):
    times = pd.to_datetime(["2024-01-31 00:00", "2024-01-31 10:30", None])
    frame = pd.DataFrame({"y": 1, "a": [1, 2, None], "b": [True, False, True], "c": times})
    frame.to_csv(tmp_path / "table.csv", index=False)
    found = read_table(tmp_path / "table.csv", categorical="a..c")
    assert sorted(found.named_rows[0][1]) == ["a=1.0", "b=True", "c=2024-01-31 00:00:00"]
    assert read_table(frame, frozen=found.reader.encoding).rows == found.rows


def test_vectors_that_all_have_a_null_keep_their_other_entries(save):
    assert rows_of(save({"y": [1], "v": [[2.0, None]]})) == [{"v[0]": 2, "v:missing": 1}]


@pytest.mark.parametrize("engine", ["pyarrow", "fastparquet"])
def test_a_duration_is_a_number_of_days(tmp_path, engine):
    frame = pd.DataFrame({"y": 1, "a": pd.to_timedelta([30, 48], unit="h")})
    frame.to_parquet(tmp_path / "table", engine=engine)
    assert rows_of(tmp_path / "table") == rows_of(frame) == [{"a": 1.25}, {"a": 2}]


def test_a_word_among_numeric_labels_is_a_bad_row_unless_they_are_said_to_be_classes(write):
    path = write("y,a\n0,1\noops,2\n1,3\n")
    assert read_table(path, skip_bad_rows=True).rows == [(0, {0: 1}), (1, {0: 3})]
    assert read_table(path, categorical="y").reader.encoding.classes == ("0", "oops", "1")


@pytest.mark.parametrize("size", [50, 2**21])
def test_in_a_wide_table_a_column_that_starts_with_only_numbers_is_decided_early(write, size):
    path = table(write, a=["1"] * 30 + ["x"] * 30, b=["1"] * 29 + ["x"] * 31)
    with (
        mock.patch("blitz_ooc.readers.encoding.kinds._EARLY_CELLS", 90),
        mock.patch("blitz_ooc.readers.encoding.layout._BLOCK_BYTES", size),
    ):
        assert kinds_of(read_table(path, skip_bad_rows=True)) == {"a": "number", "b": "category"}
