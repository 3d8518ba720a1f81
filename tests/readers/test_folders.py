import pytest

from blitz_ooc.errors import DataError
from tests.readers.reading import read_table


@pytest.mark.parametrize(
    "name", ["part.{}.parquet", "part-{}-c0.snappy.parquet", "data_{}.parquet"]
)
def test_a_folder_is_its_parts_by_number_without_its_markers(save, write, caplog, name):
    for number in (10, 9, 0):
        folder = save({"y": [number]}, f"job/{name.format(number)}").parent
    for marker in ("_SUCCESS", "_metadata", "_common_metadata", ".part.0.crc", "part-0.crc"):
        write("x", f"job/{marker}")
    assert read_table(folder).rows == [(0, {}), (9, {}), (10, {})]
    assert caplog.messages == []


def test_what_else_a_folder_holds_is_named(write, caplog):
    write("notes", "job/README")
    assert read_table(write("y,a\n1,2\n", "job/0.part").parent).rows == [(1, {0: 2})]
    assert "not 'README'" in caplog.text


@pytest.mark.parametrize("key", ["shop", "_day"])
def test_a_partitioned_folder_is_never_read_without_its_key(save, key):
    save({"y": [1]}, f"job/{key}=1/part-0.parquet")
    with pytest.raises(DataError, match=f"partitioned by nothing, but .* by '{key}'"):
        read_table(save({"y": [0]}, "job/part-0.parquet").parent)


@pytest.mark.parametrize(("column", "warnings"), [("a", 1), ("shop", 0)])
def test_partitions_given_by_name_get_a_warning_if_they_lack_the_key(
    save, caplog, column, warnings
):
    paths = [save({"y": [1], column: [k]}, f"year=5/shop={k}/part-0.parquet") for k in (1, 2)]
    assert read_table([path.parent for path in paths]).rows == [(1, {0: 1}), (1, {0: 2})]
    assert caplog.text.count("partitions by 'shop', which") == len(caplog.messages) == warnings


def test_the_keys_of_a_hive_folder_are_columns(save, write):
    save({"y": [1], "a": [2]}, "job/year=9/town=St.%20Gallen%2FCH/part-0.parquet")
    save({"y": [1], "a": [3]}, "job/year=9/town=__HIVE_DEFAULT_PARTITION__/part-0.parquet")
    folder = save({"y": [0], "a": [4]}, "job/year=10/town=Ulm/000000_0").parents[2]
    write("y,a\n0,5\n", "job/year=10/town=Bonn/data_0.csv")
    found = read_table(folder)
    assert found.named_rows == [
        (1, {"a": 2, "year": 9, "town=St. Gallen/CH": 1}),
        (1, {"a": 3, "year": 9, "town=": 1}),
        (0, {"a": 5, "year": 10, "town=Bonn": 1}),
        (0, {"a": 4, "year": 10, "town=Ulm": 1}),
    ]
    one = read_table(folder / "year=10" / "town=Ulm", frozen=found.reader.encoding)
    assert one.rows == found.rows[-1:]


def test_the_label_may_be_a_key(save):
    for label in (0, 1):
        folder = save({"a": [label + 2]}, f"job/y={label}/part-0.parquet").parents[1]
    assert read_table(folder).named_rows == [(0, {"a": 2}), (1, {"a": 3})]
