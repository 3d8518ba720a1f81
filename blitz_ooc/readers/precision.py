"""Whether values survive being stored as float32."""

import numpy as np

from blitz_ooc.arrays import Array
from blitz_ooc.runtime.jit import inline_kernel, kernel

_SMALLEST = float(np.finfo(np.float32).smallest_normal)
_LARGEST = float(np.finfo(np.float32).max)
_LEAST_DECADE = -39
_TENS = np.array([float(f"1e{power}") for power in range(_LEAST_DECADE, 48)])
_LAST_EXACT_TEN = 22


@inline_kernel
def _ten_to(power: int) -> float:
    return float(_TENS[np.uint64(power - _LEAST_DECADE)])


@inline_kernel
def _prints_back(value: float) -> bool:
    """Return whether the float32 of `value`, printed to 6, 7, 8 or 9 digits, is `value`.

    Six digits always survive, so fewer need no trial. Nine tell any two float32 apart.
    """
    single = np.float64(np.float32(value))
    decade = (int(np.float64(value).view(np.int64) >> 52) - 1023) * 78913 >> 18  # × log₁₀ 2
    decade += value >= _ten_to(decade + 1)
    is_printed = False
    for digits in range(6, 10):
        scale = digits - 1 - decade
        ten = _ten_to(abs(scale))
        printed = np.rint(single * ten) / ten if scale > 0 else np.rint(single / ten) * ten
        slack = 0.0 if abs(scale) <= _LAST_EXACT_TEN else 2.0**-51  # `ten` is rounded.
        is_printed |= bool(abs(printed - value) <= slack * value)
    return is_printed


@kernel
def fits_float32(values: Array) -> bool:
    """Return whether each value is a float32, or is a number that its float32 prints as."""
    for signed in values:
        value = abs(signed)
        if np.float32(value) != value and not (
            _SMALLEST <= value <= _LARGEST and _prints_back(value)
        ):
            return False
    return True
