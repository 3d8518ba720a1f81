"""Running sums over times, each of which has a unit of its own: `decays` times the one before."""

from blitz_ooc.arrays import Array
from blitz_ooc.runtime.jit import kernel


@kernel
def sum_backwards(risks: Array, decays: Array) -> Array:
    """Add to each time's risk those of all later times, in place."""
    for time in range(len(risks) - 1, 0, -1):
        risks[time - 1] += risks[time] * decays[time]
    return risks


@kernel
def sum_forwards(hazards: Array, decays: Array) -> Array:
    """Add to each time's hazard, which is over its unit, those of all earlier times, in place."""
    for time in range(1, len(hazards)):
        hazards[time] += hazards[time - 1] * decays[time]
    return hazards
