"""What each cell holds, and its value: a number, a truth, an ISO 8601 time, or nothing."""

import math
from typing import Any

import numpy as np

from blitz_ooc.arrays import Array
from blitz_ooc.readers.cells.block import (
    MISSING,
    NANOSECONDS_A_DAY,
    NUMBER,
    NUMERAL,
    TEXT,
    TIME,
    TRUTH,
    Cells,
)
from blitz_ooc.readers.cells.texts import span_at
from blitz_ooc.readers.text.numbers import number_at
from blitz_ooc.readers.text.simd import non_digits, pointer
from blitz_ooc.readers.tokens import MISSING_WORDS
from blitz_ooc.runtime.jit import inline_kernel, kernel

_SPACE, _PLUS, _COMMA, _MINUS, _POINT, _ZERO, _COLON, _A, _T, _Z = b" +,-.0:atz"
_LONGEST_WORD = 7


def _keys(*words: str) -> Array:
    return np.array([int.from_bytes(b"\1" + word.encode()) for word in words], np.int64)


_MISSING_KEYS, _INFINITE_KEYS = _keys(*MISSING_WORDS), _keys("inf", "+inf", "-inf")
_FALSE, _TRUE, _UTC = _keys("false", "true", "utc").tolist()
_IN_NUMERALS = np.array([byte > 127 or byte in b"0123456789+-.,' _eE" for byte in range(256)])
_MONTH_DAYS = np.array([0, 31, 29, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31])


def read_values(cells: Cells, columns: Array, point: int) -> tuple[Array, Array, bool]:
    """Return the values of some columns, NaN where there is none, and what each cell holds.

    Also say whether all values are too short to trouble float32. `point` is the decimal mark.
    """
    shape = len(cells.lines), len(columns)
    values, holds = np.empty(shape), np.empty(shape, np.uint8)
    source = cells.text, cells.spans, cells.numbers
    is_short = _read(source, cells.holds[columns], cells.index[columns], point, values, holds)
    return values, holds, is_short


@kernel
def _read(
    source: tuple[Array, ...], types: Array, index: Array, point: int, values: Array, holds: Array
) -> bool:
    block, spans, numbers = source
    text, all_short = pointer(block), True
    for row in range(len(values)):
        for k in range(len(types)):
            column = np.uint64(index[k])
            if types[k] != TEXT:
                value, all_short = numbers[row, column], False
                kind = NUMBER if types[k] == TRUTH else types[k]
                if not math.isfinite(value):
                    kind = MISSING if math.isnan(value) else NUMERAL
            else:
                start, stop = span_at(spans[row, column, 0], spans[row, column, 1])
                value, end, is_short = number_at(text, start, point, non_digits(text, start))
                kind = NUMBER
                if end != stop:
                    value, kind = _other_value(text, start, stop)
                    is_short = kind != TIME
                all_short &= is_short
            values[row, k], holds[row, k] = value, kind
    return all_short


@kernel
def _other_value(text: Any, start: Any, stop: Any) -> tuple[float, int]:
    key = _word_key(text, start, stop)
    for missing in _MISSING_KEYS:
        if key == missing:
            return math.nan, MISSING
    if key == _TRUE or key == _FALSE:  # noqa: SIM109
        return 1.0 if key == _TRUE else 0.0, NUMBER
    days = _days(text, start, stop)
    if not math.isnan(days):
        return days, TIME
    for infinite in _INFINITE_KEYS:
        if key == infinite:
            return math.nan, NUMERAL
    digits = 0
    for at in range(start, stop):
        byte = text[at]
        digits += _is_digit(byte)
        if not _IN_NUMERALS[byte]:
            return math.nan, TEXT
    return math.nan, NUMERAL if digits else TEXT


@kernel
def _word_key(text: Any, start: Any, stop: Any) -> int:
    """Return a short text in lower case as one number, as `_keys` does; or 0."""
    if stop - start > _LONGEST_WORD:
        return 0
    key = 1
    for at in range(start, stop):
        key = key << 8 | (text[at] | 32 if _A <= text[at] | 32 <= _Z else text[at])
    return key


@inline_kernel
def _is_digit(byte: int) -> bool:
    return _ZERO <= byte <= _ZERO + 9


@kernel
def _pair(text: Any, at: Any, stop: Any) -> int:
    """Return the number that two digits spell, or else one too large for any part of a time."""
    if at + 2 <= stop and _is_digit(text[at]) and _is_digit(text[at + 1]):
        return int(10 * (text[at] - _ZERO) + text[at + 1] - _ZERO)
    return 10_000


@kernel
def _days(text: Any, start: Any, stop: Any) -> float:
    """Return the days from 1970-01-01 UTC to a time such as 2024-02-29T10:30:00.5+01:00, or NaN."""
    if stop - start < 10 or text[start + 4] != _MINUS or text[start + 7] != _MINUS:
        return math.nan
    year = 100 * _pair(text, start, stop) + _pair(text, start + 2, stop)
    month, day = _pair(text, start + 5, stop), _pair(text, start + 8, stop)
    if year > 9999 or not (1 <= month <= 12 and 1 <= day <= _MONTH_DAYS[month]):
        return math.nan
    if month == 2 and day == 29 and (year % 4 != 0 or (year % 100 == 0 and year % 400 != 0)):
        return math.nan
    year, month = (year - 1, month + 9) if month < 3 else (year, month - 3)  # Counted from March.
    day += 365 * year + year // 4 - year // 100 + year // 400 + (153 * month + 2) // 5 - 719_469
    if stop - start == 10:
        return float(day)
    if text[start + 10] != _SPACE and text[start + 10] | 32 != _T:
        return math.nan
    nanoseconds, at = _clock(text, start + 11, stop)
    at += 0 <= at < stop and text[at] == _SPACE
    if 0 <= at < stop and (text[at] == _PLUS or text[at] == _MINUS):
        sign = 1 if text[at] == _MINUS else -1
        offset, at = _clock(text, at + 1, stop)
        nanoseconds += sign * offset
    elif at >= 0 and (
        _word_key(text, at, stop) == _UTC or (at + 1 == stop and text[at] | 32 == _Z)
    ):
        at = stop
    if at != stop:
        return math.nan
    within = nanoseconds % NANOSECONDS_A_DAY / NANOSECONDS_A_DAY
    return float(day + nanoseconds // NANOSECONDS_A_DAY + within)


@kernel
def _clock(text: Any, at: Any, stop: Any) -> tuple[int, int]:
    """Return the nanoseconds in hh[:mm[:ss[.f]]], with or without colons, and its end or −1."""
    seconds, unit, most = _pair(text, at, stop), 3600, 24
    if seconds > most:
        return 0, -1
    seconds, at = seconds * unit, at + 2
    while unit > 1 and at < stop and (text[at] == _COLON or _is_digit(text[at])):
        at += text[at] == _COLON
        part, unit = _pair(text, at, stop), unit // 60
        if part > 59 + (unit == 1):
            return 0, -1
        seconds, at = seconds + part * unit, at + 2
    nanoseconds, place = seconds * 10**9, 10**8
    if unit == 1 and at + 1 < stop and (text[at] == _POINT or text[at] == _COMMA):
        at += 1
        while at < stop and _is_digit(text[at]):
            nanoseconds, place, at = nanoseconds + place * (text[at] - _ZERO), place // 10, at + 1
    return nanoseconds, at
