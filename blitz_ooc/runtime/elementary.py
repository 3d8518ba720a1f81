"""Exponentials and logarithms in plain arithmetic, so that a kernel's loop over them vectorises.

libm's do not, and nor do NumPy's without AVX-512. These are accurate to a few units of rounding.
"""

import math

import numpy as np

from blitz_ooc.runtime.jit import ordered_kernel

_EXP = tuple(1 / math.factorial(power) for power in range(14))  # To rounding, up to ½·log 2.
_ATANH = tuple(1 / power for power in range(1, 36, 2))  # The same, up to 1/3.
_LOG_2 = math.log(2)
# The same in two parts. Any exponent times the first is exact.
_LOG_2_HIGH, _LOG_2_LOW = float.fromhex("0x1.62e42feep-1"), float.fromhex("0x1.a39ef35793c76p-33")
_WHOLE = 1.5 * 2**52  # A sum with this is a whole number, and has it in its last bits.
_FRACTION_BITS, _BIAS = 52, 1023
_UNDERFLOW = -708.0


@ordered_kernel
def exp(x: float) -> float:
    """Return e^x for x ≤ 0. It is 0 below 3e-308."""
    shifted = x * (1 / _LOG_2) + _WHOLE
    exponent = shifted - _WHOLE
    rest = (x - exponent * _LOG_2_HIGH) - exponent * _LOG_2_LOW
    power = _from_bits((_bits(shifted) + _BIAS) << _FRACTION_BITS)
    return 0.0 if x < _UNDERFLOW else _polynomial(_EXP, rest) * power


@ordered_kernel
def log1p(x: float) -> float:
    """Return log(1 + x) for −½ ≤ x ≤ 1, as 2·atanh(x/(2 + x))."""
    ratio = x / (2 + x)
    return 2 * ratio * _polynomial(_ATANH, ratio * ratio)


@ordered_kernel
def log(x: float) -> float:
    """Return log x for 3e-308 ≤ x < 1."""
    exponent = (_bits(x) >> _FRACTION_BITS) - (_BIAS - 1)
    fraction = _from_bits(_bits(x) - (exponent << _FRACTION_BITS))  # From ½ to 1.
    return (_from_bits(_bits(_WHOLE) + exponent) - _WHOLE) * _LOG_2 + log1p(fraction - 1)


@ordered_kernel
def _polynomial(factors: tuple[float, ...], x: float) -> float:
    """Sum the even and the odd powers apart, so that their multiplications overlap."""
    square, even, odd = x * x, factors[-2], factors[-1]
    for power in range(len(factors) - 4, -1, -2):
        even, odd = even * square + factors[power], odd * square + factors[power + 1]
    return even + x * odd


@ordered_kernel
def _bits(x: float) -> int:
    return int(np.float64(x).view(np.int64))


@ordered_kernel
def _from_bits(bits: int) -> float:
    return float(np.int64(bits).view(np.float64))
