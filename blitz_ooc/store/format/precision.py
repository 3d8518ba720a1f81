"""Keeping values as float32 without losing what was written.

Most text has short decimals. Such a value is the shortest decimal that names its float32, so
it can be restored exactly if float64 turns out to be needed after all.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from blitz_ooc.arrays import Array
from blitz_ooc.runtime.jit import kernel

_TENS = np.array([float(10**power) for power in range(23)])  # Those that a float64 holds exactly.
_LEAST, _MOST = 1e-13, 1e26  # Within this range, `_TENS` suffices.
_LOG10_OF_2 = math.log10(2)
_STRETCH = 2**14


@dataclass(frozen=True)
class Fidelity:
    """The ways in which float32 keeps all of some values."""

    exact: bool = True  # Each is a float32.
    decimal: bool = True  # Each is what its float32 prints as.

    @classmethod
    def of_all(cls, each: Sequence["Fidelity"]) -> "Fidelity":
        return cls(all(one.exact for one in each), all(one.decimal for one in each))

    @property
    def is_lossless(self) -> bool:
        return self.exact or self.decimal

    @property
    def needs_restoring(self) -> bool:
        return self.decimal and not self.exact


def fidelity_of(values: Array, fits_float32: bool) -> Fidelity:
    """Return how float32 keeps `values`, given whether it keeps each in one way or the other."""
    if not fits_float32:
        return Fidelity(exact=False, decimal=False)
    n_exact, n_extreme = _survey(values)
    decimal = n_exact == 0 or _exact_ones_print_back(values)
    if decimal and n_extreme:
        restored = values.astype(np.float32).astype(np.float64)
        restore_decimals(restored)
        decimal = np.array_equal(restored, values)
    return Fidelity(n_exact == len(values), decimal)


def restore_decimals(values: Array) -> None:
    """Replace each widened float32 with the shortest decimal that names it."""
    if _restore(values):
        for start in range(0, len(values), _STRETCH):
            some = values[start : start + _STRETCH]
            extreme = (abs(some) < _LEAST) | (abs(some) > _MOST)
            some[extreme] = some[extreme].astype(np.float32).astype(str).astype(np.float64)


@kernel
def _shortest(value: float) -> float:
    size = abs(value)
    if size < 2.0**24 and size == np.rint(size):
        return value
    # The first power leaves five or six digits, and no two such decimals share a float32.
    binary_exponent = (np.float64(size).view(np.int64) >> 52) - 1022
    first = 5 - math.floor(binary_exponent * _LOG10_OF_2)
    for power in range(first, first + 5):
        ten = _TENS[min(abs(power), len(_TENS) - 1)]
        printed = np.rint(value * ten) / ten if power > 0 else np.rint(value / ten) * ten
        if np.float32(printed) == value:
            return float(printed)
    return value


@kernel
def _restore(values: Array) -> bool:
    has_extremes = False
    for place in range(len(values)):
        if _LEAST <= abs(values[place]) <= _MOST:
            values[place] = _shortest(values[place])
        else:
            has_extremes = True
    return has_extremes


@kernel
def _survey(values: Array) -> tuple[int, int]:
    n_exact = n_extreme = 0
    for place in range(len(values)):
        size = abs(values[place])
        n_exact += np.float32(size) == size
        n_extreme += (size < _LEAST) | (size > _MOST)
    return n_exact, n_extreme


@kernel
def _exact_ones_print_back(values: Array) -> bool:
    for place in range(len(values)):
        size = abs(values[place])
        if np.float32(size) == size and _LEAST <= size <= _MOST and _shortest(size) != size:
            return False
    return True
