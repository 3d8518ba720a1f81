"""Compiled parsers of LIBSVM lines and of delimited lines, and the numbers in them.

They take the lines that they are sure of and stop at any other, which Python then reads or
explains. Their text ends with a line end, and has `buffers.MARGIN` bytes on either side.

Numbers are rounded correctly, by Clinger's exact case ("How to Read Floating Point Numbers
Accurately") or else as in Lemire's "Number Parsing at a Gigabyte per Second".
"""

import math
from typing import Any

import numpy as np
from numba.cpython.unsafe.numbers import leading_zeros, trailing_zeros
from numpy import uint64

from blitz_ooc.arrays import Array
from blitz_ooc.readers.text.simd import RUN, non_digits, pointer, spelled
from blitz_ooc.readers.tokens import LONGEST_TOKEN
from blitz_ooc.runtime.jit import inline_kernel, kernel

_Arrays = tuple[Array, ...]  # Those of `Buffers.arrays`.

# The role of a table's column, when it is not a feature.
LABEL, IGNORED, EMPTY = -1, -2, -3

_TAB, _LF, _CR, _SPACE, _QUOTE, _HASH, _PLUS, _MINUS, _POINT, _ZERO, _COLON, _E = b'\t\n\r "#+-.0:e'
_Q, _I, _D = b"qid"
_REFUSED = -1  # In place of a position.
_EXACT_DIGITS = 19  # So many always fit in 64 bits.
_LEAST_POWER, _GREATEST_POWER = -342, 308


def _power_of_five(power: int) -> tuple[int, int]:
    """Return the leading 128 bits of 5^power, as two words, rounded as Lemire's proof needs."""
    number: int = 5 ** abs(power)
    if power < 0:
        bits = number.bit_length()
        number = 2 ** (bits + 127 if power >= -27 else 2 * bits + 128) // number + 1
    return divmod((number << 128) >> number.bit_length(), 2**64)


_FIVES = np.array([_power_of_five(q) for q in range(_LEAST_POWER, _GREATEST_POWER + 1)], uint64)
_WHOLE_TENS = np.array([10**power for power in range(RUN + 1)], uint64)
_EXACT_TENS = np.array([float(10**power) for power in range(23)])


@inline_kernel
def _first(bits: Any) -> int:
    """Return the position of the lowest bit that is set, or 64."""
    return int(np.int64(trailing_zeros(bits)))


@inline_kernel
def _digits(text: Any, at: int, number: Any) -> tuple[Any, int]:
    """Append a run of digits to `number`, modulo 2⁶⁴; return it and the end."""
    while True:
        run = _first(non_digits(text, at))
        count = min(run, RUN)
        at += count
        number = number * _WHOLE_TENS[uint64(count)] + spelled(text, at, count, RUN)
        if run == count:
            return number, at


@kernel
def _product(left: Any, right: Any) -> tuple[Any, Any]:
    """Return the high and low words of a product."""
    half, mask = uint64(32), uint64(2**32 - 1)
    middle = (left >> half) * (right & mask) + ((left & mask) * (right & mask) >> half)
    carried = (left & mask) * (right >> half) + (middle & mask)
    return (left >> half) * (right >> half) + (middle >> half) + (carried >> half), left * right


@kernel
def _nearest(digits: Any, power: int) -> float:
    """Return the float nearest to `digits` × 10^`power`, ties to even."""
    one = uint64(1)
    if digits == 0 or power < _LEAST_POWER:
        return 0.0
    if power > _GREATEST_POWER:
        return math.inf
    zeros = leading_zeros(digits)
    high, low = _product(digits << zeros, _FIVES[power - _LEAST_POWER, 0])
    if high & uint64(0x1FF) == 0x1FF:
        rest = _product(digits << zeros, _FIVES[power - _LEAST_POWER, 1])[0]
        low += rest
        high += uint64(low < rest)
    shift = (high >> uint64(63)) + uint64(9)
    mantissa = high >> shift  # 53 bits, and one to round with.
    exponent = int((217706 * power >> 16) + np.int64(shift) - np.int64(zeros)) + 2
    if exponent < -1074:  # Subnormal.
        mantissa >>= uint64(min(-1074 - exponent, 63))
        exponent = -1074
    elif (
        low <= one and -4 <= power <= 23 and mantissa & uint64(3) == 1 and mantissa << shift == high
    ):
        mantissa -= one
    return math.ldexp(float((mantissa + one) >> one), exponent)


@kernel
def _nearest_to_long(text: Any, start: int, stop: int, power: int) -> float:
    """As `_nearest`, for the digits of `text[start:stop]`; NaN if the first 19 do not decide."""
    digits, count = uint64(0), 0
    for at in range(start, stop):
        if text[at] >= _ZERO and (count > 0 or text[at] > _ZERO):
            count += 1
            if count <= _EXACT_DIGITS:
                digits = digits * uint64(10) + uint64(text[at] - _ZERO)
    dropped = max(count - _EXACT_DIGITS, 0)
    value = _nearest(digits, power + dropped)
    if dropped and value != _nearest(digits + uint64(1), power + dropped):
        return math.nan
    return value


@kernel
def _any_number(text: Any, start: int, point: int) -> tuple[float, int, bool]:
    """Return the number at `start`, its end, and whether it is too short to trouble float32."""
    at = start
    if text[at] == _MINUS or text[at] == _PLUS:
        at += 1
    first, digits, power = at, uint64(0), 0
    while _ZERO <= text[at] <= _ZERO + 9:
        digits = digits * uint64(10) + uint64(text[at] - _ZERO)
        at += 1
    count = at - first
    if text[at] == point:
        digits, end = _digits(text, at + 1, digits)
        power = at + 1 - end
        count, at = count - power, end
    last = at
    if text[at] | 32 == _E:
        is_negative = text[at + 1] == _MINUS
        at += 2 if is_negative or text[at + 1] == _PLUS else 1
        exponent, end = _digits(text, at, uint64(0))
        if not 0 < end - at <= 8:
            return 0.0, _REFUSED, False
        power += -int(np.int64(exponent)) if is_negative else int(np.int64(exponent))
        at = end
    is_short = False
    if 0 < count <= _EXACT_DIGITS and digits <= uint64(2**53) and -22 <= power <= 22:
        value = float(np.int64(digits))
        value = value / _EXACT_TENS[-power] if power < 0 else value * _EXACT_TENS[power]
        is_short = bool(digits < uint64(10**6))
    elif count == 0 or at - start > LONGEST_TOKEN:
        return 0.0, _REFUSED, False
    else:
        is_long = count > _EXACT_DIGITS
        value = _nearest_to_long(text, first, last, power) if is_long else _nearest(digits, power)
        if not value < math.inf:
            return 0.0, _REFUSED, False
    return -value if text[start] == _MINUS else value, at, is_short


@inline_kernel
def _number(text: Any, start: int, point: int, marks: Any) -> tuple[float, int, bool]:
    """As `_any_number`, but quick for one like -12.345. `marks` are its `non_digits`."""
    signed = marks & uint64(1)
    marks ^= signed
    end = _first(marks)
    count, after_point, power = end - np.int64(signed), RUN, 0
    if end < RUN and text[start + end] == point:
        after_point = power = _first(marks & marks - uint64(1)) - end - 1
        count, end = count + power, end + power + 1
    is_negative = text[start] == _MINUS
    if not (0 < count < RUN and signed == is_negative and text[start + end] | 32 != _E):
        return _any_number(text, start, point)
    digits = np.int64(spelled(text, start + end, count, after_point))
    value = float(-digits if is_negative else digits) / _EXACT_TENS[uint64(power)]
    return value, start + end, bool(digits < 10**6)


@kernel
def _ends_line(byte: int) -> bool:
    return (byte == _LF) | (byte == _CR)


@kernel
def _ends_token(byte: int) -> bool:
    return (byte == _SPACE) | (byte == _TAB) | (byte == _HASH) | _ends_line(byte)


@kernel
def _sum_repeats(ids: Any, values: Any, first: int, stop: int, table: Any) -> int:
    """Add each repeated id of `ids[first:stop]` to its first entry; return the new stop.

    `table` has two slots for each entry. A sum that overflows gives `_REFUSED`.
    """
    descents = 0
    for entry in range(first + 1, stop):
        descents += ids[entry] <= ids[entry - 1]
    if descents == 0:
        return stop
    size, kept = 2 * (stop - first), first
    for slot in range(size):
        table[slot] = 0
    for entry in range(first, stop):
        mixed = ids[entry] * uint64(0x9E3779B97F4A7C15)
        mixed = (mixed ^ mixed >> uint64(32)) * uint64(0x9E3779B97F4A7C15)
        slot = int(np.int64((mixed >> uint64(32)) * uint64(size) >> uint64(32)))
        while table[slot] and ids[table[slot] - 1] != ids[entry]:
            slot = slot + 1 if slot + 1 < size else 0
        if table[slot]:
            values[table[slot] - 1] += values[entry]
            if math.isinf(values[table[slot] - 1]):
                return _REFUSED
        else:
            ids[kept], values[kept] = ids[entry], values[entry]
            kept += 1
            table[slot] = kept
    return kept


@inline_kernel
def _pairs(text: Any, at: int, entry: int, ids: Any, values: Any) -> tuple[int, int, bool]:
    """Add the pairs from `at` to the first other token, or `_REFUSED`. Say if all are short."""
    all_short = True
    while True:
        marks = non_digits(text, at)
        length = _first(marks)
        if not (0 < length <= _EXACT_DIGITS + 1 and text[at + length] == _COLON):
            return at, entry, all_short
        if length <= RUN:
            ids[entry] = spelled(text, at + length, length, RUN)
        else:
            ids[entry] = _digits(text, at, uint64(0))[0]
            # Twenty digits that start with 1 have wrapped round if they seem fewer.
            if length > _EXACT_DIGITS and (text[at] != _ZERO + 1 or ids[entry] < uint64(10**19)):
                return _REFUSED, entry, all_short
        value, at, is_short = _number(text, at + length + 1, _POINT, marks >> uint64(length + 1))
        values[entry] = value
        entry += 1
        all_short &= is_short
        if at == _REFUSED or text[at] != _SPACE:
            return at if _ends_token(text[at]) else _REFUSED, entry, all_short
        at += 1


@inline_kernel
def _past_query(text: Any, at: int) -> int:
    """Return the end of the token at `at` if it is a `qid:`, else `_REFUSED`."""
    if text[at + 1] != _I or text[at + 2] != _D or text[at + 3] != _COLON:
        return _REFUSED
    at += 4
    while not _ends_token(text[at]) and text[at] != _COLON:
        at += 1
    return at if _ends_token(text[at]) else _REFUSED


@inline_kernel
def _drop_zeros(ids: Any, values: Any, first: int, stop: int) -> int:
    zeros = 0
    for entry in range(first, stop):
        zeros += values[entry] == 0
    kept = first
    for entry in range(first, stop if zeros else first):
        ids[kept], values[kept] = ids[entry], values[entry]
        kept += values[entry] != 0
    return stop - zeros


@kernel
def scan_libsvm(
    block: Array, at: int, row: int, into: _Arrays, need_labels: bool, sum_duplicates: bool
) -> tuple[int, int, bool]:
    """Add rows from `block[at:]`. Return where it stopped, the rows so far, and if all is short."""
    labels, indptr, all_ids, all_values, table = into
    text, ids, values, all_short = pointer(block), pointer(all_ids), pointer(all_values), True
    while at < len(block):
        line, first = at, indptr[row]
        entry, label, is_blank = first, math.nan, True
        while text[at] != _HASH and not _ends_line(text[at]):
            token = at
            at, entry, is_short = _pairs(text, at, entry, ids, values)
            all_short &= is_short
            if at != token:
                is_blank = False
            elif text[at] == _SPACE or text[at] == _TAB:
                at += 1
            elif text[at] == _Q:
                at, is_blank = _past_query(text, at), False
            else:
                label, at, _ = _any_number(text, at, _POINT)
                at, is_blank = at if is_blank and _ends_token(text[at]) else _REFUSED, False
            if at == _REFUSED:
                return line, row, all_short
        if not is_blank:
            stop = _sum_repeats(ids, values, first, entry, pointer(table))
            is_refused = stop == _REFUSED or (stop < entry and not sum_duplicates)
            if is_refused or (need_labels and math.isnan(label)):
                return line, row, all_short
            all_short &= stop == entry
            labels[row] = label + 0.0  # -0 and 0 are one label.
            indptr[row + 1] = _drop_zeros(ids, values, first, stop)
            row += 1
        while not _ends_line(text[at]):
            at += 1
        at += 1
    return at, row, all_short


@kernel
def _skip_cell(text: Any, at: int, separator: int) -> int:
    """Return the end of a cell that is not read, from just inside its quote if it has one."""
    is_quoted = is_open = text[at] == _QUOTE
    at += is_quoted
    while (is_open or text[at] != separator) and not _ends_line(text[at]):
        is_open ^= is_quoted and text[at] == _QUOTE
        at += 1
    return _REFUSED if is_open else at


@kernel
def scan_delimited(
    block: Array, at: int, row: int, into: _Arrays, roles: Array, separator: int, point: int
) -> tuple[int, int, bool]:
    """As `scan_libsvm`, for a table whose column k is feature `roles[k]`, or has that role."""
    labels, indptr, ids, values, _ = into
    text, all_short = pointer(block), True
    while at < len(block):
        if _ends_line(text[at]):
            at += 1
            continue
        line, entry, label = at, indptr[row], math.nan
        may_be_empty = (text[at] == separator) | (text[at] <= _QUOTE)
        for column in range(len(roles)):
            role = roles[column]
            while text[at] == _SPACE:
                at += 1
            if role == IGNORED:
                at = _skip_cell(text, at, separator)
            elif role != EMPTY:
                is_quoted = text[at] == _QUOTE
                at += is_quoted
                value, at, is_short = _number(text, at, point, non_digits(text, at))
                if at == _REFUSED or (is_quoted and text[at] != _QUOTE):
                    return line, row, all_short
                at, may_be_empty = at + is_quoted, False
                while text[at] == _SPACE:
                    at += 1
                if role == LABEL:
                    label = value + 0.0
                else:
                    all_short &= is_short
                    ids[entry], values[entry] = role, value
                    entry += value != 0
            is_last = column == len(roles) - 1
            if at == _REFUSED or not (_ends_line(text[at]) if is_last else text[at] == separator):
                return line, row, all_short
            at += 1
        if may_be_empty:  # No number was read, and a row of bare separators is no row.
            return line, row, all_short
        labels[row], indptr[row + 1] = label, entry
        row += 1
    return at, row, all_short
