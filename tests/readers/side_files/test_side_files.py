"""Files of row weights, and of features with their numbers."""

import gzip

import numpy as np
import pytest

from blitz_ooc.errors import DataError
from blitz_ooc.readers.side_files.pairs import read_bounds, read_factors
from blitz_ooc.runtime.memory import Budget
from tests.readers.reading import read

DATA = "1 1:1\n\n-1 2:1\n1 3:1\n"


@pytest.mark.parametrize(
    "text",
    [
        "1\n0\n2.5\n",
        "# weights\r\n 1 \r\n\r\n0\r\n25e-1".encode("utf-16"),
        gzip.compress(b"1\r0\r2.5\r"),
    ],
)
def test_weights_are_one_number_a_row(write, text):
    assert read(write(DATA), weights=write(text, "w")).weights == [1, 0, 2.5]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("1\n1\n", "2 weights, but the input has more rows"),
        ("1\n1\n1\n1\n", "4 weights, but the input has 3 rows"),
        ("1\n-2\n1\n", "line 2: the weight -2 is negative"),
        ("1\nnan\n1\n", "line 2: .*not a finite number"),
        ("1\n1e999\n1\n", "line 2: .*not a finite number"),
        ("1\n0,5\n1\n", "line 2: .*decimal comma"),
        ("1 1 1\n", "line 1: .*one weight a row"),
    ],
)
def test_bad_weights_are_named_even_when_skipping(write, text, cause):
    with pytest.raises(DataError, match=cause):
        read(write(DATA), weights=write(text, "w"), skip_bad_rows=True)


def test_weights_stay_with_their_rows_across_blocks_and_skipped_rows(write):
    numbers = range(70_000)
    data = write("".join(f"{row}\n" if row % 1000 else "bad\n" for row in numbers))
    weights = write("".join(f"{row}\r\n" for row in numbers), "w")
    found = read(data, weights=weights, skip_bad_rows=True, threads=2, mem="600MB")
    assert found.weights == [label for label, _ in found.rows] == [n for n in numbers if n % 1000]


def test_pairs_come_back_by_ascending_id(write):
    path = write(f"# id factor\r\n{2**64 - 1}\t0\r\n7 1e-1 # note\r\n\r\n0,2".encode("utf-16"))
    ids, values = read_factors(path, Budget())
    assert ids.dtype == np.uint64
    assert (ids.tolist(), values.tolist()) == ([0, 7, 2**64 - 1], [2, 0.1, 0])


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("1 1\n2 1\n1 3\n", "line 3: feature id 1 comes twice, first on line 1"),
        ("1 0,5\n", "line 1: .*decimal comma"),
        ("id factor\n", "line 1: the feature id 'id' is not a number"),
        ("1 1\n-2 1\n", "line 2: .*negative"),
        ("1\n", "line 1: .*not a pair"),
        ("1 2 3\n", "line 1: .*not a pair"),
    ],
)
def test_bad_pairs_are_named(write, text, cause):
    with pytest.raises(DataError, match=cause):
        read_factors(write(text), Budget())


def test_bounds_may_be_infinite_and_separated_in_any_way(write):
    ids, lower, upper = read_bounds(write("3 -Inf 0\n1,-2,+inf\n2; 0 ;1e3\n4, -1, 1\n"), Budget())
    assert ids.tolist() == [1, 2, 3, 4]
    assert (lower.tolist(), upper.tolist()) == ([-2, 0, -np.inf, -1], [np.inf, 1000, 0, 1])


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("1 0 1\n2 1 3\n", "line 2: the bounds of feature 2, 1 and 3, do not allow a weight of 0"),
        ("1 -inf -inf\n", "line 1: .*do not allow"),
        ("1 nan 1\n", "line 1: the lower bound of feature 1, 'nan'"),
        ("1 0\n", "line 1: .*'feature lower upper'"),
        ("a b 0 1\n", "line 1: .*double quotes"),
        ('"7" 0 1\n', "line 1: .*have no names"),
    ],
)
def test_bad_bounds_are_named(write, text, cause):
    with pytest.raises(DataError, match=cause):
        read_bounds(write(text), Budget())


@pytest.mark.parametrize("waiting_bytes", [0, 10**6])
def test_a_bare_whole_number_is_an_id_and_all_else_a_name(write, monkeypatch, waiting_bytes):
    monkeypatch.setattr("blitz_ooc.readers.side_files.lines._WAITING_BYTES", waiting_bytes)
    known = {"7": 1, 'a "b" # c;': 2, "1.5": 3, "süd=": 4, 'size=5"': 5}
    text = '7 7\n"7",1\n "a ""b"" # c;" 2 # "note"\n1.5 3\nsüd= 4\nsize=5" 5\n# "x" 1\n'
    ids, factors = read_factors(write(text), Budget(), lambda names: known)
    assert ids.tolist() == factors.tolist() == [1, 2, 3, 4, 5, 7]
