"""Compiled parsers of numbers, in text that has `buffers.MARGIN` bytes on either side.

Numbers are rounded correctly, by Clinger's exact case ("How to Read Floating Point Numbers
Accurately") or else as in Lemire's "Number Parsing at a Gigabyte per Second".
"""

import math
from typing import Any

import numpy as np
from numba.cpython.unsafe.numbers import leading_zeros
from numpy import uint64

from blitz_ooc.readers.text.simd import RUN, first_bit, non_digits, spelled
from blitz_ooc.readers.tokens import LONGEST_TOKEN
from blitz_ooc.runtime.jit import inline_kernel, kernel

REFUSED = -1  # In place of a position.
EXACT_DIGITS = 19  # So many always fit in 64 bits.

_PLUS, _MINUS, _ZERO, _E = b"+-0e"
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
def digits_at(text: Any, at: int, number: Any) -> tuple[Any, int]:
    """Append a run of digits to `number`, modulo 2⁶⁴; return it and the end."""
    while True:
        run = first_bit(non_digits(text, at))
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
            if count <= EXACT_DIGITS:
                digits = digits * uint64(10) + uint64(text[at] - _ZERO)
    dropped = max(count - EXACT_DIGITS, 0)
    value = _nearest(digits, power + dropped)
    if dropped and value != _nearest(digits + uint64(1), power + dropped):
        return math.nan
    return value


@kernel
def any_number_at(text: Any, start: int, point: int) -> tuple[float, int, bool]:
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
        digits, end = digits_at(text, at + 1, digits)
        power = at + 1 - end
        count, at = count - power, end
    last = at
    if text[at] | 32 == _E:
        is_negative = text[at + 1] == _MINUS
        at += 2 if is_negative or text[at + 1] == _PLUS else 1
        exponent, end = digits_at(text, at, uint64(0))
        if not 0 < end - at <= 8:
            return 0.0, REFUSED, False
        power += -int(np.int64(exponent)) if is_negative else int(np.int64(exponent))
        at = end
    is_short = False
    if 0 < count <= EXACT_DIGITS and digits <= uint64(2**53) and -22 <= power <= 22:
        value = float(np.int64(digits))
        value = value / _EXACT_TENS[-power] if power < 0 else value * _EXACT_TENS[power]
        is_short = bool(digits < uint64(10**6))
    elif count == 0 or at - start > LONGEST_TOKEN:
        return 0.0, REFUSED, False
    else:
        is_long = count > EXACT_DIGITS
        value = _nearest_to_long(text, first, last, power) if is_long else _nearest(digits, power)
        if not value < math.inf:
            return 0.0, REFUSED, False
    return -value if text[start] == _MINUS else value, at, is_short


@inline_kernel
def number_at(text: Any, start: int, point: int, marks: Any) -> tuple[float, int, bool]:
    """As `any_number_at`, but quick for one like -12.345. `marks` are its `non_digits`."""
    signed = marks & uint64(1)
    marks ^= signed
    end = first_bit(marks)
    count, after_point, power = end - np.int64(signed), RUN, 0
    if end < RUN and text[start + end] == point:
        after_point = power = first_bit(marks & marks - uint64(1)) - end - 1
        count, end = count + power, end + power + 1
    is_negative = text[start] == _MINUS
    if not (0 < count < RUN and signed == is_negative and text[start + end] | 32 != _E):
        return any_number_at(text, start, point)
    digits = np.int64(spelled(text, start + end, count, after_point))
    value = float(-digits if is_negative else digits) / _EXACT_TENS[uint64(power)]
    return value, start + end, bool(digits < 10**6)
