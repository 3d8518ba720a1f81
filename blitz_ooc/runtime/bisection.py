"""Bisection for kernels. One that called `np.searchsorted` would import SciPy as it loads."""

from blitz_ooc.arrays import Array
from blitz_ooc.runtime.jit import inline_kernel


@inline_kernel
def first_above(values: Array, limit: int, low: int, high: int) -> int:
    """Return the first place from `low` to `high` whose value is above `limit`, or else `high`."""
    while low < high:
        middle = (low + high) // 2
        if values[middle] <= limit:
            low = middle + 1
        else:
            high = middle
    return low
