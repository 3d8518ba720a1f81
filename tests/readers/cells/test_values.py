"""What cells hold, against Python's own reading of them."""

import math
import sys
from datetime import timedelta, timezone

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from blitz_ooc.readers.cells.block import MISSING, NUMBER, NUMERAL, TEXT, TIME, Cells, times
from blitz_ooc.readers.cells.texts import Texts, joined
from blitz_ooc.readers.cells.values import read_values
from tests.tables import days


def value_of(cell):
    cells = Cells.of(np.arange(2), [Texts.of([cell, "7"])])
    values, holds, _ = read_values(cells, np.array([0]), ord("."))
    return holds[0, 0], None if math.isnan(values[0, 0]) else values[0, 0]


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (["", " ", "NA", "n/A", "NaN", "NULL", "?", "\\N", "\u00a0na "], (MISSING, None)),
        (["1", "+1.0", "TRUE", "True", " 10e-1 "], (NUMBER, 1)),
        (["0", "false", "FALSE"], (NUMBER, 0)),
        (["1970-01-02", "1970-01-01T24:00", "1970-01-02 00:00:00 UTC"], (TIME, 1)),
        (["1970-01-01T06Z", "1970-01-01 07:00:00.0+0100", "1970-01-01t0500 -01"], (TIME, 0.25)),
        (["1,5", "1 234", "inf", "-Inf", "1e999", "2023-02-29", "2024-13-01"], (NUMERAL, None)),
        (
            ["None", "nana", "|n", "yes", "0x1", "12:30", "2024-01-01T25:00", "2024-01-01T", "-"],
            (TEXT, None),
        ),
    ],
)
def test_a_cell_holds_what_the_rules_say(cells, expected):
    assert [value_of(cell) for cell in cells] == [expected] * len(cells)


zones = st.none() | st.integers(-1439, 1439).map(
    lambda minutes: timezone(timedelta(minutes=minutes))
)


@settings(max_examples=300)
@given(st.datetimes(timezones=zones), st.sampled_from("T "), st.sampled_from(["auto", "minutes"]))
def test_a_time_is_its_days_since_1970_in_utc(time, separator, precision):
    for cell in (time.isoformat(separator, precision), time.date().isoformat()):
        assert value_of(cell) == (TIME, pytest.approx(days(cell), abs=1e-9))


@given(st.datetimes())
def test_a_typed_time_is_the_same_number_as_its_text(time):
    assert times(np.array([time], "M8[us]")).values[0] == value_of(time.isoformat())[1]


def test_spaces_are_those_that_python_strips():
    characters = [chr(code) for code in range(sys.maxunicode // 16) if not 0xD800 <= code < 0xE000]
    cells = [f"{each}{each}é {each}" for each in characters if each != "\x1a"]
    assert Texts.of(cells).trimmed().decoded() == [cell.strip() for cell in cells]


@given(st.lists(st.tuples(st.binary(max_size=30), st.binary(max_size=30))), st.integers(1, 20))
def test_texts_are_joined_as_bytes_are(pairs, most):
    first, second = (Texts.of(pair[k] for pair in pairs) for k in (0, 1))
    assert joined([first, "=", second], most).tolist() == [
        a[:most] + b"=" + b[:most] for a, b in pairs
    ]
