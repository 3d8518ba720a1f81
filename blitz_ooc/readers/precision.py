"""Whether values survive being stored as float32."""

import math

import numpy as np

from blitz_ooc.jit import kernel
from blitz_ooc.sparse import Array

_TENS = np.array([float(10**power) for power in range(54)])
_LAST_EXACT_TEN = 22
_SMALLEST = float(np.finfo(np.float32).smallest_normal)
_LARGEST = float(np.finfo(np.float32).max)


@kernel
def _prints_back(value: float) -> bool:
    """Return whether `value`, positive, is the shortest decimal that names its float32."""
    single = np.float32(value)
    # The power of ten that leaves six digits before the point, which float32 always keeps.
    power = 5 - math.floor(math.log10(value))
    for scale in range(power, power + 4):
        ten = _TENS[abs(scale)]
        exact = np.float64(single)
        printed = np.rint(exact * ten) / ten if scale > 0 else np.rint(exact / ten) * ten
        if np.float32(printed) == single:
            slack = 0.0 if abs(scale) <= _LAST_EXACT_TEN else 2.0**-51  # `ten` is rounded.
            return bool(abs(printed - value) <= slack * value)
    return False


@kernel
def fits_float32(values: Array) -> bool:
    """Return whether each value is a float32, or is the number that its float32 prints as."""
    for signed in values:
        value = abs(signed)
        if np.float32(value) != value and not (
            _SMALLEST <= value <= _LARGEST and _prints_back(value)
        ):
            return False
    return True
