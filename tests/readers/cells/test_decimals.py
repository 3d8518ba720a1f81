import pytest

from blitz_ooc.errors import DataError
from tests.readers.reading import read_table

WHOLE = ["258"] * 40_000  # More than the first look at a table, and more than a block.


def table(cells, separator=";"):
    return "".join(
        f"{cell}{separator}{'1' if row else 'y'}\n" for row, cell in enumerate(["a", *cells])
    )


def values(path, **keywords):
    return [row[0] for _, row in read_table(path, **keywords).rows]


@pytest.mark.parametrize(
    ("cells", "separator", "line"),
    [
        (["258", "1.596", "2.964"], ";", 3),
        (["25.000", "48.500"], ";", 2),
        (['"-1.596"', "258"], "\t", 2),
        (["258", "1.596"], "|", 3),
        ([*WHOLE, "1.596", *WHOLE, "2.964"], ";", 40_002),
    ],
    ids=["mixed", "alone", "tabs", "bars", "late"],
)
def test_points_that_may_mark_thousands_are_an_error_until_settled(write, cells, separator, line):
    path = write(table(cells, separator))
    with pytest.raises(DataError, match=f"line {line}: .*column 'a'.*thousands.*decimal_mark"):
        read_table(path, skip_bad_rows=True, threads=2)
    bare = [cell.strip('"') for cell in cells]
    assert values(path, decimal_mark="point") == [float(cell) for cell in bare]
    assert values(path, decimal_mark="comma") == [int(cell.replace(".", "")) for cell in bare]


@pytest.mark.parametrize(
    ("cells", "separator"),
    [
        (["258", "1.596"], ","),
        (["1.596", "2.964"], "\t"),
        (["258", "1.596", "0.596"], ";"),
        (["1.596", "1234.567"], ";"),
        ([*WHOLE, "1.596", *WHOLE, "2.5"], ";"),
    ],
    ids=["commas", "tabs", "leading zero", "four digits", "late"],
)
def test_points_beyond_doubt_are_decimal(write, cells, separator):
    assert values(write(table(cells, separator)), threads=2) == list(map(float, cells))


def test_a_column_that_the_model_does_not_use_settles_the_doubt(write):
    path = write("a;b;y\n258;0.5;1\n1.596;2;0\n")
    assert values(path, frozen={"a": 0}) == [258, 1.596]


@pytest.mark.parametrize("separator", ";,")
@pytest.mark.parametrize("mark", ["point", "comma"])
def test_a_given_mark_reads_thousands_and_nothing_else(write, separator, mark):
    def written(cells):
        swapped = str.maketrans(".,", ",.") if mark == "comma" else {}
        cells = [cell.translate(swapped) for cell in cells]
        return write(table([f'"{c}"' if separator in c else c for c in cells], separator))

    cells = ["7", "1,596", "-1,234,567.25", "1.596", "12 345.5", "1'000"]
    assert values(written(cells), decimal_mark=mark) == [7, 1596, -1234567.25, 1.596, 12345.5, 1000]
    for wrong in ("1,5", "0,596", "1234,567", "1.234,5", "1,234 567"):
        with pytest.raises(DataError, match="line 2: the cell in column 'a'"):
            read_table(written([wrong]), decimal_mark=mark)


@pytest.mark.parametrize("cell", ["1,596", "1.234,5", "1.234.567", "1 234"])
def test_other_thousands_name_the_flag(write, cell):
    with pytest.raises(DataError, match=r"line 2: .*decimal_mark"):
        read_table(write(table([cell])))
